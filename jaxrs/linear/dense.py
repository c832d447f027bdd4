"""Dense Cholesky factors at many points, which are on the first axis."""

import contextlib

import numpy as np
import scipy

_BATCHED = 48  # the largest corner that NumPy inverts for all the points in one call


def mirror(lower: np.ndarray) -> np.ndarray:
    return np.tril(lower) + np.tril(lower, -1).mT


def factorise_each(matrices: np.ndarray) -> np.ndarray:
    """From their lower triangles. One that is not positive definite gives NaN."""
    with contextlib.suppress(np.linalg.LinAlgError):
        return np.linalg.cholesky(matrices)
    if len(matrices) == 1:
        return matrices * np.nan
    return np.concatenate([factorise_each(x) for x in np.array_split(matrices, 2)])


def solve_each(factors: np.ndarray, vectors: np.ndarray, transposed: bool = False) -> np.ndarray:
    if (size := vectors.shape[1]) > len(vectors):
        solve = scipy.linalg.blas.dtrsv
        return np.array(
            [solve(x.T, y, trans=not transposed) for x, y in zip(factors, vectors, strict=False)]
        )
    factors, result = factors.mT if transposed else factors, np.zeros(vectors.shape)
    for row in range(size)[:: -1 if transposed else 1]:
        result[:, row] = (vectors[:, row] - np.vecdot(factors[:, row], result)) / factors[
            :, row, row
        ]
    return result


def invert_each(factors: np.ndarray) -> np.ndarray:
    """The lower triangles of the inverses of the matrices that have those factors."""
    if factors.shape[1] > _BATCHED:
        return np.array([scipy.linalg.lapack.dpotri(x.T)[0].T for x in factors])
    is_sound = (factors.diagonal(0, 1, 2) > 0).all(axis=1) & np.isfinite(factors).all(axis=(1, 2))
    inverses = np.linalg.inv(
        np.where(is_sound[:, None, None], factors.mT, np.eye(factors.shape[1]))
    )
    return inverses @ inverses.mT
