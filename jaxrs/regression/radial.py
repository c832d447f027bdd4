"""An envelope that depends on the whitened distance from the mode alone.

Within the reach of the Taylor polynomial, each of its terms is limited by its norm. Beyond the
reach, a concave function falls along every ray at least as fast as it fell up to there. The
distance is drawn from a histogram of those limits, and the direction is uniform.
"""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy

from jaxrs.optimize.types import Whitening
from jaxrs.proposals.alias import LEAST_CHANCE, build_alias_table
from jaxrs.regression.expansion import Expansion
from jaxrs.runtime.arrays import Array

_SHELLS = 512  # within the reach
_BEYOND_REACH = 1e-7  # the mass of a normal


def choose_reach(dimension: int) -> float:
    return float(np.sqrt(scipy.special.chdtri(dimension, _BEYOND_REACH)))


class Norms(NamedTuple):
    """Limits on the terms of an expansion at a distance of one."""

    value: float
    gradient: float
    least_curvature: float
    most_curvature: float
    cubic: float
    quartic: float
    slack: float

    @classmethod
    def of(cls, expansion: Expansion) -> "Norms":
        curvatures = np.linalg.eigvalsh(-2 * expansion.quadratic)
        flattened = expansion.cubic.reshape(len(expansion.cubic), -1)
        cubic = np.sqrt(max(np.linalg.eigvalsh(flattened @ flattened.T)[-1], 0))
        quartic, slack = (
            np.linalg.eigvalsh(expansion.quartic)[-1],
            expansion.slack + expansion.rounding,
        )
        gradient = np.linalg.norm(expansion.gradient)
        return cls._make(
            np.array([expansion.value, gradient, *curvatures[[0, -1]], cubic, quartic, slack])
        )

    def odd(self, radii: Any) -> Any:
        return self.gradient * radii + self.cubic * radii**3

    def remainder(self, radii: Any) -> Any:
        return self.quartic * radii**4 + self.slack

    def upper(self, radii: Any) -> Any:
        rise = self.odd(radii) + self.remainder(radii)
        return self.value - self.least_curvature * radii**2 / 2 + rise


def bound_inner_shells(norms: Norms, dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """Their edges, and limits on the log-density plus (d − 1) times the log of the distance."""
    edges = np.linspace(0, choose_reach(dimension), _SHELLS + 1)
    peaks = np.clip(np.sqrt((dimension - 1) / norms.least_curvature), edges[:-1], edges[1:])
    normal = scipy.special.xlogy(dimension - 1, peaks) - norms.least_curvature * peaks**2 / 2
    return edges, norms.value + normal + norms.odd(edges[1:]) + norms.remainder(edges[1:])


def list_outer_edges(reach: float, farthest: float) -> np.ndarray:
    """Close together at first, where some mass is left."""
    return np.append(reach * 1.02 ** np.arange(35), np.geomspace(2 * reach, farthest, 160))


def limit_log_mass(norms: Norms, whitening: Whitening, room: float) -> tuple[float, float]:
    """Within the reach. Odd terms cancel between z and −z, but for their hyperbolic cosine."""
    dimension = len(whitening.centre)
    edges = np.linspace(0, choose_reach(dimension), _SHELLS + 1)

    def integrate(curvature: float, log_factors: np.ndarray) -> float:
        shares = np.diff(scipy.special.gammainc(dimension / 2, curvature * edges**2 / 2))
        log_volume = np.linalg.slogdet(whitening.basis)[1] + dimension / 2 * np.log(
            2 * np.pi / curvature
        )
        return float(norms.value + log_volume + scipy.special.logsumexp(log_factors, b=shares))

    remainders, odd = norms.remainder(edges[1:]), norms.odd(edges[1:])
    return (
        integrate(norms.most_curvature, np.where(edges[1:] < room, -remainders, -np.inf)),
        integrate(norms.least_curvature, remainders + np.logaddexp(odd, -odd) - np.log(2)),
    )


@dataclass(frozen=True, eq=False)
class RadialEnvelope:
    """Past the last edge, the density of the distance falls as its inverse square."""

    whitening: Whitening  # of the parameters on their own scale
    edges: np.ndarray
    log_heights: np.ndarray  # of each shell, as in `bound_inner_shells`, and at the last edge

    @classmethod
    def under(
        cls, whitening: Whitening, edges: np.ndarray, log_heights: np.ndarray
    ) -> "RadialEnvelope":
        log_widths = np.log(np.append(np.diff(edges), edges[-1]))
        log_masses = np.append(log_heights, -np.inf) + log_widths
        least = scipy.special.logsumexp(log_masses) + np.log(LEAST_CHANCE)
        return cls(whitening, edges, np.maximum(log_masses, least) - log_widths)

    @functools.cached_property
    def _widths(self) -> np.ndarray:
        return np.append(np.diff(self.edges), self.edges[-1])

    @functools.cached_property
    def chances(self) -> np.ndarray:
        return scipy.special.softmax(self.log_heights + np.log(self._widths))

    @functools.cached_property
    def _alias_table(self) -> tuple[np.ndarray, np.ndarray]:
        return build_alias_table(self.chances)

    @functools.cached_property
    def log_mass(self) -> float:
        half = len(self.whitening.centre) / 2
        log_sphere = np.log(2) + half * np.log(np.pi) - scipy.special.gammaln(half)
        log_sum = scipy.special.logsumexp(self.log_heights, b=self._widths)
        return float(log_sum + log_sphere + np.linalg.slogdet(self.whitening.basis)[1])

    def _log_height(self, shells: Array, radii: Array) -> Any:
        xp = radii.__array_namespace__()
        log_radii = xp.log(radii)
        beyond = 2 * xp.maximum(log_radii - np.log(self.edges[-1]), 0)
        return (
            xp.asarray(self.log_heights)[shells]
            - (len(self.whitening.centre) - 1) * log_radii
            - beyond
        )

    def log_height(self, rows: Array) -> Any:
        """`rows` may be NumPy's or JAX's."""
        xp = rows.__array_namespace__()
        whitened = (rows - self.whitening.centre) @ self.whitening.whitener().T
        radii = xp.sqrt(xp.maximum((whitened**2).sum(axis=-1), 1e-300))
        return self._log_height(
            xp.searchsorted(xp.asarray(self.edges), radii, side="right") - 1, radii
        )

    def draw(
        self, rng: np.random.Generator, count: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Whitened points in columns, their distances, and the log of the envelope at each."""
        (keep, alias), (picks, places) = self._alias_table, rng.random((2, count))
        picks *= len(keep)
        slots = picks.astype(int)
        shells = np.where(picks - slots < keep[slots], slots, alias[slots])
        radii = self.edges[shells] + self._widths[shells] * (1 - places)
        is_last = shells == len(keep) - 1
        radii[is_last] = self.edges[-1] / (1 - places[is_last])
        columns = rng.standard_normal((len(self.whitening.centre), count))
        columns *= radii / np.sqrt(np.einsum("dn,dn->n", columns, columns))
        return columns, radii, self._log_height(shells, radii)
