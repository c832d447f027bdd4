"""Following the narrow ridges along which a density reaches far out, as in a funnel.

An ascent from beside such a ridge slides back to the bulk, so a maximum of the ratio out on the
ridge has a tiny basin. An ascent that holds the ridge's coordinate still lands on it.
"""

from typing import NamedTuple

import numpy as np

from jaxrs.optimize.ascent import climb
from jaxrs.optimize.types import Whitening, picked
from jaxrs.target.target import Target

_TEST_DISTANCE = 5.0  # marginal standard deviations
_SLOW_DROP = 9.0  # a normal would have dropped by 12.5


class Ridges(NamedTuple):
    axes: np.ndarray
    signs: np.ndarray
    weights: np.ndarray

    @classmethod
    def along_every_axis(cls, dimension: int) -> "Ridges":
        lanes = np.arange(2 * dimension)
        return cls(lanes // 2, (-1.0) ** lanes, np.full(len(lanes), 1 / len(lanes)))

    def with_every_axis(self, dimension: int) -> "Ridges":
        """These keep a third of the weight."""
        every = Ridges.along_every_axis(dimension)
        axes, signs, weights = map(np.append, self._replace(weights=self.weights / 2), every)
        return Ridges(axes, signs, weights / weights.sum())


def pick_normals(whitening: Whitening, axes: np.ndarray) -> np.ndarray:
    """Of some coordinates: the same for every data set, or with a row for each."""
    normals = whitening.normals()
    return normals[..., axes, :] if axes.ndim == 1 else picked(normals, axes)


def slide(
    whitening: Whitening, whitened: np.ndarray, axes: np.ndarray, distances: np.ndarray
) -> np.ndarray:
    """Move each point the shortest whitened way that puts its axis at its distance."""
    normals = pick_normals(whitening, axes)
    moves = distances - (whitened * normals).sum(axis=-1)
    return whitening.place(whitened + normals * moves[..., None])


def find_ridges(target: Target, whitening: Whitening, log_density: float) -> Ridges:
    """The axes and directions in which the density's profile falls slowly from `log_density`."""
    dimension = len(whitening.centre)
    axes, signs, _ = Ridges.along_every_axis(dimension)
    drops = np.full(len(axes), np.inf)
    if dimension > 1:
        starts = slide(whitening, np.zeros((len(axes), dimension)), axes, _TEST_DISTANCE * signs)
        drops = np.maximum(
            log_density - climb(target, starts, whitening, 30, axes, apart=True).values, 0
        )
    slow = (drops < _SLOW_DROP) & ~target.layout.discrete()[axes]
    weights = np.exp(-drops[slow] / 2)
    return Ridges(axes[slow], signs[slow], weights / weights.sum())


def draw_sections(
    rng: np.random.Generator, whitenings: Whitening, ridges: Ridges, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Starts on `count` cross-sections of the ridges, and the axis that each must hold still."""
    chosen = np.cumsum(ridges.weights)[:-1].searchsorted((np.arange(count) + rng.random()) / count)
    axes = ridges.axes[chosen]
    distances = ridges.signs[chosen] * (1.5 + rng.exponential(2.5, count))
    whitened = 1.5 * rng.standard_normal((count, whitenings.centre.shape[-1]))
    return slide(whitenings, whitened, axes, distances), axes


def draw_sections_beyond(
    rng: np.random.Generator, whitenings: Whitening, maxima: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Likewise beyond each of some maxima, across the axis on which it lies farthest out.

    Training levels the ratio along a ridge as far as its last known maximum, and no farther.
    """
    offsets = maxima - whitenings.centre
    stretches = 1.1 + (np.arange(offsets.shape[1]) + rng.random())[::-1] / offsets.shape[1]
    axes = np.abs(offsets / whitenings.spreads()).argmax(axis=2)
    return whitenings.centre + stretches[:, None] * offsets, axes
