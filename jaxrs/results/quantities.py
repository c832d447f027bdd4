"""Functions of each draw: derived quantities, pointwise log-likelihoods and simulated data."""

import contextlib
from collections.abc import Callable, Container, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.errors import ModelError
from jaxrs.evaluation.batched import padded
from jaxrs.evaluation.cost import measure
from jaxrs.model.computation import Computation
from jaxrs.model.layout import Layout
from jaxrs.model.model import Model, Simulation
from jaxrs.model.tracing import ARRAY_LIKE, abstract_key
from jaxrs.runtime.callbacks import exclusive_if
from jaxrs.runtime.compilation import Program
from jaxrs.runtime.deadline import OutOfTimeError, check_deadline
from jaxrs.runtime.internals import find_used_inputs
from jaxrs.runtime.jaxprs import prune
from jaxrs.runtime.sizes import power_of_two
from jaxrs.runtime.step_limits import run_step_limited
from jaxrs.runtime.streams import Stream, block_key

_MOST_STEPS = 2**30  # at a draw, loops are known to end
_ROWS_ON_THE_HOST = 32  # between two looks at the clock


def _program(computation: Computation, layout: Layout, random: bool) -> Program:
    def of_row(row: jax.Array, key_data: jax.Array, operands: Any) -> Any:
        key = [block_key(key_data, row[0].astype(np.uint32))] * random
        inputs = [*key, *layout.from_rows(row[1:]).values(), *operands]
        outputs, failed = run_step_limited(computation.jaxpr, inputs, _MOST_STEPS, False)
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
        self._traced = model._trace(label, listed, [abstract_key()] * random).in_stable_forms()
        self._model, self._random, self.shapes = model, random, self._traced.closed.out_avals
        self.keep(self.names)

    def keep(self, names: Container[str]) -> None:
        """Compute only those from now on."""
        places = [place for place, name in enumerate(self.names) if name in names]
        model, random, layout = self._model, self._random, self._model._layout
        if len(places) < len(self.names):
            self._traced = self._traced._replace(closed=prune(self._traced.closed, places))
            self.names, self.shapes = ([x[i] for i in places] for x in (self.names, self.shapes))
        computation, self._operands = self._traced.parted(scalars_too=True)
        used = find_used_inputs(computation.jaxpr)[random:]
        self.reads = {name for name, is_used in zip(layout.names, used, strict=False) if is_used}
        self._cost = measure(computation.jaxpr, varying_inputs=len(layout.names) + random)
        self._program = model._program_cache.get(
            (computation, layout), lambda: _program(computation, layout, random)
        )

    def at(
        self, rows: np.ndarray, stream: Stream, varying: Sequence[np.ndarray] = ()
    ) -> list[np.ndarray]:
        """Its arrays, for as many rows as time allows. `varying` are a data set's own entries."""
        operands = (*varying, *self._operands[len(varying) :])
        widest = max(self._cost.widest, rows.shape[1])
        key_data, size = stream.key_data(), power_of_two(2**18 / widest, 1, 1024)

        def call(batch: np.ndarray) -> list[np.ndarray]:
            with exclusive_if(self._cost.runs_alone):
                return self._program(padded(batch, size), key_data, operands)

        return _while_in_time(
            call, np.column_stack([np.arange(len(rows)), rows]), size, self.shapes
        )


class HostQuantity:
    """A `Simulation`, in the form of a `Quantity`."""

    def __init__(self, simulation: Simulation, layout: Layout) -> None:
        (self.names, self.shapes, self._run), self._layout = simulation, layout
        self.reads = set(layout.names)

    def at(self, rows: np.ndarray, stream: Stream, varying: Sequence[Any] = ()) -> list[np.ndarray]:
        rng = stream.generator()

        def call(batch: np.ndarray) -> list[np.ndarray]:
            return self._run(rng, self._layout.from_rows(batch), varying)

        return _while_in_time(call, rows, _ROWS_ON_THE_HOST, self.shapes)


def _while_in_time(
    call: Callable[[np.ndarray], list[np.ndarray]], rows: np.ndarray, size: int, likes: list[Any]
) -> list[np.ndarray]:
    """The first batch is always made, so that the time to compile it is not wasted."""
    arrays, done = [np.empty((len(rows), *like.shape), like.dtype) for like in likes], 0
    with contextlib.suppress(OutOfTimeError):
        while done < len(rows):
            batch = rows[done : done + size]
            for array, part in zip(arrays, call(batch), strict=True):
                array[done : done + len(batch)] = part[: len(batch)]
            done += len(batch)
            check_deadline()
    return [array[:done] for array in arrays]


def with_gaps(array: np.ndarray, count: int) -> np.ndarray:
    """With rows of NaN added, up to `count`."""
    if len(array) == count:
        return array
    is_small = array.dtype.kind in "iu" and np.abs(array).max(initial=0) < 2**24  # such as labels
    dtype = np.float32 if is_small else np.result_type(array, np.float32)
    whole = np.full((count, *array.shape[1:]), np.nan, dtype)
    whole[: len(array)] = array
    return whole


def require_same(name: str, ours: np.ndarray, index: int, theirs: np.ndarray, where: str) -> None:
    """At one draw, up to rounding and to a share of the spread that no number of draws could show.

    Where the model's own value has overflowed, a stabler form may rightly differ.
    """
    value, is_usable = 1.0 * ours[index], np.isfinite(theirs)
    if value.shape == theirs.shape:
        scale = np.abs(1.0 * theirs[is_usable]).max(initial=0) + 1e-3
        rounding = scale * (1e-4 if theirs.dtype == np.float32 else 1e-7)
        spread = np.nan_to_num(np.std(ours[:256], axis=0), posinf=0)
        if ((np.abs(value - theirs) <= rounding + 1e-3 * spread) | ~is_usable).all():
            return
    shown = [np.array2string(x, threshold=6, precision=8) for x in (ours[index], theirs)]
    raise ModelError(
        f"jaxrs would report another value of {name!r} than yours: at {where} its translation of "
        f"the model gives {shown[0]}, and the model itself {shown[1]}. Look for an operation of "
        "your own whose JAX form is wrong. If there is none, please report the model."
    )
