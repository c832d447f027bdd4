"""Starts for ascents that lead to other modes than a known one.

Lines through that mode, one along each coordinate, show where the prior has its mass, and where the
parameter takes the values of the data. Starts are the crests along those lines, and draws from
those ranges.
"""

from typing import NamedTuple

import numpy as np

from jaxrs.optimize.executors import Executor
from jaxrs.optimize.laplace import Laplace
from jaxrs.optimize.mode_table import ABOVE_A_MODE
from jaxrs.optimize.ripples import confirm_ripples, log_spaced_offsets, place_on_lines
from jaxrs.optimize.types import comparable, picked

_TRIES = 4  # draws, of which the highest becomes a start
_TOWARDS_NEIGHBOURS = np.linspace(-0.75, 0.75, 7)  # shares of the way from a crest
_MOST_SORTED = 4096  # values of one array
_RESOLVED = 1e12  # a log-density beside which float64 still holds a Jacobian


class Candidates(NamedTuple):
    """Points for each data set. A score of −inf rules one out."""

    points: np.ndarray
    scores: np.ndarray

    def best(self, count: int) -> "Candidates":
        order = np.argsort(-comparable(self.scores), axis=1)[:, :count]
        return Candidates(picked(self.points, order), picked(self.scores, order))


class Lines(NamedTuple):
    """Offsets from a mode, with the axes (data set, coordinate, place)."""

    log_spaced: np.ndarray
    by_prior: np.ndarray  # stratified draws from the prior, given the mode's other coordinates
    by_data: np.ndarray  # likewise from the values in the data, where the parameter can take any
    values: np.ndarray  # at all of those in turn
    is_rippled: np.ndarray  # for each line


def scan_lines(target: Executor, mode: Laplace, count: int, rng: np.random.Generator) -> Lines:
    """With `count` places of each kind on each line. Integers stay as they are."""
    whitenings, axes = mode.whitenings(), np.arange(mode.centres.shape[1])
    offsets = log_spaced_offsets(target.layout, whitenings, axes, count, rng)
    offsets[:, target.layout.discrete()] = 0
    values, lp, rows = target.evaluate(points := place_on_lines(whitenings.centre, axes, offsets))
    log_priors = np.where(np.abs(lp) < _RESOLVED, target.log_priors(rows) + (values - lp), np.nan)
    # An undefined point is no dip, so this comes before NaN is made the lowest value.
    ripples = confirm_ripples(
        target,
        points.reshape(*offsets.shape, -1),
        values.reshape(offsets.shape),
        mode.log_densities[:, None, None],
    )
    values, log_priors = (comparable(x).reshape(offsets.shape) for x in (values, log_priors))
    log_densities = np.nan_to_num(
        np.exp(log_priors - log_priors.max(axis=2, keepdims=True)), nan=1.0
    )
    prior_masses = (log_densities[:, :, 1:] + log_densities[:, :, :-1]) * np.diff(offsets)

    moved = np.repeat(target.layout.moved_entries(), count)
    entries = rows[:, np.arange(len(moved)), moved].reshape(offsets.shape)
    by_prior = _stratified(offsets, prior_masses, rng)
    by_data = _place_on_data(target.data_arrays(), entries, offsets, rng)
    by_data = np.where(np.isnan(by_data), _stratified(offsets, prior_masses, rng), by_data)
    drawn = np.concatenate([by_prior, by_data], axis=2)
    further = target.values(place_on_lines(whitenings.centre, axes, drawn))
    everywhere = np.concatenate([values, comparable(further).reshape(*values.shape[:2], -1)], 2)
    return Lines(offsets, by_prior, by_data, everywhere, ripples)


