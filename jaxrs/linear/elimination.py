"""The sparse Cholesky factor of a quadratic form, at many values of its entries at once.

    ∫ exp(−½ x̃ᵀ A x̃) dx,   where x̃ = (x, 1)

It eliminates the levels that `ordering` chooses, and leaves any band and the corner to LAPACK.
Going back through them gives the gradient, which is the selected inverse (Takahashi et al. 1973),
or a draw. Arrays have the entries on their first axis, and the points on their last.
"""

from typing import NamedTuple

import numpy as np
import scipy

from jaxrs.linear.band import BandFactor
from jaxrs.linear.dense import factorise_each, invert_each, mirror, solve_each
from jaxrs.linear.ordering import choose_order, refuse_crossed
from jaxrs.linear.polynomials import Sparse
from jaxrs.settings import SETTINGS

_LEAST_PIVOT = 64 * np.finfo(float).eps  # as a share of its diagonal entry
_SLIGHT = 1e-9  # rounding in the log of the integral


class _Level(NamedTuple):
    coordinates: np.ndarray
    pivots: np.ndarray  # their places among the entries
    columns: np.ndarray  # likewise the entries below those, pivot by pivot
    owners: np.ndarray  # for each of those: its pivot in this level, and its other coordinate
    neighbours: np.ndarray
    first: np.ndarray  # each pair among one pivot's column, which updates one entry
    second: np.ndarray
    targets: np.ndarray
    updated: np.ndarray  # the distinct targets
    into_updated: Sparse  # the matrices that add up
    into_first: Sparse
    into_second: Sparse
    into_pivots: Sparse


class SparseCholesky(NamedTuple):
    """Where rounding has lost a pivot, the determinant is NaN."""

    pivots: list[np.ndarray]
    multipliers: list[np.ndarray]  # the columns over their pivots
    band: BandFactor | None
    corner: np.ndarray  # its Cholesky factor, with the points first
    shift: np.ndarray  # its linear terms, whitened by that
    log_determinant: np.ndarray
    least: np.ndarray  # of x̃ᵀ A x̃
    diagonal: np.ndarray  # of A
    cancellation: np.ndarray  # the greatest ratio of a diagonal entry to its pivot


def _build_adder(places: np.ndarray, count: int) -> Sparse:
    entries = (
        np.ones(len(places)),
        places.astype(np.int32),
        np.arange(len(places) + 1, dtype=np.int32),
    )
    return scipy.sparse.csc_array(entries, (count, len(places)))


