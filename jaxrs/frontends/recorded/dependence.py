"""Which entries of a function's inputs each entry of its results may depend on.

Inputs carry *marks*, positive numbers, and each result gets the highest mark that reaches it. An
operation with no rule here mixes everything, so a dependence may be imagined but is never missed.
"""

import functools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxrs.runtime.arrays import Array
from jaxrs.runtime.internals import Atom, ClosedJaxpr, Equation, called_jaxpr, type_of
from jaxrs.runtime.jaxprs import apply, interpret, is_entrywise, name_special_function
from jaxrs.runtime.primitives import ALONG_AN_AXIS, REARRANGING


class _Moving(NamedTuple):
    """A value that is not fixed."""

    marks: Array | None = None


def _spread(marks: jax.Array, axes: Iterable[int]) -> jax.Array:
    return jnp.broadcast_to(marks.max(tuple(axes), keepdims=True, initial=0), marks.shape)


def _gathered(equation: Equation, inputs: list[Any], marks: list[jax.Array]) -> jax.Array:
    params, shape = equation.params | {"fill_value": 0}, type_of(equation.outvars[0]).shape
    if not isinstance(inputs[1], _Moving):
        return equation.primitive.bind(marks[0], inputs[1], **params)
    numbers, anywhere = equation.params["dimension_numbers"], jnp.zeros(marks[1].shape, int)
    read = equation.primitive.bind(_spread(marks[0], numbers.start_index_map), anywhere, **params)
    places = [axis for axis in range(len(shape)) if axis not in numbers.offset_dims]
    return jnp.maximum(read, lax.broadcast_in_dim(marks[1].max(axis=-1), shape, places))


def _multiplied(numbers: Any, marks: list[jax.Array]) -> jax.Array:
    left, right = (x.max(axes, keepdims=True) for x, axes in zip(marks, numbers[0], strict=True))
    return jnp.maximum(
        lax.dot_general(left, jnp.ones_like(right), numbers),
        lax.dot_general(jnp.ones_like(left), right, numbers),
    )


def _reached(equation: Equation, inputs: list[Any], marks: list[jax.Array]) -> Sequence[jax.Array]:
    """Marks that broadcast to each result."""
    name, params, count = equation.primitive.name, equation.params, len(equation.outvars)
    is_fixed = [not isinstance(x, _Moving) for x in inputs]
    if is_entrywise(equation) or name_special_function(equation):
        return [functools.reduce(jnp.maximum, marks)]
    if name in REARRANGING:
        return apply(equation, marks)
    if name.startswith(("reduce_", "argm")) and "axes" in params:
        return [marks[0].max(params["axes"], initial=0)]
    if name in ALONG_AN_AXIS:
        return [
            _spread(functools.reduce(jnp.maximum, marks), [params[ALONG_AN_AXIS[name]]])
        ] * count
    if name == "gather":
        return [_gathered(equation, inputs, marks)]
    if name == "dynamic_slice" and all(is_fixed[1:]):
        return apply(equation, [marks[0], *inputs[1:]])
    if name.startswith("scatter") and is_fixed[1]:
        numbers = params["dimension_numbers"]
        return [lax.scatter_max(marks[0], inputs[1], marks[2], numbers, mode=params["mode"])]
    if name == "dot_general":
        return [_multiplied(params["dimension_numbers"], marks)]
    if name == "cholesky":
        return [_spread(marks[0], (-2, -1))]
    if name == "triangular_solve":
        solved = _spread(marks[1], [-2 if params["left_side"] else -1])
        return [jnp.maximum(marks[0].max((-2, -1), keepdims=True), solved)]
    return [functools.reduce(jnp.maximum, (x.max(initial=0) for x in marks))] * count


def _rule(equation: Equation, inputs: list[Any]) -> Sequence[Any]:
    if not any(isinstance(x, _Moving) for x in inputs):
        return apply(equation, inputs)
    if all(getattr(x, "marks", None) is None for x in inputs):
        return [_Moving()] * len(equation.outvars)
    if (inner := called_jaxpr(equation)) is not None and not name_special_function(equation):
        return interpret(inner, inputs, _rule)
    reached = _reached(equation, inputs, list(map(_marks, inputs, equation.invars)))
    pairs = zip(reached, equation.outvars, strict=True)
    return [_Moving(jnp.broadcast_to(x, type_of(var).shape)) for x, var in pairs]


def _marks(value: Any, var: Atom) -> jax.Array:
    marks = getattr(value, "marks", None)
    return jnp.zeros(type_of(var).shape) if marks is None else marks


def propagate_marks(closed: ClosedJaxpr, marks: jax.Array) -> list[jax.Array]:
    """`marks` are those of the jaxpr's first input. Its others have none."""
    inputs = [_Moving(marks), *[_Moving()] * (len(closed.jaxpr.invars) - 1)]
    return list(map(_marks, interpret(closed, inputs, _rule), closed.jaxpr.outvars))
