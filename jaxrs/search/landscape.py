"""The modes of a density, by the search that its own ascents call for."""

from typing import NamedTuple

import numpy as np
import scipy

from jaxrs.errors import EnvelopeError
from jaxrs.search import probes
from jaxrs.search.ascent import climb
from jaxrs.search.census import take_census
from jaxrs.search.exploration import modes_among, scan
from jaxrs.search.modes import Mode, refine
from jaxrs.search.peaks import Terrain
from jaxrs.search.ripples import rippled_axes
from jaxrs.search.types import Frame, Heights, Peaks, Rigour, Thoroughness
from jaxrs.surface.surface import Surface
from jaxrs.surface.undefined import Met, UndefinedCheck
from jaxrs.surface.witness import StartAgainError

MOST_MODES = 1024
FEWEST_LONE = 5  # peaks that just one ascent reached, in a density that counts as rugged
_MOST_DIFFERENCED = 32  # coordinates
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
    count = int(rigour.effort * target.affordable(2**19, 4, 32))
    starts = np.vstack(
        [probes.standouts(unit, points, values, count), rng.uniform(-2, 2, (count // 2, dimension))]
    )
    peaks = climb(target, starts, unit, 60)
    target.require_precise(peaks.points[:1])
    met = UndefinedCheck(target, peaks.points[0]).examine(points[~np.isfinite(values)])
    first = refine(target, peaks.points[0])
    is_checked = first.settled and dimension <= _MOST_DIFFERENCED
    if (
        is_checked
        and not target.batched.by_differences
        and has_false_gradients(target, first.frame)
    ):
        raise StartAgainError(target.density.with_differences())
    landscape = _around(target.measured_by(first.frame), first, peaks, rng, rigour, axes)
    return landscape._replace(met=met)


def has_false_gradients(target: Heights, frame: Frame) -> np.ndarray:
    """Autodiff of a bisection gives zero, and a rule written by hand may be wrong."""
    units = probes.unit_vectors(np.random.default_rng(0), 8, frame.centre.shape[-1])
    directions, step = units @ frame.basis.mT, 0.02
    points = frame.centre + directions[..., ::-1, :] / 2
    slopes = (target.gradients(points)[1] * directions).sum(axis=-1)
    beside = np.concatenate([points + step * directions, points - step * directions], axis=-2)
    measured = np.subtract(*np.split(target.values(beside), 2, axis=-1)) / (2 * step)
    is_false = np.isfinite(measured) & (np.abs(slopes - measured) > 0.02 + 0.1 * np.abs(measured))
    return is_false.mean(axis=-1) > 0.5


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


def _around(
    target: Surface,
    first: Mode,
    peaks: Peaks,
    rng: np.random.Generator,
    rigour: Rigour,
    axes: np.ndarray | None = None,
) -> Landscape:
    """`first` is the highest of `peaks`, refined."""
    frame, ascents = first.frame, len(peaks.values)
    others = peaks.points[(frame.radii(peaks.points) > 0.5) & np.isfinite(peaks.values)]
    if not first.settled:
        return Landscape([first], Thoroughness(1, ascents, 0.0))
    axes = np.arange(len(frame.centre)) if axes is None else axes
    if not len(rugged := _rippled(target, first, axes, rng, rigour)):
        peaks = climb(target, others, frame, 150) if len(others) else peaks.take(slice(0))
        lone, modes = _lone(first, peaks), modes_among(target, [first], peaks)
        # Ascents that stall along a ridge are lone too, but no valley parts them.
        if min(len(lone), len(modes) - 1) < FEWEST_LONE:
            unseen = min(len(lone), len(modes) - 1) / ascents
            return Landscape(modes, Thoroughness(len(modes), ascents, unseen))
        scatter = np.median(np.abs(lone - frame.centre), axis=0) / frame.spreads()
        rugged = axes[scatter[axes] >= min(scatter[axes].max(), 4)][:16]
    tops, thoroughness, terrain = take_census(target, first, others, rugged, rigour, rng)
    shares = scipy.special.softmax(tops.log_masses())
    heaviest = np.argsort(-shares)[: min(MOST_MODES, np.count_nonzero(shares > _SLIGHTEST))]
    modes = [tops.mode(index) for index in heaviest]
    modes[0] = refine(target, *modes[0].frame)
    return Landscape(modes, thoroughness, Crowd(tops.points, terrain))


def _lone(first: Mode, peaks: Peaks) -> np.ndarray:
    """The peaks that just one ascent reached. Their share estimates the share of unseen basins."""
    points = peaks.points[peaks.converged & (peaks.values > first.height - 40)]
    whitened = first.frame.whiten(np.vstack([first.frame.centre, points]))
    neighbours = (np.linalg.norm(whitened[:, None] - whitened, axis=2) < 1).sum(axis=1)
    return points[neighbours[1:] == 1]
