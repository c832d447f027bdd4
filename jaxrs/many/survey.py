"""The first stage: the modes of each data set, and whether it is plain enough to go on."""

from typing import NamedTuple

import numpy as np
import scipy

from jaxrs.many import effort
from jaxrs.many.effort import Effort
from jaxrs.many.mixtures import COMPONENTS, Mixtures
from jaxrs.many.surfaces import Surfaces, unit_frames
from jaxrs.many.tiles import LANES, put, take
from jaxrs.search import probes
from jaxrs.search.landscape import FEWEST_LONE, has_false_gradients
from jaxrs.search.modes import shapes_at
from jaxrs.search.ripples import is_rippled
from jaxrs.search.types import Frame, comparable

_RELEVANT_DEPTH, _HEAVY_DEPTH = 40.0, 15.0  # below the highest mode
_WORST_CONDITION = 1e6
_LINE = 127  # points along each axis


class Survey(NamedTuple):
    """A row for each data set."""

    frames: Frame  # of the highest mode
    heights: np.ndarray
    peaks: np.ndarray  # where the ascents ended
    undefined: np.ndarray  # points of the sweep with no finite density; NaN where there are none
    is_settled: np.ndarray
    is_lost: np.ndarray
    has_false_gradients: np.ndarray
    is_rugged: np.ndarray
    modes: np.ndarray  # of the peaks, those that are apart, the highest first; -1 after the last
    depths: np.ndarray  # of those


def picked(array: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Some of each data set's entries."""
    return array[np.arange(len(array))[:, None], places]


def _starts(surfaces: Surfaces, size: int, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """The local highs of a sweep, and some anywhere; and the points of no density."""
    count, dimension, lanes = len(surfaces.owners), surfaces.layout.dimension, size * LANES
    points = probes.sweep(rng, surfaces.layout, size * (1024 if dimension <= 3 else 512))
    points[0] = 0.0
    values = comparable(surfaces.values(np.broadcast_to(points, (count, *points.shape))))
    positions = probes.compressed(Frame(points[0], np.eye(dimension)), points)
    around, ranks = np.full(values.shape, -np.inf), range(2, 4 + min(2 * dimension, 8))
    for neighbours in scipy.spatial.KDTree(positions).query(positions, k=ranks)[1].T:
        np.maximum(around, values[:, neighbours], out=around)
    order = np.argsort(-np.where(values >= around, values, -np.inf), axis=1)
    starts = points[order[:, :lanes]]
    anywhere = ~np.isfinite(picked(np.where(values >= around, values, np.inf), order[:, :lanes]))
    anywhere[:, -lanes // 4 :] = True
    starts = np.where(anywhere[:, :, None], rng.uniform(-2, 2, (lanes, dimension)), starts)
    nearest = np.argsort(np.abs(positions).max(axis=1))
    places = nearest[np.argsort(values[:, nearest] > -np.inf, axis=1, kind="stable")[:, :LANES]]
    return starts, np.where(picked(values, places)[:, :, None] > -np.inf, np.nan, points[places])


def _apart(frames: Frame, points: np.ndarray, depths: np.ndarray) -> np.ndarray:
    whitened, left, found = frames.whiten(points), depths < _RELEVANT_DEPTH, []
    for _ in range(FEWEST_LONE + 1):
        highest = np.where(left, depths, np.inf).argmin(axis=1)
        found.append(np.where(left.any(axis=1), highest, -1))
        left &= np.linalg.norm(whitened - picked(whitened, highest[:, None]), axis=2) > 1
    return np.column_stack(found)


def surveyed(
    surfaces: Surfaces, hints: np.ndarray | None, work: Effort, rng: np.random.Generator
) -> Survey:
    """`hints` are a tile of further starts for each."""
    count, dimension = len(surfaces.owners), surfaces.layout.dimension
    starts, undefined = _starts(surfaces, work.size, rng)
    starts = starts if hints is None else np.concatenate([starts, hints], axis=1)
    frames = unit_frames(count, dimension)
    ends = surfaces.climb(starts, frames, effort.MODE_STEPS[0])
    heights, left = np.zeros(count), np.flatnonzero(np.isfinite(ends.values.max(axis=1)))
    is_settled = np.zeros(count, bool)
    for _ in range(effort.MOST_REFINEMENTS):  # whiten and climb by turns
        if not len(left):
            break
        some, (points, values, *_) = surfaces.among(left), take(ends, left)
        centres, heights[left] = picked(points, values.argmax(axis=1)[:, None]), values.max(axis=1)
        bases = shapes_at(some, centres[:, 0], frames.basis[left], heights[left])
        is_sound = np.linalg.cond(np.nan_to_num(Frame(centres, bases).normals())) < _WORST_CONDITION
        if not len(left := left[is_sound]):
            break
        put(frames, left, frame := Frame(centres[is_sound], bases[is_sound]))
        put(ends, left, some.among(is_sound).climb(points[is_sound], frame, effort.MODE_STEPS[1]))
        is_settled[left] = ends.values[left].max(axis=1) < heights[left] + 0.01
        left = left[~is_settled[left]]

    depths = np.where(ends.converged, heights[:, None] - ends.values, np.inf)
    modes = _apart(frames, ends.points, np.where(np.isnan(depths), np.inf, depths))
    is_rugged = is_rippled(surfaces, frames, np.arange(dimension), _LINE, rng).any(axis=1)
    return Survey(
        frames,
        heights,
        ends.points,
        undefined,
        is_settled & (modes[:, 0] >= 0),
        surfaces.is_lost(frames.centre[:, 0]),
        is_settled & has_false_gradients(surfaces, frames),
        is_rugged | (modes[:, -1] >= 0),
        modes,
        np.where(modes >= 0, picked(depths, modes), np.inf),
    )


def count_heavy(survey: Survey) -> np.ndarray:
    return (survey.depths < _HEAVY_DEPTH).sum(axis=1)


def first_mixtures(surfaces: Surfaces, survey: Survey, rng: np.random.Generator) -> Mixtures:
    """The components are dealt to the heavy modes in turn."""
    turns = np.arange(COMPONENTS) % count_heavy(survey)[:, None]
    centres, depths = (
        picked(survey.peaks, picked(survey.modes, turns)),
        picked(survey.depths, turns),
    )
    bases = np.repeat(survey.frames.basis[:, None], COMPONENTS, axis=1)
    if len(owners := np.nonzero(lesser := turns > 0)[0]):
        heights = survey.heights[owners] - depths[lesser]
        bases[lesser] = shapes_at(surfaces.among(owners), centres[lesser], bases[lesser], heights)
        is_sound = np.linalg.cond(np.nan_to_num(Frame(centres, bases).normals())) < _WORST_CONDITION
        bases = np.where(is_sound[:, :, None, None], bases, bases[:, :1])
    masses = scipy.special.softmax(np.linalg.slogdet(bases)[1] - depths, axis=1)
    shares = masses * np.array([1, 1, 1, 0.4])
    return Mixtures.on_modes(Frame(centres[:, :, None], bases), shares, rng)
