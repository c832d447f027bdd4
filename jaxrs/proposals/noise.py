"""Independent normals, for groups whose bijector does all the rest."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.rewrites.elementary import cos_of_turns, log


def convert_to_normals(uniforms: jax.Array) -> jax.Array:
    """Box and Muller's, from an even number of rows."""
    pairs = uniforms.reshape(-1, 2, uniforms.shape[1])
    radii = jnp.sqrt(-2 * log(1 - pairs[:, :1]))
    return (radii * cos_of_turns(pairs[:, 1:] + np.array([[[0], [0.25]]]))).reshape(uniforms.shape)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Noise:
    width: int

    @property
    def uniforms_needed(self) -> int:
        return self.width + self.width % 2

    def log_prob(self, points: Any) -> Any:
        return -((points**2).sum(axis=1) + self.width * np.log(2 * np.pi)) / 2

    def sample(self, uniforms: jax.Array) -> jax.Array:
        return convert_to_normals(uniforms)[: self.width].T

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return rng.standard_normal((count, self.width))
