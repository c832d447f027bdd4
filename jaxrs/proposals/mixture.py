"""Multivariate Student-t's, mixed with one very wide product of Cauchy-like tails.

The wide component covers targets whose tails are heavy along single axes, which no multivariate t
can do in more than one dimension.

Each t needs a gamma variate. One Marsaglia–Tsang trial gives it with a known probability, above
0.98 for four or more degrees of freedom. When the trial fails the wide component is used instead,
and `log_weights` accounts for that exactly. So there is no loop, and no draw is wasted.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfinv, gammaln

from jaxrs.search.types import Frame


def times(matrices: jax.Array, columns: jax.Array) -> jax.Array:
    """Apply k full or diagonal matrices to columns of shape (d, n) or (k, d, n)."""
    return matrices @ columns if matrices.ndim == 3 else matrices[:, :, None] * columns


def log_weights(shares: jax.Array, degrees: jax.Array) -> tuple[jax.Array, jax.Array]:
    """How often each t, and how often the wide component, gives the draw."""
    shape = degrees / 2
    offset = shape - 1 / 3
    log_success = offset + gammaln(shape) + (0.5 - shape) * jnp.log(offset) - np.log(2 * np.pi) / 2
    wide = shares[-1] - (shares[:-1] * jnp.expm1(log_success)).sum()
    return jnp.log(shares[:-1]) + log_success, jnp.log(wide)


class Mixture(NamedTuple):
    shares: Any  # (k + 1,) how often each component is tried; the wide one is last
    locations: Any  # (k, d)
    scales: Any  # (k, d, d), or (k, d) if diagonal
    inverses: Any  # likewise
    log_volumes: Any  # (k,) the log-determinants of the scales
    degrees: Any  # (k,)
    wide_location: Any  # (d,)
    wide_scale: Any  # (d,)

    @classmethod
    def build(
        cls,
        shares: np.ndarray,
        frames: list[Frame],
        degrees: np.ndarray,
        wide: Frame,
        diagonal: bool = False,
    ) -> "Mixture":
        spreads = np.stack([frame.spreads() for frame in frames])
        if diagonal:
            scales, inverses, log_volumes = spreads, 1 / spreads, np.log(spreads).sum(axis=1)
        else:
            scales = np.stack([frame.basis for frame in frames])
            inverses = np.linalg.inv(scales / spreads[:, :, None]) / spreads[:, None, :]
            log_volumes = np.linalg.slogdet(scales)[1]
        locations = np.stack([frame.centre for frame in frames])
        shares = shares / shares.sum()
        return cls(
            shares, locations, scales, inverses, log_volumes, degrees, wide.centre, wide.spreads()
        )

    @property
    def diagonal(self) -> bool:
        return self.scales.ndim == 2

    @property
    def uniforms_needed(self) -> int:
        return self.locations.shape[1] + 3

    def frames(self) -> list[Frame]:
        bases = map(np.diag, self.scales) if self.diagonal else self.scales
        return [Frame(*pair) for pair in zip(self.locations, bases, strict=True)]

    def standardise(self, columns: jax.Array) -> jax.Array:
        """Points in each t's own coordinates, of shape (k, d, n)."""
        return times(self.inverses, columns - self.locations[:, :, None])

    def log_prob(self, points: jax.Array) -> jax.Array:
        columns = points.T  # with the batch last, every loop vectorises
        return self.log_prob_given((self.standardise(columns) ** 2).sum(axis=1), columns)

    def log_prob_given(self, squared_distances: jax.Array, columns: jax.Array) -> jax.Array:
        """`log_prob`, given each point's squared distance to each t, of shape (k, n)."""
        dimension, degrees = len(columns), self.degrees
        log_t_weights, log_wide_weight = log_weights(self.shares, degrees)
        power = (degrees + dimension) / 2
        heights = gammaln(power) - gammaln(degrees / 2) - dimension / 2 * jnp.log(np.pi * degrees)
        heights += log_t_weights - self.log_volumes
        terms = heights[:, None] - power[:, None] * jnp.log(
            1 + squared_distances / degrees[:, None]
        )
        standard = jnp.abs(columns - self.wide_location[:, None]) / self.wide_scale[:, None]
        wide = log_wide_weight - jnp.log(2 * self.wide_scale).sum()
        wide -= 2 * jnp.log(1 + standard).sum(axis=0)
        top = jax.lax.stop_gradient(jnp.maximum(terms.max(axis=0), wide))
        return top + jnp.log(jnp.exp(terms - top).sum(axis=0) + jnp.exp(wide - top))

    def sample(self, uniforms: jax.Array) -> jax.Array:
        """Turn uniforms on [0, 1), of shape (uniforms_needed, n), into n points."""
        count = len(self.degrees)
        pick, trial = uniforms[:2]
        signed = 2 * uniforms[2:] - 1 + 2.0**-52  # symmetric, and never ±1
        normals = np.sqrt(2) * erfinv(signed)
        component = (pick >= jnp.cumsum(self.shares[:-1])[:, None]).sum(axis=0)
        chosen = jnp.minimum(component, count - 1)

        shape = self.degrees[chosen] / 2
        offset = shape - 1 / 3
        cube = (1 + normals[0] / jnp.sqrt(9 * offset)) ** 3
        passed = trial < jnp.exp(normals[0] ** 2 / 2 + offset * (1 - cube + jnp.log(cube)))
        spherical = normals[1:] * jnp.sqrt(shape / (offset * cube))
        candidates = self.locations[:, :, None] + times(self.scales, spherical)
        student = jnp.take_along_axis(candidates, chosen[None, None], axis=0)[0]

        heavy = signed[1:] / (1 - jnp.abs(signed[1:]))
        wide = self.wide_location[:, None] + self.wide_scale[:, None] * heavy
        return jnp.where((component < count) & (cube > 0) & passed, student, wide).T
