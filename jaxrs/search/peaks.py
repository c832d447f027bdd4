"""The peaks of a rugged density: raced to their tops, shaped, and each counted once."""

from typing import Any, NamedTuple

import numpy as np
import scipy

from jaxrs.search.ascent import climb
from jaxrs.search.laplace import shapes_at
from jaxrs.search.modes import Mode
from jaxrs.search.ripples import Ruler
from jaxrs.search.types import Frame
from jaxrs.surface.surface import Surface

_MOST_KEPT, _RACED_AT_ONCE = 2**14, 4096
_NEAR = 12.0  # scales of the best mode
# The steps of each heat, and how far below the top an ascent may be to go on. From the first heat,
# the best quarter go on too.
_HEATS = (12, 30.0), (50, 15.0), (300, 0.0)


class Tops(NamedTuple):
    points: np.ndarray
    heights: np.ndarray
    bases: np.ndarray
    waves: np.ndarray  # those that reached each, as bits

    def take(self, index: Any) -> "Tops":
        return Tops(*(column[index] for column in self))

    def mode(self, index: int) -> Mode:
        return Mode(Frame(self.points[index], self.bases[index]), self.heights[index], True)

    def log_masses(self) -> np.ndarray:
        return self.heights + np.linalg.slogdet(self.bases)[1]


class Terrain:
    """The density, with steps that suit the ripples wherever an ascent starts."""

    def __init__(self, target: Surface, rulers: list[Ruler], frame: Frame) -> None:
        self.target, self.rulers, self.frame = target, rulers, frame
        self.values, self.gradients = target.values, target.gradients
        self.axes = [ruler.axis for ruler in rulers]

    def bases_at(self, points: np.ndarray) -> np.ndarray:
        widths = np.tile(self.frame.widths(), (len(points), 1))
        for ruler in self.rulers:
            marks = self.frame.widths()[ruler.axis] / ruler.spacing(self.frame.centre[None])
            widths[:, ruler.axis] = np.clip(marks, 0.03, 0.5) * ruler.spacing(points)
        is_near = self.frame.radii(points)[:, None, None] < _NEAR
        return np.where(is_near, self.frame.basis, widths[:, :, None] * np.eye(points.shape[1]))

    def shares(self, tops: Tops) -> np.ndarray:
        """Of the mass. A bump on level ground is as wide as the ground, but owns only its basin."""
        log_masses, spreads = tops.log_masses(), np.linalg.norm(tops.bases, axis=2)
        for ruler in self.rulers:
            log_masses += np.log(np.minimum(ruler.spacing(tops.points) / spreads[:, ruler.axis], 1))
        return scipy.special.softmax(log_masses)

    def raced(self, starts: np.ndarray, highest: float, wave: int) -> Tops:
        """Ascents, of which only those that may contend with `highest` are finished."""
        points, heights, going = starts.copy(), np.zeros(len(starts)), np.ones(len(starts), bool)
        for heat, (steps, depth) in enumerate(_HEATS):
            chosen = np.flatnonzero(going)
            for first in range(0, len(chosen), _RACED_AT_ONCE):
                lanes = chosen[first : first + _RACED_AT_ONCE]
                peaks = climb(self, points[lanes], self.frame, steps, apart=True)
                points[lanes], heights[lanes], going[lanes] = *peaks[:2], ~peaks.converged
            contends = heights > max(highest, heights.max()) - depth
            if heat == 0:
                contends |= heights >= np.sort(heights)[-1 - len(heights) // 4]
                points, heights, going = (x[contends] for x in (points, heights, going))
            else:
                going &= contends
        bases = shapes_at(self.target, points, self.bases_at(points), heights)
        return Tops(points, heights, bases, np.full(len(points), 1 << wave))

    def merged(self, *parts: Tops) -> Tops:
        """The highest first, less any that lie within the width of a higher one."""
        tops = Tops(*map(np.concatenate, zip(*parts, strict=True)))
        tops = tops.take(np.argsort(-tops.heights, kind="stable"))
        positions = tops.points / np.maximum(tops.points.std(axis=0), self.frame.widths())
        for ruler in self.rulers:
            positions[:, ruler.axis] = ruler.read(tops.points)
        positions, whiteners = np.nan_to_num(positions), np.linalg.inv(tops.bases)
        while True:
            own = np.arange(len(positions))
            ranks = range(1, min(8, len(own)) + 1)
            near = scipy.spatial.KDTree(positions).query(positions, k=ranks)[1]
            offsets = tops.points[:, None] - tops.points[near]
            radii = np.linalg.norm(np.einsum("nkij,nkj->nki", whiteners[near], offsets), axis=2)
            owners = np.minimum(np.where(radii < 1, near, len(own)).min(axis=1), own)
            if (owners == own).all():
                return tops.take(slice(_MOST_KEPT))
            while (owners != owners[owners]).any():
                owners = owners[owners]
            np.bitwise_or.at(tops.waves, owners, tops.waves)
            kept = owners == own
            tops, positions, whiteners = tops.take(kept), positions[kept], whiteners[kept]
