"""The search for the largest log-ratio, on each of any number of data sets.

It is a multistart L-BFGS search, in waves. Each wave probes far out, along the ridges and around
the maxima found so far, and climbs from what stands out. The search ends only after a wave that has
raised the top by less than a fifth of the bound's margin.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxrs.envelope.executors import RatioExecutor, RatioOnHost
from jaxrs.envelope.ratio import Ratio
from jaxrs.optimize import probes
from jaxrs.optimize.ascent import climb
from jaxrs.optimize.polish import polish
from jaxrs.optimize.ridges import Ridges, draw_sections, draw_sections_beyond
from jaxrs.optimize.types import Evaluated, LocalMaxima, Whitening, padded, picked, take
from jaxrs.settings import SETTINGS, Settings

_RISING_WAVES = 5  # beyond the thorough ones
_CONTENDING = 0.5  # while maxima this near the top still turn up, a higher one may too
_NEAR = 0.05
_STRAGGLERS = 0.1


class Waves(NamedTuple):
    """A row for each data set."""

    maxima: LocalMaxima
    evaluated: list[Evaluated]
    is_settled: np.ndarray


def climb_in_waves(
    ratio: RatioExecutor,
    rng: np.random.Generator,
    whitenings: Whitening,
    maxima: LocalMaxima,
    ridges: Ridges,
    settings: Settings,
    ceilings: np.ndarray,
) -> Waves:
    """From the `maxima` of earlier ascents. A top above its ceiling is of no use however exactly it
    is known, so it ends that data set's search, as does one that is lost to rounding."""
    count, evaluated = len(ceilings), []
    is_settled, left = np.zeros(count, bool), np.arange(count)
    for wave in range(settings.thorough_waves + _RISING_WAVES):
        if not len(left := left[maxima.values[left, 0] <= ceilings[left]]):
            break
        if wave and not len(left := left[~ratio.among(left).is_lost(maxima.points[left, 0])]):
            break
        before, some = maxima.take(left), ratio.among(left)
        ends, seen = _climb_wave(some, rng, take(whitenings, left), before, ridges, settings)
        maxima = maxima.merge(padded(ends, left, count))
        evaluated.append(padded(seen, left, count))
        is_quiet = ends.converged[:, 0]
        is_quiet = is_quiet & (ends.values[:, 0] < before.values[:, 0] + settings.margin / 5)
        if wave < settings.thorough_waves - 1:
            is_quiet &= ~_has_new_contenders(before, ends, settings.same_value)
        is_settled[left], left = is_quiet, left[~is_quiet]
    return Waves(maxima, evaluated, is_settled & (maxima.values[:, 0] <= ceilings))


def _has_new_contenders(before: LocalMaxima, ends: LocalMaxima, same_value: float) -> np.ndarray:
    depths = before.values[:, :1] - ends.values
    gaps = np.abs(ends.values[:, :, None] - before.values[:, None]).min(axis=2, initial=np.inf)
    contends = depths < _CONTENDING
    is_new = contends & ~(gaps <= same_value)
    # On a nearly level ratio a few ascents always stop short, each at a value of its own.
    are_many = is_new.sum(axis=1) >= _STRAGGLERS * contends.sum(axis=1)
    return are_many | (is_new & (depths <= _NEAR)).any(axis=1)


