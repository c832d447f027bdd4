"""The sources w(θ): a short vector of all that the groups' terms read of the shared parameters.

A *leaf* is one number for each row that is linear in the sources, as Xβ is, or a scale.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jaxrs.runtime.arrays import Alike
from jaxrs.structure.fixed import Places
from jaxrs.structure.graph import Tensor
from jaxrs.structure.terms import Part, Selection, pick, raise_to

_SPARSE_FROM = 48  # columns for each entry of a row; up to there, a dense product is the quicker


class LinearLeaf(NamedTuple):
    """`sources[span] @ matrix`. It has one column if all the rows are alike. A dense one may have
    leading axes, which its values then have too."""

    span: slice
    matrix: "np.ndarray | scipy.sparse.csc_array | None" = None  # none for a single source

    def evaluate(self, sources: Alike) -> Alike:
        own, matrix = sources[:, self.span], self.matrix
        if matrix is None:
            return own
        if isinstance(matrix, np.ndarray):
            return own @ matrix
        if isinstance(own, np.ndarray):
            return np.ascontiguousarray(own @ matrix)
        rows = np.arange(matrix.shape[1]).repeat(np.diff(matrix.indptr))
        return jax.ops.segment_sum(
            (own[:, matrix.indices] * matrix.data).T, rows, matrix.shape[1]
        ).T

    def evaluate_each(self, sources: np.ndarray, points: Places, rows: Places) -> np.ndarray:
        """At one point for each of some rows."""
        own = sources[points, self.span].T
        if (matrix := self.take(rows).matrix) is None:
            return own[0]
        return (
            (matrix * own).sum(axis=0) if matrix.ndim == 2 else (matrix * own).sum(-2)[..., None, :]
        )

    def pull_back(self, slopes: np.ndarray) -> np.ndarray:
        """From derivatives by its value in each row, to those by the sources of its span."""
        if self.matrix is None or self.matrix.shape[-1] == 1:
            slopes = slopes.sum(axis=-1, keepdims=True)
        if self.matrix is None or self.matrix.ndim == 2:
            return slopes if self.matrix is None else slopes @ self.matrix.T
        return (slopes @ self.matrix.mT).sum(axis=tuple(range(self.matrix.ndim - 2)))

    def take(self, rows: Places) -> "LinearLeaf":
        if self.matrix is None or self.matrix.shape[-1] == 1:
            return self
        return LinearLeaf(self.span, self.matrix[..., rows])


class Sources:
    """Each is a product of entries of tensors. They are listed as the terms ask for them."""

    def __init__(self) -> None:
        self._spans: dict[object, slice] = {}
        self._products: list[tuple[Selection, ...]] = []
        self.size = 0

    def build_leaf(self, part: Part, is_scale: bool = False) -> LinearLeaf:
        """For a part that has no variable. A scale of the effects is a source of its own."""
        shape = [x.tensor.size for x in part.shared]
        codes = np.ravel_multi_index(np.broadcast_arrays(*(x.places for x in part.shared)), shape)
        distinct, places = np.unique(codes, return_inverse=True)
        key = is_scale, distinct.tobytes(), *((x.tensor, x.power) for x in part.shared)
        if key not in self._spans:
            entries = zip(part.shared, np.unravel_index(distinct, shape), strict=True)
            self._products.append(tuple(x._replace(places=y) for x, y in entries))
            self._spans[key], self.size = slice(self.size, end := self.size + len(distinct)), end
        span, (rows, width) = self._spans[key], part.shape
        if part.shape == (1, 1) and not part.data:
            return LinearLeaf(span)
        values = np.broadcast_to(math.prod(part.data, start=np.ones((1, 1))), part.shape)
        if np.array_equal(places, [np.arange(width)]):
            return LinearLeaf(span, np.ascontiguousarray(values.T))
        stored = values.ravel(), np.broadcast_to(places, part.shape).ravel()
        matrix = scipy.sparse.csc_array(
            (*stored, width * np.arange(rows + 1)), (len(distinct), rows)
        )
        return LinearLeaf(
            span, matrix if len(distinct) > _SPARSE_FROM * width else matrix.toarray()
        )

    def list_products(self) -> Iterator[tuple[slice, tuple[Selection, ...]]]:
        return zip(self._spans.values(), self._products, strict=True)

    def trace(self, get_value: Callable[[Tensor], Alike]) -> jax.Array:
        def multiply(product: tuple[Selection, ...]) -> jax.Array:
            factors = (raise_to(pick(get_value(x.tensor), x.places), x.power) for x in product)
            return functools.reduce(jnp.multiply, factors)

        return jnp.concatenate([*map(multiply, self._products), jnp.zeros(0)])
