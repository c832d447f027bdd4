"""The textbook filters, which give independent answers for series. They use nothing of jaxrs."""

from typing import NamedTuple

import numpy as np
from scipy import interpolate, stats


def build_step(grid, slope, shift, sd):
    """The chance of each point of an even grid, from each. It holds still as `sd` goes to zero."""
    chances = stats.norm.pdf(grid, slope * grid[:, None] + shift, sd) * (grid[1] - grid[0])
    return chances / np.maximum(chances.sum(axis=1, keepdims=True), 1)


class ForwardPass(NamedTuple):
    """The forward algorithm for a chain, on an even grid."""

    grid: np.ndarray
    steps: list
    filtered: np.ndarray
    log_likelihood: float

    @classmethod
    def run(cls, grid, log_likelihoods, first, steps):
        """`first` is the first state's mean and sd. `steps` is a matrix, or a list of them."""
        steps = steps if isinstance(steps, list) else [steps] * (len(log_likelihoods) - 1)
        mass, tops = stats.norm.pdf(grid, *first) * (grid[1] - grid[0]), log_likelihoods.max(axis=1)
        filtered, sums = np.exp(log_likelihoods - tops[:, None]), np.empty(len(tops))
        for time, own in enumerate(filtered):
            own *= mass @ steps[time - 1] if time else mass
            sums[time] = own.sum()
            mass = np.divide(own, sums[time], out=own)
        return cls(grid, steps, filtered, float((np.log(sums) + tops).sum()))

    def smooth(self):
        masses = self.filtered.copy()
        for time in range(len(masses) - 1)[::-1]:
            predicted = np.maximum(masses[time] @ self.steps[time], 1e-300)
            masses[time] *= self.steps[time] @ (masses[time + 1] / predicted)
        return masses


def draw_on_a_grid(grid, masses, rng):
    """One value for each row of masses, by a smooth inverse of its distribution function."""
    finer = np.linspace(grid[0], grid[-1], 8 * len(grid))
    sums = measure_levels(grid, masses, np.tile(finer[:, None], len(masses)))
    return np.array([np.interp(rng.random(), np.maximum.accumulate(x), finer) for x in sums.T])


def measure_levels(grid, masses, values):
    """The distribution function of each row of masses, at a column of values. The masses are read
    as those of a smooth density, so the error is of the fourth order in the spacing."""
    edges = np.append(grid, 2 * grid[-1] - grid[-2]) - (grid[1] - grid[0]) / 2
    padded = np.pad(masses, [(0, 0), (1, 1)])
    sums = padded[:, :-1].cumsum(axis=1) + np.diff(padded) / 24
    pairs = zip(sums, values.T, strict=True)
    return np.array([interpolate.CubicSpline(edges, x)(y) for x, y in pairs]).T


class StateSpace(NamedTuple):
    """xₜ = transition · xₜ₋₁ + normal noise, and yₜ = loading · xₜ + normal noise. Each array has a
    first axis of models."""

    mean: np.ndarray  # of x before the first step
    sds: np.ndarray  # likewise, with no correlation
    transition: np.ndarray
    shocks: np.ndarray  # a matrix, which takes standard normals to a step's noise
    loading: np.ndarray
    noise: np.ndarray
    free: tuple = 0, 0  # at so many first times, x's first entry is drawn afresh, with that sd

    def get_step(self, time):
        if time >= self.free[0]:
            return self.transition, self.shocks
        is_first = np.eye(self.mean.shape[1], 1)
        return self.transition * (1 - is_first), 0 * self.shocks + self.free[1] * is_first

    def filter(self, y):
        """Kalman's. For each time: the predicted mean and covariance, the gain, the error and its
        variance. `y` has a row for each time."""
        mean, covariance = self.mean, self.sds[:, :, None] ** 2 * np.eye(self.mean.shape[1])
        for time, value in enumerate(y):
            transition, shocks = self.get_step(time)
            mean = np.einsum("nij,nj->ni", transition, mean)
            covariance = transition @ covariance @ transition.mT + shocks @ shocks.mT
            across = covariance @ self.loading
            variance = across @ self.loading + self.noise**2
            gain, error = across / variance[:, None], value - mean @ self.loading
            yield mean, covariance, gain, error, variance
            mean = mean + gain * error[:, None]
            covariance = covariance - gain[:, :, None] * across[:, None]

    def log_likelihood(self, y):
        return sum(-(np.log(2 * np.pi * v) + e**2 / v) / 2 for *_, e, v in self.filter(y))

    def draw(self, y, rng):
        """By the simulation smoother of Durbin and Koopman (2002). Time is the first axis."""
        path, state = [], rng.normal(self.mean, self.sds)
        for transition, shocks in map(self.get_step, range(len(y))):
            shock = np.einsum("nij,nj->ni", shocks, rng.normal(size=shocks.shape[::2]))
            path.append(state := np.einsum("nij,nj->ni", transition, state) + shock)
        errors = y[:, None] - rng.normal((path := np.array(path)) @ self.loading, self.noise)
        later, passed = 0 * self.mean, list(self._replace(mean=0 * self.mean).filter(errors))
        for time, (mean, covariance, gain, error, variance) in reversed(list(enumerate(passed))):
            later = np.einsum("nji,nj->ni", self.get_step(time + 1)[0], later)
            later += (error / variance - (gain * later).sum(axis=1))[:, None] * self.loading
            path[time] += mean + np.einsum("nij,nj->ni", covariance, later)
        return path
