"""The points at which a fit has evaluated the target, kept so that each is paid for once."""

from dataclasses import replace

import numpy as np

from jaxrs.envelope.mixture_ratio import MixtureRatio
from jaxrs.optimize.types import Whitening
from jaxrs.target.target import Target
from jaxrs.target.undefined import Met, UndefinedCheck


class EvaluationCache:
    def __init__(self, target: Target, capacity: int, rng: np.random.Generator) -> None:
        self.target, self._capacity, self._rng = target, capacity, rng
        self._points: list[np.ndarray] = []
        self._log_densities: list[np.ndarray] = []
        self._undefined: list[np.ndarray] = []
        self._scored: tuple[object, np.ndarray] = (None, np.empty(0))

    def record(self, points: np.ndarray, log_densities: np.ndarray) -> None:
        finite = np.isfinite(log_densities) & (np.abs(points) < 1e100).all(axis=1)
        self._points.append(points[finite])
        self._log_densities.append(log_densities[finite])
        self._undefined.append(points[~np.isfinite(log_densities)])

    def evaluate(self, points: np.ndarray) -> None:
        self.record(points, self.target.values(points))

    def watching(self, ratio: MixtureRatio) -> MixtureRatio:
        """`ratio`, recording where ascents go: their paths trace the ridges that samples miss."""
        return replace(ratio, on_step=self.record)

    def under(self, ratio: MixtureRatio) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The points, log-densities and log-ratios. Over capacity, low ratios are thinned."""
        points, log_densities = np.vstack(self._points), np.hstack(self._log_densities)
        ratios = self._scored[1] if self._scored[0] is ratio else np.empty(0)
        if (done := len(ratios)) < len(points):
            ratios = np.hstack(
                [ratios, log_densities[done:] - ratio.proposal.log_prob(points[done:])]
            )
        if len(points) > self._capacity:
            order, third = np.argsort(-ratios), self._capacity // 3
            others = self._rng.choice(order[third:], 2 * third, replace=False)
            kept = np.concatenate([order[:third], others])
            points, log_densities, ratios = points[kept], log_densities[kept], ratios[kept]
        self._points, self._log_densities, self._scored = [points], [log_densities], (ratio, ratios)
        return points, log_densities, ratios

    def check_undefined(self, check: UndefinedCheck, whitening: Whitening) -> Met:
        return check.examine(np.vstack(self._undefined), whitening)