def _place_on_data(
    arrays: list[np.ndarray], entries: np.ndarray, offsets: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The offsets at which each line's entry takes the quantiles of the data; NaN if it takes none.

    The lines' own places are no guide, since all the data may lie between two of them.
    """
    length, _, count = offsets.shape
    levels, quantiles = (np.arange(count) + rng.random(count)) / count, [np.empty((length, 0))]
    for array in (x.reshape(len(x), -1) for x in arrays if x.size):
        ordered = np.sort(array[:, :: array.shape[1] // _MOST_SORTED + 1], axis=1)
        own = ordered[:, (levels * ordered.shape[1]).astype(int)]
        quantiles.append(np.broadcast_to(own, (length, count)))
    placed = np.full(offsets.shape, np.nan)
    for owner, values in enumerate(map(np.unique, np.hstack(quantiles))):
        for axis, line in enumerate(np.nan_to_num(entries[owner])):
            if len(inside := values[(values > line[0]) & (values < line[-1])]) > 1:
                wanted = np.interp(levels * (len(inside) - 1), np.arange(len(inside)), inside)
                placed[owner, axis] = np.interp(wanted, line, offsets[owner, axis])
    return placed


def _stratified(edges: np.ndarray, masses: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """As many draws as there are edges, from each line's histogram."""
    count = edges.shape[2]
    uniforms = (np.arange(count) + rng.random(count)) / count
    totals = np.cumsum(np.insert(masses + 1e-300, 0, 0, axis=2), axis=2)
    pairs = zip(
        (totals / totals[:, :, -1:]).reshape(-1, count), edges.reshape(-1, count), strict=True
    )
    return np.array([np.interp(uniforms, *pair) for pair in pairs]).reshape(edges.shape)


def find_crests(target: Executor, lines: Lines, mode: Laplace, count: int) -> Candidates:
    """The highest local maxima along the lines, other than the mode.

    Each is taken nearer to its top, or an ascent's first step might leap to higher ground.
    """
    offsets = np.concatenate([*lines[:3], 0 * lines.by_prior[:, :, :1]], axis=2)
    values = np.insert(lines.values, lines.values.shape[2], mode.log_densities[:, None], axis=2)
    order = np.argsort(offsets, axis=2)
    offsets, values = (np.take_along_axis(x, order, axis=2) for x in (offsets, values))
    before, after = offsets[:, :, :-2], offsets[:, :, 2:]
    offsets, middle = offsets[:, :, 1:-1], values[:, :, 1:-1]
    is_crest = (middle > values[:, :, :-2]) & (middle > values[:, :, 2:])
    # A narrow mode may lie well within a broad one, so only its own shoulder is left out.
    inwards = np.where(offsets > 0, values[:, :, :-2], values[:, :, 2:])
    is_near = np.abs(offsets) <= mode.whitenings().widths().mT
    is_crest &= (offsets != 0) & (~is_near | (middle > inwards + ABOVE_A_MODE))
    scores = np.where(is_crest, middle, -np.inf).reshape(len(values), -1)
    best = np.argpartition(-scores, count, axis=1)[:, :count]
    low, own, high = (
        picked(x.reshape(scores.shape), best)[:, :, None] for x in (before, offsets, after)
    )
    places = own + _TOWARDS_NEIGHBOURS * np.where(_TOWARDS_NEIGHBOURS < 0, own - low, high - own)
    axes = np.eye(offsets.shape[1])[best // offsets.shape[2]]
    points = mode.centres[:, None, None] + places[..., None] * axes[:, :, None]
    points = points.reshape(len(best), -1, axes.shape[2])
    heights = comparable(target.values(points)).reshape(places.shape)
    tops = picked(points, places.shape[2] * np.arange(count) + heights.argmax(axis=2))
    return Candidates(tops, np.where(picked(scores, best) > -np.inf, heights.max(axis=2), -np.inf))


def draw_starts(
    target: Executor, lines: Lines, mode: Laplace, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Half follow the prior, a quarter the data or the prior, and a quarter have one scale each."""
    _, dimension, length = lines.by_prior.shape
    offsets = np.concatenate([lines.by_prior, lines.by_data, lines.log_spaced], axis=2)
    shape, kinds = (dimension, count * _TRIES), np.repeat(np.arange(count) % 4, _TRIES)
    places = rng.integers(np.where(kinds == 1, 2 * length, length), size=shape)
    ranks = np.repeat(rng.integers(length // 16, length // 3, count), _TRIES)  # from the middle
    at_one_scale = 2 * length + length // 2 + rng.choice([-1, 1], shape) * ranks
    places = np.where(kinds == 3, at_one_scale, places)
    points = mode.centres[:, None] + offsets[:, np.arange(dimension)[:, None], places].mT
    values = comparable(target.values(points)).reshape(len(points), count, _TRIES)
    return picked(points, _TRIES * np.arange(count) + values.argmax(axis=2))
