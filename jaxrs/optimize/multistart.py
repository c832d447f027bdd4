"""The multistart search for the modes of a density, on each of any number of data sets.

The first ascents give one mode. Each further wave takes its starts from a known mode, and waves go
on until every heavy mode has had its turn and the estimate of what is unseen is small. That is the
larger of the share of the mass that the last wave found, and Good's (1953) estimate of the chance
that one more ascent finds a new mode: the share of ascents that ended alone.
"""

from typing import NamedTuple

import numpy as np

from jaxrs.optimize import probes
from jaxrs.optimize.executors import Executor
from jaxrs.optimize.laplace import Ending, Laplace, refine_modes
from jaxrs.optimize.mode_table import HEAVY_SHARE, ModeTable
from jaxrs.optimize.starts import Candidates, Lines, draw_starts, find_crests, scan_lines
from jaxrs.optimize.symmetries import list_images
from jaxrs.optimize.types import (
    Evaluated,
    LocalMaxima,
    LogDensity,
    Whitening,
    comparable,
    picked,
    take,
    unit_whitenings,
)
from jaxrs.settings import Settings

UNSEEN = 0.02  # an estimate below which the search may end
_SLIGHT_SHARE = 1e-6  # of the mass; lighter modes say nothing of unseen ones that matter
_APART = 3.0  # whitened units from every known mode
_MOST_DIFFERENCED = 32  # coordinates


class Multistart(NamedTuple):
    """A row for each data set."""

    modes: Laplace  # the heaviest first
    status: np.ndarray
    ends: LocalMaxima  # of the first ascents
    is_rippled: np.ndarray  # along each coordinate
    ascents: np.ndarray
    unseen_share: np.ndarray


def climb_from_sweep(
    target: Executor,
    swept: Evaluated,
    settings: Settings,
    rng: np.random.Generator,
    hints: np.ndarray | None = None,
) -> LocalMaxima:
    """The first ascents: from what stands out in a sweep, near the origin, and from `hints`."""
    (count, _, dimension), blind = swept.points.shape, settings.first_ascents // 4
    units, thorough = unit_whitenings(count, dimension), settings.thorough_waves > 0
    starts = [
        probes.choose_standouts(
            units, swept, settings.first_ascents - blind, settings.ranked, thorough
        ),
        units.place(rng.uniform(-2, 2, (blind, dimension))),
    ]
    starts += [] if hints is None else [hints]
    return target.climb(np.concatenate(starts, axis=1), units, settings.first_steps)


def refine_highest(target: Executor, ends: LocalMaxima) -> Laplace:
    count, _, dimension = ends.points.shape
    highest = picked(ends.points, ends.values.argmax(axis=1)[:, None])[:, 0]
    return refine_modes(target, highest, unit_whitenings(count, dimension).basis)


def search_modes(
    target: Executor,
    ends: LocalMaxima,
    settings: Settings,
    rng: np.random.Generator,
    may_ripple: np.ndarray,
    first: Laplace | None = None,
) -> Multistart:
    """From the `ends` of the first ascents. Ripples along a coordinate in `may_ripple` end a data
    set's search as rugged. `first` is the highest end, if that has been refined already."""
    count, ascents, dimension = ends.points.shape
    first = first or refine_highest(target, ends)
    table = ModeTable(
        Laplace(*(column[:, None] for column in first)),
        settings.most_modes,
        settings,
    )
    found = Multistart(
        table.modes,
        first.status.copy(),
        ends,
        np.zeros((count, dimension), bool),
        np.full(count, ascents),
        np.zeros(count),
    )
    left = np.flatnonzero(found.status == Ending.SETTLED)
    if len(left) and dimension <= _MOST_DIFFERENCED and not target.by_differences:
        is_false = has_false_gradients(target.among(left), table.heaviest(left).whitenings())
        found.status[left[is_false]], left = Ending.FALSE_GRADIENT, left[~is_false]
    if len(left):
        target = target.measured_by(first.whitenings())
        _run_waves(target, table, found, left, settings, rng, may_ripple)
    return found._replace(modes=table.ranked())


