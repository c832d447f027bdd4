"""Laplace's approximation at a mode: climbing to it, and measuring the basis that whitens it.

The basis is rescaled to the distances at which the log-density has dropped by ½, and then rotated
by the curvature. That is repeated, with L-BFGS ascents between, until it changes little.
"""

import enum
from typing import NamedTuple

import numpy as np

from jaxrs.model.density import Density
from jaxrs.optimize.executors import Executor
from jaxrs.optimize.types import LogDensity, Whitening, comparable

_REFINEMENTS = 10
_STEPS = 300
_DROP = 0.5  # of a normal's log-density, one standard deviation out
_WIDEST = 1e60
# Beyond this ratio of widest to narrowest, in standardised coordinates, rounding sets the width.
_WORST_CONDITION = 1e9


class Ending(enum.IntEnum):
    """How the search for a mode, or the work on a data set, has ended."""

    SETTLED = enum.auto()
    STILL_RISING = enum.auto()  # as down the neck of a funnel
    IMPROPER = enum.auto()  # the density is level along the first vector of the basis
    LOST_TO_ROUNDING = enum.auto()
    FALSE_GRADIENT = enum.auto()
    RUGGED = enum.auto()  # there are too many modes for a multistart search
    AWAITING_BOUND = enum.auto()  # its modes are settled, but it has no good envelope yet


def choose_safeguard(density: Density, status: Ending) -> Density | None:
    """The safer density that a status calls for, unless this is it already."""
    if status == Ending.LOST_TO_ROUNDING and not density.definition.checks_rounding:
        return density.with_rounding_check()
    if status == Ending.FALSE_GRADIENT and not density.definition.by_differences:
        return density.with_differences()
    return None


class Laplace(NamedTuple):
    """Modes, along any leading axes."""

    centres: np.ndarray
    bases: np.ndarray
    log_densities: np.ndarray
    status: np.ndarray

    def whitenings(self) -> Whitening:
        return Whitening(self.centres[..., None, :], self.bases)

    def log_masses(self) -> np.ndarray:
        """Less a constant that all modes share."""
        return self.log_densities + np.linalg.slogdet(self.bases)[1]


def _both_ways(bases: np.ndarray) -> np.ndarray:
    """For each basis its vectors, forwards then backwards, as rows."""
    return np.concatenate([bases, -bases], axis=2).swapaxes(1, 2)


def _reaches(
    target: LogDensity, centres: np.ndarray, bases: np.ndarray, log_densities: np.ndarray
) -> np.ndarray:
    """How many lengths of each basis vector, forwards then backwards, until the density drops.

    Widths, unlike derivatives, mean something at a kink, on a plateau and against a boundary.
    """
    directions = np.concatenate(_both_ways(bases))
    owners = np.repeat(np.arange(len(centres)), 2 * centres.shape[1])
    low, high = np.full(len(directions), -np.inf), np.full(len(directions), np.inf)
    guess, limit = np.zeros(len(directions)), np.log(_WIDEST)
    while len(open_ := np.flatnonzero((high - low > 0.4) & (low < limit) & (high > -limit))):
        points = centres[owners[open_]] + np.exp(guess[open_, None]) * directions[open_]
        dropped = (
            comparable(target.among(owners[open_]).values(points))
            < log_densities[owners[open_]] - _DROP
        )
        high[open_[dropped]], low[open_[~dropped]] = guess[open_[dropped]], guess[open_[~dropped]]
        stride = 0.35 + np.abs(guess)
        bracketed = np.isfinite(high - low)
        guess = np.where(
            bracketed, (low + high) / 2, guess + np.where(low > -np.inf, 1, -1) * stride
        )
    reaches = np.exp((low + high) / 2).reshape(len(centres), 2, -1)
    reaches[:, :, target.layout.discrete()] = 1.0  # integers are tabulated, not whitened
    return reaches


