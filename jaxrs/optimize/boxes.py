"""Looking for a density that is −inf outside a box, at any place and scale.

The box's boundaries are among the model's own numbers. Each coordinate is cut into cells at those,
and cells are tried together at random.
"""

import jax
import numpy as np

from jaxrs.evaluation.batched import map_in_batches
from jaxrs.model.landmarks import landmarks, summarise_comparisons
from jaxrs.runtime.compilation import Program
from jaxrs.target.target import Target

_MOST_LANDMARKS, _MOST_COORDINATES = 200, 100


def _places(target: Target, values: np.ndarray) -> np.ndarray:
    """Where each coordinate gives its parameter each value; NaN if it cannot."""
    return target.locate(np.repeat(np.unique(values)[:, None], target.layout.size, axis=1))


def _cells(places: np.ndarray, outcomes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A place in each run of equal outcomes, and its chance. A box is bounded on both sides."""
    runs = np.split(places, np.flatnonzero(np.diff(outcomes)) + 1)
    chances = np.ones(len(runs))
    chances[[0, -1]] = 0.1
    return np.array([run[len(run) // 2] for run in runs]), chances / chances.sum()


def search_likely_boxes(target: Target, rng: np.random.Generator, swept: np.ndarray) -> np.ndarray:
    """The points of a sweep, with most of their coordinates moved into cells."""
    marks, dimension = landmarks(target.density), target.layout.dimension
    if not len(marks) or dimension > _MOST_COORDINATES or target.layout.size != dimension:
        return swept
    marks = np.sort(rng.permutation(marks)[:_MOST_LANDMARKS])
    gaps = np.append((marks[1:] + marks[:-1]) / 2, marks)
    beside = np.outer(marks, 1 + np.outer([-1, 1], 10.0 ** -np.arange(1, 14, 3))).ravel()
    scales = np.outer([-1, 1], 10 ** np.arange(-40, 40, 0.25)).ravel()
    coarse, fine = _places(target, gaps), _places(target, np.hstack([gaps, beside, scales, -gaps]))
    program = Program(jax.vmap(lambda point: summarise_comparisons(target.density, point)))
    points = swept.copy()
    for axis in range(dimension):
        places, hidden = (np.unique(x[np.isfinite(x[:, axis]), axis]) for x in (fine, coarse))
        if not len(hidden):
            continue
        line = np.where(np.arange(dimension) == axis, places[:, None], 0.1)
        cells, chances = _cells(places, map_in_batches(program, line, 128))
        # In Python's own code, or under arithmetic, no comparison shows.
        way = rng.choice(3, len(points), p=[0.8, 0.15, 0.05] if len(cells) > 2 else [0.1, 0.6, 0.3])
        points[way == 0, axis] = rng.choice(cells, np.sum(way == 0), p=chances)
        points[way == 1, axis] = rng.choice(hidden, np.sum(way == 1))
    return points
