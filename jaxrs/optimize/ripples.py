"""Seeing that a density ripples along a coordinate, and measuring how finely.

An adaptive grid is split until it resolves the ripples, the prior's mass first. So it learns by
itself that a period's ripples are even in its reciprocal, and a transit's in its time.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxrs.model.layout import Layout
from jaxrs.optimize.types import Whitening
from jaxrs.runtime.arrays import Array
from jaxrs.target.target import Target

_FEWEST_CRESTS = 5  # on a line that counts as rippled
_LOG_REACH, _REACH = 20.0, 1e7  # along a logarithmic axis; along any other, in widths of the mode
_POINTS, _MOST_TURNS = 32, 9  # in a stretch that is resolved; noise gives about 22 turns
_IGNORED = 1e-6  # of the prior's mass


class AdaptiveGrid(NamedTuple):
    """Marks along one axis, with about one between each two turns of the density's curvature."""

    axis: int
    edges: np.ndarray
    marks: np.ndarray  # how many lie before each edge
    unresolved: float  # the share of the prior's mass where the ripples are finer still

    @property
    def length(self) -> int:
        return int(self.marks[-1])

    def place(self, marks: np.ndarray) -> np.ndarray:
        return np.interp(marks, self.marks, self.edges)

    def read(self, points: np.ndarray) -> np.ndarray:
        return np.interp(points[:, self.axis], self.edges, self.marks)

    def spacing(self, points: np.ndarray) -> np.ndarray:
        stretches = np.searchsorted(self.edges[1:-1], points[:, self.axis])
        return (np.diff(self.edges) / np.diff(self.marks))[stretches]


def _noticeable(values: np.ndarray, top: Any) -> np.ndarray:
    """The least ripple that counts. One far smaller than its depth can hide no contender."""
    return 0.02 + 1e-3 * np.abs(top - values)


def _crests(values: np.ndarray, top: Array) -> np.ndarray:
    """For values along lines, how far each stands above both neighbours, if noticeably."""
    middle = values[..., 1:-1]
    rises = middle - np.maximum(values[..., :-2], values[..., 2:])
    return np.where(np.isfinite(rises) & (rises > _noticeable(middle, top)), rises, 0.0)


def _moved(point: np.ndarray, axis: int, places: np.ndarray) -> np.ndarray:
    return np.where(np.arange(len(point)) == axis, places.reshape(-1, 1), point)


