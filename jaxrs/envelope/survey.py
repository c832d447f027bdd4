"""Every point at which a fit has evaluated the target, kept so that each is paid for once."""

import numpy as np

from jaxrs.density.surface import Surface
from jaxrs.density.undefined import UndefinedCheck
from jaxrs.envelope.mixture_ratio import MixtureRatio, score
from jaxrs.proposals.mixture import Mixture


class Survey:
    def __init__(self, target: Surface) -> None:
        self.target = target
        self._points: list[np.ndarray] = []
        self._heights: list[np.ndarray] = []
        self._undefined: list[np.ndarray] = []

    def record(self, points: np.ndarray, heights: np.ndarray) -> None:
        finite = np.isfinite(heights) & (np.abs(points) < 1e100).all(axis=1)
        self._points.append(points[finite])
        self._heights.append(heights[finite])
        self._undefined.append(points[np.isnan(heights)])

    def visit(self, points: np.ndarray) -> None:
        self.record(points, self.target.values(points))

    def watching(self, ratio: MixtureRatio) -> MixtureRatio:
        """`ratio`, recording where ascents go: their paths trace the ridges that samples miss."""
        return MixtureRatio(ratio.target, ratio.mixture, self.record)

    def under(self, mixture: Mixture) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The points, their heights, and their log-ratios to `mixture`."""
        self._points, self._heights = [np.vstack(self._points)], [np.hstack(self._heights)]
        points, heights = self._points[0], self._heights[0]
        return points, heights, heights - score(mixture, points)[0]

    def check_undefined(self, check: UndefinedCheck) -> None:
        check.examine(np.vstack(self._undefined))
        self._undefined = [self._undefined[0][:0]]
