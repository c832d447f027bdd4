"""Independent proposals for separate sets of coordinates, as one."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxrs.proposals.mixture import Mixture
from jaxrs.runtime.arrays import Array

_NUMBERS_AT_ONCE = 2**16


@dataclass(frozen=True)
class Product:
    factors: tuple[Any, ...]  # mixtures, tables of integers and noise
    axes: tuple[tuple[int, ...], ...]  # of each factor

    @property
    def main(self) -> Mixture:
        return next(factor for factor in self.factors if isinstance(factor, Mixture))

    def split(self, points: Array) -> list[tuple[Any, Any]]:
        """Each factor, with its columns of `points`."""
        if len(self.factors) == 1:
            return [(self.factors[0], points)]
        return [(f, points[:, np.array(a)]) for f, a in zip(self.factors, self.axes, strict=True)]

    def _joined(self, parts: Any) -> np.ndarray:
        if len(parts) == 1:
            return parts[0]
        return np.hstack(parts)[:, np.argsort(np.concatenate(self.axes))]

    def _pieces(self, points: Any) -> list[np.ndarray]:
        size = max(64, _NUMBERS_AT_ONCE // max(factor.width for factor in self.factors))
        return [points[start : start + size] for start in range(0, len(points), size)]

    def log_prob(self, points: Array) -> Any:
        """`points` may be NumPy's or JAX's."""
        pieces = [sum(f.log_prob(x) for f, x in self.split(p)) for p in self._pieces(points)]
        return points.__array_namespace__().concatenate(pieces)

    def gradients(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log-density and its gradient."""
        if len(self.factors) == 1 and len(points) * self.factors[0].width <= _NUMBERS_AT_ONCE:
            return self.factors[0].gradients(points)
        values, slopes = [], []
        for piece in self._pieces(points):
            terms, parts = zip(*(f.gradients(x) for f, x in self.split(piece)), strict=True)
            values.append(sum(terms))
            slopes.append(self._joined(parts))
        return np.concatenate(values), np.concatenate(slopes)

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return self._joined([factor.draw(rng, count) for factor in self.factors])
