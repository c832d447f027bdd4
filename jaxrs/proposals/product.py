"""Independent proposals for separate sets of coordinates, as one."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.proposals.mixture import Mixture
from jaxrs.proposals.table import Table


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Product:
    factors: tuple[Mixture | Table, ...]
    axes: tuple[tuple[int, ...], ...] = field(metadata={"static": True})  # of each factor

    @property
    def uniforms_needed(self) -> int:
        return sum(factor.uniforms_needed for factor in self.factors)

    def split(self, points: jax.Array) -> list[jax.Array]:
        if len(self.factors) == 1:
            return [points]
        return [points[:, np.array(axes)] for axes in self.axes]

    def log_prob(self, points: jax.Array) -> jax.Array:
        parts = zip(self.factors, self.split(points), strict=True)
        return jnp.asarray(sum(factor.log_prob(part) for factor, part in parts))

    def sample(self, uniforms: jax.Array) -> jax.Array:
        """Turn uniforms on [0, 1), of shape (uniforms_needed, n), into n points."""
        ends = np.cumsum([factor.uniforms_needed for factor in self.factors])
        shares = zip(self.factors, jnp.split(uniforms, ends[:-1]), strict=True)
        parts = [factor.sample(share) for factor, share in shares]
        if len(parts) == 1:
            return parts[0]
        return jnp.concatenate(parts, axis=1)[:, np.argsort(np.concatenate(self.axes))]
