"""Primitives written in simpler ones, so that they need no enclosure rules of their own."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax


def _pow(x: Any, y: Any) -> Any:
    y = y.astype(float)
    magnitude = jnp.exp(y * jnp.log(jnp.abs(x)))
    sign = jnp.where(y == jnp.floor(y), jnp.where(y == 2 * jnp.floor(y / 2), 1.0, -1.0), np.nan)
    sign = jnp.where((x == -np.inf) & (y != jnp.floor(y)), 1.0, sign)
    is_one = (y == 0) | ((x == 1) & ~jnp.isfinite(y)) | ((x == -1) & (jnp.abs(y) == np.inf))
    return jnp.where(is_one, 1.0, jnp.where(x < 0, sign * magnitude, magnitude))


def _polynomial(x: Any, *rising: Any, **_: Any) -> Any:
    """By a loop: written out, a long one takes minutes to compile as intervals."""
    highest, *lower = jnp.broadcast_arrays(x, *rising[::-1])[1:]
    if not lower:
        return highest
    return lax.scan(lambda total, c: (total * x + c, None), highest, jnp.stack(lower))[0]


def _dot_general(a: Any, b: Any, *, dimension_numbers: Any, **_: Any) -> Any:
    (a_summed, b_summed), (a_batch, b_batch) = dimension_numbers
    a_free = [axis for axis in range(a.ndim) if axis not in (*a_summed, *a_batch)]
    b_free = [axis for axis in range(b.ndim) if axis not in (*b_summed, *b_batch)]
    # The summed axes go first, so that long data axes stay last and vectorise.
    a, b = a.transpose(*a_summed, *a_batch, *a_free), b.transpose(*b_summed, *b_batch, *b_free)
    shared = len(a_summed) + len(a_batch)
    a = a.reshape(a.shape + (1,) * len(b_free))
    b = b.reshape(b.shape[:shared] + (1,) * len(a_free) + b.shape[shared:])
    return (a * b).sum(axis=tuple(range(len(a_summed))))


def _fold(combine: Callable[[Any, Any], Any], identity: Any, x: Any, *, axes: Any, **_: Any) -> Any:
    kept = [axis for axis in range(x.ndim) if axis not in axes]
    shape = tuple(x.shape[axis] for axis in kept)
    if not x.size:
        return jnp.full(shape, identity, x.dtype)
    x = x.transpose(*axes, *kept).reshape(-1, *shape)
    while (half := len(x) // 2) > 0:
        x = jnp.concatenate([combine(x[:half], x[half : 2 * half]), x[2 * half :]])
    return x[0]


def _running(combine: Callable[[Any, Any], Any], x: Any, *, axis: int, reverse: bool) -> Any:
    x = jnp.moveaxis(jnp.flip(x, axis) if reverse else x, axis, 0)
    for shift in 2 ** np.arange((len(x) - 1).bit_length()):
        x = jnp.concatenate([x[:shift], combine(x[shift:], x[:-shift])])
    return jnp.flip(jnp.moveaxis(x, 0, axis), axis) if reverse else jnp.moveaxis(x, 0, axis)


def _first_extreme(beats: Callable[..., Any], x: Any, *, axes: Any, index_dtype: Any) -> Any:
    """As in JAX, the first NaN wins."""
    x = jnp.moveaxis(x, axes[0], 0)
    best, place = x[0], jnp.zeros(x.shape[1:], index_dtype)
    for index, other in enumerate(x[1:], 1):
        better = beats(other, best) | (jnp.isnan(other) & ~jnp.isnan(best))
        best, place = jnp.where(better, other, best), jnp.where(better, index, place)
    return place


def _cholesky(a: Any) -> Any:
    size, columns, positive = a.shape[-1], [], []
    for k in range(size):
        column = jnp.where(np.arange(size) >= k, a[..., k] * lax.rsqrt(a[..., k, k, None]), 0.0)
        positive.append(a[..., k, k, None, None] > 0)
        a = a - column[..., :, None] * column[..., None, :]
        columns.append(column)
    factor = jnp.stack(columns, axis=-1)
    # One bad pivot makes the whole factor NaN.
    return jnp.where(functools.reduce(jnp.logical_and, positive), factor, np.nan)


def _triangular_solve(
    a: Any,
    b: Any,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    unit_diagonal: bool,
    **_: Any,
) -> Any:
    if transpose_a == left_side:
        a, lower = a.swapaxes(-1, -2), not lower
    rest = b if left_side else b.swapaxes(-1, -2)
    size, rows = a.shape[-1], {}
    for k in range(size) if lower else reversed(range(size)):
        rows[k] = rest[..., k, :] if unit_diagonal else rest[..., k, :] / a[..., k, k, None]
        rest = rest - a[..., :, k, None] * rows[k][..., None, :]
    return jnp.stack([rows[k] for k in range(size)], axis=-2 if left_side else -1)


DECOMPOSITIONS: dict[str, Callable[..., Any]] = {
    "pow": _pow,
    "exp2": lambda x, **_: jnp.exp(x * np.log(2)),
    "log2": lambda x, **_: jnp.log(x) / np.log(2),
    "one_minus_square": lambda x, **_: (1 - x) * (1 + x),
    "sinpi": lambda x, **_: jnp.sin(x * np.pi),
    "cospi": lambda x, **_: jnp.cos(x * np.pi),
    "polynomial": _polynomial,
    "tan": lambda x, **_: jnp.sin(x) / jnp.cos(x),
    "clamp": lambda low, x, high: jnp.minimum(jnp.maximum(x, low), high),
    "dot_general": _dot_general,
    "reduce_max": functools.partial(_fold, jnp.maximum, -np.inf),
    "reduce_min": functools.partial(_fold, jnp.minimum, np.inf),
    "reduce_prod": functools.partial(_fold, jnp.multiply, 1),
    "argmax": functools.partial(_first_extreme, jnp.greater),
    "argmin": functools.partial(_first_extreme, jnp.less),
    "cumprod": functools.partial(_running, jnp.multiply),
    "cummax": functools.partial(_running, jnp.maximum),
    "cummin": functools.partial(_running, jnp.minimum),
    "cumlogsumexp": functools.partial(_running, jnp.logaddexp),
    "cholesky": _cholesky,
    "triangular_solve": _triangular_solve,
}
