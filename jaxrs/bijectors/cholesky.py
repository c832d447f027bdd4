"""Many small Cholesky factors at once, by elimination.

    precision = inverseᵀ · inverse,   root = inverse⁻¹,   so that root · rootᵀ is the covariance

The signs of pivots are ignored, so it cannot fail. The last axis of each array runs over the
matrices, since that is the one which XLA vectorises.
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxrs.runtime.arrays import Alike, namespace_of

_MOST_UNROLLED = 3  # steps; beyond this, a loop compiles faster
_TINY = 1e-200  # a pivot's least size, whose inverse can still be multiplied

Pair = tuple[jax.Array, jax.Array]


class Cholesky(NamedTuple):
    root: jax.Array  # upper triangular
    inverse: jax.Array
    pivots: jax.Array  # with their signs


def factorise(precision: Alike) -> Cholesky:
    size, xp = len(precision), namespace_of(precision)
    places = np.arange(size)[:, None]

    def eliminate(carry: Pair, k: Alike | int) -> tuple[Pair, Cholesky]:
        rest, basis = carry
        pivot = abs(rest[k, k]) + _TINY
        row, scale = xp.where(places > k, rest[k] / pivot, 0.0), 1 / xp.sqrt(pivot)
        part = Cholesky(basis[:, k] * scale, (row + (places == k)) / scale, rest[k, k])
        return (rest - rest[:, k, None] * row, basis - basis[:, k, None] * row), part

    if size == 1:
        inverse = xp.sqrt(abs(precision) + _TINY)
        return Cholesky(1 / inverse, inverse, precision[0])
    carry = precision, xp.broadcast_to(np.eye(size)[:, :, None], precision.shape)
    if size > _MOST_UNROLLED and xp is not np:
        columns, rows, pivots = jax.lax.scan(eliminate, carry, np.arange(size))[1]
    else:
        parts = []
        for k in range(size):
            carry, part = eliminate(carry, k)
            parts.append(part)
        columns, rows, pivots = map(xp.stack, zip(*parts, strict=True))
    return Cholesky(columns.swapaxes(0, 1), rows, pivots)