def _climb_wave(
    ratio: RatioExecutor,
    rng: np.random.Generator,
    whitenings: Whitening,
    maxima: LocalMaxima,
    ridges: Ridges,
    settings: Settings,
) -> tuple[LocalMaxima, Evaluated]:
    count, blind, top = settings.chosen_starts, settings.blind_starts, maxima.points[:, :1]
    parents = probes.choose_standouts(whitenings, Evaluated(*maxima[:2]), 16, settings.ranked)
    nearby = probes.draw_near_maxima(rng, whitenings, parents[:, np.arange(2 * count) % 16])
    # Moves at many scales find what an ascent cannot, on a step or a kink.
    moves = probes.draw_unit_vectors(rng, 2 * count, top.shape[2])
    moves *= np.append(0, np.geomspace(0.003, 2, len(moves) - 1))[:, None]
    far = ratio.confine(probes.far_probes(rng, whitenings, settings.wave_probes), whitenings)
    points = np.concatenate([Whitening(top, whitenings.basis).place(moves), nearby, far], axis=1)
    pool = Evaluated(points, ratio.values(points))
    if len(ridges.axes):
        sections, held = draw_sections(rng, whitenings, ridges, settings.sections)
        ends, _ = ratio.climb(sections, whitenings, settings.section_steps, held)
        pool = pool.join(Evaluated(ends.points, ends.values))
        pool = pool.join(_follow_far_maxima(ratio, rng, whitenings, maxima, settings))
    chosen = probes.choose_standouts(whitenings, pool, count, settings.ranked)
    starts = np.concatenate([chosen, far[:, : blind // 3], nearby[:, : blind - blind // 3]], axis=1)
    ends, path = ratio.climb(starts, whitenings, settings.search_steps)
    return ends, pool.join(path)


def _follow_far_maxima(
    ratio: RatioExecutor,
    rng: np.random.Generator,
    whitenings: Whitening,
    maxima: LocalMaxima,
    settings: Settings,
) -> Evaluated:
    """The ridges beyond those maxima that are near the top, yet lie outside the bulk."""
    count, _, dimension = maxima.points.shape
    contends = maxima.values > maxima.values[:, :1] - _CONTENDING
    radii = np.where(contends, whitenings.radii(maxima.points), 0)
    is_far = radii > 2 + np.sqrt(dimension)
    if not len(which := np.flatnonzero(is_far.any(axis=1))):
        return Evaluated(maxima.points[:, :0], maxima.values[:, :0])
    turns = np.arange(settings.round_ascents) % is_far[which].sum(axis=1, keepdims=True)
    far = picked(maxima.points[which], picked(np.argsort(~is_far[which], 1, "stable"), turns))
    whitenings = take(whitenings, which)
    starts, held = draw_sections_beyond(rng, whitenings, far)
    ends, _ = ratio.among(which).climb(starts, whitenings, settings.section_steps, held)
    return padded(Evaluated(ends.points, ends.values), which, count)


def search_bound(
    executor: RatioOnHost,
    rng: np.random.Generator,
    whitening: Whitening,
    known: Evaluated,
    starts: np.ndarray,
    ridges: Ridges,
    ceiling: float = np.finfo(float).max,
) -> tuple[LocalMaxima, Evaluated]:
    """For one data set: climb from `starts` and from the `known` points, then in waves, and polish
    the top. Gives the maxima, and the points met on the way."""
    ratio, whitenings = executor.ratio, whitening.stacked()
    settings = ratio.target.settings()
    count, ((points,), (values,)) = settings.chosen_starts, known
    usable = points[np.isfinite(values)]
    at_random = usable[rng.integers(len(usable), size=count)] if len(usable) else usable
    starts = np.vstack(
        [starts, probes.choose_distinct_standouts(whitening, points, values, 3 * count // 2)]
    )
    first, path = executor.climb(
        np.vstack([starts, at_random])[None], whitenings, settings.search_steps
    )
    if len(ridges.axes):
        settings = replace(settings, chosen_starts=2 * count)
    waves = climb_in_waves(executor, rng, whitenings, first, ridges, settings, np.array([ceiling]))
    maxima, discrete = waves.maxima.take(0), ratio.target.layout.discrete()
    if maxima.values[0] <= ceiling:
        maxima = polish(ratio, rng, whitening, maxima, settings.search_steps, discrete)
    return maxima, path.join(*waves.evaluated)


def climb_from(
    ratio: Ratio, rng: np.random.Generator, whitening: Whitening, points: np.ndarray
) -> LocalMaxima:
    """The maximum above points that exceeded a bound."""
    steps, discrete = SETTINGS.search_steps, ratio.target.layout.discrete()
    return polish(ratio, rng, whitening, climb(ratio, points, whitening, steps), steps, discrete)
