"""Starts for ascents of a rugged function, from scans along its grids.

A scan moves one rugged coordinate, from a maximum already known. At each mark of the grid it tries
the smooth coordinates of several other maxima, and so follows their conditional best.
"""

import numpy as np

from jaxrs.optimize.ripples import AdaptiveGrid
from jaxrs.optimize.rugged_modes import RuggedTarget
from jaxrs.optimize.types import Objective, comparable

_FEWEST_TRIES, _MOST_TRIES, _DONORS = 4, 32, 256
_SCANNED_AT_ONCE = 2**16


def scanned(
    objective: Objective,
    rugged_target: RuggedTarget,
    pool: np.ndarray,
    evaluations: float,
    lanes: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """About `lanes` starts. `pool` holds known maxima, the highest first."""
    count = len(rugged_target.grids)
    starts = [
        _along(objective, rugged_target, grid, pool, evaluations / count, lanes // count + 1, rng)
        for grid in rugged_target.grids
    ]
    return np.vstack([*starts, _at_random(objective, rugged_target, pool, lanes // 4 + 1, rng)])


def _crossed(
    rugged_target: RuggedTarget, points: np.ndarray, pool: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Each with some of its smooth coordinates from another maximum, or now and then at random."""
    layout, count = rugged_target.target.layout, min(len(points), 1024)
    donors = pool[rng.integers(min(len(pool), _DONORS), size=count)]
    strangers = layout.spread(rng.uniform(0.01, 0.99, donors.shape), np.ones((count, 1)))
    donors = np.where(layout.bounded() & (rng.random(donors.shape) < 0.3), strangers, donors)
    taken = rng.random(donors.shape) < rng.uniform(0.2, 1.4, (count, 1))
    taken[:, rugged_target.axes] = False
    chosen = rng.integers(count, size=len(points))
    return np.where(taken[chosen], donors[chosen], points)


def _at_random(
    objective: Objective,
    rugged_target: RuggedTarget,
    pool: np.ndarray,
    count: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Starts that owe no rugged coordinate to any known maximum."""
    points = _crossed(rugged_target, pool[rng.integers(len(pool), size=16 * count)], pool, rng)
    for grid in rugged_target.grids:
        points[:, grid.axis] = grid.place(rng.uniform(0, grid.length, len(points)))
    return points[np.argsort(-comparable(objective.values(points)))[:count]]


def _along(
    objective: Objective,
    rugged_target: RuggedTarget,
    grid: AdaptiveGrid,
    pool: np.ndarray,
    evaluations: float,
    lanes: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """The crests of scans from the highest maxima that differ in some other rugged coordinate."""
    others = [np.round(other.read(pool) / 2) for other in rugged_target.grids if other is not grid]
    distinct = np.unique(np.column_stack([0 * pool[:, 0], *others]), axis=0, return_index=True)[1]
    most = np.clip(evaluations / grid.length / _FEWEST_TRIES, 1, max(lanes // 4, 1))
    parents = pool[np.sort(distinct)[: int(most)]]
    shape = len(parents), grid.length
    tries = int(np.clip(evaluations / np.prod(shape), _FEWEST_TRIES, _MOST_TRIES))
    owners, marks = np.indices(shape).reshape(2, -1)
    points, log_densities = parents[owners], np.empty(len(owners))
    for part in np.split(np.arange(len(owners)), range(0, len(owners), _SCANNED_AT_ONCE // tries))[
        1:
    ]:
        trials = _crossed(rugged_target, np.tile(points[part], (tries, 1)), pool, rng)
        trials[:, grid.axis] = grid.place(np.tile(marks[part], tries) + rng.random(len(trials)))
        values = comparable(objective.values(trials))
        winners = values.reshape(tries, -1).argmax(axis=0) * len(part) + np.arange(len(part))
        points[part], log_densities[part] = trials[winners], values[winners]
    padded = np.pad(log_densities.reshape(shape), ((0, 0), (1, 1)), constant_values=-np.inf)
    crests = (padded[:, 1:-1] >= padded[:, :-2]) & (padded[:, 1:-1] > padded[:, 2:])
    ranked = padded[:, 1:-1] - 1e12 * ~crests
    # Half of the ascents go to the highest crests of all, and half are shared among the scans.
    each = np.argsort(-ranked, axis=1)[:, : lanes // len(parents) // 2 + 1]
    each += grid.length * np.arange(len(parents))[:, None]
    chosen = np.union1d(each, np.argsort(-ranked, axis=None)[: lanes - each.size // 2])
    return points[chosen[np.isfinite(ranked.ravel()[chosen])]]
