"""Many L-BFGS ascents at once.

optax gives the directions. The line search runs on the host, one evaluation a step, so that the
model is compiled once for every ascent of a fit, and only unfinished ascents cost anything. It
brackets the weak Wolfe conditions (Lewis and Overton 2013), which copes with kinks and cliffs.
"""

import numpy as np

from jaxrs.search.directions import blank_memory, next_directions
from jaxrs.search.types import Frame, Objective, Peaks, comparable

_TOLERANCE = 2e-6  # a gain in log units below which a step counts as idle
_IDLE_STEPS = 2
_TRIALS = 30  # per line search
_SQUASH = 10.0
_REVIEW_STEPS = 16


def climb(
    objective: Objective,
    starts: np.ndarray,
    frame: Frame,
    max_steps: int,
    held: np.ndarray | None = None,
    *,
    apart: bool = False,
) -> Peaks:
    """Ascend from each start until it converges or has used `max_steps` evaluations.

    `held` names, for each ascent, one coordinate that it may not move. Ascents that are `apart` do
    not compete: each runs to its own end, and they come back in the order of their starts.
    """
    ascents = _Ascents(objective, starts, frame, held)
    earlier = ascents.values.copy()
    for step in range(1, max_steps + 1):
        if not ascents.active.any():
            break
        ascents.step()
        if step % _REVIEW_STEPS == 0 and held is None and not apart:
            ascents.retire_crawlers(earlier)
            earlier = ascents.values.copy()
    values = np.fmax(ascents.values, ascents.low_values)
    points = np.where((ascents.low > 0)[:, None], ascents.low_points, ascents.points)
    peaks = Peaks(points, values, ~ascents.active)
    return peaks if apart else peaks.ranked()


