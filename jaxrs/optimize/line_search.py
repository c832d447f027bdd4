"""The steps of many ascents at once, one evaluation a step, in NumPy or in JAX.

The line search brackets the weak Wolfe conditions (Lewis and Overton 2013), which copes with kinks
and cliffs. Its driver evaluates the trials and supplies the directions.
"""

from typing import NamedTuple

import numpy as np
from jax.typing import ArrayLike

from jaxrs.optimize.types import comparable
from jaxrs.runtime.arrays import Array

REVIEW_STEPS = 16
LEAST_GAIN = 2e-6  # in log units; a step that gains less is idle
_IDLE_STEPS = 2
_TRIALS = 30  # per line search
_SQUASH = 10.0


def _norms(rows: Array) -> Array:
    return rows.__array_namespace__().sqrt((rows * rows).sum(axis=1))


def _squashed(gaps: Array, bend_depths: ArrayLike = _SQUASH) -> Array:
    """A rising map that tames the far field, where a log-density can be −1e100."""
    xp = gaps.__array_namespace__()
    return xp.where(gaps < 0, bend_depths * xp.arcsinh(gaps / bend_depths), gaps)


class Steering(NamedTuple):
    """The whitened units of slopes and directions."""

    basis: Array  # one for all the ascents, or one for each
    normals: Array | None = None  # for each, a direction in which it may not move

    def take(self, lanes: Array) -> "Steering":
        basis = self.basis[lanes] if self.basis.ndim == 3 else self.basis
        return Steering(basis, None if self.normals is None else self.normals[lanes])

    def offsets(self, moves: Array) -> Array:
        if self.basis.ndim == 2:
            return moves @ self.basis.T
        return (self.basis * moves[:, None]).sum(axis=2)

    def whitened(self, gradients: Array) -> Array:
        if self.basis.ndim == 2:
            return gradients @ self.basis
        return (gradients[:, :, None] * self.basis).sum(axis=1)

    def slopes(self, gradients: Array, gaps: Array, bend_depths: Array) -> Array:
        """Gradients of the squashed values, in the directions that each ascent may take."""
        xp = gradients.__array_namespace__()
        factors = 1 / xp.hypot(1, xp.minimum(gaps, 0) / bend_depths)
        slopes = self.whitened(gradients * factors[:, None])
        if self.normals is not None:
            across = (slopes * self.normals).sum(axis=1, keepdims=True)
            slopes = slopes - self.normals * across
            slopes = xp.where(abs(slopes) < 1e-9 * abs(across), 0.0, slopes)  # only rounding
        return xp.where(xp.isfinite(slopes), slopes, 0.0)


