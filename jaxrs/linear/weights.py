"""Polynomial matrices as linear functions of the *weights*: the values of their monomials."""

import functools
from dataclasses import dataclass

import numpy as np
import scipy

from jaxrs.linear.polynomials import MatrixPolynomial, Monomial, Sparse


@dataclass(frozen=True, eq=False)
class WeightedMatrix:
    """Its methods take a row of weights for each point. There may be more than it reads."""

    rows: np.ndarray  # of its entries, in order
    columns: np.ndarray
    statistics: Sparse  # from the weights to the entries
    shape: tuple[int, int]

    def list_entries(self, weights: np.ndarray) -> np.ndarray:
        """With the points on the last axis."""
        return self.statistics @ weights.T[: self.statistics.shape[1]]

    def pull_back(self, slopes: np.ndarray, count: int) -> np.ndarray:
        """From derivatives by the entries, to those by so many weights."""
        own = (self.statistics.T @ slopes).T
        return np.pad(own, [(0, 0), (0, count - own.shape[1])])

    def evaluate(self, weights: np.ndarray) -> Sparse:
        """At one point."""
        return scipy.sparse.csr_array(
            (self.list_entries(weights), (self.rows, self.columns)), self.shape
        )

    @functools.cached_property
    def _adder(self) -> Sparse:
        places = self.rows, np.arange(len(self.rows))
        return scipy.sparse.csr_array(
            (np.ones(len(self.rows)), places), (self.shape[0], len(self.rows))
        )

    def multiply(self, weights: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """The vectors are columns, one for each point."""
        return self._adder @ (self.list_entries(weights) * vectors.take(self.columns, 0))


class Weights:
    """It numbers the monomials as it meets them."""

    def __init__(self) -> None:
        self._places: dict[Monomial, int] = {}

    @property
    def monomials(self) -> list[Monomial]:
        return list(self._places)

    def place(self, monomial: Monomial) -> int:
        return self._places.setdefault(monomial, len(self._places))

    def place_terms(self, matrix: MatrixPolynomial) -> np.ndarray:
        return np.array(list(map(self.place, matrix.monomials)), int)[matrix.terms.labels]

    def tabulate(self, matrix: MatrixPolynomial) -> WeightedMatrix:
        (rows, columns, coefficients, _), places = matrix.terms, self.place_terms(matrix)
        is_first = np.diff(rows * matrix.shape[1] + columns, prepend=-1) > 0
        ends = np.append(np.flatnonzero(is_first), len(rows))
        statistics = scipy.sparse.csr_array(
            (coefficients, places, ends), (len(ends) - 1, len(self._places))
        )
        return WeightedMatrix(rows[is_first], columns[is_first], statistics, matrix.shape)
