"""The modes of one density: by the multistart search, and then by a harder one if it is rugged."""

from typing import NamedTuple

import numpy as np
import scipy

from jaxrs.errors import EnvelopeError
from jaxrs.search import probes
from jaxrs.search.census import take_census
from jaxrs.search.executors import OnHost
from jaxrs.search.exploration import scan
from jaxrs.search.laplace import Status
from jaxrs.search.modes import Mode, listed_modes, refine, require_usable
from jaxrs.search.multistart import Budget, Multistart, search_modes
from jaxrs.search.peaks import Terrain
from jaxrs.search.ripples import rippled_axes
from jaxrs.search.types import Frame, Peaks, Rigour, Thoroughness
from jaxrs.surface.surface import Surface
from jaxrs.surface.undefined import Met, UndefinedCheck

MOST_MODES = 1024
_SLIGHTEST = 1e-12  # a share of the mass


class Crowd(NamedTuple):
    """All the peaks of a rugged density, the highest first."""

    points: np.ndarray
    terrain: Terrain


class Landscape(NamedTuple):
    modes: list[Mode]  # the heaviest first
    thoroughness: Thoroughness
    crowd: Crowd | None = None
    met: Met = Met()


def find_modes(
    target: Surface, rng: np.random.Generator, rigour: Rigour, axes: np.ndarray | None = None
) -> Landscape:
    """Only `axes`, by default all, may be rugged."""
    points, values = scan(target, rng)
    dimension = points.shape[1]
    unit = Frame(np.zeros(dimension), np.eye(dimension))
    budget, count = (
        _budget(target, rigour.effort),
        int(rigour.effort * target.affordable(2**19, 8, 32)),
    )
    standouts = probes.standouts(unit, points, values, count)
    starts = np.vstack([standouts, rng.uniform(-2, 2, (count // 4, dimension))])
    axes = np.arange(dimension) if axes is None else axes
    found = search_modes(OnHost(target), starts[None], budget, rng, axes)
    modes, status = listed_modes(found.modes), found.status[0]
    if status != Status.LOST_TO_ROUNDING:
        met = UndefinedCheck(target, modes[0].frame.centre).examine(points[~np.isfinite(values)])
    require_usable(target, modes[0], status)
    if status == Status.RUGGED:
        target = target.measured_by(modes[0].frame)
        return _search_rugged(target, found, modes, axes, rng, rigour)._replace(met=met)
    thoroughness = Thoroughness(len(modes), int(found.ascents[0]), float(found.unseen_share[0]))
    return Landscape(modes, thoroughness, met=met)


def _budget(target: Surface, effort: float) -> Budget:
    """A cheap density gets finer lines than it needs. A dear one gets no fewer ascents."""
    dimension = target.layout.dimension
    on_a_line = np.clip(
        target.affordable(2**25, 0, 2**12) / dimension, 64 - 32 * (dimension > 16), 512
    )
    return Budget(
        ascents=int(effort * (16 if dimension <= 2 else 32)),
        steps=(60, 150),
        on_a_line=int(effort * on_a_line),
        images=int(effort * 512),
        modes=32,
    )


def crowd_if_rugged(
    target: Surface, peaks: Peaks, rng: np.random.Generator, rigour: Rigour
) -> Crowd | None:
    """For a fit that has no use for modes as such. `peaks` are those of its first ascents."""
    try:
        first = refine(target, peaks.points[0])
    except EnvelopeError:  # it has no shape, and so no scale on which to ripple
        return None
    axes = np.flatnonzero(~target.layout.discrete())
    if not (
        first.settled and len(axes) and len(rugged := _rippled(target, first, axes, rng, rigour))
    ):
        return None
    tops, _, terrain = take_census(target, first, peaks.points, rugged, rigour, rng)
    return Crowd(tops.points, terrain)


def _rippled(
    target: Surface, mode: Mode, axes: np.ndarray, rng: np.random.Generator, rigour: Rigour
) -> np.ndarray:
    count = rigour.effort * np.clip(target.affordable(2**25, 0, 2**12) / len(axes), 32, 512)
    return rippled_axes(target, mode.frame, axes, int(count), rng)


def _search_rugged(
    target: Surface,
    found: Multistart,
    modes: list[Mode],
    axes: np.ndarray,
    rng: np.random.Generator,
    rigour: Rigour,
) -> Landscape:
    frame, centres = modes[0].frame, np.array([mode.frame.centre for mode in modes])
    if not len(rugged := np.flatnonzero(found.is_rippled[0])):
        scatter = np.abs(centres - frame.centre).mean(axis=0) / frame.spreads()
        rugged = axes[scatter[axes] >= min(scatter[axes].max(), 4)][:16]
    ends = found.ends.points[0, np.isfinite(found.ends.values[0])]
    known = np.vstack([centres[1:], ends[frame.radii(ends) > 0.5]])
    tops, thoroughness, terrain = take_census(target, modes[0], known, rugged, rigour, rng)
    shares = scipy.special.softmax(tops.log_masses())
    heaviest = np.argsort(-shares)[: min(MOST_MODES, np.count_nonzero(shares > _SLIGHTEST))]
    modes = [tops.mode(index) for index in heaviest]
    modes[0] = refine(target, *modes[0].frame)
    return Landscape(modes, thoroughness, Crowd(tops.points, terrain))