def _run_waves(
    target: Executor,
    table: ModeTable,
    found: Multistart,
    left: np.ndarray,
    settings: Settings,
    rng: np.random.Generator,
    may_ripple: np.ndarray,
) -> None:
    """It changes `table` and `found`."""
    ends = found.ends.take(left)
    table.add_maxima(target, left, ends)
    for wave in range(settings.most_modes + 2):
        found.status[left] = table.status(left)
        is_unexplored = ~table.is_explored[left] & (table.shares(left) > HEAVY_SHARE)
        is_done = ~is_unexplored.any(axis=1) & (found.unseen_share[left] < UNSEEN)
        if wave == 1:
            is_done &= ~_has_other_basins(target, table, left, ends)
        goes_on = ~is_done & (found.status[left] == Ending.SETTLED)
        if not len(left := left[goes_on]):
            return
        slots = (table.shares(left) + is_unexplored[goes_on]).argmax(axis=1)
        parent, table.is_explored[left, slots] = table.take(left, slots), True
        lines = scan_lines(target.among(left), parent, settings.places_on_a_line, rng)
        found.is_rippled[np.ix_(left, may_ripple)] = lines.is_rippled[:, may_ripple]
        has_room = table.shares(left).min(axis=1) < _SLIGHT_SHARE
        is_smooth = has_room & ~found.is_rippled[left].any(axis=1)
        found.status[left[~is_smooth]] = Ending.RUGGED
        if not len(left := left[is_smooth]):
            return
        slots, parent, lines = take((slots, parent, lines), is_smooth)
        earlier = ends.take(goes_on).take(is_smooth)
        starts = _choose_starts(target, table, left, slots, lines, earlier, settings, rng)
        ends = target.among(left).climb(starts, parent.whitenings(), settings.mode_steps)
        before = table.log_masses[left]
        table.add_maxima(target, left, ends)
        found.ascents[left] += settings.mode_ascents
        found.unseen_share[left] = _estimate_unseen(table, left, before, found.ascents[left])
    found.status[left] = Ending.RUGGED


def _has_other_basins(
    target: Executor, table: ModeTable, which: np.ndarray, ends: LocalMaxima
) -> np.ndarray:
    """Whether some ascent came to rest away from every known mode, however low. One that was only
    given up, for its slow pace, still has a slope towards the mode."""
    is_elsewhere = ends.converged & (table.radii(which, ends.points).min(axis=1) > _APART)
    if (is_asked := is_elsewhere.any(axis=1)).any():
        mode, points = table.heaviest(which[is_asked]), ends.points[is_asked]
        values, gradients = target.among(which[is_asked]).gradients(points)
        rises = (gradients * (mode.centres[:, None] - points)).sum(axis=2)
        depths = mode.log_densities[:, None] - values
        is_elsewhere[is_asked] &= np.isfinite(depths) & (np.abs(rises) < 1e-3 * depths)
    return is_elsewhere.any(axis=1)


def _choose_starts(
    target: Executor,
    table: ModeTable,
    which: np.ndarray,
    slots: np.ndarray,
    lines: Lines,
    earlier: LocalMaxima,
    settings: Settings,
    rng: np.random.Generator,
) -> np.ndarray:
    """Crests, images and unfinished ascents take up to half of the places, and draws the rest."""
    some, share, parent = target.among(which), settings.mode_ascents // 6, table.take(which, slots)
    images = list_images(parent.centres, target.layout, settings.images, rng)
    values = comparable(some.values(images))
    # An image that is about as low as Laplace's approximation says is only in the parent's tail.
    radii = parent.whitenings().radii(images)
    is_high = (parent.log_densities[:, None] - values < radii**2 / 4) & (radii > 1)
    is_unfinished = ~earlier.converged & (parent.whitenings().radii(earlier.points) > 1)
    kinds = (
        (find_crests(some, lines, parent, 2 * share), share + 1),
        (Candidates(images, np.where(is_high, values, -np.inf)), share + 1),
        (Candidates(earlier.points, np.where(is_unfinished, earlier.values, -np.inf)), share),
    )
    chosen = []
    for (points, scores), count in kinds:
        is_apart = table.are_apart(which, points, slots)
        chosen.append(Candidates(points, np.where(is_apart, scores, -np.inf)).best(count))
    points, scores = (np.concatenate(parts, axis=1) for parts in zip(*chosen, strict=True))
    starts = draw_starts(some, lines, parent, settings.mode_ascents, rng)
    np.copyto(starts[:, : scores.shape[1]], points, where=np.isfinite(scores)[:, :, None])
    return starts


def _estimate_unseen(
    table: ModeTable, which: np.ndarray, earlier_masses: np.ndarray, ascents: np.ndarray
) -> np.ndarray:
    shares = table.shares(which)
    counts = (shares > _SLIGHT_SHARE).sum(axis=1)
    lone = np.minimum(((shares > _SLIGHT_SHARE) & (table.hits[which] <= 1)).sum(axis=1), counts - 1)
    is_new = table.log_masses[which] != earlier_masses
    return np.maximum(lone / ascents, (shares * is_new).sum(axis=1))


def has_false_gradients(target: LogDensity, whitening: Whitening) -> np.ndarray:
    """Autodiff of a bisection gives zero, and a rule written by hand may be wrong."""
    units = probes.draw_unit_vectors(np.random.default_rng(0), 8, whitening.centre.shape[-1])
    directions, step = units @ whitening.basis.mT, 0.02
    points = whitening.centre + directions[..., ::-1, :] / 2
    slopes = (target.gradients(points)[1] * directions).sum(axis=-1)
    beside = np.concatenate([points + step * directions, points - step * directions], axis=-2)
    measured = np.subtract(*np.split(target.values(beside), 2, axis=-1)) / (2 * step)
    is_false = np.isfinite(measured) & (np.abs(slopes - measured) > 0.02 + 0.1 * np.abs(measured))
    return is_false.mean(axis=-1) > 0.5