class _Ascents:
    """The state of all ascents, one row each. Slopes and directions are in whitened units."""

    def __init__(
        self, objective: Objective, starts: np.ndarray, frame: Frame, held: np.ndarray | None
    ) -> None:
        count, dimension = starts.shape
        self.normals = None if held is None else (frame.basis / frame.spreads()[:, None])[held]
        self.objective, self.frame = objective, frame
        self.points = starts.copy()
        values, gradients = objective.gradients(starts)
        self.values = comparable(values)
        self.active = np.isfinite(self.values)
        self.level = self.values[self.active].max(initial=-np.finfo(float).max)
        self.whitened = frame.whiten(starts)
        local = getattr(objective, "bases_at", None) if held is None else None
        self.bases = None if local is None else local(starts)
        if self.bases is not None:
            self.whitened[:] = 0
        # Where the density falls as a low power of the distance, L-BFGS does best on it as it is.
        depths = self.level - self.values
        steepness = np.linalg.norm(gradients @ frame.basis, axis=1) / depths
        powers = steepness * np.linalg.norm(self.whitened, axis=1)
        self.bend_depths = np.where(self.active & (powers < 6) & (depths < 1e40), depths, 0).clip(
            _SQUASH
        )
        self.gradients = self._slopes(np.arange(count), self.values, gradients)
        self.directions = np.zeros((count, dimension))
        self.memory = blank_memory(count, dimension)
        self.fresh = np.ones(count, dtype=bool)
        self.idle, self.trials = np.zeros((2, count), dtype=int)
        self.lengths, self.low, self.high = np.zeros((3, count))
        self.low_points, self.low_gradients = np.zeros((2, count, dimension))
        self.low_values = np.full(count, -np.inf)
        self._aim(np.flatnonzero(self.active))

    def _squashed(
        self, values: np.ndarray, bend_depths: np.ndarray | float = _SQUASH
    ) -> np.ndarray:
        """A rising map that tames the far field, where a log-density can be −1e100."""
        gap = values - self.level
        return np.where(gap < 0, bend_depths * np.arcsinh(gap / bend_depths), gap)

    def _slopes(self, lanes: np.ndarray, values: np.ndarray, gradients: np.ndarray) -> np.ndarray:
        """Gradients of the squashed values, in the directions that each ascent may take."""
        factor = 1 / np.hypot(1, np.minimum(values - self.level, 0) / self.bend_depths[lanes])
        if self.bases is None:
            whitened = (gradients * factor[:, None]) @ self.frame.basis
        else:
            whitened = np.einsum("ni,nij->nj", gradients * factor[:, None], self.bases[lanes])
        if self.normals is not None:
            normals = self.normals[lanes]
            across = (whitened * normals).sum(axis=1, keepdims=True)
            whitened -= normals * across
            whitened[np.abs(whitened) < 1e-9 * np.abs(across)] = 0  # rounding, not a direction
        return np.where(np.isfinite(whitened), whitened, 0.0)

    def _aim(self, lanes: np.ndarray) -> None:
        """Begin a line search in each of `lanes`."""
        if not len(lanes):
            return
        fresh = lanes[self.fresh[lanes]]
        self.memory[fresh] = 0
        self.directions[lanes], self.memory[lanes] = next_directions(
            self.gradients[lanes], self.whitened[lanes], self.memory[lanes]
        )
        self.lengths[lanes] = 1.0
        self.low[lanes], self.high[lanes], self.trials[lanes] = 0.0, np.inf, 0
        if not len(fresh):
            return
        # With no curvature to go by, the first step is in proportion to the distance out.
        reach = np.maximum(0.5, 0.1 * np.linalg.norm(self.whitened[fresh], axis=1))
        self.lengths[fresh] = reach / np.linalg.norm(self.directions[fresh], axis=1)
        self.active[fresh[~np.isfinite(self.lengths[fresh])]] = False

    def retire_crawlers(self, earlier: np.ndarray) -> None:
        """End ascents that, at their pace since `earlier`, are over 50 reviews from the top."""
        now = self._squashed(self.values)
        pace = now - self._squashed(earlier)
        self.active &= ~((pace > 0) & (pace < np.maximum((now.max() - now) / 50, 50 * _TOLERANCE)))

    def step(self) -> None:
        lanes = np.flatnonzero(self.active)
        lengths, directions = self.lengths[lanes], self.directions[lanes]
        moves = lengths[:, None] * directions
        if self.bases is None:
            points = self.points[lanes] + moves @ self.frame.basis.T
        else:
            points = self.points[lanes] + np.einsum("nij,nj->ni", self.bases[lanes], moves)
        values, gradients = self.objective.gradients(points)
        values = comparable(values)
        gradients = self._slopes(lanes, values, gradients)

        slopes = (self.gradients[lanes] * directions).sum(axis=1)
        bend_depths = self.bend_depths[lanes]
        gains = self._squashed(values, bend_depths) - self._squashed(
            self.values[lanes], bend_depths
        )
        rose = (gains > 1e-4 * lengths * np.abs(slopes)) & (values > self.low_values[lanes])
        levelled = rose & ((gradients * directions).sum(axis=1) <= 0.9 * slopes)
        up = lanes[rose]
        self.low[up], self.low_points[up] = lengths[rose], points[rose]
        self.low_values[up], self.low_gradients[up] = values[rose], gradients[rose]
        self.high[lanes[~rose]] = lengths[~rose]
        self.trials[lanes] += 1

        low, high = self.low[lanes], self.high[lanes]
        shrunk = np.where(low > 0, (low + high) / 2, high / 5)
        self.lengths[lanes] = np.where(np.isinf(high), 4 * low, shrunk)
        spent = ~((high - low) * slopes > 0.1 * _TOLERANCE) | (self.trials[lanes] >= _TRIALS)
        ended = levelled | spent | (values == np.inf)
        self._finish_line_search(lanes[ended], levelled[ended])

    def _finish_line_search(self, lanes: np.ndarray, levelled: np.ndarray) -> None:
        before = self.values[lanes]
        moved = lanes[self.low[lanes] > 0]
        self.whitened[moved] += self.low[moved, None] * self.directions[moved]
        self.points[moved], self.values[moved] = self.low_points[moved], self.low_values[moved]
        self.gradients[moved] = self.low_gradients[moved]

        after = self.values[lanes]
        idle = after - before <= _TOLERANCE + 1e-15 * np.abs(after)
        self.idle[lanes] = np.where(idle, self.idle[lanes] + 1, 0)
        stuck = idle & self.fresh[lanes] & ~levelled
        self.active[lanes[stuck | (self.idle[lanes] >= _IDLE_STEPS) | (after == np.inf)]] = False
        # A step that did not level off says nothing of curvature, and would spoil the memory.
        self.fresh[lanes] = ~levelled
        self._aim(lanes[self.active[lanes]])
