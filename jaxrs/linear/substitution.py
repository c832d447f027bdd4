"""Changing variables so that a series is sparse, however it was written.

The states of a recurrence are further unknowns, each with an equation such as sₜ = φ sₜ₋₁ + σ zₜ.
Each equation is solved for one unknown, by choice its innovation: zₜ = (sₜ − φ sₜ₋₁) / σ. The
unknowns that are left are the coordinates, so a non-centred series becomes a centred one.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from jaxrs.errors import UnreadableError
from jaxrs.linear.polynomials import MatrixPolynomial, build_diagonal, build_matrix, stack
from jaxrs.linear.weights import WeightedMatrix, Weights

_MOST_ROUNDS = 64  # a scan takes one for each lag that it carries
_MOST_TERMS, _MOST_IN_A_ROW = 2**18, 64


class Substitution(NamedTuple):
    matrix: MatrixPolynomial  # from the coordinates to the unknowns; the last of each is 1
    pivots: MatrixPolynomial  # a column; the product of its terms is the reciprocal of the Jacobian
    kept: np.ndarray  # the unknown that each coordinate is

    def follow(self, inner: "Substitution") -> "Substitution":
        """With the coordinates changed once more."""
        pivots = stack([self.pivots, inner.pivots])
        return Substitution(self.matrix.substitute(inner.matrix), pivots, self.kept)


def keep_all(size: int) -> Substitution:
    return Substitution(build_diagonal(1, size), build_diagonal(1, 1), np.arange(size))


def _choose_pivots(equations: MatrixPolynomial, ranks: np.ndarray) -> np.ndarray:
    """For each equation, a term whose unknown no later one in some order has; or else −1."""
    (rows, columns, *_), pivots = equations.terms, np.full(equations.shape[0], -1)
    left = np.argsort(ranks[columns], kind="stable")
    for _ in range(_MOST_ROUNDS):
        is_alone = (np.bincount(columns[left], minlength=len(ranks)) == 1) & (ranks > 0)
        if not len(candidates := left[is_alone[columns[left]]]):
            break
        np.maximum.at(best := pivots * 0 - 1, rows[candidates], np.arange(len(candidates)))
        pivots = np.where(best < 0, pivots, candidates[best])
        left = left[pivots[rows[left]] < 0]
    return pivots


def solve_equations(equations: MatrixPolynomial, ranks: np.ndarray) -> Substitution:
    """Their rows are zero. They define the last unknowns but the constant, in order. An unknown of
    higher rank is solved for first, and one of rank zero never."""
    (count, width), terms = equations.shape, equations.terms
    pivots, own = _choose_pivots(equations, ranks), terms.columns - terms.rows == width - 1 - count
    pivots = np.where(pivots < 0, np.flatnonzero(own), pivots)
    chosen, others = terms.take(pivots), terms.take(np.delete(np.arange(len(own)), pivots))
    kept = np.delete(np.arange(width), chosen.columns)
    negated = chosen._replace(coefficients=-chosen.coefficients)
    inverses = equations.rebuild(negated).invert_terms().transpose()
    matrix = build_matrix(kept, kept, 1, (width, width)) + inverses @ equations.rebuild(others)
    while np.isin(matrix.terms.columns, chosen.columns).any():
        if len(matrix.terms.rows) > _MOST_TERMS + _MOST_IN_A_ROW * width:
            raise UnreadableError("the steps of its series do not each have a noise of their own")
        matrix = matrix.substitute(matrix)
    narrowing = build_matrix(kept, np.arange(len(kept)), 1, (width, len(kept)))
    column = equations.rebuild(chosen._replace(columns=0 * pivots), (count, 1))
    return Substitution(matrix @ narrowing, column, kept)


@dataclass(frozen=True, eq=False)
class WeightedSubstitution:
    """One that gives the model's own x̃. Its methods take a row of weights for each point."""

    matrix: WeightedMatrix
    powers: np.ndarray  # of the weights, in the Jacobian
    places: np.ndarray  # of those
    constant: float  # in its logarithm

    @classmethod
    def of(cls, substitution: Substitution, weights: Weights) -> "WeightedSubstitution":
        matrix, pivots, kept = substitution
        own = np.append(np.arange(len(kept) - 1), matrix.shape[0] - 1)
        choice = build_matrix(np.arange(len(own)), own, 1, (len(own), matrix.shape[0]))
        places, counts = np.unique(weights.place_terms(pivots), return_counts=True)
        constant = -float(np.log(np.abs(pivots.terms.coefficients)).sum())
        return cls(weights.tabulate(choice @ matrix), -counts, places, constant)

    def measure_log_jacobians(self, weights: np.ndarray) -> np.ndarray:
        return np.log(np.abs(weights[:, self.places])) @ self.powers + self.constant

    def add_slopes(self, weights: np.ndarray, slopes: np.ndarray) -> None:
        """Those of the log-Jacobian."""
        slopes[:, self.places] += self.powers / weights[:, self.places]

    def invert(self, weights: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """The vectors are columns, one for each point."""
        blocks = scipy.sparse.block_diag(list(map(self.matrix.evaluate, weights)), "csc")
        try:
            factor = scipy.sparse.linalg.splu(blocks)
        except RuntimeError:  # a scale has underflowed
            return vectors * np.nan
        return factor.solve(vectors.T.ravel()).reshape(vectors.shape[::-1]).T
