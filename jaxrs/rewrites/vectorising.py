"""A function of one point, rearranged so that a CPU evaluates it quickly at many.

Work on the data alone is done once. In the rest, logarithms become arithmetic and a product with a
narrow matrix is spelled out, so that XLA can fuse a likelihood into one vector loop.
The results differ from the function's own by rounding alone.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxrs.rewrites import elementary
from jaxrs.runtime.internals import Equation, Literal, called_jaxpr, type_of
from jaxrs.runtime.jaxprs import apply, interpret

_NARROW = 8  # columns

_Operation = Callable[..., Sequence[Any]]


class _Varying:
    """Stands for a value that depends on the point."""


def _as_written(equation: Equation, inputs: list[Any]) -> tuple[_Operation, list[Any]]:
    return lambda *values: apply(equation, values), inputs


def _in_arithmetic(equation: Equation, inputs: list[Any]) -> tuple[_Operation, list[Any]]:
    return lambda x: [getattr(elementary, equation.primitive.name)(x)], inputs


def _power(equation: Equation, inputs: list[Any]) -> tuple[_Operation, list[Any]]:
    """XLA has better ways with a fixed exponent, such as 2 or ½."""
    if not isinstance(inputs[1], _Varying) or type_of(equation.invars[1]).dtype != np.float64:
        return _as_written(equation, inputs)
    return lambda x, y: [elementary.power(x, y)], inputs


def _polygamma(equation: Equation, inputs: list[Any]) -> tuple[_Operation, list[Any]]:
    """Of the first order, which is in the curvature of any likelihood with a log-gamma."""
    if isinstance(order := equation.invars[0], Literal) and np.all(order.val == 1):
        return lambda x: [elementary.trigamma(x)], inputs[1:]
    return _as_written(equation, inputs)


def _product(equation: Equation, inputs: list[Any]) -> tuple[_Operation, list[Any]]:
    contracted, (batch, _) = equation.params["dimension_numbers"]
    fixed = int(isinstance(inputs[0], _Varying))
    matrix, vector = (type_of(equation.invars[side]) for side in (fixed, 1 - fixed))
    if (
        isinstance(inputs[fixed], _Varying)
        or batch
        or (len(contracted[0]), vector.ndim) != (1, 1)
        or not 0 < vector.size <= _NARROW
        or not matrix.dtype == vector.dtype == np.float64
    ):
        return _as_written(equation, inputs)

    def spelled_out(vector: jax.Array, *columns: jax.Array) -> list[jax.Array]:
        terms = (column * vector[index] for index, column in enumerate(columns))
        return [functools.reduce(lax.add, terms)]

    return spelled_out, [inputs[1 - fixed], *jnp.unstack(inputs[fixed], axis=contracted[fixed][0])]


_RULES = dict.fromkeys(["log", "log1p", "expm1", "lgamma", "digamma"], _in_arithmetic)
_RULES |= {"dot_general": _product, "pow": _power, "polygamma": _polygamma}


def vectorise(jaxpr: Any, fixed: Sequence[Any], exact: bool) -> Callable[[jax.Array], list[Any]]:
    """The outputs of `jaxpr` as a function of its first input. The others are `fixed`."""
    steps: list[tuple[_Operation, list[Any], list[_Varying]]] = []

    def record(equation: Equation, inputs: list[Any]) -> Sequence[Any]:
        if not equation.effects and not any(isinstance(value, _Varying) for value in inputs):
            return apply(equation, inputs)
        if (inner := called_jaxpr(equation)) is not None:
            return interpret(inner, inputs, record)
        rule = _RULES.get(equation.primitive.name, _as_written)
        if exact or (rule is not _as_written and type_of(equation.outvars[0]).dtype != np.float64):
            rule = _as_written
        steps.append((*rule(equation, inputs), [_Varying() for _ in equation.outvars]))
        return steps[-1][2]

    first = _Varying()
    results = interpret(jaxpr, [first, *fixed], record)

    def replay(point: jax.Array) -> list[Any]:
        values = {first: point}

        def read(value: Any) -> ArrayLike:
            return values[value] if isinstance(value, _Varying) else value

        for operation, inputs, outputs in steps:
            values.update(zip(outputs, operation(*map(read, inputs)), strict=True))
        return list(map(read, results))

    return replay
