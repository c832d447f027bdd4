"""The automatic proposal as the kernel draws and scores it.

Components are padded to a fixed number and visited by loops of variable length, so a new fit or new
data compile nothing. Arrays hold one point in each column, so every loop vectorises.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrs.bijectors.bijector import Chain
from jaxrs.evaluation.rowwise import row_at
from jaxrs.proposals.mixture import Mixture
from jaxrs.proposals.noise import Noise, convert_to_normals
from jaxrs.proposals.product import Product
from jaxrs.proposals.table import Table
from jaxrs.rewrites.elementary import log
from jaxrs.runtime.arrays import Array

_SPELLED_OUT = 8  # up to this dimension, one fused loop is quicker than a matrix product


class _Component(NamedTuple):
    threshold: Array  # the sum of the shares before it
    location: Any
    scale: Any
    inverse: Any
    degrees: Any
    log_normaliser: Array


def _times(matrix: jax.Array, columns: jax.Array) -> jax.Array:
    if matrix.ndim == 1:
        return matrix[:, None] * columns
    if len(matrix) > _SPELLED_OUT:
        return matrix @ columns
    terms = map(lax.mul, _parts(matrix, 1), _parts(columns, 0))
    return sum(terms, next(terms))


def _parts(array: jax.Array, axis: int) -> list[jax.Array]:
    return [lax.index_in_dim(array, index, axis) for index in range(array.shape[axis])]


def _column_sums(columns: jax.Array) -> jax.Array:
    if len(columns) > _SPELLED_OUT:
        return columns.sum(axis=0)
    first, *others = _parts(columns, 0)
    return sum(others, first)[0]


class PackedMixture(NamedTuple):
    used: Any
    components: _Component
    defensive: _Component
    bijector: Chain

    @classmethod
    def of(cls, mixture: Mixture) -> "PackedMixture":
        """With no padding. Its arrays may be JAX's."""
        xp, scale = mixture.shares.__array_namespace__(), mixture.defensive_scale
        thresholds = xp.append(0, xp.cumsum(mixture.shares[:-1]))
        components = _Component(
            *(thresholds[:-1], mixture.locations, mixture.scales, mixture.inverses),
            *(mixture.degrees, mixture.log_normalisers[:-1]),
        )
        defensive = _Component(
            thresholds[-1],
            mixture.defensive_location,
            scale,
            1 / scale,
            None,
            mixture.log_normalisers[-1],
        )
        return cls(len(mixture.degrees), components, defensive, mixture.bijector)

    def padded(self) -> "PackedMixture":
        count, dimension = self.components.location.shape
        room = max(min(72, 2**18 // dimension**2), 4)
        room = room if count <= room else max(count, min(1100, 2**18 // dimension**2))
        columns = (np.resize(column, (room, *column.shape[1:])) for column in self.components)
        return self._replace(used=np.int32(count), components=_Component(*columns))

    @property
    def uniforms_needed(self) -> int:
        return len(self.defensive.scale) + 4

    def _component(self, index: jax.Array) -> _Component:
        return _Component(*(row_at(column, index) for column in self.components))

    def sample(self, uniforms: jax.Array) -> jax.Array:
        dimension, pick, trial = len(self.defensive.scale), uniforms[0], uniforms[1]
        normals = convert_to_normals(
            uniforms[2 : 4 + dimension // 2 * 2]
        )  # the first is for the trial

        def choose(index: jax.Array, chosen: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            t = self._component(index)
            mine = (t.location[:, None], _times(t.scale, normals[1 : dimension + 1]), t.degrees / 2)
            reached = pick >= t.threshold
            return tuple(jnp.where(reached, *pair) for pair in zip(mine, chosen, strict=True))

        blank = jnp.zeros((dimension, len(pick)))
        location, direction, shape = lax.fori_loop(0, self.used, choose, (blank, blank, pick))
        offset = shape - 1 / 3
        cube = (1 + normals[0] / jnp.sqrt(9 * offset)) ** 3
        passed = trial < jnp.exp(normals[0] ** 2 / 2 + offset * (1 - cube + log(cube)))
        passed &= (cube > 0) & (pick < self.defensive.threshold)
        radius = jnp.sqrt(jnp.where(passed, shape, np.nan) / (offset * cube))

        # A failed trial says something of the uniforms behind the first normal, so they go unused.
        signed = 2 * uniforms[4:] - 1 + 2.0**-52  # symmetric, and never ±1
        defensive = self.defensive.location[:, None] + _times(
            self.defensive.scale, signed / (1 - jnp.abs(signed))
        )
        points, _ = self.bijector.forward(location + radius * direction)
        return jnp.where(jnp.isnan(radius), defensive, points)

    def log_prob(self, columns: jax.Array) -> jax.Array:
        transformed, log_jacobian = self.bijector.inverse(columns)

        def include(index: jax.Array, sum_so_far: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            (top, total), t = sum_so_far, self._component(index)
            distances = _column_sums(_times(t.inverse, transformed - t.location[:, None]) ** 2)
            term = t.log_normaliser - (t.degrees + len(columns)) / 2 * log(
                1 + distances / t.degrees
            )
            if self.bijector.links:
                term = jnp.fmax(term + log_jacobian, -np.inf)
            smaller = jnp.exp(-jnp.abs(term - top))
            return jnp.maximum(top, term), jnp.where(
                term > top, total * smaller + 1, total + smaller
            )

        standard = _times(self.defensive.inverse, columns - self.defensive.location[:, None])
        defensive = self.defensive.log_normaliser - 2 * _column_sums(log(1 + jnp.abs(standard)))
        top, total = lax.fori_loop(0, self.used, include, (defensive, jnp.ones_like(defensive)))
        return top + log(total)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Packed:
    factors: tuple[PackedMixture | Table | Noise, ...]
    axes: tuple[tuple[int, ...], ...] = field(metadata={"static": True})

    @classmethod
    def of(cls, proposal: Product) -> "Packed":
        factors = (
            PackedMixture.of(f).padded() if isinstance(f, Mixture) else f for f in proposal.factors
        )
        return cls(tuple(factors), proposal.axes)

    @property
    def uniforms_needed(self) -> int:
        return sum(factor.uniforms_needed for factor in self.factors)

    def propose(self, uniforms: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Turn uniforms on [0, 1), of shape (uniforms_needed, n), into n points and log q."""
        parts, log_q, start = [], jnp.zeros(()), 0
        for factor in self.factors:
            part = factor.sample(uniforms[start : start + factor.uniforms_needed])
            start += factor.uniforms_needed
            log_q += factor.log_prob(part)
            parts.append(part if isinstance(factor, PackedMixture) else part.T)
        if len(parts) == 1:
            return parts[0].T, log_q
        return jnp.concatenate(parts)[np.argsort(np.concatenate(self.axes))].T, log_q
