"""The modes of a rugged density: found by successive halving, whitened, and counted once."""

from typing import Any, NamedTuple

import numpy as np
import scipy

from jaxrs.optimize.ascent import climb
from jaxrs.optimize.laplace import estimate_shapes
from jaxrs.optimize.modes import Mode
from jaxrs.optimize.ripples import AdaptiveGrid
from jaxrs.optimize.types import Whitening
from jaxrs.target.target import Target

_MOST_KEPT, _RACED_AT_ONCE = 2**14, 4096
_NEAR = 12.0  # scales of the best mode
# The steps of each heat, and how far below the top an ascent may be to go on. From the first heat,
# the best quarter go on too.
_HEATS = (12, 30.0), (50, 15.0), (300, 0.0)


class RuggedModes(NamedTuple):
    points: np.ndarray
    log_densities: np.ndarray
    bases: np.ndarray
    waves: np.ndarray  # those that reached each, as bits

    def take(self, index: Any) -> "RuggedModes":
        return RuggedModes(*(column[index] for column in self))

    def mode(self, index: int) -> Mode:
        return Mode(Whitening(self.points[index], self.bases[index]), self.log_densities[index])

    def log_masses(self) -> np.ndarray:
        return self.log_densities + np.linalg.slogdet(self.bases)[1]


class RuggedTarget:
    """The density, with steps that suit the ripples wherever an ascent starts."""

    def __init__(self, target: Target, grids: list[AdaptiveGrid], whitening: Whitening) -> None:
        self.target, self.grids, self.whitening = target, grids, whitening
        self.values, self.gradients = target.values, target.gradients
        self.axes = [grid.axis for grid in grids]

    def bases_at(self, points: np.ndarray) -> np.ndarray:
        widths = np.tile(self.whitening.widths(), (len(points), 1))
        for grid in self.grids:
            marks = self.whitening.widths()[grid.axis] / grid.spacing(self.whitening.centre[None])
            widths[:, grid.axis] = np.clip(marks, 0.03, 0.5) * grid.spacing(points)
        is_near = self.whitening.radii(points)[:, None, None] < _NEAR
        return np.where(is_near, self.whitening.basis, widths[:, :, None] * np.eye(points.shape[1]))

    def shares(self, rugged_modes: RuggedModes) -> np.ndarray:
        """Of the mass. A bump on level ground is as wide as the ground, but owns only its basin."""
        log_masses, spreads = rugged_modes.log_masses(), np.linalg.norm(rugged_modes.bases, axis=2)
        for grid in self.grids:
            log_masses += np.log(
                np.minimum(grid.spacing(rugged_modes.points) / spreads[:, grid.axis], 1)
            )
        return scipy.special.softmax(log_masses)

    def raced(self, starts: np.ndarray, highest: float, wave: int) -> RuggedModes:
        """Ascents, of which only those that may contend with `highest` are finished."""
        points = starts.copy()
        log_densities = np.zeros(len(starts))
        going = np.ones(len(starts), bool)
        for heat, (steps, depth) in enumerate(_HEATS):
            chosen = np.flatnonzero(going)
            for first in range(0, len(chosen), _RACED_AT_ONCE):
                lanes = chosen[first : first + _RACED_AT_ONCE]
                maxima = climb(self, points[lanes], self.whitening, steps, apart=True)
                points[lanes], log_densities[lanes], going[lanes] = *maxima[:2], ~maxima.converged
            contends = log_densities > max(highest, log_densities.max()) - depth
            if heat == 0:
                contends |= log_densities >= np.sort(log_densities)[-1 - len(log_densities) // 4]
                points, log_densities, going = (x[contends] for x in (points, log_densities, going))
            else:
                going &= contends
        bases = estimate_shapes(self.target, points, self.bases_at(points), log_densities)
        return RuggedModes(points, log_densities, bases, np.full(len(points), 1 << wave))

    def merged(self, *parts: RuggedModes) -> RuggedModes:
        """The highest first, less any that lie within the width of a higher one."""
        rugged_modes = RuggedModes(*map(np.concatenate, zip(*parts, strict=True)))
        rugged_modes = rugged_modes.take(np.argsort(-rugged_modes.log_densities, kind="stable"))
        positions = rugged_modes.points / np.maximum(
            rugged_modes.points.std(axis=0), self.whitening.widths()
        )
        for grid in self.grids:
            positions[:, grid.axis] = grid.read(rugged_modes.points)
        positions, whiteners = np.nan_to_num(positions), np.linalg.inv(rugged_modes.bases)
        while True:
            own = np.arange(len(positions))
            ranks = range(1, min(8, len(own)) + 1)
            near = scipy.spatial.KDTree(positions).query(positions, k=ranks)[1]
            offsets = rugged_modes.points[:, None] - rugged_modes.points[near]
            radii = np.linalg.norm(np.einsum("nkij,nkj->nki", whiteners[near], offsets), axis=2)
            owners = np.minimum(np.where(radii < 1, near, len(own)).min(axis=1), own)
            if (owners == own).all():
                return rugged_modes.take(slice(_MOST_KEPT))
            while (owners != owners[owners]).any():
                owners = owners[owners]
            np.bitwise_or.at(rugged_modes.waves, owners, rugged_modes.waves)
            kept = owners == own
            rugged_modes = rugged_modes.take(kept)
            positions = positions[kept]
            whiteners = whiteners[kept]
