"""Coordinates and an order in which a sparse precision matrix is factorised quickly and stably."""

from typing import NamedTuple

import numpy as np
import scipy

from jaxrs.linear.polynomials import Sparse
from jaxrs.linear.reading import QuadraticTerm

_WIDEST_BLOCK = 6
_MOST_PARENTS = 16


class Parents(NamedTuple):
    """The prior mean of each effect, as a weighted sum of other coordinates."""

    places: np.ndarray
    weights: np.ndarray

    def as_matrix(self) -> Sparse:
        size, count = self.places.shape
        entries = self.weights.ravel(), (np.arange(size).repeat(count), self.places.ravel())
        return scipy.sparse.csr_array(entries, (size + 1, size + 1))


def find_parents(priors: list[QuadraticTerm], lengths: np.ndarray) -> Parents:
    """From the differences that a centred prior squares. Measured from those means, effects with a
    tiny scale leave nothing to cancel in the factorisation.

    `lengths` are of the parameter that each coordinate is in. A parent's is less than its child's.
    """
    size = len(lengths)
    places, weights = np.zeros((size, _MOST_PARENTS), np.int32), np.zeros((size, _MOST_PARENTS))
    for matrix in (x[:, :size] for term in priors for x in term.left.terms.values()):
        counts = np.diff(matrix.indptr)
        for row in np.flatnonzero((counts > 1) & (counts <= _MOST_PARENTS + 1)):
            span = slice(*matrix.indptr[row : row + 2])
            order = np.argsort(-lengths[matrix.indices[span]])
            (child, *others), values = matrix.indices[span][order], matrix.data[span][order]
            if lengths[child] > lengths[others[0]] and not weights[child].any():
                places[child, : len(others)] = others
                weights[child, : len(others)] = -values[1:] / values[0]
    count = weights.any(axis=0).sum()
    return Parents(places[:, :count], weights[:, :count])


def choose_blocks(pattern: Sparse) -> np.ndarray:
    """Small sets of coordinates that touch no other set, with a row for each and padded with −1.

    They are eliminated first, and what is left is dense. Those with the fewest neighbours are taken
    first, as in the minimum degree ordering (Tinney and Walker 1967).
    """
    order = np.argsort(np.diff(pattern.indptr), kind="stable")[:-1]  # one at least is left

    def grow(width: int) -> np.ndarray:
        owners, blocks = np.full(pattern.shape[0], -1), dict[int, list[int]]()
        for place in order.tolist():
            touched = owners[pattern.indices[slice(*pattern.indptr[place : place + 2])]]
            joined = set(touched.tolist()) - {-1}
            if sum(len(blocks[x]) for x in joined) < width:
                blocks[place] = [x for y in sorted(joined) for x in blocks.pop(y)] + [place]
                owners[blocks[place]] = place
        return np.array([x + [-1] * (width - len(x)) for x in blocks.values()])

    def count_work(blocks: np.ndarray) -> float:
        rest = pattern.shape[0] - np.count_nonzero(blocks >= 0)
        return blocks.size * (rest + 4 * blocks.shape[1]) ** 2 + rest**3

    return min(map(grow, range(1, _WIDEST_BLOCK + 1)), key=count_work)
