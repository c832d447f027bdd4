"""The points at which a fit has evaluated the target, kept so that each is paid for once."""

from dataclasses import replace

import numpy as np

from jaxrs.envelope.automatic.mixture_ratio import MixtureRatio
from jaxrs.search.types import Frame
from jaxrs.surface.surface import Surface
from jaxrs.surface.undefined import Met, UndefinedCheck


class Visits:
    def __init__(self, target: Surface, capacity: int, rng: np.random.Generator) -> None:
        self.target, self._capacity, self._rng = target, capacity, rng
        self._points: list[np.ndarray] = []
        self._heights: list[np.ndarray] = []
        self._undefined: list[np.ndarray] = []
        self._scored: tuple[object, np.ndarray] = (None, np.empty(0))

    def record(self, points: np.ndarray, heights: np.ndarray) -> None:
        finite = np.isfinite(heights) & (np.abs(points) < 1e100).all(axis=1)
        self._points.append(points[finite])
        self._heights.append(heights[finite])
        self._undefined.append(points[~np.isfinite(heights)])

    def visit(self, points: np.ndarray) -> None:
        self.record(points, self.target.values(points))

    def watching(self, ratio: MixtureRatio) -> MixtureRatio:
        """`ratio`, recording where ascents go: their paths trace the ridges that samples miss."""
        return replace(ratio, on_step=self.record)

    def under(self, ratio: MixtureRatio) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The points, their heights and their log-ratios. Over capacity, low ratios are thinned."""
        points, heights = np.vstack(self._points), np.hstack(self._heights)
        ratios = self._scored[1] if self._scored[0] is ratio else np.empty(0)
        if (done := len(ratios)) < len(points):
            ratios = np.hstack([ratios, heights[done:] - ratio.proposal.log_prob(points[done:])])
        if len(points) > self._capacity:
            order, third = np.argsort(-ratios), self._capacity // 3
            others = self._rng.choice(order[third:], 2 * third, replace=False)
            kept = np.concatenate([order[:third], others])
            points, heights, ratios = points[kept], heights[kept], ratios[kept]
        self._points, self._heights, self._scored = [points], [heights], (ratio, ratios)
        return points, heights, ratios

    def check_undefined(self, check: UndefinedCheck, frame: Frame) -> Met:
        return check.examine(np.vstack(self._undefined), frame)
