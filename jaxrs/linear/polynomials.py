"""Sparse matrices whose entries are polynomials in a few scalars, which depend on the scales."""

import functools
import itertools
import operator
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from jaxrs.errors import UnreadableError

_MOST_MONOMIALS = 256

Monomial = tuple[int, ...]  # the numbers of the scalars that it multiplies, in order
Sparse = Any  # one of SciPy's arrays


class MatrixPolynomial:
    """Σ monomial · matrix."""

    def __init__(self, terms: Iterable[tuple[Monomial, Sparse]], shape: tuple[int, int]) -> None:
        self.terms: dict[Monomial, Sparse] = {}
        for monomial, matrix in terms:
            matrix = scipy.sparse.csr_array(matrix)
            if monomial in self.terms:
                matrix = matrix + self.terms.pop(monomial)
            matrix.eliminate_zeros()  # or else a NaN that is masked would spread
            if matrix.nnz:
                self.terms[monomial] = matrix
            if len(self.terms) > _MOST_MONOMIALS:
                raise UnreadableError("its scales enter in too many ways")
        self.shape = shape

    @classmethod
    def constant(cls, matrix: Sparse) -> "MatrixPolynomial":
        return cls([((), matrix)], matrix.shape)

    def __add__(self, other: "MatrixPolynomial") -> "MatrixPolynomial":
        return MatrixPolynomial([*self.terms.items(), *other.terms.items()], self.shape)

    def __matmul__(self, other: "MatrixPolynomial") -> "MatrixPolynomial":
        pairs = itertools.product(self.terms.items(), other.terms.items())
        terms = ((tuple(sorted(m + n)), left @ right) for (m, left), (n, right) in pairs)
        return MatrixPolynomial(terms, (self.shape[0], other.shape[1]))

    def evaluate(self, scalars: np.ndarray) -> Sparse:
        terms = (scalars[list(m)].prod() * x for m, x in self.terms.items())
        return sum(terms, scipy.sparse.csr_array(self.shape))

    def _map(self, function: Callable[[Sparse], Sparse], *shape: Any) -> "MatrixPolynomial":
        return MatrixPolynomial(((m, function(x)) for m, x in self.terms.items()), shape)

    def transpose(self) -> "MatrixPolynomial":
        return self._map(lambda x: x.T, *self.shape[::-1])

    def diagonal(self) -> "MatrixPolynomial":
        """The diagonal matrix of the last column."""
        last, size = np.arange(self.shape[1]) == self.shape[1] - 1, self.shape[0]
        return self._map(lambda x: scipy.sparse.diags_array(x @ last), size, size)


def add_up(parts: Iterable[MatrixPolynomial]) -> MatrixPolynomial:
    return functools.reduce(operator.add, parts)


def build_diagonal(values: ArrayLike, size: int) -> MatrixPolynomial:
    entries = np.broadcast_to(np.asarray(values, float), size)
    return MatrixPolynomial.constant(scipy.sparse.diags_array(entries))
