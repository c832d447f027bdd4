"""The one rule for points where the density is NaN or +inf.

Honest code gives those at σ = 1e-200, where a solver fails, and at 0/0. They count as density zero
if they could hold no mass to speak of: the density has died away before them, or they are too thin.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxrs.errors import ModelError
from jaxrs.model.density import Density
from jaxrs.runtime.callbacks import strictly
from jaxrs.target.boundaries import NEGLIGIBLE, find_frontiers, require_true_boundaries
from jaxrs.target.edges import continue_if_near_an_edge
from jaxrs.target.target import Target

_EXAMINED, _MOST_THIN = 4, 8
_THINNEST = 1e-12  # a share of the posterior's width
_BOUNDARIES_EXAMINED = 24


def judge_undefined(target: Target, point: np.ndarray, detail: str = "") -> Density:
    """Raise ModelError for this point, or the exception that a user's function has there; unless a
    loop only wanted more steps or the floats have run out, when it gives a density that goes on."""
    with strictly():
        _, (lp,), (row,) = target.evaluate(point[None])
    if safer := target.reference.safer_for_loops(row, 1) or continue_if_near_an_edge(
        target.density, row
    ):
        return safer
    value = "+inf" if lp == np.inf else "NaN"
    if target.density.definition.has_loops_or_callbacks:
        value += ", or a solver fails or never ends,"
    if target.checks_rounding:
        value += ", or lost to rounding,"
        detail += (
            ". If large terms cancel there, limit that parameter or give it a lighter-tailed "
            "prior; for the log of a tiny chance, use logpdf, logcdf or logsf"
        )
    hint = target.density.wording.undefined
    raise ModelError(f"The log-density is {value} at {target.describe(point)}{detail}. {hint}")


class Met(NamedTuple):
    """What is known of the undefined points that have been examined."""

    depth: float = np.inf  # of the highest, below the maximum
    radius: float = np.inf  # of the nearest, in the posterior's own whitening

    def merge(self, other: "Met") -> "Met":
        return Met(*map(min, self, other))


@dataclass(frozen=True)
class UndefinedCheck:
    target: Target
    anchor: np.ndarray  # a point of high, finite density

    def examine(self, points: np.ndarray, whitening: Any = None) -> Met | Density:
        """Raise ModelError if the nearest of these points of no finite density could hold mass.

        A `whitening` that whitens the posterior tells better which of them are near its mass.
        """
        points = points[np.isfinite(points).all(axis=1)]
        if not len(points):
            return Met()
        values = self.target.values(points)
        order = np.argsort(
            (whitening.radii if whitening else self._remoteness)(points), kind="stable"
        )
        points, values = points[order], values[order]
        if len(impossible := points[values == -np.inf]):
            ranks = (
                np.unique(np.geomspace(1, len(impossible), _BOUNDARIES_EXAMINED).astype(int)) - 1
            )
            require_true_boundaries(self.target, self.anchor, impossible[ranks])
        if np.isnan(values).any() and self.target.density.definition.has_loops_or_callbacks:
            (row,) = self.target.evaluate(self.anchor[None]).row
            if safer := self.target.reference.safer_for_loops(row, 16):
                return safer
        least, thick = np.inf, 0
        for point in self._simplify(points[np.isnan(values)][: _EXAMINED + _MOST_THIN]):
            _, (edge,), (drop,) = find_frontiers(self.target, self.anchor, point[None], np.isnan)
            allowed = NEGLIGIBLE + np.count_nonzero(point != self.anchor)
            thickness = self._thickness(edge) if drop < allowed else 1.0
            if (depth := drop - np.log(thickness)) < allowed:
                return judge_undefined(self.target, edge, ", next to where the posterior has mass")
            if safer := self._judge_sign(point):
                return safer
            least, thick = min(least, depth), thick + (thickness == 1)
            if thick == _EXAMINED:
                break
        radii = whitening.radii(points[np.isnan(values)]) if whitening else []
        return Met(float(least), float(np.fmin.reduce(radii, initial=np.inf)))

    def _remoteness(self, points: np.ndarray) -> np.ndarray:
        """Below 1 where every parameter has a value that anyone might try."""
        is_real = ~self.target.layout.logarithmic()
        ordinary = np.where(is_real, 1e3 * np.maximum(np.abs(self.anchor), 1), 6.0)
        return np.nan_to_num(np.abs(points - self.anchor) / ordinary, nan=np.inf).max(axis=1)

    def _simplify(self, points: np.ndarray) -> Iterator[np.ndarray]:
        """Move just one coordinate from the anchor, if that is enough; and each way only once."""
        ways = set[bytes]()
        for point in points:
            singles = np.where(np.eye(len(point), dtype=bool), point, self.anchor)
            if len(guilty := singles[np.isnan(self.target.values(singles))]):
                point = guilty[self._remoteness(guilty).argmin()]
                if (way := np.sign(point - self.anchor).tobytes()) in ways:
                    continue
                ways.add(way)
            yield point

    def _thickness(self, edge: np.ndarray) -> float:
        """How far the undefined points go on past `edge`, as a share of the posterior's width."""
        target, way = self.target, edge - self.anchor
        if target.evaluate(edge[None]).lp[0] == np.inf or way[target.layout.discrete()].any():
            return 1.0
        steps = np.geomspace(1.3e-12, 1e20, 65)[:, None] * way
        maximum, *values = target.values(self.anchor + np.vstack([0 * way, steps, -steps]))
        is_high = (np.reshape(values, (2, -1)) > maximum - 2).any(axis=0)
        shares = np.geomspace(_THINNEST, 1, 25)
        beyond = target.values(edge + shares[:, None] * steps[max(is_high.argmin() - 1, 0)])
        return min(3 * shares[np.isnan(beyond)].max(initial=_THINNEST), 1.0)

    def _judge_sign(self, point: np.ndarray) -> Density | None:
        """NaN on just one side of zero is no limit of the computation, but a wrong support."""
        layout, moved = self.target.layout, point != self.anchor
        if moved.sum() != 1 or (layout.logarithmic() | layout.discrete())[moved].any():
            return None
        points = self.anchor * np.where(moved, np.array([[1e-9], [-1e-9], [-1], [-10]]), 1)
        beside, *across = np.isnan(self.target.evaluate(points).lp)
        if beside or not all(across):
            return None
        name = layout.coordinate_names()[moved.argmax()]
        return judge_undefined(self.target, points[2], f", and wherever {name} has that sign")
