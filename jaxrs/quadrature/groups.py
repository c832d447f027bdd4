"""The groups at many values of the shared parameters, on the host: integrated, and drawn."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrs.bijectors.groups import is_resolved
from jaxrs.quadrature.conditional import GroupModes, weigh_standard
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
    laplace: GroupModes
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
        """The log of each group's integral; and its highest ratio, for a height of one."""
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
        at = GroupModes(effects, self.laplace.root[: len(effects)], self.laplace.height[places])
        rule = build_gauss_hermite(1)
        sums, _ = self.programs.integrate((self.prepared.leaves[places], at), self.data, rule)
        return sums * (2 * np.pi) ** (-effects.shape[1] / 2)

    def draw(
        self,
        bounds: np.ndarray,
        rng: np.random.Generator,
        whole: "Conditionals | None" = None,
        slack: float = 0.0,
    ) -> Drawn:
        """By rejection, under `bounds` on each group's ratio for a height of one.

        A ratio above its bound is always accepted, so the shares check every proposal. If these
        groups only stand for the `whole` ones, they reject what is too low by more than `slack`,
        and the whole ones decide the rest.
        """
        mode, root, height = self.laplace
        if self.is_normal:
            standard = rng.standard_normal(mode.shape)
            effects = mode + (root * standard[:, None]).sum(axis=2)
            return Drawn(effects, height - (standard**2).sum(axis=1) / 2, np.ones(height.shape))
        loop, waiting = _RejectionLoop(self, bounds, rng), np.arange(height.size)
        while len(waiting) and loop.screen(waiting, slack) and whole is not None:
            waiting = loop.confirm(waiting, whole, slack)
        log_densities = height + np.log(loop.densities).reshape(height.shape)
        return Drawn(loop.by_point, log_densities, loop.shares.reshape(height.shape))


class _RejectionLoop:
    """For every group at every point at once. Its arrays are flat in those two."""

    def __init__(self, given: Conditionals, bounds: np.ndarray, rng: np.random.Generator) -> None:
        self._given, self._bounds, self._rng, self._rounds = given, bounds, rng, 0
        self._modes, self._roots = (
            np.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1) for x in given.laplace[:2]
        )
        self._effects = self._modes.copy()
        self.by_point = self._effects.reshape(-1, *bounds.shape).swapaxes(0, 1)  # a view
        self.densities, self.shares, self._factors, self._uniforms = np.zeros((4, bounds.size))

    def _evaluate(self, given: Conditionals, waiting: np.ndarray) -> np.ndarray:
        is_wanted = np.zeros(len(given), bool)
        is_wanted[waiting // self._bounds.shape[1]] = True
        wanted: Any = slice(None) if is_wanted.all() else is_wanted
        densities = np.empty(self._bounds.shape)
        densities[wanted] = given.evaluate(self.by_point[wanted], wanted)
        return densities.take(waiting)

    def screen(self, waiting: np.ndarray, slack: float) -> bool:
        """Propose until each of them passes. False if some never does."""
        while len(waiting) and self._rounds < _MOST_ROUNDS:
            uniforms = self._rng.random((len(self._modes) + 1, len(waiting)))
            standard = (2 * uniforms[1:] - 1) / np.sqrt(2 * uniforms[1:] * (1 - uniforms[1:]))
            moves = (self._roots.take(waiting, axis=-1) * standard).sum(axis=1)
            self._effects[:, waiting] = self._modes.take(waiting, axis=-1) + moves
            self.densities[waiting] = densities = self._evaluate(self._given, waiting)
            factors = weigh_standard(standard) / self._bounds.take(waiting)
            self.shares[waiting] = shares = densities * factors
            if slack:
                self._factors[waiting], self._uniforms[waiting] = factors, uniforms[0]
            waiting, self._rounds = waiting[~(uniforms[0] < shares + slack)], self._rounds + 1
        self.shares[waiting] = 0
        return not len(waiting)

    def confirm(self, waiting: np.ndarray, whole: Conditionals, slack: float) -> np.ndarray:
        """Gives those that fail. A share that the slack did not cover becomes infinite."""
        self.densities[waiting] = densities = self._evaluate(whole, waiting)
        shares = densities * self._factors[waiting]
        self.shares[waiting] = np.where(shares > self.shares[waiting] + slack, np.inf, shares)
        return waiting[~(self._uniforms[waiting] < self.shares[waiting])]