class Elimination:
    def __init__(self, pattern: Sparse) -> None:
        self.size = pattern.shape[0]
        pattern = scipy.sparse.csr_array(pattern + scipy.sparse.eye_array(self.size), dtype=bool)
        stages, left, work, self.band = choose_order(pattern)
        if len(left) > SETTINGS.most_crossed + 1:
            raise refuse_crossed(
                f"leave {len(left) - 1:,} in one dense block, "
                f"and the limit is {SETTINGS.most_crossed:,}"
            )
        self._left, self._lower = left, np.tril_indices(len(left))
        keys = [self._encode(*(left[x] for x in self._lower))]
        for own, counts, neighbours in stages:
            keys += [self._encode(own, own), self._encode(own.repeat(counts), neighbours)]
        in_band = self._encode(*self.band.list_entries()) if self.band else np.empty((0, 0), int)
        self._keys = np.sort(np.concatenate([*keys, np.unique(in_band)]))
        self._corner, self._in_band = (self._keys.searchsorted(x) for x in (keys[0], in_band))
        self._diagonal = self.locate(*[np.arange(self.size)] * 2)
        self._levels = [self._build_level(*x) for x in stages]
        self.first_level = stages[0][0] if stages else left[:0]
        self.entries, self.crossed, self.work = len(self._keys), len(left) - 1, int(work)
        self.width = max([self.entries, *(len(x.first) for x in self._levels)])

    def list_entries(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and the column of each."""
        return np.divmod(self._keys, self.size)

    def _encode(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return np.maximum(rows, columns).astype(np.int64) * self.size + np.minimum(rows, columns)

    def locate(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The places of some entries of the matrix, of which one triangle is kept."""
        return self._keys.searchsorted(self._encode(rows, columns))

    def _build_level(self, own: np.ndarray, counts: np.ndarray, neighbours: np.ndarray) -> _Level:
        owners, starts = np.arange(len(own)).repeat(counts), counts.cumsum() - counts
        lengths = np.arange(len(owners)) - starts[owners] + 1
        first = np.arange(len(owners)).repeat(lengths)
        second = np.arange(len(first)) - (lengths.cumsum() - lengths - starts[owners])[first]
        targets = self.locate(neighbours[first], neighbours[second])
        is_updated = np.bincount(targets, minlength=1) > 0
        updated, ranks = np.flatnonzero(is_updated), is_updated.cumsum() - 1
        places = self._diagonal[own], self.locate(own[owners], neighbours)
        adders = zip(
            (ranks[targets], first, second, owners),
            map(len, (updated, owners, owners, own)),
            strict=False,
        )
        indices = owners, neighbours, first, second, targets, updated
        return _Level(own, *places, *indices, *(_build_adder(*x) for x in adders))

    def factorise(self, entries: np.ndarray) -> SparseCholesky:
        """It changes `entries`."""
        diagonal, multipliers, band = np.abs(entries[self._diagonal]), [], None
        pivots, every = [], np.empty((self.size - 1, entries.shape[1]))
        for level in self._levels:
            own, columns = entries.take(level.pivots, 0), entries.take(level.columns, 0)
            pivots.append(own)
            multipliers.append(columns / own.take(level.owners, 0))
            products = columns.take(level.first, 0) * multipliers[-1].take(level.second, 0)
            entries[level.updated] -= level.into_updated @ products
            every[level.coordinates] = own
        dense = np.zeros((entries.shape[1], len(self._left), len(self._left)))
        dense[:, *self._lower] = entries.take(self._corner, 0).T
        if self.band:
            band = self.band.factorise(entries.T[:, self._in_band])
            dense -= band.border @ band.border.mT
            every[self.band.coordinates] = band.lower[:, :, 0].T ** 2
        corner = factorise_each(dense[:, :-1, :-1])
        every[self._left[:-1]] = corner.diagonal(0, 1, 2).T ** 2
        shift = solve_each(corner, dense[:, -1, :-1])
        cancellation = (diagonal[:-1] / every).max(axis=0)
        is_kept = cancellation < 1 / _LEAST_PIVOT
        log_determinant = np.where(is_kept, np.log(every).sum(axis=0), np.nan)
        least = dense[:, -1, -1] - (shift**2).sum(axis=1)
        return SparseCholesky(
            pivots, multipliers, band, corner, shift, log_determinant, least, diagonal, cancellation
        )

    def place(self, factor: SparseCholesky, standard: np.ndarray) -> np.ndarray:
        """x̃, from standard normals for x. Zeros give the mean."""
        result, inner = np.ones((self.size, standard.shape[1])), self._left[:-1]
        result[inner] = solve_each(factor.corner, standard[inner].T - factor.shift, True).T
        if (band := self.band) and factor.band:
            own = standard[band.coordinates].T
            result[band.coordinates] = band.place(factor.band, own, result[self._left].T).T
        for level, pivots, multipliers in list(zip(self._levels, *factor[:2], strict=True))[::-1]:
            pulls = level.into_pivots @ (multipliers * result.take(level.neighbours, 0))
            result[level.coordinates] = standard[level.coordinates] / np.sqrt(pivots) - pulls
        return result

    def measure_rounding(self, factor: SparseCholesky) -> np.ndarray:
        """In the log of the integral. The factor is exact for a matrix whose entries differ in
        their last digits, and that changes the integral by about ε Σ Aᵢᵢ E[xᵢ²]."""
        eps = np.finfo(float).eps
        rough = eps * (factor.diagonal[-1] + self.size * factor.cancellation)
        if not self.band and (rough < _SLIGHT).all():
            return rough
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (self.size - 1, 1))
        typical = self.place(factor, signs.repeat(len(rough), axis=1))
        closer = eps * (factor.diagonal * typical**2).sum(axis=0)
        return closer if self.band else np.where(rough < _SLIGHT, rough, closer)

    def differentiate(self, factor: SparseCholesky) -> np.ndarray:
        """The log of the integral, by each entry."""
        count = len(factor.corner)
        means = np.column_stack([solve_each(factor.corner, -factor.shift, True), np.ones(count)])
        moments = means[:, :, None] * means[:, None]
        moments[:, :-1, :-1] += invert_each(factor.corner)
        slopes, (rows, columns) = np.zeros((self.entries, count)), self._lower
        slopes[self._corner] = (moments[:, rows, columns] * np.where(rows == columns, -0.5, -1)).T
        if self.band and factor.band:
            own = -self.band.list_moments(factor.band, mirror(moments))
            own[:, :, 0] /= 2
            is_inside = self.band.find_inside()
            slopes[self._in_band[is_inside]] = own[:, is_inside].T
        for level, pivots, multipliers in list(zip(self._levels, *factor[:2], strict=True))[::-1]:
            own = slopes.take(level.targets, 0)
            pulls = level.into_first @ (own * multipliers.take(level.second, 0))
            pulls += level.into_second @ (own * multipliers.take(level.first, 0))
            slopes[level.columns] = -pulls
            slopes[level.pivots] = (level.into_pivots @ (pulls * multipliers) - 1 / pivots) / 2
        return slopes
