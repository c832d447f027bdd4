"""The supports of a model's parameters, as linear inequalities on their own scale."""

from typing import NamedTuple

import numpy as np

from jaxrs.errors import UnreadableError
from jaxrs.model.layout import Layout
from jaxrs.model.supports import Between, Ordered
from jaxrs.optimize.types import Whitening


class Limits(NamedTuple):
    lows: np.ndarray
    highs: np.ndarray
    rising: np.ndarray  # the entries that must be above the one before

    @classmethod
    def of(cls, layout: Layout) -> "Limits":
        lows, highs = np.full((2, layout.dimension), [[-np.inf], [np.inf]])
        rising: list[int] = []
        for name, support, part in layout.by_point():
            if isinstance(support, Ordered):
                rising += range(part.start + 1, part.stop)
            elif isinstance(support, Between) and getattr(support, "limits", None) is None:
                lows[part] = np.broadcast_to(support.low, support.shape).ravel()
                highs[part] = np.broadcast_to(support.high, support.shape).ravel()
            else:
                raise UnreadableError(f"{name} is neither ordered nor between fixed limits")
        return cls(lows, highs, np.array(rising, int))

    def choose_start(self) -> np.ndarray:
        """An ordinary point inside."""
        margins = np.minimum((self.highs - self.lows) / 2, 1)
        start = np.clip(0.0, self.lows + margins, self.highs - margins)
        for place in self.rising:
            start[place] = start[place - 1] + 1
        return start

    def _margins(self, entries: np.ndarray) -> list[np.ndarray]:
        """All are positive inside. The first axis of `entries` runs over the parameters."""
        above = [entries[j] - self.lows[j] for j in np.flatnonzero(np.isfinite(self.lows))]
        below = [self.highs[j] - entries[j] for j in np.flatnonzero(np.isfinite(self.highs))]
        return above + below + [entries[j] - entries[j - 1] for j in self.rising]

    def contain(self, entries: np.ndarray) -> np.ndarray:
        return np.all(
            [np.ones(entries.shape[1:], bool), *(x > 0 for x in self._margins(entries))], 0
        )

    def measure_room(self, whitening: Whitening) -> float:
        """The whitened distance from the centre to the nearest edge."""
        centre = whitening.centre[:, None]
        pairs = zip(self._margins(centre), self._margins(centre + whitening.basis), strict=True)
        return min((x[0] / np.linalg.norm(moved - x) for x, moved in pairs), default=np.inf)
