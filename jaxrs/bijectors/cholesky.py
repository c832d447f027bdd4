"""Many small Cholesky factors at once, by elimination.

    precision = inverseᵀ · inverse,   root = inverse⁻¹,   so that root · rootᵀ is the covariance

The signs of pivots are ignored, so it cannot fail. The last axis of each array runs over the
matrices, since that is the one which XLA vectorises.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.runtime.arrays import Array

_MOST_UNROLLED = 3  # steps; beyond this, a loop compiles faster
_TINY = 1e-200  # a pivot's least size, whose inverse can still be multiplied

Pair = tuple[jax.Array, jax.Array]


class Cholesky(NamedTuple):
    root: jax.Array  # upper triangular
    inverse: jax.Array
    pivots: jax.Array  # with their signs


def factorise(precision: jax.Array) -> Cholesky:
    size = len(precision)
    places = np.arange(size)[:, None]

    def eliminate(carry: Pair, k: Array | int) -> tuple[Pair, Cholesky]:
        rest, basis = carry
        pivot = abs(rest[k, k]) + _TINY
        row, scale = jnp.where(places > k, rest[k] / pivot, 0.0), jax.lax.rsqrt(pivot)
        part = Cholesky(basis[:, k] * scale, (row + (places == k)) / scale, rest[k, k])
        return (rest - rest[:, k, None] * row, basis - basis[:, k, None] * row), part

    if size == 1:
        scale = jax.lax.rsqrt(abs(precision) + _TINY)
        return Cholesky(scale, 1 / scale, precision[0])
    carry = precision, jnp.broadcast_to(np.eye(size)[:, :, None], precision.shape)
    if size > _MOST_UNROLLED:
        columns, rows, pivots = jax.lax.scan(eliminate, carry, np.arange(size))[1]
    else:
        parts = []
        for k in range(size):
            carry, part = eliminate(carry, k)
            parts.append(part)
        columns, rows, pivots = map(jnp.stack, zip(*parts, strict=True))
    return Cholesky(columns.swapaxes(0, 1), rows, pivots)
