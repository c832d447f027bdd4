"""Sparse matrices whose entries are polynomials in scalars that depend on the scales.

A matrix is a list of terms, each with its place, its coefficient and its monomial. So every row may
have monomials of its own, as the steps of a series at uneven times have.
"""

import collections
import functools
import operator
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import ArrayLike

from jaxrs.errors import UnreadableError

FEW_MONOMIALS = 256  # so many can each have a matrix
_MONOMIALS_OF_A_ROW, _HIGHEST_DEGREE = 64, 32
_CANCELLED = 64 * np.finfo(float).eps  # a sum, as a share of the sizes of its terms

# The numbers of the scalars that it multiplies, from 1 and in order. A negative one divides.
Monomial = tuple[int, ...]
Sparse = Any  # one of SciPy's arrays


def _multiply(first: Monomial, second: Monomial) -> Monomial:
    if len(first) + len(second) > _HIGHEST_DEGREE:
        raise UnreadableError("its scales enter in too many ways")
    if not any(-x in first for x in second):
        return tuple(sorted(first + second))
    powers = collections.Counter(first + second)
    return tuple(sorted(x for x in powers for _ in range(powers[x] - powers[-x])))


def _number(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `np.unique` with its inverse, but with no sorting where a table will do."""
    if keys.max(initial=0) > 4 * len(keys):
        return np.unique(keys, return_inverse=True)
    is_used = np.bincount(keys) > 0
    return np.flatnonzero(is_used), (is_used.cumsum() - 1)[keys]


class Terms(NamedTuple):
    rows: np.ndarray
    columns: np.ndarray
    coefficients: np.ndarray
    labels: np.ndarray  # places in a list of monomials

    def take(self, index: Any) -> "Terms":
        return Terms(*(x[index] for x in self))


class MatrixPolynomial:
    """Its `terms` are in the order of their rows and columns. Like ones are added up, and none is
    zero, or else a NaN that is masked would spread."""

    def __init__(self, terms: Terms, monomials: Sequence[Monomial], shape: tuple[int, int]) -> None:
        places: dict[Monomial, int] = {}
        labels = np.array([places.setdefault(x, len(places)) for x in monomials], int)
        count, distinct = max(len(places), 1), list(places)
        keys = terms.columns.astype(np.int64) * count + labels[terms.labels]
        matrix = scipy.sparse.csr_array(
            (terms.coefficients, (terms.rows, keys)), (shape[0], shape[1] * count), float
        )
        matrix.eliminate_zeros()
        columns, labels = np.divmod(matrix.indices, count)
        used, labels = _number(labels)
        rows = np.arange(shape[0]).repeat(np.diff(matrix.indptr))
        self.terms, self.shape = Terms(rows, columns, matrix.data, labels), shape
        self.monomials = [distinct[x] for x in used.tolist()]

    @classmethod
    def constant(cls, matrix: Sparse) -> "MatrixPolynomial":
        listed = scipy.sparse.coo_array(matrix)
        return build_matrix(listed.row, listed.col, listed.data, listed.shape)

    def rebuild(self, terms: Terms, shape: tuple[int, int] | None = None) -> "MatrixPolynomial":
        """From other terms in its monomials."""
        return MatrixPolynomial(terms, self.monomials, shape or self.shape)

    def __add__(self, other: "MatrixPolynomial") -> "MatrixPolynomial":
        later = other.terms._replace(labels=other.terms.labels + len(self.monomials))
        terms = Terms(*map(np.concatenate, zip(self.terms, later, strict=True)))
        return MatrixPolynomial(terms, self.monomials + other.monomials, self.shape)

    def __abs__(self) -> "MatrixPolynomial":
        return self.rebuild(self.terms._replace(coefficients=np.abs(self.terms.coefficients)))

    def __matmul__(self, other: "MatrixPolynomial") -> "MatrixPolynomial":
        """One sparse product, with a row or a column for each monomial in each row or column."""
        (height, inner), width, left, right = self.shape, other.shape[1], self.terms, other.terms
        tall, rows = _number(left.labels * height + left.rows)
        wide, columns = _number(right.labels * width + right.columns)
        first = scipy.sparse.csr_array(
            (left.coefficients, (rows, left.columns)), (len(tall), inner)
        )
        second = scipy.sparse.csr_array(
            (right.coefficients, (right.rows, columns)), (inner, len(wide))
        )
        product, count = (first @ second).tocoo(), len(other.monomials)
        rows, columns = product.coords
        pairs, labels = _number((tall // height * count)[rows] + (wide // width)[columns])
        if len(pairs) > FEW_MONOMIALS + _MONOMIALS_OF_A_ROW * max(
            height, inner if width == 1 else width
        ):
            raise UnreadableError("its scales enter in too many ways")
        monomials = [
            _multiply(self.monomials[x // count], other.monomials[x % count])
            for x in pairs.tolist()
        ]
        terms = Terms((tall % height)[rows], (wide % width)[columns], product.data, labels)
        return MatrixPolynomial(terms, monomials, (height, width))

    def substitute(self, basis: "MatrixPolynomial") -> "MatrixPolynomial":
        """The product, less the terms that would cancel but for rounding."""
        product, sizes = self @ basis, abs(self) @ abs(basis)
        places = {x: place for place, x in enumerate(sizes.monomials)}
        labels = np.array([places[x] for x in product.monomials], int)[product.terms.labels]
        shape = *product.shape, max(len(places), 1)
        keys = np.ravel_multi_index((*sizes.terms[:2], sizes.terms.labels), shape)
        found = keys.searchsorted(np.ravel_multi_index((*product.terms[:2], labels), shape))
        is_lost = abs(product.terms.coefficients) < _CANCELLED * sizes.terms.coefficients[found]
        return product.rebuild(product.terms.take(~is_lost))

    def transpose(self) -> "MatrixPolynomial":
        rows, columns, *others = self.terms
        return self.rebuild(Terms(columns, rows, *others), self.shape[::-1])

    def diagonal(self) -> "MatrixPolynomial":
        """The diagonal matrix of the last column."""
        last = self.terms.take(self.terms.columns == self.shape[1] - 1)
        return self.rebuild(last._replace(columns=last.rows), (self.shape[0],) * 2)

    def invert_terms(self) -> "MatrixPolynomial":
        """With the reciprocal of each term in its place."""
        monomials = [tuple(-x for x in reversed(monomial)) for monomial in self.monomials]
        terms = self.terms._replace(coefficients=1 / self.terms.coefficients)
        return MatrixPolynomial(terms, monomials, self.shape)

    @property
    def pattern(self) -> Sparse:
        """Ones, where it has terms."""
        matrix = scipy.sparse.csr_array((np.ones(len(self.terms.rows)), self.terms[:2]), self.shape)
        matrix.data[:] = 1
        return matrix

    @functools.cached_property
    def by_monomials(self) -> dict[Monomial, Sparse]:
        if len(self.monomials) > FEW_MONOMIALS:
            raise UnreadableError("its scales enter in too many ways")
        each = (self.terms.take(self.terms.labels == x) for x in range(len(self.monomials)))
        matrices = (scipy.sparse.csr_array((x.coefficients, x[:2]), self.shape) for x in each)
        return dict(zip(self.monomials, matrices, strict=True))

    def evaluate(self, scalars: np.ndarray) -> Sparse:
        """`scalars` are in the order of their numbers."""
        factors = np.concatenate([[1], scalars, 1 / scalars[::-1]])
        values = factors[list_factors(self.monomials)].prod(axis=1)[self.terms.labels]
        return scipy.sparse.csr_array(
            (values * self.terms.coefficients, self.terms[:2]), self.shape
        )


def list_factors(monomials: Sequence[Monomial]) -> np.ndarray:
    """A row for each, filled up with zeros."""
    degree = max(map(len, monomials), default=0)
    rows = [x + (0,) * (degree - len(x)) for x in monomials]
    return np.array(rows, int).reshape(len(monomials), degree)


def add_up(parts: Iterable[MatrixPolynomial]) -> MatrixPolynomial:
    return functools.reduce(operator.add, parts)


def stack(parts: Sequence[MatrixPolynomial]) -> MatrixPolynomial:
    """One above another."""
    heights, counts = np.cumsum([(0, 0), *((x.shape[0], len(x.monomials)) for x in parts)], 0).T
    moved = [
        x.terms._replace(rows=x.terms.rows + y, labels=x.terms.labels + z)
        for x, y, z in zip(parts, heights, counts, strict=False)
    ]
    terms = Terms(*map(np.concatenate, zip(*moved, strict=True)))
    monomials = [y for x in parts for y in x.monomials]
    return MatrixPolynomial(terms, monomials, (int(heights[-1]), parts[0].shape[1]))


def build_matrix(
    rows: ArrayLike, columns: ArrayLike, values: ArrayLike, shape: tuple[int, int]
) -> MatrixPolynomial:
    """A constant one."""
    return MatrixPolynomial(Terms(*np.broadcast_arrays(rows, columns, values, 0)), [()], shape)


def build_diagonal(values: ArrayLike, size: int) -> MatrixPolynomial:
    return build_matrix(np.arange(size), np.arange(size), values, (size, size))
