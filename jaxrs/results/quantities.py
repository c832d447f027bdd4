"""Functions of each draw: derived quantities, pointwise log-likelihoods and simulated data."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.errors import ModelError
from jaxrs.evaluation.batched import in_batches
from jaxrs.evaluation.cost import measure
from jaxrs.model.formula import Formula
from jaxrs.model.layout import Layout
from jaxrs.model.model import Model, Simulation
from jaxrs.model.tracing import ARRAY_LIKE, abstract_key
from jaxrs.runtime.callbacks import exclusive_if
from jaxrs.runtime.compilation import Program
from jaxrs.runtime.sizes import power_of_two
from jaxrs.runtime.streams import Stream, block_key
from jaxrs.runtime.taming import tamed

_MOST_STEPS = 2**30  # at a draw, loops are known to end


def _program(formula: Formula, layout: Layout, random: bool) -> Program:
    def of_row(row: jax.Array, key_data: jax.Array, operands: Any) -> Any:
        key = [block_key(key_data, row[0].astype(np.uint32))] * random
        inputs = [*key, *layout.from_rows(row[1:]).values(), *operands]
        outputs, failed = tamed(formula.jaxpr, inputs, _MOST_STEPS, False)
        return [
            jnp.where(failed, jnp.nan, x) if x.dtype.kind == "f" else x
            for x in map(jnp.asarray, outputs)
        ]

    return Program(jax.vmap(of_row, (0, None, None)))


class Quantity:
    """`function(params, data)`, or if it is `random`, `function(key, params, data)`.

    It gives a dict of arrays, or one array, whose name is then None.
    """

    names: list[Any]

    def __init__(
        self, label: str, function: Callable[..., Any], model: Model, random: bool
    ) -> None:
        def listed(*arguments: Any) -> list[jax.Array]:
            result = model._given_data(function)(*arguments)
            parts = result if isinstance(result, Mapping) else {None: result}
            self.names = list(parts)
            if not all(isinstance(part, ARRAY_LIKE) for part in parts.values()):
                raise ModelError(f"{label} must return a dict of arrays; it returned {result!r}.")
            return [jnp.asarray(part) for part in parts.values()]

        if not callable(function):
            raise ModelError(f"{label} must be a function; got {function!r}.")
        layout, traced = model._layout, model._trace(label, listed, [abstract_key()] * random)
        formula, self._operands = traced.parted(scalars_too=True)
        self.shapes = traced.closed.out_avals
        self._cost = measure(formula.jaxpr, varying_inputs=len(layout.names) + random)
        self._program = model._shelf.get(
            (formula, layout), lambda: _program(formula, layout, random)
        )

    def at(self, rows: np.ndarray, stream: Stream, varying: Sequence[Any] = ()) -> list[np.ndarray]:
        """Its arrays, with the leading axes of `rows`. `varying` are one data set's own entries."""
        operands = (*varying, *self._operands[len(varying) :])
        leading, flat = rows.shape[:-1], rows.reshape(-1, rows.shape[-1])
        if not len(flat):
            return [np.empty(leading + like.shape, like.dtype) for like in self.shapes]
        key_data, size = stream.key_data(), power_of_two(2**21 / self._cost.widest, 1, 1024)
        with exclusive_if(self._cost.runs_alone):
            arrays = in_batches(
                lambda batch: self._program(batch, key_data, operands),
                np.column_stack([np.arange(len(flat)), flat]),
                size,
            )
        return [array.reshape(leading + array.shape[1:]) for array in arrays]


class HostQuantity:
    """A `Simulation`, in the form of a `Quantity`."""

    def __init__(self, simulation: Simulation, layout: Layout) -> None:
        (self.names, self.shapes, self._run), self._layout = simulation, layout

    def at(self, rows: np.ndarray, stream: Stream, varying: Sequence[Any] = ()) -> list[np.ndarray]:
        leading, flat = rows.shape[:-1], rows.reshape(-1, rows.shape[-1])
        if not len(flat):
            return [np.empty(leading + like.shape, like.dtype) for like in self.shapes]
        arrays = self._run(stream.generator(), self._layout.from_rows(flat), varying)
        return [array.reshape(leading + array.shape[1:]) for array in arrays]
