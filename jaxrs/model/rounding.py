"""How much of a computed value is rounding error.

gammaln(y + φ) − gammaln(φ) is worth nothing at φ = 1e17, yet it is finite, and its error can stand
far above the true peak of a density. This estimates the error to first order, by giving the result
of every operation a relative nudge and following the nudges with forward-mode differentiation.
A product of integers that wraps around has an infinite error. Open-ended loops and callbacks are
not looked into: only their results are nudged.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxrs.model.layout import Params
from jaxrs.runtime.arrays import Array
from jaxrs.runtime.internals import Equation, called_jaxpr, inner_jaxprs
from jaxrs.runtime.jaxprs import apply, interpret, unfold
from jaxrs.runtime.step_limits import has_loops_or_callbacks

_ROUNDED = frozenset(
    "add sub mul div exp log log1p expm1 pow integer_pow square sqrt lgamma digamma logistic tanh "
    "erf erfc sin cos reduce_sum cumsum dot_general".split()
)
# They have no forward derivative.
_OPAQUE = frozenset({"custom_vjp_call", "ffi_call", "nextafter", "regularized_incomplete_beta"})


@jax.custom_jvp
def _nudged(value: jax.Array, amount: jax.Array) -> jax.Array:
    return value


@_nudged.defjvp
def _(
    primals: tuple[jax.Array, jax.Array], tangents: tuple[jax.Array, jax.Array]
) -> tuple[jax.Array, jax.Array]:
    # A slope that has overflowed must not hide the errors that come after it.
    size, error = (jnp.where(jnp.isfinite(x), x, 0) for x in (primals[0], tangents[0]))
    return primals[0], error + (size * tangents[1]).astype(size.dtype)


class _Nudging:
    """The rule that nudges each rounded result, and notes integers that wrap around."""

    def __init__(self, scale: jax.Array) -> None:
        # Irregular sizes and signs, so that two nudges do not cancel as their values do.
        self.amounts = (scale * math.sin(2.4 * i * i + 1) for i in itertools.count())
        self.wrapped = jnp.zeros((), bool)

    def nudge(self, value: Any) -> jax.Array:
        inexact = jnp.issubdtype(value.dtype, jnp.floating)
        return _nudged(value, next(self.amounts)) if inexact else value

    def __call__(self, equation: Equation, inputs: list[ArrayLike]) -> list[jax.Array]:
        primitive = equation.primitive
        names = {part.primitive.name for part, _ in unfold(equation)}
        is_opaque = bool(names & _OPAQUE) or has_loops_or_callbacks(unfold(equation))
        if primitive.name in ("jit", "pjit") or (is_opaque and called_jaxpr(equation)):
            return interpret(called_jaxpr(equation), inputs, self)
        if is_opaque:
            return list(map(self.nudge, apply(equation, jax.lax.stop_gradient(inputs))))
        outputs = apply(equation, inputs)
        if primitive.name in ("mul", "integer_pow", "square") and outputs[0].dtype == jnp.int64:
            in_floats = primitive.bind(*(jnp.asarray(x, float) for x in inputs), **equation.params)
            self.wrapped |= jnp.any(jnp.abs(in_floats) >= 2.0**63)
        if primitive.name in _ROUNDED or inner_jaxprs(equation):
            return [self.nudge(output) for output in outputs]
        return outputs


def _value_and_error(
    function: Callable[[Any], jax.Array], at: Params
) -> tuple[jax.Array, jax.Array]:
    """`function(at)` and the likely size of its error, that of rounding `at` included."""
    leaves, structure = jax.tree.flatten(at)
    closed = jax.make_jaxpr(lambda *flat: function(jax.tree.unflatten(structure, flat)))(*leaves)

    def perturbed(scale: jax.Array) -> tuple[jax.Array, jax.Array]:
        rule = _Nudging(scale)
        (value,) = interpret(closed, [rule.nudge(leaf) for leaf in leaves], rule)
        return value, rule.wrapped

    scale, epsilon = jnp.zeros(()), jnp.full((), np.finfo(float).eps)
    value, error, wrapped = jax.jvp(perturbed, (scale,), (epsilon,), has_aux=True)
    return value, jnp.where(wrapped, jnp.inf, jnp.abs(error))


def uncertainty(
    function: Callable[[Any], jax.Array],
    at: dict[str, Array],
    value: jax.Array,
    side: jax.Array | float = -1,
) -> tuple[jax.Array, jax.Array]:
    """The likely error of `value = function(at)`, and its change over the spacing of floats."""
    at, value = jax.lax.stop_gradient((at, value))
    # A peak narrower than the spacing of floats has no slope at its top, so look just beside it.
    beside = jax.tree.map(lambda x: x * (1 + side * 2.0**-51) if x.dtype == jnp.float64 else x, at)
    other, error = jax.lax.stop_gradient(_value_and_error(function, beside))
    return error, jnp.where(jnp.isfinite(other - value), jnp.abs(other - value), 0.0)


def is_too_uncertain(value: Any, error: Any, jump: Any) -> Any:
    limit = 0.1 + 1e-9 * abs(value)
    return (error > limit) | (jump > limit)


def is_lost(function: Callable[[Any], jax.Array], at: Any, value: jax.Array) -> jax.Array:
    """Whether a log-density `value = function(at)` is too uncertain to use."""
    return is_too_uncertain(value, *uncertainty(function, at, value))
