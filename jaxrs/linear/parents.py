"""Coordinates in which a centred prior's effects are measured from their prior means.

With a tiny scale, such effects then leave nothing to cancel in the factorisation.
"""

import numpy as np
import scipy

from jaxrs.linear.polynomials import FEW_MONOMIALS, Sparse
from jaxrs.linear.reading import QuadraticTerm

_MOST_PARENTS = 16


def build_basis(
    priors: list[QuadraticTerm], lengths: np.ndarray, origin: np.ndarray | None
) -> Sparse:
    """The matrix that gives the terms' coordinates from those, less any `origin`.

    `lengths` are of the array that each coordinate is in. A parent's is less than its child's.
    """
    parents, size = _find_parents(priors, lengths), len(lengths)
    basis = power = scipy.sparse.eye_array(size + 1, format="csr")
    while (power := power @ parents).count_nonzero():
        basis = basis + power
    if origin is None:
        return basis
    shift = scipy.sparse.csr_array((origin, (np.arange(size), np.full(size, size))), basis.shape)
    return basis + basis @ shift


def _find_parents(priors: list[QuadraticTerm], lengths: np.ndarray) -> Sparse:
    """Each prior mean as a weighted sum of other coordinates, from the differences squared."""
    size = len(lengths)
    places, weights = np.zeros((size, _MOST_PARENTS), np.int32), np.zeros((size, _MOST_PARENTS))
    simple = (x.left for x in priors if len(x.left.monomials) <= FEW_MONOMIALS)
    for matrix in (y[:, :size] for x in simple for y in x.by_monomials.values()):
        counts = np.diff(matrix.indptr)
        for row in np.flatnonzero((counts > 1) & (counts <= _MOST_PARENTS + 1)):
            span = slice(*matrix.indptr[row : row + 2])
            order = np.argsort(-lengths[matrix.indices[span]])
            (child, *others), values = matrix.indices[span][order], matrix.data[span][order]
            if lengths[child] > lengths[others[0]] and not weights[child].any():
                places[child, : len(others)] = others
                weights[child, : len(others)] = -values[1:] / values[0]
    entries = weights.ravel(), (np.arange(size).repeat(_MOST_PARENTS), places.ravel())
    parents = scipy.sparse.csr_array(entries, (size + 1, size + 1))
    parents.eliminate_zeros()
    return parents
