"""Following the narrow ridges along which a density reaches far out, as in a funnel.

An ascent from beside such a ridge slides back to the bulk, so a maximum of the ratio out on the
ridge has a tiny basin. An ascent that holds the ridge's coordinate still lands on it.
"""

from typing import NamedTuple

import numpy as np

from jaxrs.optimize.ascent import climb
from jaxrs.optimize.types import LocalMaxima, Objective, Whitening
from jaxrs.target.target import Target

_TEST_DISTANCE = 5.0  # marginal standard deviations
_SLOW_DROP = 9.0  # a normal would have dropped by 12.5


class Ridges(NamedTuple):
    axes: np.ndarray
    signs: np.ndarray
    weights: np.ndarray


def _slide(
    whitening: Whitening, whitened: np.ndarray, axes: np.ndarray, distances: np.ndarray
) -> np.ndarray:
    """Move each point the shortest whitened way that puts its axis at its distance."""
    normals = whitening.normals()[..., axes, :]
    moves = distances - (whitened * normals).sum(axis=-1)
    return whitening.place(whitened + normals * moves[..., None])


def find_ridges(target: Target, whitening: Whitening, log_density: float) -> Ridges:
    """The axes and directions in which the density's profile falls slowly from `log_density`."""
    dimension = len(whitening.centre)
    axes, signs = np.tile(np.arange(dimension), 2), np.repeat([1.0, -1.0], dimension)
    drops = np.full(len(axes), np.inf)
    if dimension > 1:
        starts = _slide(whitening, np.zeros((len(axes), dimension)), axes, _TEST_DISTANCE * signs)
        drops = np.maximum(
            log_density - climb(target, starts, whitening, 30, axes, apart=True).values, 0
        )
    slow = (drops < _SLOW_DROP) & ~target.layout.discrete()[axes]
    weights = np.exp(-drops[slow] / 2)
    return Ridges(axes[slow], signs[slow], weights / weights.sum())


def sections(
    rng: np.random.Generator, whitening: Whitening, axes: np.ndarray, signs: np.ndarray
) -> np.ndarray:
    """A start on a cross-section of each ridge."""
    distances = signs * (1.5 + rng.exponential(2.5, len(axes)))
    whitened = 1.5 * rng.standard_normal((len(axes), whitening.centre.shape[-1]))
    return _slide(whitening, whitened, axes, distances)


def climb_ridges(
    objective: Objective, rng: np.random.Generator, whitening: Whitening, ridges: Ridges, count: int
) -> LocalMaxima:
    """The highest points of `count` cross-sections of the ridges, of which there must be some."""
    chosen = rng.choice(len(ridges.axes), count, p=ridges.weights)
    axes = ridges.axes[chosen]
    return climb(
        objective, sections(rng, whitening, axes, ridges.signs[chosen]), whitening, 45, axes
    )
