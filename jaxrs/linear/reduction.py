"""A rough marginal density for large crossed factors, at a hundredth of the cost of the exact one.

In a subspace V that holds the conditional means, the model is a small dense one (Rozza, Huynh and
Patera 2008). Across V, the precision A is taken for its diagonal D:

    log m(θ) ≈ log m_V(θ) − ½ (log det D − log det VᵀDV) + c(θ)

The polynomial c is fitted to the exact density near the mode, and levels off far from it.
"""

import itertools
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np

from jaxrs.linear.dense import factorise_each, invert_each, mirror, solve_each
from jaxrs.linear.polynomials import Sparse
from jaxrs.linear.target import GetStandard, LinearTarget, Solution
from jaxrs.optimize.types import Whitening

_KEPT_WHOLE = 40  # a parameter with no more entries than this is all in the subspace
_NEGLIGIBLE = 1e-7  # a singular value among unit vectors
_STEPS = np.array([2.0, -2.0])  # from the centre, in each coordinate and in each posterior width
_REACH = 8.0  # of the polynomial, in posterior widths
_MOST_IN_A_CUBIC = 6  # scales; with more it is a quadratic
_SPREAD = 1.5  # of the points that it is fitted at


class Correction(NamedTuple):
    whitening: Whitening
    powers: np.ndarray  # a row for each monomial
    coefficients: np.ndarray

    def _level_off(self, points: np.ndarray) -> np.ndarray:
        return np.tanh(self.whitening.whiten(points) / _REACH)

    def list_monomials(self, points: np.ndarray) -> np.ndarray:
        return (self._level_off(points)[:, None] ** self.powers).prod(axis=2)

    def differentiate(self, points: np.ndarray) -> np.ndarray:
        levelled, units = self._level_off(points), np.eye(points.shape[1], dtype=int)
        lowered = (self.powers - units[:, None]).clip(0)
        monomials = (levelled[:, None, None] ** lowered).prod(axis=3) * self.powers.T
        return (
            monomials @ self.coefficients * (1 - levelled**2) / _REACH
        ) @ self.whitening.whitener()


class Reduction(NamedTuple):
    """Arrays lead with an axis for the weights."""

    subspace: np.ndarray  # V
    matrices: np.ndarray  # VᵀAV, with the row and the column of the constant
    diagonals: np.ndarray  # D
    of_diagonals: np.ndarray  # VᵀDV
    correction: Correction | None = None


