"""Catching an index in the data that is past the end of its array, where JAX takes the last entry.

Codes that count from 1 do that. It is no fault where a mask hides the entry, as with padding.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxrs.errors import ModelError
from jaxrs.model.density import Definition, Operands
from jaxrs.runtime.compilation import Program, Use
from jaxrs.runtime.internals import Equation, called_jaxpr
from jaxrs.runtime.jaxprs import apply, equations, interpret


def _is_unchecked_read(equation: Equation) -> bool:
    """As `x[i]` is. A read with `mode="clip"` or `"fill"` does what was asked."""
    mode = equation.params.get("mode") if equation.primitive.name == "gather" else None
    return mode == lax.GatherScatterMode.PROMISE_IN_BOUNDS


class _Shifting:
    """The rule that changes whatever is read out of range, and notes the longest such array."""

    def __init__(self, params: list[jax.Array]) -> None:
        self._varying = {id(x): x for x in params}
        self.length: Any = jnp.zeros((), int)

    def __call__(self, equation: Equation, inputs: list[ArrayLike]) -> list[jax.Array]:
        if (inner := called_jaxpr(equation)) is not None:
            return interpret(inner, inputs, self)
        outputs = apply(equation, inputs)
        if _is_unchecked_read(equation) and id(inputs[1]) not in self._varying:
            options = equation.params | {
                "mode": lax.GatherScatterMode.FILL_OR_DROP,
                "fill_value": 0,
            }
            ones = jnp.ones(np.shape(inputs[0]), int)
            is_stray = equation.primitive.bind(ones, inputs[1], **options) == 0
            axes = equation.params["dimension_numbers"].start_index_map
            length = max((ones.shape[axis] for axis in axes), default=0)
            self.length = jnp.maximum(self.length, is_stray.any() * length)
            other = outputs[0] * 0.6 + 0.3 if outputs[0].dtype.kind == "f" else outputs[0] == 0
            outputs = [jnp.where(is_stray, other.astype(outputs[0].dtype), outputs[0])]
        if any(id(x) in self._varying for x in inputs):
            self._varying |= {id(x): x for x in outputs}
        return outputs


class IndexCheck:
    def __init__(self, definition: Definition) -> None:
        def shifted(row: jax.Array, operands: Operands) -> tuple[jax.Array, jax.Array]:
            log_density = functools.partial(definition.log_density, operands=operands)
            params = definition.layout.from_rows(row)
            rule = _Shifting(leaves := jax.tree.leaves(params))
            (value,) = interpret(jax.make_jaxpr(log_density)(params), leaves, rule)
            return rule.length, jnp.stack([value, log_density(params)])

        self._is_needed = any(
            _is_unchecked_read(x) for x, _ in equations(definition.computation.jaxpr)
        )
        self._length = Program(lambda *inputs: shifted(*inputs)[0], Use.BRIEF)
        self._values = Program(lambda *inputs: shifted(*inputs)[1], Use.BRIEF)

    def require_in_range(self, run: Callable[..., np.ndarray], rows: np.ndarray) -> None:
        """`run(program, rows)` gives a program's result at each row."""
        if not self._is_needed or not (length := run(self._length, rows[:1])[0]):
            return
        shifted, plain = run(self._values, rows).T
        if not np.allclose(shifted, plain, rtol=1e-12, atol=0, equal_nan=True):
            raise ModelError(
                f"An index in the data reads past the end of an array of {length} entries, where "
                "JAX would quietly use the last one. Indices count from 0, so take 1 from codes "
                "that count from 1. If the last entry is meant, use x.at[i].get(mode='clip')."
            )
