"""The support of a site that is observed in part."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.model.supports import Support


@dataclass(frozen=True, repr=False, eq=False)
class Imputed(Support):
    """The unobserved half of an `obs_mask` site. Only the entries at `places` are unknown."""

    free: Support
    places: np.ndarray  # in the flattened value
    filler: np.ndarray  # the value, for all other entries

    def __post_init__(self) -> None:
        vars(self).update(shape=self.filler.shape, discrete=self.free.discrete)

    @property
    def dimension(self) -> int:
        return self.free.dimension

    def given(self, params: dict[str, Any], many: bool = False) -> Support:
        return replace(self, free=self.free.given(params, many))

    def _picked(self, value: jax.Array) -> jax.Array:
        return jnp.ravel(value)[self.places].reshape(self.free.shape)

    def constrain(self, free: jax.Array) -> tuple[jax.Array, jax.Array]:
        values, log_jacobian = self.free.constrain(free)
        whole = jnp.asarray(self.filler.ravel(), values.dtype)
        whole = whole.at[self.places].set(values.ravel(), unique_indices=True)
        return whole.reshape(self.shape), log_jacobian

    def unconstrain(self, value: jax.Array) -> jax.Array:
        return self.free.unconstrain(self._picked(value))

    def contains(self, value: jax.Array) -> jax.Array:
        return self.free.contains(self._picked(value))

    def crowds_edge(self, values: np.ndarray, reach: float) -> np.ndarray:
        crowded = np.zeros(values.shape, bool)
        crowded[:, self.places] = self.free.crowds_edge(values[:, self.places], reach)
        return crowded

    def logarithmic(self) -> np.ndarray:
        return self.free.logarithmic()

    def spread(self, uniforms: np.ndarray, scales: np.ndarray) -> np.ndarray:
        return self.free.spread(uniforms, scales)

    def moved_entries(self) -> np.ndarray:
        return self.places[self.free.moved_entries()]

    def __getattr__(self, name: str) -> Any:
        if name not in ("low", "high"):
            raise AttributeError(name)
        return getattr(self.free, name)

    def __repr__(self) -> str:
        return f"{self.free} among {self.shape}"