class Ascents(NamedTuple):
    """One row each."""

    points: Array
    whitened: Array
    values: Array
    slopes: Array
    levels: Array  # the highest start
    bend_depths: Array
    active: Array
    turning: Array  # whether it waits for a direction
    fresh: Array  # whether that direction must owe nothing to earlier steps
    idle: Array
    directions: Array
    lengths: Array
    trials: Array
    low: Array  # the longest step along the line that rose, and the shortest that did not
    high: Array
    low_points: Array
    low_values: Array
    low_slopes: Array

    @classmethod
    def begun(
        cls, starts: Array, whitened: Array, values: Array, gradients: Array, steering: Steering
    ) -> "Ascents":
        xp, values = values.__array_namespace__(), comparable(values)
        active, zeros, blank = xp.isfinite(values), xp.zeros_like(values), xp.zeros_like(starts)
        levels = zeros + xp.where(active, values, -np.finfo(float).max).max()
        # Where the density falls as a low power of the distance, L-BFGS does best on it as it is.
        depths = levels - values
        powers = _norms(steering.whitened(gradients)) / depths * _norms(whitened)
        bends = xp.maximum(xp.where(active & (powers < 6) & (depths < 1e40), depths, 0), _SQUASH)
        slopes = steering.slopes(gradients, -depths, bends)
        return cls(
            *(starts, whitened, values, slopes, levels, bends, active, active, zeros == 0, zeros),
            *(blank, zeros, zeros, zeros, zeros, blank, zeros - np.inf, blank),
        )

    def take(self, lanes: Array) -> "Ascents":
        return Ascents(*(column[lanes] for column in self))

    def aimed(self, directions: Array) -> "Ascents":
        """With a line search begun along these, by the ascents that were turning."""
        xp, turning = directions.__array_namespace__(), self.turning
        # With no curvature to go by, the first step is in proportion to the distance out.
        reaches = xp.maximum(0.5, 0.1 * _norms(self.whitened))
        lengths = xp.where(self.fresh, reaches / _norms(directions), 1.0)
        return self._replace(
            active=self.active & (xp.isfinite(lengths) | ~turning),
            directions=xp.where(turning[:, None], directions, self.directions),
            lengths=xp.where(turning, lengths, self.lengths),
            trials=xp.where(turning, 0.0, self.trials),
            low=xp.where(turning, 0.0, self.low),
            high=xp.where(turning, np.inf, self.high),
        )

    def trial(self, steering: Steering) -> Array:
        return self.points + steering.offsets(self.lengths[:, None] * self.directions)

    def judged(
        self,
        trial: Array,
        values: Array,
        gradients: Array,
        steering: Steering,
        least_gain: float = LEAST_GAIN,
    ) -> "Ascents":
        xp, values, lengths = values.__array_namespace__(), comparable(values), self.lengths
        gaps, bends = values - self.levels, self.bend_depths
        slopes = steering.slopes(gradients, gaps, bends)
        first_rise = (self.slopes * self.directions).sum(axis=1)
        gains = _squashed(gaps, bends) - _squashed(self.values - self.levels, bends)
        rose = self.active & (gains > 1e-4 * lengths * abs(first_rise)) & (values > self.low_values)
        levelled = rose & ((slopes * self.directions).sum(axis=1) <= 0.9 * first_rise)
        low, high = xp.where(rose, lengths, self.low), xp.where(rose, self.high, lengths)
        shrunk = xp.where(low > 0, (low + high) / 2, high / 5)
        spent = ~((high - low) * first_rise > 0.1 * least_gain) | (self.trials + 1 >= _TRIALS)
        return self._replace(
            lengths=xp.where(high == np.inf, 4 * low, shrunk),
            trials=self.trials + 1,
            low=low,
            high=high,
            low_points=xp.where(rose[:, None], trial, self.low_points),
            low_values=xp.where(rose, values, self.low_values),
            low_slopes=xp.where(rose[:, None], slopes, self.low_slopes),
        )._arrived(self.active & (levelled | spent | (values == np.inf)), levelled, least_gain)

    def _arrived(self, ended: Array, levelled: Array, least_gain: float) -> "Ascents":
        """With the line searches that have ended taken to their best points."""
        xp, moved = ended.__array_namespace__(), (ended & (self.low > 0))[:, None]
        values = xp.where(moved[:, 0], self.low_values, self.values)
        is_idle = values - self.values <= least_gain + 1e-15 * abs(values)
        idle = xp.where(ended, (self.idle + 1) * is_idle, self.idle)
        is_over = (is_idle & self.fresh & ~levelled) | (idle >= _IDLE_STEPS) | (values == np.inf)
        whitened = self.whitened + self.low[:, None] * self.directions
        return self._replace(
            points=xp.where(moved, self.low_points, self.points),
            whitened=xp.where(moved, whitened, self.whitened),
            values=values,
            slopes=xp.where(moved, self.low_slopes, self.slopes),
            active=self.active & ~(ended & is_over),
            turning=ended & ~is_over,
            # A step that did not level off says nothing of curvature, and would spoil the memory.
            fresh=xp.where(ended, ~levelled, self.fresh),
            idle=idle,
        )

    def crawling(self, earlier: Array, top: ArrayLike) -> Array:
        """Those that, at their pace since the last review, are over 50 reviews from `top`."""
        now, earlier, top = (_squashed(x - self.levels) for x in (self.values, earlier, top))
        pace = now - earlier
        return (pace > 0) & ((pace < (top - now) / 50) | (pace < 50 * LEAST_GAIN))

    def ends(self) -> tuple[Array, Array]:
        """The highest point that each has reached, and its value."""
        xp = self.values.__array_namespace__()
        points = xp.where((self.low > 0)[:, None], self.low_points, self.points)
        return points, xp.maximum(self.values, self.low_values)
