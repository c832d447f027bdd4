"""The modes of one density: by the multistart search, and then by a harder one if it is rugged."""

from typing import NamedTuple

import numpy as np
import scipy

from jaxrs.errors import EnvelopeError
from jaxrs.optimize import probes
from jaxrs.optimize.ascent import climb
from jaxrs.optimize.executors import OnHost
from jaxrs.optimize.exploration import scan
from jaxrs.optimize.laplace import Status
from jaxrs.optimize.modes import Mode, listed_modes, refine, require_usable
from jaxrs.optimize.multistart import Budget, Multistart, search_modes
from jaxrs.optimize.ripples import rippled_axes
from jaxrs.optimize.rugged_modes import RuggedTarget
from jaxrs.optimize.rugged_search import search_rugged_modes
from jaxrs.optimize.types import LocalMaxima, SearchOptions, SearchSummary, Whitening
from jaxrs.target.target import Target
from jaxrs.target.undefined import Met, UndefinedCheck

MOST_MODES = 1024
_SLIGHTEST = 1e-12  # a share of the mass


class RuggedMaxima(NamedTuple):
    """All the maxima of a rugged density, the highest first."""

    points: np.ndarray
    rugged_target: RuggedTarget


class FoundModes(NamedTuple):
    modes: list[Mode]  # the heaviest first
    search_summary: SearchSummary
    rugged_maxima: RuggedMaxima | None = None
    met: Met = Met()


def find_modes(
    target: Target,
    rng: np.random.Generator,
    search_options: SearchOptions,
    axes: np.ndarray | None = None,
) -> FoundModes:
    """Only `axes`, by default all, may be rugged."""
    points, values = scan(target, rng)
    dimension = points.shape[1]
    unit = Whitening(np.zeros(dimension), np.eye(dimension))
    budget, count = (
        _budget(target, search_options.effort),
        int(search_options.effort * target.affordable(2**19, 8, 32)),
    )
    standouts = probes.standouts(unit, points, values, count)
    starts = np.vstack([standouts, rng.uniform(-2, 2, (count // 4, dimension))])
    axes = np.arange(dimension) if axes is None else axes
    ends = climb(target, starts, unit, 60)
    target.require_precise(ends.points[:1])
    met = UndefinedCheck(target, ends.points[0]).examine(points[~np.isfinite(values)])
    found = search_modes(OnHost(target), ends.take(None), budget, rng, axes)
    modes, status = listed_modes(found.modes), found.status[0]
    require_usable(target, modes[0], status)
    if status == Status.RUGGED:
        target = target.measured_by(modes[0].whitening)
        return _search_rugged(target, found, modes, axes, rng, search_options)._replace(met=met)
    search_summary = SearchSummary(len(modes), int(found.ascents[0]), float(found.unseen_share[0]))
    return FoundModes(modes, search_summary, met=met)


def _budget(target: Target, effort: float) -> Budget:
    """A cheap density gets finer lines than it needs. A dear one gets no fewer ascents."""
    dimension = target.layout.dimension
    on_a_line = np.clip(
        target.affordable(2**25, 0, 2**12) / dimension, 64 - 32 * (dimension > 16), 512
    )
    return Budget(
        ascents=int(effort * (16 if dimension <= 2 else 32)),
        steps=150,
        on_a_line=int(effort * on_a_line),
        images=int(effort * 512),
        modes=32,
    )


def find_rugged_maxima(
    target: Target, maxima: LocalMaxima, rng: np.random.Generator, search_options: SearchOptions
) -> RuggedMaxima | None:
    """For a fit that has no use for modes as such. `maxima` are those of its first ascents."""
    try:
        first = refine(target, maxima.points[0])
    except EnvelopeError:  # it has no shape, and so no scale on which to ripple
        return None
    axes = np.flatnonzero(~target.layout.discrete())
    if not (
        first.settled
        and len(axes)
        and len(rugged := _rippled(target, first, axes, rng, search_options))
    ):
        return None
    rugged_modes, _, rugged_target = search_rugged_modes(
        target, first, maxima.points, rugged, search_options, rng
    )
    return RuggedMaxima(rugged_modes.points, rugged_target)


def _rippled(
    target: Target,
    mode: Mode,
    axes: np.ndarray,
    rng: np.random.Generator,
    search_options: SearchOptions,
) -> np.ndarray:
    count = search_options.effort * np.clip(target.affordable(2**25, 0, 2**12) / len(axes), 32, 512)
    return rippled_axes(target, mode.whitening, axes, int(count), rng)


def _search_rugged(
    target: Target,
    found: Multistart,
    modes: list[Mode],
    axes: np.ndarray,
    rng: np.random.Generator,
    search_options: SearchOptions,
) -> FoundModes:
    whitening, centres = modes[0].whitening, np.array([mode.whitening.centre for mode in modes])
    if not len(rugged := np.flatnonzero(found.is_rippled[0])):
        scatter = np.abs(centres - whitening.centre).mean(axis=0) / whitening.spreads()
        rugged = axes[scatter[axes] >= min(scatter[axes].max(), 4)][:16]
    ends = found.ends.points[0, np.isfinite(found.ends.values[0])]
    known = np.vstack([centres[1:], ends[whitening.radii(ends) > 0.5]])
    rugged_modes, search_summary, rugged_target = search_rugged_modes(
        target, modes[0], known, rugged, search_options, rng
    )
    shares = scipy.special.softmax(rugged_modes.log_masses())
    heaviest = np.argsort(-shares)[: min(MOST_MODES, np.count_nonzero(shares > _SLIGHTEST))]
    modes = [rugged_modes.mode(index) for index in heaviest]
    modes[0] = refine(target, *modes[0].whitening)
    return FoundModes(modes, search_summary, RuggedMaxima(rugged_modes.points, rugged_target))
