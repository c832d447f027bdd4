"""Supports that other libraries' constraints need beyond the public ones."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.model.supports import EDGE_STEPS, Between, FromEdges, Support, positive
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

    @property
    def has_edges(self) -> bool:
        return self.each.has_edges

    def measure_from_edges(self, free: jax.Array) -> FromEdges:
        sides = jax.vmap(self.each.measure_from_edges)(free.reshape(self._count, -1))
        return FromEdges(*(x.reshape(self.shape) for x in sides))

    def unconstrain(self, value: jax.Array) -> jax.Array:
        return jax.vmap(self.each.unconstrain)(value.reshape(self._count, -1)).ravel()

    def contains(self, value: jax.Array) -> jax.Array:
        return jax.vmap(self.each.contains)(value.reshape(self._count, -1)).all()

    def crowds_edge(self, values: np.ndarray, reach: float) -> np.ndarray:
        return self.each.crowds_edge(values.reshape(-1, self.each.size), reach).reshape(
            values.shape
        )

    def logarithmic(self) -> np.ndarray:
        return np.tile(self.each.logarithmic(), self._count)

    def spread(self, uniforms: np.ndarray, scales: np.ndarray) -> np.ndarray:
        return np.hstack([self.each.spread(x, scales) for x in np.hsplit(uniforms, self._count)])

    def __repr__(self) -> str:
        return f"{self.each} × {self.shape[:-1]}"


def stacked(vectors: Callable[[int], Support], shape: tuple[int, ...]) -> Support:
    return vectors(shape[-1]) if len(shape) == 1 else Stacked(vectors(shape[-1]), shape)


@dataclass(frozen=True, repr=False)
class CovarianceFactor(Support):
    """The rows of a covariance's Cholesky factor, end to end, up to the diagonal.

    A row's coordinates are the artanh of its partial correlations (Lewandowski, Kurowicka and Joe
    2009), and then the log of its length. The entries themselves form a funnel as that shrinks.
    """

    shape: tuple[int]

    @property
    def _places(self) -> tuple[np.ndarray, ...]:
        return np.tril_indices(math.isqrt(2 * self.size))

    def constrain(self, free: jax.Array) -> tuple[jax.Array, jax.Array]:
        rows, columns = self._places
        is_last = rows == columns
        # What each entry leaves of its row's length, or for the last the length itself.
        logs = jnp.where(is_last, free, math.log(2) - jnp.logaddexp(free, -free))
        applies = (rows[:, None] == rows) & ((columns[:, None] > columns) | is_last)
        value = jnp.exp(applies @ logs) * jnp.where(is_last, 1, jnp.tanh(free))
        return value, np.where(is_last, rows + 1, rows - columns) @ logs

    def unconstrain(self, value: jax.Array) -> jax.Array:
        rows, columns = self._places
        is_alike, squares = rows[:, None] == rows, value**2
        later = jnp.where(rows == columns, 1, (is_alike & (columns[:, None] < columns)) @ squares)
        partial = jnp.arcsinh(value / jnp.sqrt(later))
        return jnp.where(rows == columns, jnp.log(is_alike @ squares) / 2, partial)

    def contains(self, value: jax.Array) -> jax.Array:
        return jnp.all(jnp.isfinite(value) & ((value > 0) | np.not_equal(*self._places)))

    def crowds_edge(self, values: np.ndarray, reach: float) -> np.ndarray:
        return positive(self.size).crowds_edge(values, reach) & np.equal(*self._places)

    def logarithmic(self) -> np.ndarray:
        return np.ones(self.size, dtype=bool)

    def spread(self, uniforms: np.ndarray, scales: np.ndarray) -> np.ndarray:
        return super().spread(uniforms, np.where(np.equal(*self._places), scales, 1))

    def __repr__(self) -> str:
        return f"covariance_factor({self.size})"


@dataclass(frozen=True, repr=False, eq=False)
class Mapped(Support):
    """The image of another library's own bijection, such as that onto correlation factors."""

    name: str
    shape: tuple[int, ...]
    free_shape: tuple[int, ...]
    forward: Callable[..., Any]  # gives the coordinates of a value, in a sequence of one
    backward: Callable[..., Any]  # gives a value and the terms of the log-Jacobian
    is_linear: bool
    holds: Callable[..., Any] | None = None  # by default, where the coordinates are finite

    def __post_init__(self) -> None:
        object.__setattr__(self, "_stuck", Program(jax.vmap(self._trace_stuck), Use.BRIEF))

    @property
    def dimension(self) -> int:
        return math.prod(self.free_shape)

    def constrain(self, free: jax.Array) -> tuple[jax.Array, jax.Array]:
        value, log_jacobian = self.backward(free.reshape(self.free_shape))
        return value, jnp.sum(log_jacobian)

    def unconstrain(self, value: jax.Array) -> jax.Array:
        return self.forward(value)[0].ravel()

    def contains(self, value: jax.Array) -> jax.Array:
        holds = self.holds(value) if self.holds else jnp.isfinite(self.unconstrain(value))
        return jnp.all(jnp.isfinite(value)) & jnp.all(holds)

    def _trace_stuck(self, entries: jax.Array) -> jax.Array:
        """The entries that a step outwards hardly moves, less those that never move."""

        def stuck(free: jax.Array) -> jax.Array:
            here, beyond = (self.constrain(at)[0].ravel() for at in (free, 1.05 * free + 0.01))
            return ~(jnp.abs(beyond - here) > EDGE_STEPS * np.finfo(float).eps * jnp.abs(here))

        free = self.unconstrain(entries.reshape(self.shape))
        ordinary = jnp.sin(jnp.arange(1.0, self.dimension + 1))
        return stuck(free) & ~stuck(ordinary) & ~(jnp.abs(free).max() < 10)

    def crowds_edge(self, values: np.ndarray, reach: float) -> np.ndarray:
        return vars(self)["_stuck"](values)

    def logarithmic(self) -> np.ndarray:
        return np.full(self.dimension, not self.is_linear)

    def __repr__(self) -> str:
        return f"{self.name}{self.shape}"
