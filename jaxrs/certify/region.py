"""The region that a proof covers, and the coordinates in which it is cut into boxes.

Real parameters are whitened together. Other intervals keep their own scale, so that boxes end where
the support does. Ordered vectors and simplexes use their unconstrained coordinates.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.model.layout import Layout, Params
from jaxrs.model.supports import Interval
from jaxrs.runtime.compilation import Program

REACH = 1.1e6  # posterior scales
_NEAREST_TO_ZERO = 1e-150  # its square is still a float
_LARGEST_LOG = 300.0


def _own_scale(layout: Layout, params: Params) -> jax.Array:
    pairs = zip(layout.names, layout.supports, strict=True)
    return jnp.concatenate(
        [
            params[name].ravel() if isinstance(s, Interval) else s.unconstrain(params[name])
            for name, s in pairs
        ]
    )


@dataclass(frozen=True, eq=False)
class Region:
    layout: Layout
    low: np.ndarray
    high: np.ndarray
    centre: np.ndarray
    scale: np.ndarray
    edges: np.ndarray  # (2, d): the ends of the support, where they are finite
    whitened: np.ndarray  # which coordinates; their values are origin + basis @ those
    origin: np.ndarray
    basis: np.ndarray
    limits: np.ndarray  # (2, d): a box on the parameters' own axes that the region contains

    @classmethod
    def around(cls, layout: Layout, rows: np.ndarray) -> "Region":
        """`rows` are approximate posterior draws, which set the scales."""
        values = Program(jax.vmap(lambda row: _own_scale(layout, layout.from_rows(row))))(rows)
        supports = [s for s in layout.supports for _ in range(s.dimension)]
        edges = np.array(
            [(s.low, s.high) if isinstance(s, Interval) else (-np.inf, np.inf) for s in supports]
        ).T
        logarithmic = layout.logarithmic() & np.isinf(edges).all(axis=0)
        below, centre, above = np.quantile(values, [0.16, 0.5, 0.84], axis=0)
        clipped = np.clip(values, centre - 10 * (above - below), centre + 10 * (above - below))
        scale = np.maximum(clipped.std(axis=0), 1e-12 * np.abs(centre) + 1e-100)

        inside = np.where(
            edges == 0, [[_NEAREST_TO_ZERO], [-_NEAREST_TO_ZERO]], np.nextafter(edges, edges[::-1])
        )
        reach = np.where(logarithmic, np.minimum(REACH * scale, _LARGEST_LOG), REACH * scale)
        limits = np.where(np.isfinite(edges), inside, [centre - reach, centre + reach])
        whitened = np.flatnonzero(~layout.logarithmic())
        standard = ((clipped - clipped.mean(axis=0)) / scale)[:, whitened]
        correlation = standard.T @ standard / len(rows) + 1e-10 * np.eye(len(whitened))
        basis = scale[whitened, None] * np.linalg.cholesky(correlation)
        origin, (low, high) = centre[whitened], limits.copy()
        high[whitened] = np.abs(np.linalg.inv(basis)) @ reach[whitened]
        low[whitened], centre[whitened], scale[whitened] = -high[whitened], 0.0, 1.0
        return cls(layout, low, high, centre, scale, edges, whitened, origin, basis, limits)

    @property
    def log_volume(self) -> float:
        return float(np.log(np.diag(self.basis)).sum())

    def params(self, coordinates: jax.Array) -> tuple[Params, jax.Array]:
        """The parameters, and the log-Jacobian of the map to them."""
        values = list(coordinates)
        for row, axis in enumerate(self.whitened):
            terms = (self.basis[row, k] * coordinates[self.whitened[k]] for k in range(row + 1))
            values[axis] = sum(terms, self.origin[row])
        params, log_jacobian = {}, jnp.asarray(self.log_volume)
        for name, support, part in self.layout.by_point():
            if isinstance(support, Interval):
                params[name] = jnp.stack(values[part]).reshape(support.shape)
            else:
                params[name], term = support.constrain(jnp.stack(values[part]))
                log_jacobian += term
        return params, log_jacobian

    def coordinates(self, params: Params) -> jax.Array:
        values = _own_scale(self.layout, params)
        whitened = np.linalg.inv(self.basis) @ (values[self.whitened] - self.origin)
        return values.at[self.whitened].set(whitened)

    def contains(self, params: Params) -> jax.Array:
        coordinates = self.coordinates(params)
        return jnp.all((coordinates >= self.low) & (coordinates <= self.high))

    def named_limits(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        named = {}
        for name, support, part in self.layout.by_point():
            low, high = self.limits[:, part].reshape(
                2, *(support.shape if isinstance(support, Interval) else (-1,))
            )
            named[name] = low, high
        return named

    def _grid(self, x: np.ndarray) -> np.ndarray:
        """Even in the bulk, and logarithmic in the tails and in the approach to an edge."""
        marks = np.arcsinh((x - self.centre) / (3 * self.scale))
        for sign, edge in zip((1, -1), self.edges, strict=True):
            depth = np.log(np.abs(x - edge) / np.abs(self.centre - edge))
            marks += sign * np.where(np.isfinite(edge), np.arcsinh(np.minimum(depth + 2, 0) / 3), 0)
        return marks

    def halves(self, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Cut each box in two across its longest side, as the grid measures it."""
        start, end = self._grid(low), self._grid(high)
        stretched = (np.arcsinh((x - self.centre) / self.scale) for x in (low, high))
        cuts = [low / 2 + high / 2, self.centre + self.scale * np.sinh(sum(stretched) / 2)]
        cuts += [
            edge + sign * np.sqrt(np.abs(low - edge)) * np.sqrt(np.abs(high - edge))
            for sign, edge in zip((1, -1), self.edges, strict=True)
        ]
        candidates = np.array(cuts)
        usable = (candidates > low) & (candidates < high)
        misses = np.where(usable, np.abs(self._grid(candidates) - (start + end) / 2), np.inf)
        cut = np.take_along_axis(candidates, misses.argmin(axis=0)[None], axis=0)[0]
        lengths = np.where(usable.any(axis=0), end - start, -1)
        across = np.arange(low.shape[1]) == lengths.argmax(axis=1)[:, None]
        cut = np.clip(cut, low, high)
        return np.vstack([low, np.where(across, cut, low)]), np.vstack(
            [np.where(across, cut, high), high]
        )
