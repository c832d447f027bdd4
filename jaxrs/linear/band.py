"""The coordinates of a field, in an order that makes their precision a band, factorised by LAPACK.

Each of them is also tied to all of a small dense *border*. Arrays here lead with the points.
"""

from typing import NamedTuple

import numpy as np
import scipy

from jaxrs.linear.polynomials import Sparse

_IN_THE_BORDER = 4  # a coordinate is there if it is tied to one in so many of the others
_NARROW = 4  # coordinates, for each diagonal


class BandFactor(NamedTuple):
    lower: np.ndarray  # each column of the factor, from its diagonal down
    border: np.ndarray  # the border's columns, whitened by it; a row for each


class Band(NamedTuple):
    coordinates: np.ndarray
    width: int  # of the diagonals below the main one
    border: np.ndarray

    @classmethod
    def find(cls, pattern: Sparse) -> "Band | None":
        """If it has a narrow one. The last coordinate is the constant, which is in the border."""
        is_inside = _IN_THE_BORDER * np.diff(pattern.indptr) < pattern.shape[0]
        if not len(inside := np.flatnonzero(is_inside[:-1])):
            return None
        own = pattern[inside][:, inside]
        order = scipy.sparse.csgraph.reverse_cuthill_mckee(own, True)
        ranks, (rows, columns) = np.argsort(order), own.tocoo().coords
        width = max(int((ranks[rows] - ranks[columns]).max()), 1)
        border = np.delete(np.arange(pattern.shape[0]), inside)
        return cls(inside[order], width, border) if _NARROW * width < len(inside) else None

    @property
    def work(self) -> int:
        reach = self.width + len(self.border)
        return int(len(self.coordinates) * (200 + 16 * reach + reach**2 / 8))

    def list_entries(self) -> tuple[np.ndarray, np.ndarray]:
        """The two coordinates of each. A column that would pass the end repeats its last."""
        count = len(self.coordinates)
        below = np.minimum(np.arange(count)[:, None] + np.arange(self.width + 1), count - 1)
        rows = np.hstack([self.coordinates[below], np.tile(self.border, (count, 1))])
        return rows, np.broadcast_to(self.coordinates[:, None], rows.shape)

    def find_inside(self) -> np.ndarray:
        """Which of those are no such repeat."""
        count, steps = (
            len(self.coordinates),
            np.pad(np.arange(self.width + 1), (0, len(self.border))),
        )
        return np.arange(count)[:, None] + steps < count

    def factorise(self, entries: np.ndarray) -> BandFactor:
        """From its entries. One that is not positive definite gives NaN."""
        lower = np.ascontiguousarray(entries[:, :, : self.width + 1])
        for own in lower:
            if scipy.linalg.lapack.dpbtrf(own.T, lower=True, overwrite_ab=True)[1]:
                own[:] = np.nan
        return BandFactor(lower, _solve(lower, entries[:, :, self.width + 1 :].mT, "N"))

    def place(self, factor: BandFactor, standard: np.ndarray, border: np.ndarray) -> np.ndarray:
        """From standard normals, and the values of the border."""
        return _solve(factor.lower, standard[:, None] - border[:, None] @ factor.border, "T")[:, 0]

    def list_moments(self, factor: BandFactor, of_border: np.ndarray) -> np.ndarray:
        """The mean product at each of its entries, given those within the border.

        In square blocks the factor is bidiagonal, and the inverse follows from the last block.
        """
        (points, count, _), width = factor.lower.shape, self.width
        blocks, slopes = -(-count // width), -_solve(factor.lower, factor.border, "T").mT
        across, span = slopes @ of_border, np.arange(width)[:, None]
        padding = [(0, 0), (0, (blocks + 1) * width - count), (0, 0)]
        lower = np.pad(factor.lower * self.find_inside()[:, : width + 1], padding)
        lower[:, count:, 0] = 1
        left, right = np.pad(across, padding), np.pad(slopes, padding).mT
        moments, later = np.empty(lower.shape), np.zeros((points, width, width))
        diagonals, panel = span + np.arange(width + 1), np.zeros((points, width, 2 * width))
        for start in range((blocks - 1) * width, -1, -width):
            own = slice(start, start + width)
            panel[:, span, diagonals] = lower[:, own]
            inverse = np.array([scipy.linalg.lapack.dtrtri(x)[0] for x in panel[:, :, :width]])
            gain = inverse @ panel[:, :, width:]
            beside = -gain @ later
            later = inverse @ inverse.mT - beside @ gain.mT
            both = np.concatenate([later, beside], axis=2)
            both += left[:, own] @ right[:, :, start : start + 2 * width]
            moments[:, own] = both[:, span, diagonals]
        return np.concatenate([moments[:, :count], across], axis=2)


def _solve(lower: np.ndarray, vectors: np.ndarray, transposed: str) -> np.ndarray:
    """Each point has some vectors, as rows."""
    solve = scipy.linalg.lapack.dtbtrs
    pairs = zip(lower, vectors, strict=True)
    return np.array([solve(x.T, y.T, "L", transposed)[0].T for x, y in pairs])
