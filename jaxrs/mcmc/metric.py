"""The coordinates that chains walk in: each scaled, and then some directions stretched.

They are estimated from draws and gradients together, by least Fisher divergence, as in nutpie. That
is exact for a normal posterior once the draws span its directions.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxrs.optimize.types import Whitening

_MOST_DENSE, _RANK = 300, 16  # coordinates; and the directions that are stretched beyond that
_MOST_ENTRIES = 2**17  # of those directions, since every step of a chain reads them all
_MOST_DRAWS = 256  # in an estimate of the directions
_WEIGHT_OF_THE_LAST = 4  # in draws


class Metric(NamedTuple):
    centre: np.ndarray
    scales: np.ndarray
    directions: np.ndarray  # orthonormal columns, or zeros
    stretches: np.ndarray

    @classmethod
    def of(
        cls, centre: np.ndarray, axes: Sequence[int] = (), whitening: Whitening | None = None
    ) -> "Metric":
        """Like the `whitening` along its `axes`, and with a unit scale along the others."""
        scales, span = np.ones(len(centre)), np.zeros((len(centre), len(axes)))
        if whitening is None:
            return _with_covariance(centre, scales, span, np.eye(0))
        scales[list(axes)], normals = whitening.spreads(), whitening.normals()
        span[list(axes), np.arange(len(axes))] = 1
        return _with_covariance(centre, scales, span, normals @ normals.T)

    def _stretch(self, vectors: Any, power: int) -> Any:
        along = vectors @ self.directions * (self.stretches**power - 1)
        return vectors + along @ self.directions.T

    def place(self, positions: Any) -> Any:
        return self.centre + self.scales * self._stretch(positions, 1)

    def whiten(self, points: np.ndarray) -> np.ndarray:
        return self._stretch((points - self.centre) / self.scales, -1)

    def spreads(self) -> np.ndarray:
        return self.scales * np.sqrt(1 + self.directions**2 @ (self.stretches**2 - 1))

    def refit(self, positions: np.ndarray, gradients: np.ndarray | None) -> "Metric":
        """From pilot chains, with the axes (chain, draw, coordinate). Each is centred on its own
        mean, since chains may be in different modes."""
        points = self.place(positions)
        draws, slopes = _centred(points), None
        if not (spreads := draws.std(axis=0)).all():  # the chains have not moved
            return self
        scales = spreads
        if gradients is not None:
            slopes = _centred(self._stretch(gradients, -1) / self.scales)
            # At a hard limit the mass ends where no gradient says so.
            is_mixing = np.square(np.diff(points, axis=1)).mean(axis=(0, 1)) > spreads**2 / 2
            if (spreads * slopes.std(axis=0) > 0.25 * is_mixing).all():
                scales = np.sqrt(spreads / slopes.std(axis=0))
            else:
                slopes = None
        kept = np.linspace(0, len(draws) - 1, min(len(draws), _MOST_DRAWS)).astype(int)
        if len(scales) <= _MOST_DENSE:
            kept = np.arange(len(draws))
        draws = draws[kept] / scales
        slopes = None if slopes is None else slopes[kept] * scales
        rows = [draws, self.directions.T, draws[:0] if slopes is None else slopes]
        span = np.linalg.qr(np.vstack(rows).T).Q
        # The last metric's correlations, with the new scales, stand for a few more draws.
        root = self._stretch(span.T * self.scales / self.spreads(), 1)
        last = root @ root.T
        if slopes is None:
            covariance = _average(draws @ span, last, 3 * span.shape[1])
        else:
            precision = _average(slopes @ span, _power(last, -1), _WEIGHT_OF_THE_LAST)
            covariance = _geometric_mean(
                _average(draws @ span, last, _WEIGHT_OF_THE_LAST), precision
            )
        return _with_covariance(points.mean(axis=(0, 1)), scales, span, covariance)

    def refit_diagonal(self, positions: np.ndarray) -> "Metric":
        """From the variances alone."""
        if not (spreads := _centred(points := self.place(positions)).std(axis=0)).all():
            return self
        return Metric.of(points.mean(axis=(0, 1)))._replace(scales=spreads)


def _centred(chains: np.ndarray) -> np.ndarray:
    return np.concatenate(chains - chains.mean(axis=1, keepdims=True))


def _average(rows: np.ndarray, prior: np.ndarray, weight: float) -> np.ndarray:
    return (rows.T @ rows + weight * prior) / (len(rows) + weight)


def _power(matrix: np.ndarray, power: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * values.clip(1e-15 * values.max()) ** power) @ vectors.T


def _geometric_mean(covariance: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """Of the covariance and the inverse of the precision."""
    root = _power(covariance, 0.5)
    return root @ _power(root @ precision @ root, -0.5) @ root


def _with_covariance(
    centre: np.ndarray, scales: np.ndarray, span: np.ndarray, covariance: np.ndarray
) -> Metric:
    """That of the scaled coordinates, within the `span`. The rank is fixed, for one program."""
    size = len(centre)
    rank = size if size <= _MOST_DENSE else int(np.clip(_MOST_ENTRIES / size, 1, _RANK))
    values, vectors = np.linalg.eigh(covariance)
    values = values.clip(1e-15 * values.max(initial=0))
    kept = np.argsort(-np.abs(np.log(values)))[:rank]
    directions, stretches = np.zeros((len(centre), rank)), np.ones(rank)
    directions[:, : len(kept)], stretches[: len(kept)] = (
        span @ vectors[:, kept],
        values[kept] ** 0.5,
    )
    return Metric(centre, scales, directions, stretches)
