"""Coordinates that straighten a funnel, by Laplace's approximation given the scales φ.

The *locations* x are measured from their mode given φ, in units of their curvature there. Both come
from one Newton step on s(x, φ) + Q(w(x, φ)). Here s is the prior and whatever else is cheap, the
*sources* w are all that the rest of the density reads, and Q is a quadratic that stands for that
rest. The map is one-to-one whatever Q is, so it bears on the acceptance and never on exactness.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.bijectors.cholesky import Pair
from jaxrs.bijectors.groups import is_resolved
from jaxrs.model.computation import Arrays
from jaxrs.runtime.arrays import Array
from jaxrs.runtime.compilation import Program, Use

_REACH = 6.0  # posterior widths
_LEAST_CURVATURE = 1e-12  # as a share of the greatest, so that none is zero


class Quadratic(NamedTuple):
    """Q(w) = slope · v − |v|² / 2, where v = root · w − centre."""

    locations: np.ndarray  # about which the Newton step is taken
    root: np.ndarray
    centre: np.ndarray
    slope: np.ndarray
    # The locations also drift with the scales, by a regression that levels off far from `usual`.
    drift: np.ndarray
    usual: np.ndarray
    reach: np.ndarray


class Straightening:
    """`sources` is the computation from a point to s and w, and `data` are always its operands."""

    def __init__(
        self, sources: Callable[..., Sequence[jax.Array]], work: int, axes: np.ndarray
    ) -> None:
        self._sources, self._axes = sources, axes
        self.work = work * len(axes) + len(axes) ** 3
        self._expansion = Program(self._expand, Use.BRIEF)

    def _expand(self, point: jax.Array, data: Arrays) -> tuple[Pair, Pair]:
        """The gradient of s, and w; and the derivatives of those, all in the locations."""

        def evaluate(locations: jax.Array) -> tuple[jax.Array, ...]:
            return tuple(self._sources([self._with(point, locations)], data))

        def twice(locations: jax.Array) -> tuple[Pair, ...]:
            return (jax.grad(evaluate, has_aux=True)(locations),) * 2

        return jax.jacfwd(twice, has_aux=True)(point[self._axes])[::-1]

    def _with(self, point: jax.Array, locations: Array) -> jax.Array:
        choice = np.eye(len(point))[:, self._axes]
        return jnp.where(choice.any(axis=1), choice @ locations, point)

    def _approximate(self, point: jax.Array, data: Arrays, q: Quadratic) -> Arrays:
        """The mode, the Cholesky factor of the curvature, and the log of the volume."""
        (slope, sources), (hessian, jacobian) = self._expand(self._with(point, q.locations), data)
        jacobian = q.root @ jacobian
        slope += (q.slope + q.centre - q.root @ sources) @ jacobian
        factor = jax.lax.linalg.cholesky(jacobian.T @ jacobian - hessian, symmetrize_input=False)
        shift = solve_triangular(factor, slope) + q.drift @ jnp.tanh((point - q.usual) / q.reach)
        mode = q.locations + solve_triangular(factor, shift, transposed=True)
        sizes = jnp.maximum(abs(mode), abs(q.locations))
        is_sound = is_resolved(1 / factor.diagonal(), sizes).all()
        return mode, factor, jnp.where(is_sound, -jnp.log(factor.diagonal()).sum(), np.nan)

    def forward(self, point: jax.Array, data: Arrays, q: Quadratic) -> Pair:
        mode, factor, log_volume = self._approximate(point, data, q)
        locations = mode + solve_triangular(factor, point[self._axes], transposed=True)
        return self._with(point, locations), log_volume

    def inverse(self, shared: jax.Array, data: Arrays, q: Quadratic) -> Pair:
        mode, factor, log_volume = self._approximate(shared, data, q)
        return self._with(shared, (shared[self._axes] - mode) @ factor), log_volume

    def compute_sources(self, point: np.ndarray, data: Arrays) -> np.ndarray:
        return self._expansion(point, data)[0][1]

    def build(
        self, point: np.ndarray, centre: np.ndarray, gradient: np.ndarray, hessian: np.ndarray
    ) -> Quadratic:
        """The one that has these derivatives in the sources, at their values in `centre`."""
        scales = np.where(hessian.diagonal(), np.abs(hessian.diagonal()), 1) ** 0.5
        values, vectors = np.linalg.eigh(-hessian / np.outer(scales, scales))
        widths = np.sqrt(np.abs(values) + _LEAST_CURVATURE * np.abs(values).max())
        root, slope = (vectors * widths).T * scales, gradient / scales @ vectors / widths
        drift = np.zeros((len(self._axes), len(point)))
        return Quadratic(point[self._axes], root, root @ centre, slope, drift, point, 1 + 0 * point)

    def guess(self, shared: np.ndarray, data: Arrays) -> Quadratic:
        """One that gives the groups a unit of curvature for each location."""
        (slope, _), (hessian, _) = self._expansion(shared, data)
        return self.match(shared, data, slope, hessian - np.eye(len(hessian)))

    def match(
        self, shared: np.ndarray, data: Arrays, gradient: np.ndarray, hessian: np.ndarray
    ) -> Quadratic:
        """The one that gives the marginal density these derivatives in the locations."""
        (slope, sources), (own, jacobian) = jax.tree.map(
            np.nan_to_num, self._expansion(shared, data)
        )
        lengths = np.linalg.norm(jacobian, axis=0)
        lengths = np.where(lengths > 0, lengths, np.inf)
        inverse = np.linalg.pinv(jacobian / lengths, rcond=1e-9) / lengths[:, None]
        values, vectors = np.linalg.eigh(own - (hessian + hessian.T) / 2)
        widths = np.sqrt(np.abs(values) + _LEAST_CURVATURE * np.abs(values).max())
        root = (vectors * widths).T @ inverse
        slope, drift = (gradient - slope) @ vectors / widths, np.zeros((len(widths), len(shared)))
        return Quadratic(
            shared[self._axes], root, root @ sources, slope, drift, shared, 1 + 0 * shared
        )

    def follow(self, q: Quadratic, centre: np.ndarray, basis: np.ndarray) -> Quadratic:
        """With the drift that leaves the locations uncorrelated with the scales."""
        scales = np.delete(np.arange(len(q.usual)), self._axes)
        covariance = basis @ basis.T
        drift, reach = np.zeros(q.drift.shape), _REACH * np.sqrt(covariance.diagonal())
        regression = np.linalg.solve(
            covariance[np.ix_(scales, scales)], covariance[np.ix_(scales, self._axes)]
        )
        drift[:, scales] = regression.T * reach[scales]
        return q._replace(drift=drift, usual=centre, reach=reach)


def solve_triangular(factor: jax.Array, vector: jax.Array, transposed: bool = False) -> jax.Array:
    options = {"left_side": True, "lower": True, "transpose_a": transposed}
    return jax.lax.linalg.triangular_solve(factor, vector[:, None], **options)[:, 0]
