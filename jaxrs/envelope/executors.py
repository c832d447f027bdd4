"""What a search asks of a log-ratio on each of several data sets, and the host's answer for one.

Arrays lead with an axis of data sets. The other executor, for many at once, is in `many/`.
"""

from dataclasses import dataclass
from typing import ClassVar, Protocol, Self

import numpy as np

from jaxrs.envelope.ratio import Ratio
from jaxrs.optimize.ascent import climb
from jaxrs.optimize.types import Evaluated, LocalMaxima, Whitening


class RatioExecutor(Protocol):
    def among(self, owners: np.ndarray) -> Self: ...

    def values(self, points: np.ndarray) -> np.ndarray: ...

    def confine(self, points: np.ndarray, whitenings: Whitening) -> np.ndarray:
        """Far probes, drawn in to where the density's structure leaves room for a maximum."""

    def is_lost(self, points: np.ndarray) -> np.ndarray:
        """Whether the density at one point of each is lost to rounding, and not known to be."""

    def climb(
        self, starts: np.ndarray, whitenings: Whitening, steps: int, held: np.ndarray | None = None
    ) -> tuple[LocalMaxima, Evaluated]:
        """Where ascents end, and the points on their way that are worth keeping, ends included.

        `held` names, for each ascent, a coordinate that it may not move. It may have a row for each
        data set.
        """


@dataclass(frozen=True)
class RatioOnHost:
    ratio: Ratio
    keeps_paths: ClassVar[bool] = False

    def among(self, owners: np.ndarray) -> Self:
        return self

    def values(self, points: np.ndarray) -> np.ndarray:
        return self.ratio.values(points[0])[None]

    def confine(self, points: np.ndarray, whitenings: Whitening) -> np.ndarray:
        return self.ratio.target.confine(points, whitenings)

    def is_lost(self, points: np.ndarray) -> np.ndarray:
        return self.ratio.target.is_lost(points)

    def climb(
        self, starts: np.ndarray, whitenings: Whitening, steps: int, held: np.ndarray | None = None
    ) -> tuple[LocalMaxima, Evaluated]:
        path: list[tuple[np.ndarray, np.ndarray]] | None = [] if self.keeps_paths else None
        held = None if held is None else held.ravel()
        ends = climb(self.ratio, starts[0], whitenings.only(), steps, held, path=path)
        columns = zip((ends.points, ends.values), *path or (), strict=True)
        return ends.take(None), Evaluated(*(np.concatenate(column)[None] for column in columns))
