"""Elementary functions that vectorise.

XLA's CPU backend calls the C library for each float64 logarithm or cosine, one at a time, which is
most of the cost of many likelihoods. These are plain arithmetic, several times faster, and within
three units in the last place unless they say otherwise.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

_SQRT_HALF_BITS = np.sqrt(0.5).view(np.int64)
_MANTISSA = np.int64(52)
_BERNOULLI = [1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510]


def _polynomial(x: jax.Array, coefficients: list[float]) -> jax.Array:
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


def _sine(turns: jax.Array) -> jax.Array:
    """For at most a quarter of a turn."""
    sine = [(-1) ** i * math.tau ** (2 * i + 1) / math.factorial(2 * i + 1) for i in range(11)]
    return lax.mul(turns, _polynomial(lax.mul(turns, turns), sine))


@jax.custom_jvp
@jax.jit
def expm1(x: jax.Array) -> jax.Array:
    series = _polynomial(x, [1 / math.factorial(power) for power in range(2, 19)])
    return lax.select(lax.lt(lax.abs(x), 0.7), x + x * x * series, lax.exp(x) - 1)


expm1.defjvps(lambda tangent, _, x: tangent * lax.exp(x))


@jax.jit
def power(x: jax.Array, y: jax.Array) -> jax.Array:
    """Its relative error is that of a float times the log of the result."""
    size = lax.exp(jnp.where((y == 0) | (abs(x) == 1), 0.0, y * log(abs(x))))
    is_whole, is_even = lax.floor(y) == y, 2 * lax.floor(y / 2) == y
    signed = jnp.where(jnp.signbit(x) & is_whole & ~is_even, -size, size)
    return jnp.where((x < 0) & (x > -np.inf) & ~is_whole, np.nan, signed)


def cos_of_turns(turns: jax.Array) -> jax.Array:
    """cos(2π · turns), to an absolute error of a few units of 2⁻⁵³."""
    nearest = lax.floor(lax.add(turns, 0.5))
    return _sine(lax.sub(0.25, lax.abs(lax.sub(turns, nearest))))


def _stepped(x: jax.Array) -> tuple[Any, ...]:
    """x, or for a negative one 1 − x, stepped up to where Stirling's series holds. Also the product
    of the steps and its derivative, and x less the nearest integer."""
    x, fraction = jnp.where(x > 0, x, 1 - x), x - lax.round(x)
    pair = x * (x + 7)  # the eight factors, paired from the outside in
    first, second = pair * (pair + 6), (pair + 10) * (pair + 12)
    slope = (2 * x + 7) * ((2 * pair + 6) * second + first * (2 * pair + 22))
    small = x < 8
    stepped = jnp.where(small, x + 8, x)
    return stepped, jnp.where(small, first * second, 1), jnp.where(small, slope, 0), fraction


@jax.custom_jvp
@jax.jit
def lgamma(x: jax.Array) -> jax.Array:
    """To an absolute error of 10⁻¹⁴ beside its zeros."""
    w, product, _, fraction = _stepped(x)
    terms = [b / (2 * n * (2 * n - 1)) for n, b in enumerate(_BERNOULLI, 1)]
    inverse = 1 / w
    series = math.log(math.tau / math.e) / 2 + inverse * _polynomial(inverse * inverse, terms)
    reflection = jnp.where(x > 0, 1, math.pi / _sine(abs(fraction) / 2))
    value = (w - 0.5) * (_log(w, None) - 1) + series - _log(product * reflection, None)
    return jnp.where(x > 0, value, jnp.where(x == -math.inf, math.inf, -value))


@jax.custom_jvp
@jax.jit
def digamma(x: jax.Array) -> jax.Array:
    w, product, slope, fraction = _stepped(x)
    terms, inverse = [b / (2 * n) for n, b in enumerate(_BERNOULLI, 1)], 1 / w
    series = inverse * (0.5 + inverse * _polynomial(inverse * inverse, terms))
    value = _log(w, None) - series - slope / product
    cotangent = _sine(0.25 - abs(fraction) / 2) / _sine(fraction / 2)
    pole = jnp.where(x == 0, lax.digamma(0.0), math.nan)  # releases of JAX differ at zero
    return jnp.where(x > 0, value, jnp.where(fraction == 0, pole, value - math.pi * cotangent))


@jax.custom_jvp
@jax.jit
def trigamma(x: jax.Array) -> jax.Array:
    y, fraction = jnp.where(x > 0, x, 1 - x), x - lax.round(x)
    # Two steps, 1/a² + 1/b², are ((a + b)² − 2ab) / (ab)², and a + b is the same for each pair.
    pair, square = y * (y + 7), lax.square(2 * y + 7)
    steps = sum(r * (square * r - 2) for r in (1 / (pair + c) for c in (0, 6, 10, 12)))
    inverse = 1 / jnp.where(y < 8, y + 8, y)
    series = 1 + inverse * (0.5 + inverse * _polynomial(inverse * inverse, _BERNOULLI))
    value = inverse * series + jnp.where(y < 8, steps, 0)
    return jnp.where(x > 0, value, lax.square(math.pi / _sine(fraction / 2)) - value)


lgamma.defjvps(lambda tangent, _, x: tangent * digamma(x))
digamma.defjvps(lambda tangent, _, x: tangent * trigamma(x))
trigamma.defjvps(lambda tangent, _, x: tangent * lax.polygamma(2.0, x))