@dataclass(frozen=True, kw_only=True)
class ReducedTarget(LinearTarget):
    """Its effects are only ever at their mean in the subspace."""

    exact: LinearTarget
    reduction: Reduction

    @classmethod
    def of(cls, exact: LinearTarget, reduction: Reduction) -> "ReducedTarget":
        own = {part.name: getattr(exact, part.name) for part in fields(exact)}
        return cls(**own, exact=exact, reduction=reduction)

    def __reduce__(self) -> tuple[Any, ...]:
        return ReducedTarget.of, (self.exact, self.reduction)

    def solve(
        self, points: np.ndarray, with_slopes: bool = False, get_standard: GetStandard | None = None
    ) -> Solution:
        _, _, rest, weights = self.prepare(points)
        subspace, matrices, diagonals, of_diagonals, correction = self.reduction
        rest = rest + len(subspace) * np.log(2 * np.pi) / 2
        if correction:
            rest = rest + correction.list_monomials(points) @ correction.coefficients

        def solve(piece: slice) -> Solution:
            dense, own = np.tensordot(weights[piece], matrices, 1), weights[piece] @ diagonals
            factor = factorise_each(dense[:, :-1, :-1])
            shift = solve_each(factor, dense[:, -1, :-1])
            other = factorise_each(np.tensordot(weights[piece], of_diagonals, 1))
            ratios = factor.diagonal(0, 1, 2) / other.diagonal(0, 1, 2)
            values = (shift**2).sum(axis=1) - dense[:, -1, -1] - np.log(own).sum(axis=1)
            values = values / 2 - np.log(ratios).sum(axis=1)
            rounding = np.finfo(float).eps * np.abs(weights[piece]) @ np.abs(matrices[:, -1, -1])
            values = self.conclude(values, rest[piece], rounding)
            means = np.column_stack([solve_each(factor, -shift, True), np.ones(len(shift))])
            slopes = coordinates = None
            if with_slopes:
                moments = means[:, :, None] * means[:, None]
                moments[:, :-1, :-1] += mirror(invert_each(factor))
                slopes = np.tensordot(mirror(invert_each(other)), of_diagonals, ((1, 2), (1, 2)))
                slopes -= np.tensordot(moments, matrices, ((1, 2), (1, 2))) + 1 / own @ diagonals.T
                slopes /= 2
            if get_standard:
                coordinates = np.column_stack([means[:, :-1] @ subspace.T, means[:, -1]])
            effects = (
                None if coordinates is None else self.find_effects(coordinates, weights[piece])
            )
            log_densities = values if get_standard else None
            return Solution(values, rounding, slopes, coordinates, effects, log_densities)

        return self.map_points(solve, len(points), max(len(subspace), matrices[0].size))

    def _evaluate(self, points: np.ndarray, with_rows: bool, with_gradients: bool) -> Any:
        slopes, evaluation = super()._evaluate(points, with_rows, with_gradients)
        if with_gradients and (correction := self.reduction.correction):
            slopes = slopes + correction.differentiate(points)
        return slopes, evaluation

    def corrected(self, whitening: Whitening, rng: np.random.Generator) -> "ReducedTarget":
        dimension = len(whitening.centre)
        degree, units = 2 + (dimension <= _MOST_IN_A_CUBIC), np.eye(dimension + 1, dtype=int)[:, 1:]
        powers = np.array([sum(x) for x in itertools.combinations_with_replacement(units, degree)])
        points = whitening.place(_SPREAD * rng.standard_normal((2 * len(powers), dimension)))
        misses, blank = (
            self.exact.values(points) - self.values(points),
            Correction(whitening, powers, powers),
        )
        monomials = blank.list_monomials(points)[np.isfinite(misses)]
        coefficients = np.linalg.lstsq(monomials, misses[np.isfinite(misses)])[0]
        correction = blank._replace(coefficients=coefficients)
        return replace(self, reduction=self.reduction._replace(correction=correction))


def reduce_about(exact: LinearTarget, whitening: Whitening) -> ReducedTarget:
    """The subspace has each parameter's share of some means, and of what offsets a short one."""
    centre, matrices = whitening.centre, exact.matrices
    steps = np.vstack(
        [0 * centre, *(x * y for x in _STEPS for y in (np.eye(len(centre)), whitening.basis.T))]
    )
    points = centre + np.unique(steps, axis=0)
    means = exact.solve(points, get_standard=exact.list_zeros).coordinates
    assert means is not None
    owners = exact.plain.layout.owners()[exact.inner]
    is_short = np.bincount(owners)[owners] <= _KEPT_WHOLE
    (weights,) = exact.prepare(centre[None]).sources
    whole: Sparse = sum(x * y for x, y in zip(weights, matrices, strict=True))
    usual = whole[:-1, :-1]
    vectors = np.hstack([means[:, :-1].T, usual[:, is_short].toarray() / usual.diagonal()[:, None]])
    columns = []
    for owner in np.unique(owners):
        is_own = owners == owner
        own = np.eye(is_own.sum()) if is_short[is_own][0] else _orthonormalise(vectors[is_own])
        columns.append(np.zeros((len(owners), own.shape[1])))
        columns[-1][is_own] = own
    subspace = np.hstack(columns)
    bordered = np.pad(subspace, (0, 1))
    bordered[-1, -1], diagonals = 1, np.array([x.diagonal()[:-1] for x in matrices])
    dense = np.array([bordered.T @ (x @ bordered) for x in matrices])
    of_diagonals = np.array([(subspace.T * x) @ subspace for x in diagonals])
    return ReducedTarget.of(exact, Reduction(subspace, dense, diagonals, of_diagonals))


def _orthonormalise(vectors: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(vectors, axis=0)
    is_usable = (lengths > 0) & np.isfinite(lengths)
    basis, values, _ = np.linalg.svd(
        vectors[:, is_usable] / lengths[is_usable], full_matrices=False
    )
    return basis[:, values > _NEGLIGIBLE]
