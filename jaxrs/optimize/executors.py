"""What a search asks of a density on each of several data sets, and the host's answer for one.

Arrays lead with an axis of data sets. The other executor, for many at once, is in `many/`.
"""

from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np

from jaxrs.evaluation.batched import Evaluation
from jaxrs.model.layout import Layout
from jaxrs.optimize.ascent import climb
from jaxrs.optimize.types import LocalMaxima, LogDensity, Whitening
from jaxrs.target.target import Target


class Executor(LogDensity, Protocol):
    @property
    def by_differences(self) -> bool:
        """Whether its gradients are finite differences."""

    def measured_by(self, whitenings: Whitening) -> Self:
        """With finite differences at the scales of these whitenings."""

    def evaluate(self, points: np.ndarray) -> Evaluation: ...

    def log_priors(self, rows: np.ndarray) -> np.ndarray: ...

    def vet(self, points: np.ndarray, values: np.ndarray, tolerances: np.ndarray) -> np.ndarray:
        """Flat values, but NaN where the density's own method may be off by so much."""

    def data_arrays(self) -> list[np.ndarray]:
        """The arrays that the density reads. One that all data sets share has one row."""

    def is_lost(self, points: np.ndarray) -> np.ndarray:
        """Whether the value at one point of each is lost to rounding, and not known to be."""

    def climb(self, points: np.ndarray, whitenings: Whitening, max_steps: int) -> LocalMaxima:
        """Where ascents from each data set's points end, the highest first."""


@dataclass(frozen=True)
class OnHost:
    """One data set. The host drives the ascents, so that little is compiled."""

    target: Target

    @property
    def layout(self) -> Layout:
        return self.target.layout

    @property
    def by_differences(self) -> bool:
        return self.target.by_differences

    def among(self, owners: np.ndarray) -> Self:
        return self

    def measured_by(self, whitenings: Whitening) -> "OnHost":
        return replace(self, target=self.target.measured_by(whitenings.only()))

    def evaluate(self, points: np.ndarray) -> Evaluation:
        flat = self.target.evaluate(_flattened(points))
        return Evaluation(*(x.reshape(points.shape[:-1] + x.shape[1:]) for x in flat))

    def values(self, points: np.ndarray) -> np.ndarray:
        return self.target.values(_flattened(points)).reshape(points.shape[:-1])

    def gradients(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, gradients = self.target.gradients(_flattened(points))
        return values.reshape(points.shape[:-1]), gradients.reshape(points.shape)

    def vet(self, points: np.ndarray, values: np.ndarray, tolerances: np.ndarray) -> np.ndarray:
        return self.target.vet(points, values, tolerances)

    def log_priors(self, rows: np.ndarray) -> np.ndarray:
        return self.target.log_priors(_flattened(rows)).reshape(rows.shape[:-1])

    def data_arrays(self) -> list[np.ndarray]:
        return [array[None] for array in self.target.density.numeric_arrays()]

    def is_lost(self, points: np.ndarray) -> np.ndarray:
        return self.target.is_lost(points)

    def climb(self, points: np.ndarray, whitenings: Whitening, max_steps: int) -> LocalMaxima:
        return climb(self.target, points[0], whitenings.only(), max_steps).take(None)


def _flattened(points: np.ndarray) -> np.ndarray:
    return points.reshape(-1, points.shape[-1])
