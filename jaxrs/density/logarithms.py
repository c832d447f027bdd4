"""Logarithms that vectorise.

XLA's CPU backend calls the C library for each float64 logarithm, one at a time, which is most of
the cost of many likelihoods. These are plain arithmetic, several times faster, and within two
units in the last place. They have no derivatives: only blocks of proposals use them.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrs.jaxprs import apply, called_jaxpr, interpret

_SQRT_HALF_BITS = int(np.sqrt(0.5).view(np.int64))
_MANTISSA = 52


def _log_of_sum(x: jax.Array, remainder: Any) -> jax.Array:
    """log(x + remainder), for a remainder below the last place of x."""
    bits = lax.bitcast_convert_type(x, jnp.int64) - _SQRT_HALF_BITS
    exponent = bits >> _MANTISSA
    mantissa = lax.bitcast_convert_type(bits - (exponent << _MANTISSA) + _SQRT_HALF_BITS, float)
    # The mantissa is within a factor √2 of one, and its log is 2 artanh(s).
    excess = mantissa - 1
    s = excess / (mantissa + 1)
    series = jnp.zeros(())
    for power in range(21, 1, -2):
        series = (series + 2 / power) * (s * s)
    result = exponent.astype(jnp.int32) * np.log(2) + (excess - (s * (excess - series) - remainder))
    special = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, jnp.inf, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), result, special)


def log(x: jax.Array) -> jax.Array:
    return _log_of_sum(x, 0.0)


def log1p(x: jax.Array) -> jax.Array:
    total = jnp.maximum(1 + x, -1.0)  # the maximum stops XLA from simplifying (1 + x) − 1 to x
    return _log_of_sum(total, (x - (total - 1)) / total)


def _rule(equation: Any, inputs: list[Any]) -> list[Any]:
    name = equation.primitive.name
    if name in ("log", "log1p") and equation.outvars[0].aval.dtype == np.float64:
        return [(log if name == "log" else log1p)(jnp.asarray(inputs[0], float))]
    if (inner := called_jaxpr(equation)) is not None:
        return interpret(inner, inputs, _rule)
    return apply(equation, inputs)


def with_vector_logs(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, with the logarithms outside its loops replaced where that pays: on a CPU."""

    def replaced(*arguments: Any) -> Any:
        if jax.default_backend() != "cpu":
            return function(*arguments)
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        outputs = interpret(closed, jax.tree.leaves(arguments), _rule)
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return replaced