def log_spaced_offsets(
    layout: Layout, whitening: Whitening, axes: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """For each axis, `count` offsets in rising order: on both sides, at all scales from a width."""
    shape, widths = (len(axes), count), whitening.widths().reshape(*whitening.basis.shape[:-1], 1)
    widths, logarithmic = widths[..., axes, :], layout.logarithmic()[axes, None]
    fractions = (np.arange(count) + rng.random(shape)) / count
    reach = np.where(logarithmic, np.maximum(_LOG_REACH / widths, 2), _REACH)
    offsets = widths * reach**fractions
    offsets = np.where(logarithmic & (np.arange(count) % 4 < 2), _LOG_REACH * fractions, offsets)
    return np.sort(offsets * (-1) ** np.arange(count), axis=-1)


def place_on_lines(centre: np.ndarray, axes: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """The centre moved by each offset along its axis, one line after another."""
    leading, moved = offsets.shape[:-2], np.repeat(axes, offsets.shape[-1])
    points = centre + np.zeros((*leading, len(moved), 1))
    points[..., np.arange(len(moved)), moved] += offsets.reshape(*leading, len(moved))
    return points


def is_rippled(values: np.ndarray, top: Array) -> np.ndarray:
    """Whether the values along each line show several crests."""
    return np.count_nonzero(_crests(values, top), axis=-1) >= _FEWEST_CRESTS


def confirm_ripples(target: Any, points: np.ndarray, values: np.ndarray, top: Any) -> np.ndarray:
    """`is_rippled`, but not by the errors of the target's own method. Points have one more axis."""
    if (is_suspect := is_rippled(values, top)).any():
        own, tolerances = values[is_suspect], _noticeable(values, top)[is_suspect] / 2
        vetted = target.vet(np.concatenate(points[is_suspect]), own.ravel(), tolerances.ravel())
        values = values.copy()
        values[is_suspect] = vetted.reshape(own.shape)
    return is_rippled(values, top)


def find_rippled_axes(
    target: Target, whitening: Whitening, axes: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    offsets = log_spaced_offsets(target.layout, whitening, axes, count, rng)
    values = target.values(
        np.vstack([whitening.centre, place_on_lines(whitening.centre, axes, offsets)])
    )
    return axes[is_rippled(values[1:].reshape(offsets.shape), values[0])]


def _turns(places: np.ndarray, values: np.ndarray, top: float) -> np.ndarray:
    """How often the curvature changes sign along each row."""
    part = (places[:, 1:-1] - places[:, :-2]) / (places[:, 2:] - places[:, :-2])
    bulges = values[:, 1:-1] - (1 - part) * values[:, :-2] - part * values[:, 2:]
    signs = np.where(np.abs(bulges) > _noticeable(values[:, 1:-1], top), np.sign(bulges), 0)
    latest = np.maximum.accumulate(np.arange(signs.shape[1]) * (signs != 0), axis=1)
    signs = np.take_along_axis(signs, latest, axis=1)
    return np.count_nonzero(signs[:, 1:] * signs[:, :-1] < 0, axis=1)


def build_adaptive_grid(
    target: Target, whitening: Whitening, axis: int, most_marks: float, rng: np.random.Generator
) -> AdaptiveGrid:
    centre, width = whitening.centre, whitening.widths()[axis]
    if target.layout.logarithmic()[axis]:
        near = np.geomspace(min(width, 0.5), 1, 8, endpoint=False)
        offsets = np.append(near, np.arange(1, 2 * _LOG_REACH))
    else:
        offsets = width * np.geomspace(1, 100 * _REACH, 32)
    edges = np.unique(centre[axis] + np.concatenate([-offsets, offsets]))
    top, temperature = target.values(centre[None])[0], None
    lows, highs, table = edges[:-1], edges[1:], np.empty((0, 4))
    while len(lows):
        # Uneven, since even points can keep step with the ripples.
        fractions = (np.arange(_POINTS) + rng.uniform(0.2, 0.8, (len(lows), _POINTS))) / _POINTS
        places = lows[:, None] + fractions * (highs - lows)[:, None]
        values, lp, rows = target.evaluate(_moved(centre, axis, places))
        log_priors = target.log_priors(rows)
        temperature = temperature or _temperature(log_priors)
        log_weights = (log_priors / temperature + values - lp).reshape(places.shape)
        log_weights[~np.isfinite(log_weights)] = -np.inf
        log_masses = np.logaddexp.reduce(log_weights, axis=1) + np.log(highs - lows)
        turns = _turns(places, values.reshape(places.shape), top)
        table = np.vstack([table, np.column_stack([lows, highs, turns, log_masses])])

        masses = np.nan_to_num(np.exp(table[:, 3] - np.logaddexp.reduce(table[:, 3])))
        coarse = masses * (table[:, 2] > _MOST_TURNS)
        split = (coarse > coarse.max() / 4) & (coarse.sum() > _IGNORED)
        split &= (table[:, 2] + 1).sum() < most_marks
        middles = table[split, :2].mean(axis=1)
        lows, highs = np.append(table[split, 0], middles), np.append(middles, table[split, 1])
        table = table[~split]
    order = np.argsort(table[:, 0])
    lows, highs, turns, _ = table[order].T
    marks = np.where(masses[order] > _IGNORED**2, turns + 1, 0.01) + 64 * masses[order]
    return AdaptiveGrid(
        axis, np.append(lows, highs[-1]), np.append(0, marks.cumsum()), coarse.sum()
    )


def _temperature(log_priors: np.ndarray) -> float:
    """A bare density is all prior, and must be flattened before it can say where to look."""
    crests = _crests(log_priors, np.nanmax(log_priors))
    return 1 + crests.max() * (np.count_nonzero(crests) >= _FEWEST_CRESTS)
