"""Starts for ascents of a rugged function, from scans along its rulers.

A scan moves one rugged coordinate, from a peak already known. At each mark of the ruler it tries
the smooth coordinates of several other peaks, and so follows their conditional best.
"""

import numpy as np

from jaxrs.search.peaks import Terrain
from jaxrs.search.ripples import Ruler
from jaxrs.search.types import Objective, comparable

_FEWEST_TRIES, _MOST_TRIES, _DONORS = 4, 32, 256
_SCANNED_AT_ONCE = 2**16


def scanned(
    objective: Objective,
    terrain: Terrain,
    pool: np.ndarray,
    evaluations: float,
    lanes: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """About `lanes` starts. `pool` holds known peaks, the highest first."""
    count = len(terrain.rulers)
    starts = [
        _along(objective, terrain, ruler, pool, evaluations / count, lanes // count + 1, rng)
        for ruler in terrain.rulers
    ]
    return np.vstack([*starts, _at_random(objective, terrain, pool, lanes // 4 + 1, rng)])


def _crossed(
    terrain: Terrain, points: np.ndarray, pool: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Each with some of its smooth coordinates from another peak, or now and then from nowhere."""
    layout, count = terrain.target.layout, min(len(points), 1024)
    donors = pool[rng.integers(min(len(pool), _DONORS), size=count)]
    strangers = layout.spread(rng.uniform(0.01, 0.99, donors.shape), np.ones((count, 1)))
    donors = np.where(layout.bounded() & (rng.random(donors.shape) < 0.3), strangers, donors)
    taken = rng.random(donors.shape) < rng.uniform(0.2, 1.4, (count, 1))
    taken[:, terrain.axes] = False
    chosen = rng.integers(count, size=len(points))
    return np.where(taken[chosen], donors[chosen], points)


def _at_random(
    objective: Objective, terrain: Terrain, pool: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Starts that owe no rugged coordinate to any known peak."""
    points = _crossed(terrain, pool[rng.integers(len(pool), size=16 * count)], pool, rng)
    for ruler in terrain.rulers:
        points[:, ruler.axis] = ruler.place(rng.uniform(0, ruler.length, len(points)))
    return points[np.argsort(-comparable(objective.values(points)))[:count]]


def _along(
    objective: Objective,
    terrain: Terrain,
    ruler: Ruler,
    pool: np.ndarray,
    evaluations: float,
    lanes: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """The crests of scans from the highest peaks that differ in some other rugged coordinate."""
    others = [np.round(other.read(pool) / 2) for other in terrain.rulers if other is not ruler]
    distinct = np.unique(np.column_stack([0 * pool[:, 0], *others]), axis=0, return_index=True)[1]
    most = np.clip(evaluations / ruler.length / _FEWEST_TRIES, 1, max(lanes // 4, 1))
    parents = pool[np.sort(distinct)[: int(most)]]
    shape = len(parents), ruler.length
    tries = int(np.clip(evaluations / np.prod(shape), _FEWEST_TRIES, _MOST_TRIES))
    owners, marks = np.indices(shape).reshape(2, -1)
    points, heights = parents[owners], np.empty(len(owners))
    for part in np.split(np.arange(len(owners)), range(0, len(owners), _SCANNED_AT_ONCE // tries))[
        1:
    ]:
        trials = _crossed(terrain, np.tile(points[part], (tries, 1)), pool, rng)
        trials[:, ruler.axis] = ruler.place(np.tile(marks[part], tries) + rng.random(len(trials)))
        values = comparable(objective.values(trials))
        winners = values.reshape(tries, -1).argmax(axis=0) * len(part) + np.arange(len(part))
        points[part], heights[part] = trials[winners], values[winners]
    padded = np.pad(heights.reshape(shape), ((0, 0), (1, 1)), constant_values=-np.inf)
    crests = (padded[:, 1:-1] >= padded[:, :-2]) & (padded[:, 1:-1] > padded[:, 2:])
    ranked = padded[:, 1:-1] - 1e12 * ~crests
    # Half of the ascents go to the highest crests of all, and half are shared among the scans.
    each = np.argsort(-ranked, axis=1)[:, : lanes // len(parents) // 2 + 1]
    each += ruler.length * np.arange(len(parents))[:, None]
    chosen = np.union1d(each, np.argsort(-ranked, axis=None)[: lanes - each.size // 2])
    return points[chosen[np.isfinite(ranked.ravel()[chosen])]]
