"""Coordinates that straighten the funnels among the shared parameters, as of a crossed factor.

The *locations* x are measured from their mode given the scales φ, in units of their curvature
there. Both come from one Newton step on s(x, φ) + Q(w(x, φ)). Here s is the terms of no group, w is
what the groups read of the shared parameters, and Q is a quadratic that stands for the groups. The
map is one-to-one whatever Q is, so it bears on the acceptance and never on exactness.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.bijectors.groups import is_resolved
from jaxrs.evaluation.cost import measure
from jaxrs.optimize.types import Whitening
from jaxrs.quadrature.terms import TermData, Terms
from jaxrs.runtime.arrays import Array
from jaxrs.runtime.compilation import Program, Use

_REACH = 6.0  # posterior widths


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
    def __init__(self, terms: Terms, axes: np.ndarray) -> None:
        self._terms, self._axes = terms, axes
        self.work = measure(terms.sources.jaxpr).work * len(axes) + len(axes) ** 3
        self._expansion = Program(self._expand, Use.BRIEF)

    def _expand(self, point: jax.Array, data: TermData) -> tuple[Any, Any]:
        """The gradient of s, and w; and the derivatives of those, all in the locations."""

        def evaluate(locations: jax.Array) -> tuple[jax.Array, ...]:
            return tuple(self._terms.sources([self._with(point, locations)], data.sources))

        def twice(locations: jax.Array) -> tuple[Any, Any]:
            return (jax.grad(evaluate, has_aux=True)(locations),) * 2

        return jax.jacfwd(twice, has_aux=True)(point[self._axes])[::-1]

    def _with(self, point: jax.Array, locations: Array) -> jax.Array:
        choice = np.eye(len(point))[:, self._axes]
        return jnp.where(choice.any(axis=1), choice @ locations, point)

    def _approximate(self, point: jax.Array, data: TermData, q: Quadratic) -> tuple[Any, ...]:
        """The mode, the Cholesky factor of the curvature, and the log of the volume."""
        (slope, sources), (hessian, jacobian) = self._expand(self._with(point, q.locations), data)
        jacobian = q.root @ jacobian
        slope += (q.slope + q.centre - q.root @ sources) @ jacobian
        factor = jax.lax.linalg.cholesky(jacobian.T @ jacobian - hessian, symmetrize_input=False)
        shift = solve_triangular(factor, slope) + q.drift @ jnp.tanh((point - q.usual) / q.reach)
        mode = q.locations + solve_triangular(factor, shift, transposed=True)
        is_sound = is_resolved(
            1 / factor.diagonal(), jnp.maximum(abs(mode), abs(q.locations))
        ).all()
        return mode, factor, jnp.where(is_sound, -jnp.log(factor.diagonal()).sum(), np.nan)

    def forward(self, point: jax.Array, data: TermData, q: Quadratic) -> tuple[jax.Array, ...]:
        mode, factor, log_volume = self._approximate(point, data, q)
        locations = mode + solve_triangular(factor, point[self._axes], transposed=True)
        return self._with(point, locations), log_volume

    def inverse(self, shared: jax.Array, data: TermData, q: Quadratic) -> tuple[Any, Any]:
        mode, factor, log_volume = self._approximate(shared, data, q)
        return self._with(shared, (shared[self._axes] - mode) @ factor), log_volume

    def guess(self, shared: np.ndarray, data: TermData) -> Quadratic:
        """One that gives the groups a unit of curvature for each location."""
        (slope, _), (hessian, _) = self._expansion(shared, data)
        return self.match(shared, data, slope, hessian - np.eye(len(hessian)))

    def match(
        self, shared: np.ndarray, data: TermData, gradient: np.ndarray, hessian: np.ndarray
    ) -> Quadratic:
        """The one that gives the marginal density these derivatives in the locations."""
        (slope, sources), (own, jacobian) = jax.tree.map(
            np.nan_to_num, self._expansion(shared, data)
        )
        lengths = np.linalg.norm(jacobian, axis=0)
        lengths = np.where(lengths > 0, lengths, np.inf)
        inverse = np.linalg.pinv(jacobian / lengths, rcond=1e-9) / lengths[:, None]
        values, vectors = np.linalg.eigh(own - (hessian + hessian.T) / 2)
        widths = np.sqrt(np.abs(values) + 1e-12 * np.abs(values).max())
        root = (vectors * widths).T @ inverse
        slope, drift = (gradient - slope) @ vectors / widths, np.zeros((len(widths), len(shared)))
        return Quadratic(
            shared[self._axes], root, root @ sources, slope, drift, shared, 1 + 0 * shared
        )

    def follow(self, q: Quadratic, whitening: Whitening) -> Quadratic:
        """With the drift that leaves the locations uncorrelated with the scales."""
        scales = np.delete(np.arange(len(q.usual)), self._axes)
        covariance = whitening.basis @ whitening.basis.T
        drift, reach = np.zeros(q.drift.shape), _REACH * whitening.spreads()
        regression = np.linalg.solve(
            covariance[np.ix_(scales, scales)], covariance[np.ix_(scales, self._axes)]
        )
        drift[:, scales] = regression.T * reach[scales]
        return q._replace(drift=drift, usual=whitening.centre, reach=reach)


def solve_triangular(factor: jax.Array, vector: jax.Array, transposed: bool = False) -> jax.Array:
    options = {"left_side": True, "lower": True, "transpose_a": transposed}
    return jax.lax.linalg.triangular_solve(factor, vector[:, None], **options)[:, 0]
