"""Coordinates that straighten the funnels among the shared parameters, as of a crossed factor.

The *locations* x are measured from their mode given the scales φ, in units of their curvature
there. Both come from one Newton step on s(x, φ) + Q(w(x, φ)): s is the shared parameters' own terms,
w is a random projection of what the groups read of them, and Q is a quadratic that stands for the
groups. The map is one-to-one whatever Q is, so it bears on the acceptance and never on exactness.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.bijectors.groups import is_resolved
from jaxrs.evaluation.cost import measure
from jaxrs.quadrature.programs import InBlocks
from jaxrs.quadrature.terms import TermData, Terms
from jaxrs.runtime.compilation import Program, Use
from jaxrs.runtime.sizes import power_of_two


class Quadratic(NamedTuple):
    """Q, about a usual point."""

    locations: np.ndarray
    projection: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray


class Straightening:
    def __init__(self, terms: Terms, axes: np.ndarray, block: int) -> None:
        self._terms, self._axes = terms, axes
        widest = measure(terms.shared.jaxpr).widest * len(axes)
        self.work = measure(terms.shared.jaxpr).work * len(axes) + len(axes) ** 3
        chunk = power_of_two(2**14 / widest, 1, min(8, block // 2))
        compile_ = functools.partial(InBlocks, block=block, chunk=chunk, use=Use.FITTING)
        self.forward, self.pull_back = compile_(self._forward), compile_(self._pull_back)
        self.inverse = compile_(self.trace_inverse)
        self._expansion = Program(self._expand, Use.BRIEF)

    def _project(self, leaves: list[jax.Array]) -> jax.Array:
        rng, size = np.random.default_rng(0), len(self._axes) + 8
        parts = [jnp.zeros(1)]
        for leaf in (x.ravel() for x in leaves if jnp.issubdtype(x.dtype, jnp.floating)):
            if len(leaf) > size:
                folded = jnp.pad(leaf, (0, -len(leaf) % size)).reshape(size, -1)
                # A leaf may repeat itself in any pattern, so every row gets signs of its own.
                leaf = (folded.reshape(-1, size) * rng.normal(size=folded.shape[::-1])).sum(axis=0)
                leaf = jnp.append(leaf, (folded * rng.normal(size=folded.shape)).sum(axis=1))
            parts.append(leaf)
        return jnp.concatenate(parts)

    def _expand(self, point: jax.Array, data: TermData) -> tuple[Any, Any]:
        """The gradient of s, and w; and the derivatives of those, all in the locations."""

        def evaluate(locations: jax.Array) -> tuple[jax.Array, jax.Array]:
            rest, *leaves = self._terms.shared([self._with(point, locations)], data.shared)
            return rest, self._project(leaves)

        def twice(locations: jax.Array) -> tuple[Any, Any]:
            return (jax.grad(evaluate, has_aux=True)(locations),) * 2

        return jax.jacfwd(twice, has_aux=True)(point[self._axes])[::-1]

    def _with(self, point: jax.Array, locations: jax.Array) -> jax.Array:
        choice = np.eye(len(point))[:, self._axes]
        return jnp.where(choice.any(axis=1), choice @ locations, point)

    def _approximate(self, point: jax.Array, data: TermData, q: Quadratic) -> tuple[Any, ...]:
        """The mode, the Cholesky factor of the curvature, and the log of the volume."""
        (slope, projection), (hessian, jacobian) = self._expand(self._with(point, q.locations), data)
        slope += (q.slope - q.curvature @ (projection - q.projection)) @ jacobian
        factor = jnp.linalg.cholesky(jacobian.T @ q.curvature @ jacobian - hessian)
        mode = q.locations + jax.scipy.linalg.cho_solve((factor, True), slope)
        is_sound = is_resolved(1 / factor.diagonal(), jnp.maximum(abs(mode), abs(q.locations))).all()
        return mode, factor, jnp.where(is_sound, -jnp.log(factor.diagonal()).sum(), np.nan)

    def _forward(self, point: jax.Array, data: TermData, q: Quadratic) -> tuple[jax.Array, ...]:
        mode, factor, log_volume = self._approximate(point, data, q)
        offsets = jax.scipy.linalg.solve_triangular(factor, point[self._axes], "T", lower=True)
        return self._with(point, mode + offsets), log_volume

    def trace_inverse(self, shared: jax.Array, data: TermData, q: Quadratic) -> tuple[Any, Any]:
        mode, factor, log_volume = self._approximate(shared, data, q)
        return self._with(shared, (shared[self._axes] - mode) @ factor), log_volume

    def _pull_back(self, point: jax.Array, slope: jax.Array, *fixed: Any) -> jax.Array:
        return jax.vjp(lambda x: self._forward(x, *fixed), point)[1]((slope, 1.0))[0]

    def guess(self, shared: np.ndarray, data: TermData) -> Quadratic:
        """One that gives the groups a unit of curvature for each location."""
        (slope, _), (hessian, _) = self._expansion(shared, data)
        return self.match(shared, data, slope, hessian - np.eye(len(hessian)))

    def match(
        self, shared: np.ndarray, data: TermData, gradient: np.ndarray, hessian: np.ndarray
    ) -> Quadratic:
        """The one that gives the marginal density these derivatives in the locations."""
        (slope, projection), (own, jacobian) = jax.tree.map(np.nan_to_num, self._expansion(shared, data))
        lengths = np.linalg.norm(jacobian, axis=0) + 1e-300
        inverse = np.linalg.pinv(jacobian / lengths, rcond=1e-9) / lengths[:, None]
        inverse[lengths < 1e-299] = 0
        values, vectors = np.linalg.eigh(own - (hessian + hessian.T) / 2)
        root = inverse.T @ vectors * np.sqrt(np.abs(values))
        return Quadratic(shared[self._axes], projection, (gradient - slope) @ inverse, root @ root.T)
