"""The swaps and changes of sign under which a likelihood often stays the same, or nearly.

The components of a mixture can change places, and so can two rates. A factor can change its sign.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from jaxrs.model.layout import Layout

_MOST_LABELS = 8  # along an axis of components or factors
_MOST_MOVES = 3  # two normals swap their means and their scales, and negate a weight's logit

# A parameter's coordinates, with an axis of labels first.
Labelled = np.ndarray


def _labelled_sets(layout: Layout) -> Iterator[list[Labelled]]:
    """All the axes of one length together, and each axis of a matrix alone."""
    owners, by_length = layout.owners(), dict[int, list[Labelled]]()
    for owner in np.unique(owners):
        own, support = np.flatnonzero(owners == owner), layout.supports[owner]
        own = own.reshape(support.shape if len(own) == support.size else -1)
        for axis in np.flatnonzero(np.array(own.shape) <= _MOST_LABELS):
            by_length.setdefault(own.shape[axis], []).append(np.moveaxis(own, axis, 0))
            if own.ndim > 1:
                yield [np.moveaxis(own, axis, 0)]
    yield from (parts for parts in by_length.values() if len(parts) > 1)


def _signed_permutations(
    layout: Layout, rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Those of whole slices and parameters; then of single coordinates, one move and more."""
    same, logarithmic, owners = np.arange(layout.dimension), layout.logarithmic(), layout.owners()

    def negating(coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return same, np.where(np.isin(same, coordinates), -1, 1)

    def swapping(parts: list[Labelled], pair: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
        order = same.copy()
        for part in parts:
            order[part[list(pair)]] = order[part[list(pair[::-1])]]
        return order, np.ones(len(same))

    for parts in _labelled_sets(layout):
        for pair in itertools.combinations(range(len(parts[0])), 2):
            yield swapping(parts, pair)
        for label in range(len(parts[0])):
            coordinates = np.hstack([part[label].ravel() for part in parts])
            yield negating(coordinates[~logarithmic[coordinates]])
    yield negating(same[~logarithmic])
    for owner in np.flatnonzero(np.bincount(owners) > 1):
        yield negating(same[owners == owner])
    # A pair is a swap, or a change of sign if its two are the same. Components that are written
    # as separate scalars, such as two rates and their amplitudes, need several at once.
    pairs = rng.permutation(np.argwhere(np.triu(logarithmic[:, None] == logarithmic))).tolist()
    for count in range(1, _MOST_MOVES + 1):
        for moves in itertools.combinations(pairs, count):
            if all(set(a).isdisjoint(b) for a, b in itertools.combinations(moves, 2)):
                order, signs = same.copy(), np.ones(len(same))
                for first, second in moves:
                    order[first], order[second] = second, first
                    signs[first] = -1 if first == second else 1
                yield order, signs


def list_images(
    points: np.ndarray, layout: Layout, most: int, rng: np.random.Generator
) -> np.ndarray:
    """For each point, a row for each of its images. Integers stay as they are."""
    orders, signs = zip(*itertools.islice(_signed_permutations(layout, rng), most), strict=True)
    images = points[:, np.array(orders)] * np.array(signs)
    return np.where(layout.discrete(), points[:, None], images)
