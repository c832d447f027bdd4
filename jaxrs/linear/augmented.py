"""The same integral where a tiny scale leaves the Cholesky factor too few digits.

The precision LᵀWL is never formed. The augmented system (Björck 1967) holds 1/W instead, so a
square with a vast weight is only a constraint. It is solved one point at a time, by sparse LU.

    [−1/W  L] [λ]   [−offsets]
    [  Lᵀ  H] [x] = [  pulls ]

H is the precision of any terms that are no squares, such as those of a proper CAR field.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from jaxrs.linear.polynomials import MatrixPolynomial, Sparse, build_diagonal, build_matrix, stack
from jaxrs.linear.reading import QuadraticTerm, sum_terms
from jaxrs.linear.weights import WeightedMatrix, Weights

_MOST_TERMS = 2**21
_LOOSE = 0.9  # the share of the squares whose variances are scaled to less than one
_PIVOTING = 0.1
# A coordinate that so many squares read is scaled down, so that it is the last to be a pivot.
_DENSE, _SCALING = 64, 2.0**-20


class Solved(NamedTuple):
    log_integral: float
    rounding: float
    coordinates: np.ndarray  # a row for each draw, which ends in 1
    log_densities: np.ndarray  # there


def _correlate(precision: Sparse, standard: np.ndarray) -> np.ndarray:
    """Rows whose covariance is that matrix. It raises RuntimeError if that has no square root."""
    result, used = np.zeros(standard.shape), np.flatnonzero(np.diff(precision.indptr))
    if len(used) and standard.any():
        own = precision[used][:, used].tocsc()
        factor = scipy.sparse.linalg.splu(own, "MMD_AT_PLUS_A", diag_pivot_thresh=0)
        if (factor.perm_r != factor.perm_c).any() or not (pivots := factor.U.diagonal()).min() > 0:
            raise RuntimeError
        result[:, used] = (standard[:, used] * np.sqrt(pivots) @ factor.L.T)[:, factor.perm_c]
    return result


@dataclass(frozen=True, eq=False)
class AugmentedSystem:
    predictors: WeightedMatrix  # L, and the offsets
    precisions: WeightedMatrix  # W, as a column
    others: WeightedMatrix  # H, and the pulls

    @classmethod
    def of(
        cls, terms: list[QuadraticTerm], basis: MatrixPolynomial, weights: Weights
    ) -> "AugmentedSystem | None":
        """None if the squares are too many."""
        squares, others = ([x for x in terms if x.is_square == y] for y in (True, False))
        if not 0 < sum(len(x.left.terms.rows) for x in squares) <= _MOST_TERMS:
            return None
        size, column = basis.shape[1], stack([x.list_precisions() for x in squares])
        used = np.unique(column.terms.rows)
        choice = build_matrix(np.arange(len(used)), used, 1, (len(used), column.shape[0]))
        rest = sum_terms(others, basis) if others else build_diagonal(0, size)
        matrices = choice @ stack([x.left for x in squares]) @ basis, choice @ column, rest
        return cls(*map(weights.tabulate, matrices))

    @functools.cached_property
    def _layout(self) -> tuple[np.ndarray, np.ndarray, Sparse]:
        """Which entries are L's; each coordinate's scaling; and the source of each entry of the
        system, among the variances and then those."""
        (count, width), own = self.predictors.shape, self.predictors
        is_inner, every = own.columns < width - 1, np.arange(count)
        rows, columns = own.rows[is_inner], own.columns[is_inner]
        scalings = np.where(np.bincount(columns, minlength=width - 1) > _DENSE, _SCALING, 1)
        places = np.r_[every, rows, count + columns], np.r_[every, count + columns, rows]
        sources = np.r_[every, np.tile(count + np.arange(len(rows)), 2)]
        return (
            is_inner,
            scalings,
            scipy.sparse.csc_array((sources, places), (count + width - 1,) * 2),
        )

    def solve(
        self, weights: np.ndarray, draws: int, rng: np.random.Generator | None
    ) -> Solved | None:
        """With no generator, each of the draws is the mean. None if it is singular."""
        (is_inner, scalings, sources), own = self._layout, self.predictors
        entries, count, size = own.list_entries(weights), own.shape[0], len(scalings)
        scaled = entries[is_inner] * scalings[own.columns[is_inner]]
        np.maximum.at(sizes := np.zeros(count), own.rows[is_inner], np.abs(scaled))
        sizes[sizes == 0] = 1
        entries, scaled = entries / sizes[own.rows], scaled / sizes[own.rows[is_inner]]
        variances = 1 / (self.precisions.list_entries(weights) * sizes**2)
        if not np.isfinite(entries.sum() + (logs := np.log(variances)).sum()):
            return None
        unit, deviations = np.exp(np.quantile(logs, _LOOSE)), np.sqrt(variances)
        system = sources.astype(float)
        system.data = np.append(-variances / unit, scaled)[sources.data]
        linear, noise = np.zeros(size + 1), np.zeros((1 + draws, count + size))
        noise[1:] = rng.standard_normal(noise[1:].shape) if rng else 0
        noise, pulls = np.split(noise, [count], axis=1)
        try:
            if len(self.others.rows):
                others = self.others.evaluate(weights)
                linear, others = -others[[-1]].toarray()[0], others[:-1, :-1]
                scaled = others * np.outer(scalings, [unit]) * scalings
                system = system + scipy.sparse.block_diag(
                    [0 * system[:count, :count], scaled], "csc"
                )
                pulls = _correlate(others, pulls)
            else:
                others, pulls = None, 0 * pulls
            factor = scipy.sparse.linalg.splu(system, diag_pivot_thresh=_PIVOTING, panel_size=1)
        except RuntimeError:
            return None
        offsets = np.bincount(own.rows[~is_inner], entries[~is_inner], count)
        sides = np.hstack([noise * deviations - offsets, (pulls + linear[:-1]) * scalings * unit])
        multipliers, solutions = np.split(factor.solve(sides.T).T, [count], axis=1)
        coordinates = np.column_stack([solutions * scalings, np.ones(1 + draws)])
        residuals = multipliers / unit * deviations + noise  # in standard deviations
        heights = coordinates @ linear - (linear[-1] + (residuals**2).sum(axis=1)) / 2
        if others is not None:
            heights -= (coordinates[:, :-1] @ others * coordinates[:, :-1]).sum(axis=1) / 2
        log_determinant = np.log(np.abs(factor.U.diagonal())).sum() - logs.sum()
        log_determinant += (count - size) * np.log(unit) - 2 * np.log(scalings).sum()
        log_integral = heights[0] + (size * np.log(2 * np.pi) - log_determinant) / 2
        errors = np.bincount(own.rows, np.abs(entries * coordinates[0, own.columns]), count)
        errors = np.finfo(float).eps * errors / deviations
        rounding = float(errors @ (np.abs(residuals[0]) + errors))
        return Solved(log_integral, rounding, coordinates[1:], heights[1:])

    def evaluate(self, weights: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
        """The quadratic terms, square by square, at a row of coordinates for each point."""
        residuals, pulls = (
            x.multiply(weights, coordinates.T) for x in (self.predictors, self.others)
        )
        squares = (self.precisions.list_entries(weights) * residuals**2).sum(axis=0)
        return -(squares + (pulls * coordinates.T).sum(axis=0)) / 2
