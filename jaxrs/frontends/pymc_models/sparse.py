"""Sparse matrices. A constant one stays SciPy's, and one that parameters move is held as dense."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy

if TYPE_CHECKING:
    from pytensor.graph import Variable

PRODUCTS = ("Dot", "StructuredDot", "TrueDot")
_MOST_PADDING = 8  # times the stored entries


def is_sparse(variable: "Variable") -> bool:
    return hasattr(variable.type, "format")


def dense(value: Any) -> Any:
    return value.toarray() if scipy.sparse.issparse(value) else value


def in_format_of(variable: Any, value: np.ndarray) -> Any:
    return (
        scipy.sparse.csr_matrix(value).asformat(variable.format) if is_sparse(variable) else value
    )


def product(left: Any, right: Any) -> jax.Array:
    if scipy.sparse.issparse(right):
        return product(right.T, left.T).T
    if not scipy.sparse.issparse(left):
        return jnp.dot(left, right)
    matrix = scipy.sparse.csr_matrix(left, dtype=float)
    counts, spread = np.diff(matrix.indptr), (..., *[None] * (right.ndim - 1))
    if len(counts) * counts.max() > _MOST_PADDING * matrix.nnz:
        terms = matrix.data[spread] * right[matrix.indices]
        rows = np.repeat(np.arange(len(counts)), counts)
        return jax.ops.segment_sum(terms, rows, len(counts), indices_are_sorted=True)
    total = jnp.zeros((len(counts), *right.shape[1:]))
    # Short rows repeat their last entry with no weight, so they depend on no further parameter.
    ranks = np.arange(counts.max())
    places = np.maximum(matrix.indptr[:-1, None] + np.minimum(ranks, counts[:, None] - 1), 0)
    weights = np.where(ranks < counts[:, None], matrix.data[places], 0)
    return total + (weights[spread] * right[matrix.indices[places]]).sum(axis=1)
