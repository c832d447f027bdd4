"""Rows that are sorted by group: giving each its group's number, and adding theirs up."""

import functools
import math

import jax
import numpy as np
import scipy

from jaxrs.runtime.arrays import Alike

# `reduceat` takes 14 ns for each group. A sparse product takes 1 ns for each row, and 4 µs to call.
_LONG_ENOUGH, _FEW_ENOUGH = 16, 512
_MOST_MATRICES = 32  # that are kept, one for each number of points and nodes


class Segments:
    """The last axis of an array runs over the rows, or over the groups."""

    def __init__(self, sizes: np.ndarray, is_reused: bool = True) -> None:
        self.sizes, self.ends = sizes, sizes.cumsum()
        self.starts, self.rows = self.ends - sizes, int(self.ends[-1])
        self._is_filled = None if sizes.all() else sizes > 0
        self.has_one_each = self._is_filled is None and self.rows == len(sizes)
        self._is_short = is_reused and self.rows < _LONG_ENOUGH * len(sizes)
        self._get_matrix = functools.lru_cache(_MOST_MATRICES)(self._build_matrix)

    @property
    def owners(self) -> np.ndarray:
        return np.arange(len(self.sizes), dtype=np.int32).repeat(self.sizes)

    def spread(self, values: Alike) -> Alike:
        if self.has_one_each:
            return values
        if isinstance(values, np.ndarray):
            return values.repeat(self.sizes, axis=-1)
        return values.at[..., self.owners].get(mode="promise_in_bounds", indices_are_sorted=True)

    def _build_matrix(self, count: int) -> "scipy.sparse.csr_array":
        ends = np.append(0, np.tile(self.sizes, count).cumsum()).astype(np.int32)
        return scipy.sparse.csr_array(
            (np.ones(ends[-1]), np.arange(ends[-1], dtype=np.int32), ends)
        )

    def add_up(self, terms: Alike) -> Alike:
        """Terms that are alike in all rows may have one for them all."""
        if isinstance(terms, float) or terms.shape[-1:] != (self.rows,):
            if self._is_filled is None:
                return terms * self.sizes
            xp = np if isinstance(terms, float) else terms.__array_namespace__()
            return xp.where(self._is_filled, terms, 0) * self.sizes
        if self.has_one_each:
            return terms
        shape = *terms.shape[:-1], len(self.sizes)
        if not isinstance(terms, np.ndarray):
            return jax.ops.segment_sum(terms.T, self.owners, shape[-1], indices_are_sorted=True).T
        if self._is_short and math.prod(shape) > _FEW_ENOUGH:
            return (self._get_matrix(terms.size // self.rows) @ terms.ravel()).reshape(shape)
        if self._is_filled is None:
            return np.add.reduceat(terms, self.starts, axis=-1)
        sums = np.zeros(shape)
        sums[..., self._is_filled] = np.add.reduceat(terms, self.starts[self._is_filled], axis=-1)
        return sums

    def take(self, groups: np.ndarray) -> tuple["Segments", np.ndarray]:
        """Of some groups, which may repeat; and the places of their rows among these."""
        some = Segments(self.sizes[groups], is_reused=False)
        if self.has_one_each:
            return some, groups
        return some, np.arange(some.rows) + some.spread(self.starts[groups] - some.starts)
