"""What the parts of the search hand to one another."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import jax
import numpy as np

from jaxrs.model.layout import Layout

Index = np.ndarray | slice | int | tuple[np.ndarray | slice, ...] | None
Part = TypeVar("Part", "Evaluated", "LocalMaxima")
Tree = TypeVar("Tree")


class Objective(Protocol):
    """A function to maximise, queried at the rows of an array. It may be NaN or infinite.

    One whose scales differ from place to place may also have `bases_at(points)`, which gives a
    basis for an ascent from each.
    """

    def values(self, points: np.ndarray) -> np.ndarray: ...

    def gradients(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values, and gradients that are always finite."""


class LogDensity(Protocol):
    """A density, or one for each of many data sets."""

    @property
    def layout(self) -> Layout: ...

    def among(self, owners: np.ndarray) -> Self:
        """For arrays of points whose first axis runs over these data sets, repeats and all."""

    def values(self, points: np.ndarray) -> np.ndarray: ...

    def gradients(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]: ...


class Whitening(NamedTuple):
    """Whitened coordinates: a point is `centre + basis @ whitened`.

    For many data sets, centres have the shape (n, 1, d), bases (n, d, d) and points (n, count, d).
    """

    centre: np.ndarray
    basis: np.ndarray

    def whiten(self, points: np.ndarray) -> np.ndarray:
        return (points - self.centre) / self.spreads() @ self._inverse().mT

    def place(self, whitened: np.ndarray) -> np.ndarray:
        return self.centre + whitened @ self.basis.mT

    def radii(self, points: np.ndarray) -> np.ndarray:
        return np.linalg.norm(self.whiten(points), axis=-1)

    def stacked(self) -> "Whitening":
        """As that of the only data set."""
        return Whitening(self.centre[None, None], self.basis[None])

    def only(self) -> "Whitening":
        """The inverse of `stacked`."""
        return Whitening(self.centre[0, 0], self.basis[0])

    def uncoupled(self, axes: np.ndarray) -> "Whitening":
        """With the masked `axes` varying alone, so that no ascent moves an integer."""
        basis = np.diag(self.spreads())
        if not axes.all():
            basis[np.ix_(~axes, ~axes)] = self.marginal(np.flatnonzero(~axes)).basis
        return Whitening(self.centre, basis) if axes.any() else self

    def marginal(self, axes: Sequence[int] | np.ndarray) -> "Whitening":
        """The whitening of some of the coordinates."""
        rows = self.basis[list(axes)]
        basis = rows if len(rows) == len(self.centre) else np.linalg.qr(rows.T).R.T
        return Whitening(self.centre[list(axes)], basis)

    def spreads(self) -> np.ndarray:
        """The marginal scale of each coordinate."""
        return np.linalg.norm(self.basis, axis=-1).reshape(self.centre.shape)

    def normals(self) -> np.ndarray:
        """For each coordinate, the whitened direction in which it changes fastest."""
        return self.basis / np.linalg.norm(self.basis, axis=-1, keepdims=True)

    def widths(self) -> np.ndarray:
        """The scale of each coordinate while the others are held."""
        spreads = self.spreads()
        return spreads / np.linalg.norm(self._inverse(), axis=-2).reshape(spreads.shape)

    def _inverse(self) -> np.ndarray:
        return np.linalg.inv(self.normals())

    def whitener(self) -> np.ndarray:
        """The inverse of the basis."""
        return self._inverse() / self.spreads()


class Evaluated(NamedTuple):
    """Points and a function's values there, with the axes (data set, point). NaN points pad it."""

    points: np.ndarray
    values: np.ndarray

    def join(self, *others: "Evaluated") -> "Evaluated":
        return Evaluated(*(np.concatenate(x, axis=1) for x in zip(self, *others, strict=True)))

    def pick(self, places: np.ndarray) -> "Evaluated":
        return Evaluated(picked(self.points, places), picked(self.values, places))

    def undefined(self) -> np.ndarray:
        """The points of no finite value, padded with NaN."""
        is_undefined = ~np.isfinite(self.values) & ~np.isnan(self.points[:, :, 0])
        places = np.argsort(~is_undefined, axis=1, kind="stable")[:, : is_undefined.sum(1).max()]
        return np.where(
            picked(is_undefined, places)[..., None], picked(self.points, places), np.nan
        )


class LocalMaxima(NamedTuple):
    """Where ascents ended, the highest first. There may be a leading axis of data sets."""

    points: np.ndarray
    values: np.ndarray
    converged: np.ndarray

    def take(self, index: Index) -> "LocalMaxima":
        return LocalMaxima(*(column[index] for column in self))

    def ranked(self) -> "LocalMaxima":
        order = np.argsort(-self.values, kind="stable")
        return self.take(order if order.ndim == 1 else (np.arange(len(order))[:, None], order))

    def merge(self, other: "LocalMaxima") -> "LocalMaxima":
        pairs, axis = zip(self, other, strict=True), self.values.ndim - 1
        return LocalMaxima(*(np.concatenate(pair, axis) for pair in pairs)).ranked()


def padded(part: Part, which: np.ndarray, count: int) -> Part:
    """For `count` data sets, of which `part` has those in `which`."""
    if len(which) == count:
        return part

    def pad(column: np.ndarray, blank: float) -> np.ndarray:
        whole = np.full((count, *column.shape[1:]), blank)
        whole[which] = column
        return whole

    return type(part)(*map(pad, part, (np.nan, -np.inf, False)))


class SearchOptions(NamedTuple):
    """How hard to search for modes."""

    effort: float = 1.0
    must_finish: bool = True  # false if a proof, or the user, vouches for the bound
    allows_rugged: bool = True  # if not, a rugged density is an error at once


class SearchSummary(NamedTuple):
    """How the modes were searched for. A result records these, by these names."""

    modes_found: int
    mode_ascents: int
    unseen_share: float


def comparable(values: Any) -> np.ndarray:
    """Values with NaN ranked lowest. Whether a NaN is a fault is judged elsewhere."""
    return values.__array_namespace__().fmax(values, -np.inf)


def whiten_by_quartiles(points: np.ndarray, fallback: np.ndarray) -> Whitening:
    """A whitening from quartiles, which heavy tails cannot upset."""
    if len(points) < 20:
        return Whitening(fallback, np.eye(len(fallback)))
    low, centre, high = np.quantile(points, [0.25, 0.5, 0.75], axis=0, method="lower")
    spreads = np.where(high > low, (high - low) / 1.35, 1.0)
    clipped = np.clip((points - centre) / spreads, -4, 4)
    moments = clipped.T @ clipped / len(points) + 1e-9 * np.eye(len(centre))
    scales = np.sqrt(np.diag(moments))
    basis = spreads[:, None] * np.linalg.cholesky(moments / np.outer(scales, scales))
    return Whitening(centre, basis)


def picked(array: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Some of each data set's entries."""
    return array[np.arange(len(array))[:, None], places]


def unit_whitenings(count: int, dimension: int) -> Whitening:
    return Whitening(np.zeros((count, 1, dimension)), np.tile(np.eye(dimension), (count, 1, 1)))


def take(tree: Tree, index: Index) -> Tree:
    """The same entries of every array in a tree."""
    return jax.tree.map(lambda column: column[index], tree)