def _decorrelate(
    target: LogDensity, centres: np.ndarray, bases: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Whiten by the curvature, from differences of gradients, so no Hessian is compiled."""
    step, (count, dimension) = 0.05, centres.shape
    points = centres[:, None] + step * _both_ways(bases)
    owners = np.repeat(np.arange(count), 2 * dimension)
    values, gradients = target.among(owners).gradients(points.reshape(-1, dimension))
    ahead, behind = np.split(gradients.reshape(points.shape) @ bases, 2, axis=1)
    curvature = (behind - ahead) / (2 * step)
    usable = np.isfinite(values).reshape(count, 2, -1).all(axis=1)
    usable &= np.isfinite(curvature).all(axis=2)
    diagonal = curvature.diagonal(0, 1, 2)
    usable &= (diagonal > 0.1) & (diagonal < 5)  # else a kink or a plateau
    symmetric = (curvature + curvature.swapaxes(1, 2)) / 2
    curvature = np.where(usable[:, None] & usable[:, :, None], symmetric, np.eye(dimension))
    eigenvalues, vectors = np.linalg.eigh(curvature)
    scales = np.maximum(np.abs(eigenvalues), 1e-8) ** -0.5
    return bases @ (vectors * scales[:, None]) @ vectors.swapaxes(1, 2), scales


def estimate_shapes(
    target: LogDensity, maxima: np.ndarray, bases: np.ndarray, log_densities: np.ndarray
) -> np.ndarray:
    """A basis that whitens each of many maxima, from a guess at it."""
    bases, left = bases.copy(), np.arange(len(maxima))
    for _ in range(4):
        reaches = _reaches(target.among(left), maxima[left], bases[left], log_densities[left])
        bases[left] *= reaches.mean(axis=1).clip(1e-4, 1e4)[:, None]
        whitening, scales = _decorrelate(target.among(left), maxima[left], bases[left])
        is_done = (np.abs(np.log(scales)) < 0.7).all(axis=1)
        measured, bases[left] = bases[left], whitening
        if not len(left := left[~is_done]):
            return bases
    bases[left] = measured[~is_done]  # widths are safer than a curvature that will not settle
    return bases


def refine_modes(target: Executor, starts: np.ndarray, bases: np.ndarray) -> Laplace:
    """One for each data set. Climbing and whitening by turns copes with any ratio of scales."""
    log_densities = comparable(target.values(starts[:, None]))[:, 0]
    status = np.where(target.is_lost(starts), Ending.LOST_TO_ROUNDING, Ending.STILL_RISING)
    modes = Laplace(starts.copy(), bases.copy(), log_densities, status)
    left = np.flatnonzero(np.isfinite(log_densities) & (status == Ending.STILL_RISING))
    for _ in range(_REFINEMENTS):
        if not len(left):
            break
        left, is_white = _whiten(target, modes, left)
        if not len(left):
            break
        whitenings = Whitening(modes.centres[left, None], modes.bases[left])
        some = target.among(left).measured_by(whitenings)
        ends = some.climb(whitenings.centre, whitenings, _STEPS)
        has_stopped = ends.values[:, 0] - log_densities[left] < 1e-2
        modes.centres[left], log_densities[left] = ends.points[:, 0], ends.values[:, 0]
        status[left] = np.where(has_stopped, Ending.SETTLED, Ending.STILL_RISING)
        is_lost = some.is_lost(modes.centres[left])
        status[left[is_lost]] = Ending.LOST_TO_ROUNDING
        left = left[~(is_lost | (has_stopped & is_white))]
    return modes


def _whiten(target: Executor, modes: Laplace, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Update some bases. Gives those that have a shape, and whether each changed little."""
    some, (centres, before, log_densities, _) = target.among(which), (x[which] for x in modes)
    reaches = _reaches(some, centres, before, log_densities)
    is_endless = np.isinf(reaches).any(axis=1)
    lengths = np.where(is_endless, 1, np.maximum(reaches.mean(axis=1), 1 / _WIDEST))
    rescaled = before * lengths[:, None]
    measured = some.measured_by(Whitening(centres[:, None], rescaled))
    bases, scales = _decorrelate(measured, centres, rescaled)

    whitenings = Whitening(centres[:, None], bases)
    axes, singular, _ = np.linalg.svd(np.nan_to_num(whitenings.normals()))
    is_improper = is_endless.any(axis=1)
    has_shape = ~is_improper & (singular[:, 0] < _WORST_CONDITION * singular[:, -1])
    longest = whitenings.spreads()[:, 0] * axes[:, :, 0] * singular[:, :1]
    # Down a funnel's neck the ratio is as extreme, but because the narrowest is tiny.
    if len(vast := np.flatnonzero(~has_shape & (np.abs(longest) > 1e4).any(axis=1))):
        beside = centres[vast, None] + np.array([[1e-3], [-1e-3]]) * longest[vast, None]
        is_improper[vast] |= (
            some.among(vast).values(beside) > log_densities[vast, None] - _DROP
        ).any(1)

    endless = before[np.arange(len(which)), :, is_endless.argmax(axis=1)]
    level = np.where(is_endless.any(axis=1)[:, None], endless, axes[:, :, 0])
    rescaled[is_improper, :, 0] = level[is_improper]
    modes.bases[which] = np.where(has_shape[:, None, None], bases, rescaled)
    modes.status[which] = np.where(is_improper, Ending.IMPROPER, Ending.STILL_RISING)
    return which[has_shape], (np.abs(np.log(scales[has_shape])) < 0.7).all(axis=1)
