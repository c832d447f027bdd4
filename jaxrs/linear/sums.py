"""Long sums of x, as in a sum-to-zero constraint, which would tie every entry to every other.

Each is the last of its partial sums. Those are the states of a recurrence, and in an order that
keeps neighbours together they leave the precision as narrow a band as it was.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy

from jaxrs.linear.polynomials import MatrixPolynomial, Sparse, build_matrix
from jaxrs.structure.terms import Part

_LONG = 100  # entries; fewer are a small dense block


class LongSum(NamedTuple):
    columns: np.ndarray  # of the unknowns that it adds up
    coefficients: np.ndarray

    @classmethod
    def of(cls, part: Part, start: int) -> "tuple[LongSum, Part] | None":
        """If every row of the part is a multiple of one sum: that, and the multiples. `start` is
        the column of its variable's first entry."""
        if part.variable is None or len(part.variable.places) > 1 or part.shape[1] <= _LONG:
            return None
        wide = [x for x in part.data if x.shape[1] > 1]
        if any(len(x) > 1 for x in wide) or any(x.places.shape[1] > 1 for x in part.shared):
            return None
        values = math.prod(wide, start=np.ones((1, part.shape[1])))[0]
        totals = np.bincount(np.broadcast_to(part.variable.places[0], values.shape), values)
        if len(places := np.flatnonzero(totals)) <= _LONG:
            return None
        narrow, first = tuple(x for x in part.data if x.shape[1] == 1), totals[places[0]]
        multiples = Part(part.coefficient * first, narrow, part.shared)
        return cls(start + places, totals[places] / first), multiples

    def equals(self, other: "LongSum") -> bool:
        return all(map(np.array_equal, self, other))

    def build_equations(self, patterns: list[Sparse], start: int, width: int) -> MatrixPolynomial:
        """Of its partial sums, which are the unknowns from `start`. The rows of the `patterns`
        show which unknowns are neighbours."""
        own, count = (x[:, self.columns] for x in patterns), len(self.columns)
        ties = sum((x.T @ x for x in own), scipy.sparse.eye_array(count)).tocsr()
        order, every = scipy.sparse.csgraph.reverse_cuthill_mckee(ties, True), np.arange(count)
        return (
            build_matrix(every, start + every, 1, (count, width))
            + build_matrix(every[1:], start + every[:-1], -1, (count, width))
            + build_matrix(every, self.columns[order], -self.coefficients[order], (count, width))
        )


def choose_disjoint(sums: Iterable[LongSum]) -> list[LongSum]:
    """An unknown can give way to only one partial sum."""
    chosen: list[LongSum] = []
    for one in sums:
        if not any(np.isin(one.columns, x.columns).any() for x in chosen):
            chosen.append(one)
    return chosen
