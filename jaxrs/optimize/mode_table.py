"""The distinct modes of each data set, and the test that tells a new one from those known.

A local maximum is new if it stands above the nearest known mode, or if the density dips on the line
between them: the hill-valley test of Ursem (1999).
"""

import numpy as np
import scipy

from jaxrs.optimize.executors import Executor
from jaxrs.optimize.laplace import Ending, Laplace, refine_modes
from jaxrs.optimize.types import LocalMaxima, comparable, picked
from jaxrs.settings import SETTINGS, Settings

HEAVY_SHARE = 1e-3  # of the mass
ABOVE_A_MODE = 0.1  # a point this much higher belongs to another, however near it is
_FRACTIONS = np.array([1e-3, 0.01, 0.1, 0.3, 0.5, 0.7, 0.9])[:, None]  # of the way to a known mode


class ModeTable:
    """Arrays have the axes (data set, slot), and an empty slot's log-density is −inf.

    Methods work on the data sets in `which`. In a full row, a new mode replaces the lightest.
    """

    def __init__(self, known: Laplace, capacity: int, settings: Settings = SETTINGS) -> None:
        self._depth, self._too_many = settings.relevant_depth, settings.modes_to_give_up
        (count, used, dimension), blanks = known.centres.shape, (0.0, 0.0, -np.inf, 0)
        self.modes = Laplace(
            *(
                np.concatenate([x, np.full((count, capacity - used, *x.shape[2:]), blank)], axis=1)
                for x, blank in zip(known, blanks, strict=True)
            )
        )
        self.modes.bases[:, used:] = np.eye(dimension)
        self._used = used  # slots, in the fullest row
        self.log_masses = np.full((count, capacity), -np.inf)
        self.log_masses[:, :used] = _log_masses(known)
        self.hits = np.zeros((count, capacity), int)  # ascents that ended on each
        self.is_explored = np.zeros((count, capacity), bool)  # whether starts were taken from it

    def take(self, which: np.ndarray, slots: np.ndarray) -> Laplace:
        return Laplace(*(column[which, slots] for column in self.modes))

    def heaviest(self, which: np.ndarray) -> Laplace:
        return self.take(which, self.log_masses[which].argmax(axis=1))

    def ranked(self) -> Laplace:
        order = np.argsort(-self.log_masses[:, : self._used], axis=1, kind="stable")
        return Laplace(*(picked(column, order) for column in self.modes))

    def shares(self, which: np.ndarray) -> np.ndarray:
        """Of the mass, for the modes that have settled."""
        shares = scipy.special.softmax(self.log_masses[which], axis=1)
        return np.where(self.modes.status[which] == Ending.SETTLED, shares, 0)

    def status(self, which: np.ndarray) -> np.ndarray:
        """That of the heaviest, unless any is lost to rounding or there are too many."""
        is_lost = (self.modes.status[which] == Ending.LOST_TO_ROUNDING).any(axis=1)
        status = self.heaviest(which).status if self._used < self._too_many else Ending.RUGGED
        return np.where(is_lost, Ending.LOST_TO_ROUNDING, status)

    def radii(self, which: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Whitened distances, with the axes (data set, slot, point)."""
        modes = Laplace(*(column[which, : self._used] for column in self.modes))
        radii = modes.whitenings().radii(points[:, None])
        return np.where(
            (modes.log_densities[:, :, None] > -np.inf) & (radii < np.inf), radii, np.inf
        )

    def are_apart(self, which: np.ndarray, points: np.ndarray, parents: np.ndarray) -> np.ndarray:
        """Which points are away from every known mode but those in the slots of their `parents`.

        A narrow mode may lie well within a broad one, and whatever offers a point knows its parent.
        """
        radii = self.radii(which, points)
        radii[np.arange(len(which)), parents] = np.inf
        return radii.min(axis=1) > 1

    def add_maxima(self, target: Executor, which: np.ndarray, ends: LocalMaxima) -> None:
        """Count each ascent towards its mode, and add those that are new, the highest first."""
        values = comparable(ends.values)
        highest = np.hstack([values, self.modes.log_densities[which]]).max(axis=1, keepdims=True)
        # An ascent that ran out of steps counts too: it may be just short of another mode.
        waiting = values > highest - self._depth
        points = ends.points
        while waiting.any() and self._used < self._too_many:
            waiting &= ~self._count_known(target, which, points, values, waiting)
            which, points, values, waiting = (
                x[waiting.any(axis=1)] for x in (which, points, values, waiting)
            )
            if len(which):
                best = np.arange(len(which)), np.where(waiting, values, -np.inf).argmax(axis=1)
                waiting[best] = False
                self._add_mode(target, which, points[best])

    def _count_known(
        self,
        target: Executor,
        which: np.ndarray,
        points: np.ndarray,
        values: np.ndarray,
        asked: np.ndarray,
    ) -> np.ndarray:
        """Which of the `asked` points belong to known modes. Each counts as a hit."""
        radii = self.radii(which, points)
        nearest = which[:, None], radii.argmin(axis=1)
        is_known = asked & (values <= self.modes.log_densities[nearest] + ABOVE_A_MODE)
        if (is_far := is_known & (radii.min(axis=1) > 0.5)).any():
            starts, ends = points[is_far, None], self.modes.centres[nearest][is_far, None]
            paths = starts + _FRACTIONS * (ends - starts)
            along = target.among(np.repeat(which[np.nonzero(is_far)[0]], len(_FRACTIONS)))
            between = along.values(np.concatenate(paths)).reshape(paths.shape[:2])
            is_known[is_far] = (between > values[is_far, None] - 0.05).all(axis=1)
        np.add.at(self.hits, nearest, is_known)
        return is_known

    def _add_mode(self, target: Executor, which: np.ndarray, starts: np.ndarray) -> None:
        found = refine_modes(target.among(which), starts, self.heaviest(which).bases)
        # One with no shape, as where a mixture's component collapses onto an observation, is left
        # for the bound's search to judge, unless it is the highest.
        is_highest = found.log_densities > self.modes.log_densities[which].max(axis=1)
        is_new = (found.status == Ending.SETTLED) | (is_highest & (found.status != Ending.IMPROPER))
        points, log_densities = found.centres[:, None], found.log_densities[:, None]
        is_new &= ~self._count_known(target, which, points, log_densities, is_new[:, None])[:, 0]
        slots, log_masses = self.log_masses[which].argmin(axis=1), _log_masses(found)
        is_new &= log_masses > self.log_masses[which, slots]
        is_new |= found.status == Ending.LOST_TO_ROUNDING
        places = which[is_new], slots[is_new]
        for column, new in zip((*self.modes, self.log_masses), (*found, log_masses), strict=True):
            column[places] = new[is_new]
        self.hits[places], self.is_explored[places] = 1, False
        self._used = max(self._used, slots[is_new].max(initial=0) + 1)


def _log_masses(modes: Laplace) -> np.ndarray:
    """Made finite, since −inf marks an empty slot."""
    return np.fmax(modes.log_masses(), -np.finfo(float).max)
