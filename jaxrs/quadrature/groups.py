"""The groups at many values of the shared parameters, on the host: integrated, and drawn."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrs.bijectors.groups import is_resolved
from jaxrs.quadrature.conditional import Laplace, weigh_standard
from jaxrs.quadrature.programs import Prepared, Programs
from jaxrs.quadrature.rules import Rule, build_gauss_hermite
from jaxrs.quadrature.terms import TermData

_MOST_ROUNDS = 2**12  # of proposals to a group


class Drawn(NamedTuple):
    effects: np.ndarray
    log_densities: np.ndarray
    shares: np.ndarray  # each ratio, of its bound; zero for a group that none was accepted for


@dataclass(frozen=True)
class Conditionals:
    """Arrays lead with an axis of points, and end with that of the groups."""

    programs: Programs
    data: TermData
    is_normal: bool
    prepared: Prepared
    laplace: Laplace
    nearby: tuple[np.ndarray, np.ndarray]  # effects near the modes, and their log-densities

    def __len__(self) -> int:
        return len(self.prepared.rest)

    def take(self, index: Any) -> "Conditionals":
        arrays = jax.tree.map(lambda x: x[index], (self.prepared, self.laplace, self.nearby))
        return Conditionals(self.programs, self.data, self.is_normal, *arrays)

    @property
    def widths(self) -> np.ndarray:
        return np.diagonal(self.laplace.root, axis1=1, axis2=2).swapaxes(1, 2)

    def integrate(self, rule: Rule) -> tuple[np.ndarray, np.ndarray]:
        """The log of each group's integral, and its highest ratio at a node, for a height of one."""
        height, widths = self.laplace.height, self.widths
        if self.is_normal:
            return height + np.log((np.sqrt(2 * np.pi) * widths).prod(axis=1)), 0 * height
        sums, tops = self.programs.integrate((self.prepared.leaves, self.laplace), self.data, rule)
        return height + np.log(sums * widths.prod(axis=1)), tops

    def add_up(self, integrals: np.ndarray) -> np.ndarray:
        """The marginal log-density. It is NaN where float64 cannot resolve some group."""
        _, log_volume, rest, _ = self.prepared
        values = log_volume + rest + integrals.sum(axis=1)
        is_sound = is_resolved(self.widths, np.abs(self.laplace.mode)).all(axis=(1, 2))
        values = np.where(is_sound & np.isfinite(values), values, np.nan)
        return np.where((rest == -np.inf) & np.isfinite(log_volume), rest, values)

    def differentiate(self, integrals: np.ndarray, rule: Rule) -> np.ndarray:
        """The sum of the log-integrals, by the leaves."""
        scaled = self.laplace._replace(height=integrals - np.log(self.widths.prod(axis=1)))
        return self.programs.differentiate((self.prepared.leaves, scaled), self.data, rule)

    def join(self, effects: np.ndarray, log_densities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The model's own log-density, and the parameters as rows."""
        rows, log_jacobians = self.programs.join((self.prepared.shared, effects))
        lp = self.prepared.rest + log_densities.sum(axis=1) - log_jacobians
        return np.where(lp < -1e299, -np.inf, lp), rows

    def evaluate(self, effects: np.ndarray, places: Any = slice(None)) -> np.ndarray:
        """Each group's density as a share of its height, at some of the points."""
        at = Laplace(effects, self.laplace.root[: len(effects)], self.laplace.height[places])
        rule = build_gauss_hermite(1)
        sums, _ = self.programs.integrate((self.prepared.leaves[places], at), self.data, rule)
        return sums * (2 * np.pi) ** (-effects.shape[1] / 2)

    def draw(self, bounds: np.ndarray, rng: np.random.Generator) -> Drawn:
        """By rejection, under `bounds` on each group's ratio for a height of one.

        A ratio above its bound is always accepted, so the shares check every proposal.
        """
        mode, root, height = self.laplace
        if self.is_normal:
            standard = rng.standard_normal(mode.shape)
            effects = mode + (root * standard[:, None]).sum(axis=2)
            return Drawn(effects, height - (standard**2).sum(axis=1) / 2, np.ones(height.shape))
        count, size, groups = mode.shape
        modes, roots = (np.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1) for x in (mode, root))
        effects, densities, shares = modes.copy(), np.ones(height.size), np.zeros(height.size)
        waiting, by_point = np.arange(height.size), effects.reshape(size, count, groups).swapaxes(0, 1)
        for _ in range(_MOST_ROUNDS):
            uniforms = rng.random((size + 1, len(waiting)))
            standard = (2 * uniforms[1:] - 1) / np.sqrt(2 * uniforms[1:] * (1 - uniforms[1:]))
            moves = (roots.take(waiting, axis=-1) * standard).sum(axis=1)
            effects[:, waiting] = modes.take(waiting, axis=-1) + moves
            is_wanted = np.zeros(count, bool)
            is_wanted[waiting // groups] = True
            evaluated, wanted = np.empty(height.shape), slice(None) if is_wanted.all() else is_wanted
            evaluated[wanted] = self.evaluate(by_point[wanted], wanted)
            densities[waiting] = found = evaluated.take(waiting)
            found = found * weigh_standard(standard) / bounds.take(waiting)
            shares[waiting] = found * (is_taken := uniforms[0] < found)
            if not len(waiting := waiting[~is_taken]):
                break
        log_densities = height + np.log(densities).reshape(height.shape)
        return Drawn(by_point, log_densities, shares.reshape(height.shape))
