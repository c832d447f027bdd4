"""Whitening, as a bijector."""

from typing import Any, NamedTuple

import numpy as np

from jaxrs.bijectors.learned import Pullback, Step
from jaxrs.runtime.arrays import Array


class Affine(NamedTuple):
    centre: Any  # a column
    basis: Any
    whitener: Any  # the inverse of the basis
    log_volume: Any

    @classmethod
    def of(cls, centre: np.ndarray, basis: np.ndarray) -> "Affine":
        spreads = np.linalg.norm(basis, axis=1)
        whitener = np.linalg.inv(basis / spreads[:, None]) / spreads
        return cls(centre.reshape(-1, 1), basis, whitener, np.linalg.slogdet(basis)[1])

    def forward(self, columns: Array) -> tuple[Array, Any]:
        return self.centre + self.basis @ columns, self.log_volume

    def inverse(self, columns: Array) -> tuple[Any, Any]:
        return self.dissect(columns)[:2]

    def dissect(self, columns: Any) -> tuple[Array, Any, Pullback]:
        whitened = self.whitener @ (columns - self.centre)

        def pullback(slopes: Any, weights: Array, learning: bool) -> tuple[np.ndarray, Step]:
            step = []
            if learning:
                shear = -slopes @ whitened.T - weights.sum() * np.eye(len(slopes))
                step = [-slopes.sum(axis=1, keepdims=True), shear]
            return self.whitener.T @ slopes, step

        return whitened, -self.log_volume, pullback

    def moved(self, step: Step) -> "Affine":
        return Affine.of(self.centre + self.basis @ step[0], self.basis + self.basis @ step[1])
