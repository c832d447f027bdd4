"""Tables that stand for the rows of large groups near the posterior.

    Σ_(rows of j) term ≈ Σₖ cⱼₖ(d) tᵏ,   where each cⱼₖ is quadratic in d

A group's *level* t is its share of the predictors, with whatever the coefficients add to all its
rows alike, in units of its likelihood's width. The *moves* d are what is left of the change in the
sources, whitened. One cubic in d serves all the groups. Beyond its reach in t a table goes on along
its tangent, which lies above the rows if they are concave.
"""

import itertools
from dataclasses import dataclass
from typing import cast

import numpy as np

from jaxrs.quadrature.blocks import TermBlock, TermCode
from jaxrs.quadrature.segments import Segments
from jaxrs.quadrature.sources import LinearLeaf
from jaxrs.quadrature.table_code import REACH, TableCode
from jaxrs.runtime.arrays import Alike, namespace_of

_MASS_WITHIN = 3.5  # widths of a group's conditional, all of which must be within the reach
_FAR = 8.0  # beyond the usual length of the moves; from there on, only their quadratic counts


def list_monomials(moves: Alike, degree: int) -> Alike:
    """Of each row, up to that degree."""
    xp = namespace_of(moves)
    ones = xp.concatenate([xp.ones((len(moves), 1)), moves], axis=1)
    return ones[:, index_monomials(moves.shape[1], degree)].prod(axis=2)


def index_monomials(count: int, degree: int) -> np.ndarray:
    """The factors of each, among a one and the moves."""
    return np.array(list(itertools.combinations_with_replacement(range(count + 1), degree)))


@dataclass(frozen=True, eq=False)
class Tables:
    """Their leaves read the *extended* sources: those, and then the monomials of the moves."""

    groups: np.ndarray  # those that have one
    degree: int
    centre: np.ndarray  # of the sources
    whitener: np.ndarray  # from their change, to the moves
    curved: np.ndarray  # for each source that the rows may not be concave in, 1 / its spread
    levels: np.ndarray  # (level, effect or 1, source or 1, group): t is bilinear in those
    coefficients: np.ndarray  # (powers, monomial, group)
    cubic: np.ndarray  # a symmetric tensor, in a one and the moves

    @property
    def usual_length(self) -> float:
        return np.sqrt(self.whitener.shape[1]) + 1

    def _move(self, sources: Alike) -> tuple[Alike, Alike, Alike]:
        """The moves, drawn in if they are far; their length; and the share of it that is kept."""
        xp, moves = namespace_of(sources), (sources - self.centre) @ self.whitener
        lengths = xp.sqrt((moves**2).sum(axis=1))
        shares = 1 / xp.maximum(lengths / (self.usual_length + _FAR), 1)
        return moves * shares[:, None], lengths, shares

    def extend(self, sources: Alike) -> Alike:
        monomials = list_monomials(self._move(sources)[0], 2)
        return namespace_of(sources).concatenate([sources, monomials], axis=1)

    def _contract(self, moves: Alike) -> tuple[Alike, Alike]:
        """A one and the moves; and a third of the cubic's gradient in those."""
        xp = namespace_of(moves)
        ones = xp.concatenate([xp.ones((len(moves), 1)), moves], axis=1)
        return ones, (xp.tensordot(ones, self.cubic, 1) * ones[:, None]).sum(axis=2)

    def correct(self, sources: Alike) -> Alike:
        """What is added to the sum of the tables."""
        moves, lengths, shares = self._move(sources)
        ones, slopes = self._contract(moves)
        return (ones * slopes).sum(axis=1) - lengths**2 * (1 - shares**2) / 2

    def pull_back(self, sources: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """From slopes by the extended sources; with that of the correction."""
        (moves, lengths, shares), count = self._move(sources), sources.shape[1]
        (ones, cubic), (first, second) = self._contract(moves), index_monomials(moves.shape[1], 2).T
        square = np.zeros((len(ones), ones.shape[1], ones.shape[1]))
        square[:, first, second] = slopes[:, count:]
        rise = (((square + square.mT) * ones[:, None]).sum(axis=2) + 3 * cubic)[:, 1:]
        units = moves * np.where(shares < 1, 1 / (shares * lengths), 0)[:, None]
        along = (rise * units).sum(axis=1) * shares + lengths
        rise = rise * shares[:, None] - along[:, None] * units
        return slopes[:, :count] + rise @ self.whitener.T

    def measure_growth(self, sources: np.ndarray, power: int) -> np.ndarray:
        """The factor by which an error of that order in the moves exceeds its usual size."""
        return 1 + (self._move(sources)[1] / self.usual_length) ** power

    def are_concave_at(self, sources: np.ndarray) -> np.ndarray:
        """Whether each point is near the centre in all that concavity says nothing of."""
        distances = np.abs((sources - self.centre) * self.curved).max(axis=1)
        return ~(distances > self.usual_length + _FAR)

    def _map_levels(self, sources: np.ndarray) -> np.ndarray:
        ones = np.column_stack([sources, np.ones(len(sources))])
        return ones @ self.levels

    def _find_levels(self, sources: np.ndarray, effects: np.ndarray) -> np.ndarray:
        maps = self._map_levels(sources)
        return (maps[:, :-1] * effects[..., self.groups]).sum(axis=1) + maps[:, -1]

    def are_outside(self, sources: np.ndarray, effects: np.ndarray) -> np.ndarray:
        """For each point and each group that has a table."""
        return ~((self._find_levels(sources, effects) ** 2).sum(axis=0) <= REACH**2)

    def centre_effects(self, sources: np.ndarray, effects: np.ndarray) -> np.ndarray:
        """With each group that has a table moved to its middle, where every level is zero."""
        maps, centred = np.moveaxis(self._map_levels(sources), (0, 1), (2, 3)), effects.copy()
        slopes = np.nan_to_num(maps[..., :-1], posinf=0, neginf=0)
        slopes[~(np.abs(np.linalg.det(slopes)) > 0)] = np.eye(len(effects))
        solved = np.linalg.solve(slopes, -maps[..., -1:])[..., 0]
        centred[..., self.groups] = np.moveaxis(solved, 2, 0)
        return centred

    def cover(
        self, sources: np.ndarray, mode: np.ndarray, root: np.ndarray, height: np.ndarray
    ) -> np.ndarray:
        """Whether each point has the mass of every group within its table."""
        slopes, levels = self._map_levels(sources)[:, :-1, None], self._find_levels(sources, mode)
        widths = np.linalg.norm((slopes * root[..., self.groups]).sum(axis=1), axis=1)
        is_within = (np.abs(levels) + _MASS_WITHIN * widths <= REACH).all(axis=(0, 2))
        return is_within & np.isfinite(height).all(axis=1)

    def are_centred_on(self, sources: np.ndarray, mode: np.ndarray, distance: float) -> bool:
        """Whether the moves and all the levels at one point are within that."""
        return (
            self._move(sources)[1][0] < distance
            and np.abs(self._find_levels(sources, mode)).max() < distance
        )

    def build_block(self, count: int) -> TermBlock:
        """With one row for each table, among so many groups."""
        code, sources = TableCode(len(self.levels), self.degree), len(self.centre)
        maps = LinearLeaf(slice(0, sources + 1), np.ascontiguousarray(self.levels))
        coefficients = LinearLeaf(slice(sources, None), np.ascontiguousarray(self.coefficients))
        leaves = dict(zip(code.leaves, (maps, coefficients), strict=True))
        segments = Segments(np.bincount(self.groups, minlength=count))
        return TermBlock(segments, {}, leaves, lambda _: cast(TermCode, code))
