"""Elementary functions that vectorise.

XLA's CPU backend calls the C library for each float64 logarithm or cosine, one at a time, which is
most of the cost of many likelihoods. These are plain arithmetic, several times faster, and within
three units in the last place.
"""

import math
from typing import Any

import jax
import numpy as np
from jax import lax

_SQRT_HALF_BITS = np.sqrt(0.5).view(np.int64)
_MANTISSA = np.int64(52)


def _polynomial(x: jax.Array, coefficients: list[float]) -> Any:
    """Lowest power first. Even and odd powers are summed apart, which halves the wait for each."""
    square = lax.mul(x, x)
    halves = []
    for half in (coefficients[::2], coefficients[1::2]):
        total: Any = half[-1]
        for coefficient in half[-2::-1]:
            total = lax.add(lax.mul(square, total), coefficient)
        halves.append(total)
    return lax.add(halves[0], lax.mul(x, halves[1]))


def _log(x: jax.Array, exact_excess: jax.Array | None) -> jax.Array:
    bits = lax.sub(lax.bitcast_convert_type(x, np.int64), _SQRT_HALF_BITS)
    exponent = lax.shift_right_arithmetic(bits, _MANTISSA)
    bits = lax.add(lax.bitwise_and(bits, np.int64(2**52 - 1)), _SQRT_HALF_BITS)
    excess = lax.sub(lax.bitcast_convert_type(bits, np.float64), 1.0)
    if exact_excess is not None:
        excess = lax.select(lax.eq(exponent, np.int64(0)), exact_excess, excess)
    # The mantissa is within a factor √2 of one, and its log is 2 artanh(s).
    s = lax.div(excess, lax.add(excess, 2.0))
    square = lax.mul(s, s)
    series = lax.mul(square, _polynomial(square, [2 / power for power in range(3, 23, 2)]))
    twos = lax.mul(exponent.astype(np.int32).astype(np.float64), math.log(2))
    result = lax.add(twos, lax.sub(excess, lax.mul(s, lax.sub(excess, series))))
    result = lax.select(lax.lt(x, math.inf), result, x)
    beyond = lax.select(lax.eq(x, 0.0), lax.full_like(x, -math.inf), lax.full_like(x, math.nan))
    return lax.select(lax.gt(x, 0.0), result, beyond)


@jax.custom_jvp
@jax.jit
def log(x: jax.Array) -> jax.Array:
    return _log(x, None)


log.defjvps(lambda tangent, _, x: tangent / x)


@jax.custom_jvp
@jax.jit
def log1p(x: jax.Array) -> jax.Array:
    return _log(lax.add(x, 1.0), x)


log1p.defjvps(lambda tangent, _, x: tangent / (1 + x))


def cos_of_turns(turns: jax.Array) -> jax.Array:
    """cos(2π · turns), to an absolute error of a few units of 2⁻⁵³."""
    nearest = lax.floor(lax.add(turns, 0.5))
    quarter = lax.sub(0.25, lax.abs(lax.sub(turns, nearest)))
    sine = [(-1) ** i * math.tau ** (2 * i + 1) / math.factorial(2 * i + 1) for i in range(11)]
    return lax.mul(quarter, _polynomial(lax.mul(quarter, quarter), sine))
