"""The first stage: the modes of each data set, and whether it is plain enough to go on."""

from typing import NamedTuple

import numpy as np
import scipy

from jaxrs.many import effort
from jaxrs.many.effort import Effort
from jaxrs.many.mixtures import COMPONENTS, Mixtures
from jaxrs.many.targets import TiledTargets
from jaxrs.many.tiles import LANES
from jaxrs.optimize import probes
from jaxrs.optimize.laplace import Laplace, Status
from jaxrs.optimize.multistart import search_modes
from jaxrs.optimize.types import Whitening, comparable, picked, unit_whitenings

_HEAVY_DEPTH = 15.0  # in the log of the mass, below the heaviest mode
_WORST_CONDITION = 1e6  # of a mode that a mixture can be trained on, in tiles


class Survey(NamedTuple):
    """A row for each data set."""

    modes: Laplace  # the heaviest first
    status: np.ndarray
    heavy_count: np.ndarray
    maxima: np.ndarray  # the modes, and where the first ascents ended
    undefined: np.ndarray  # points of the sweep with no finite density; NaN where there are none

    @property
    def whitenings(self) -> Whitening:
        return Whitening(self.modes.centres[:, :1], self.modes.bases[:, 0])


def _starts(targets: TiledTargets, size: int, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """The local highs of a sweep, and some anywhere; and the points of no density."""
    count, dimension, lanes = len(targets.owners), targets.layout.dimension, size * LANES
    points = probes.sweep(rng, targets.layout, size * 512)
    points[0] = 0.0
    values = comparable(targets.values(np.broadcast_to(points, (count, *points.shape))))
    positions = probes.compressed(Whitening(points[0], np.eye(dimension)), points)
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


def surveyed(
    targets: TiledTargets, hints: np.ndarray | None, work: Effort, rng: np.random.Generator
) -> Survey:
    """`hints` are a tile of further starts for each."""
    starts, undefined = _starts(targets, work.size, rng)
    starts = starts if hints is None else np.concatenate([starts, hints], axis=1)
    axes = np.arange(targets.layout.dimension)
    ends = targets.climb(starts, unit_whitenings(len(starts), len(axes)), effort.FIRST_STEPS)
    modes, status, *_ = search_modes(targets, ends, effort.mode_budget(work), rng, axes)
    log_masses = modes.log_masses()
    is_heavy = log_masses > log_masses[:, :1] - _HEAVY_DEPTH
    is_sound = np.linalg.cond(np.nan_to_num(modes.whitenings().normals())) < _WORST_CONDITION
    is_unfit = (is_heavy & ~(is_sound & (modes.status == Status.SETTLED))).any(axis=1)
    status = np.where(is_unfit & (status == Status.SETTLED), Status.STILL_RISING, status)
    maxima, is_used = ends.points.copy(), modes.log_densities[:, :, None] > -np.inf
    np.copyto(maxima[:, : is_used.shape[1]], modes.centres, where=is_used)
    return Survey(modes, status, is_heavy.sum(axis=1), maxima, undefined)


def first_mixtures(survey: Survey, rng: np.random.Generator) -> Mixtures:
    """The components are dealt to the heavy modes in turn."""
    turns = np.arange(COMPONENTS) % survey.heavy_count[:, None]
    modes = Laplace(*(picked(column, turns) for column in survey.modes))
    shares = scipy.special.softmax(modes.log_masses(), axis=1) * np.array([1, 1, 1, 0.4])
    return Mixtures.on_modes(modes.whitenings(), shares, rng)
