"""Supports that NumPyro's constraints need beyond the public ones."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.model.supports import EDGE_STEPS, Between, Support
from jaxrs.runtime.compilation import Program, Use


@dataclass(frozen=True, repr=False, eq=False)
class Limited(Between):
    """Limits that differ between entries, or that `limits(params)` computes from earlier sites."""

    low: Any
    high: Any
    shape: tuple[int, ...]
    limits: Callable[..., dict[str, Any]] | None = None

    def __post_init__(self) -> None:
        if self.limits is not None:
            object.__setattr__(self, "_of_many", Program(jax.vmap(self.limits), Use.BRIEF))

    def given(self, params: dict[str, Any], many: bool = False) -> Support:
        if self.limits is None:
            return self
        limits = (vars(self)["_of_many"] if many else self.limits)(params)
        return replace(self, limits=None, **limits)

    def __repr__(self) -> str:
        return f"interval(varying limits{f', {self.shape}' if self.shape else ''})"


@dataclass(frozen=True, repr=False)
class Stacked(Support):
    """An array of vectors, each in `each`."""

    each: Support
    shape: tuple[int, ...]

    @property
    def _count(self) -> int:
        return self.size // self.each.size

    @property
    def dimension(self) -> int:
        return self._count * self.each.dimension

    def constrain(self, free: jax.Array) -> tuple[jax.Array, jax.Array]:
        values, log_jacobians = jax.vmap(self.each.constrain)(free.reshape(self._count, -1))
        return values.reshape(self.shape), log_jacobians.sum()

    def unconstrain(self, value: jax.Array) -> jax.Array:
        return jax.vmap(self.each.unconstrain)(value.reshape(self._count, -1)).ravel()

    def contains(self, value: jax.Array) -> jax.Array:
        return jax.vmap(self.each.contains)(value.reshape(self._count, -1)).all()

    def crowds_edge(self, values: np.ndarray) -> np.ndarray:
        return self.each.crowds_edge(values.reshape(-1, self.each.size)).reshape(values.shape)

    def logarithmic(self) -> np.ndarray:
        return np.tile(self.each.logarithmic(), self._count)

    def spread(self, uniforms: np.ndarray, scales: np.ndarray) -> np.ndarray:
        return np.hstack([self.each.spread(x, scales) for x in np.hsplit(uniforms, self._count)])

    def __repr__(self) -> str:
        return f"{self.each} × {self.shape[:-1]}"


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
        whole = jnp.asarray(self.filler.ravel(), values.dtype).at[self.places].set(values.ravel())
        return whole.reshape(self.shape), log_jacobian

    def unconstrain(self, value: jax.Array) -> jax.Array:
        return self.free.unconstrain(self._picked(value))

    def contains(self, value: jax.Array) -> jax.Array:
        return self.free.contains(self._picked(value))

    def crowds_edge(self, values: np.ndarray) -> np.ndarray:
        crowded = np.zeros(values.shape, bool)
        crowded[:, self.places] = self.free.crowds_edge(values[:, self.places])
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


class Transformed(Support):
    """The image of NumPyro's own bijection onto a constraint, such as correlation factors."""

    def __init__(self, constraint: Any, shape: tuple[int, ...], linear: bool) -> None:
        from numpyro.distributions import biject_to

        self.shape, self._constraint, self._linear = shape, constraint, linear
        self._identity = type(constraint), constraint.event_dim, shape
        self._transform = biject_to(constraint)
        self._free_shape = self._transform.inverse_shape(shape)
        self._stuck = Program(jax.vmap(self._trace_stuck), Use.BRIEF)

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, Transformed) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    @property
    def dimension(self) -> int:
        return math.prod(self._free_shape)

    def constrain(self, free: jax.Array) -> tuple[jax.Array, jax.Array]:
        free = free.reshape(self._free_shape)
        value = self._transform(free)
        return value, jnp.sum(self._transform.log_abs_det_jacobian(free, value))

    def unconstrain(self, value: jax.Array) -> jax.Array:
        return self._transform.inv(value).ravel()

    def contains(self, value: jax.Array) -> jax.Array:
        return jnp.all(jnp.isfinite(value)) & jnp.all(self._constraint(value))

    def _trace_stuck(self, entries: jax.Array) -> jax.Array:
        """The entries that a step outwards hardly moves, less those that never move."""

        def stuck(free: jax.Array) -> jax.Array:
            here, beyond = (self.constrain(at)[0].ravel() for at in (free, 1.05 * free + 0.01))
            return ~(jnp.abs(beyond - here) > EDGE_STEPS * np.finfo(float).eps * jnp.abs(here))

        free = self.unconstrain(entries.reshape(self.shape))
        ordinary = jnp.sin(jnp.arange(1.0, self.dimension + 1))
        return stuck(free) & ~stuck(ordinary) & ~(jnp.abs(free).max() < 10)

    def crowds_edge(self, values: np.ndarray) -> np.ndarray:
        return self._stuck(values)

    def logarithmic(self) -> np.ndarray:
        return np.full(self.dimension, not self._linear)

    def __repr__(self) -> str:
        return f"{str(self._constraint).split('(')[0]}{self.shape}"
