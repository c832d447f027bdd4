"""Telling a density that is truly NaN from one that overflowed at an absurd point.

Heavy-tailed proposals and far probes visit places like σ = 1e-200, where honest code gives NaN or
+inf. Such a point counts as density zero only if the density has already died away before the
undefined region begins, and no function was called outside its domain at ordinary values.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxrs.errors import ModelError
from jaxrs.surface.surface import Surface
from jaxrs.surface.walls import NEGLIGIBLE, frontiers, require_built_walls

_EXAMINED = 4
_WALLS_EXAMINED = 24
_DOMAIN_LIMITED = ("log", "log1p", "sqrt", "rsqrt", "pow", "acos", "asin", "acosh", "atanh")
_HINT = (
    "Check the supports: a scale or rate needs jaxrs.positive(), a probability "
    "jaxrs.interval(0, 1). Where the density should be zero, return -jnp.inf with jnp.where."
)


def undefined_error(target: Surface, point: np.ndarray, detail: str = "") -> ModelError:
    value = "+inf" if target.evaluate(point[None]).lp[0] == np.inf else "NaN"
    if target.checks_rounding:
        value += ", or lost to rounding,"
        detail += (
            ". If large terms cancel there, limit that parameter or give it a lighter-tailed "
            "prior; for the log of a tiny chance, use logpdf, logcdf or logsf"
        )
    return ModelError(f"The log-density is {value} at {target.describe(point)}{detail}. {_HINT}")


@dataclass(frozen=True)
class UndefinedCheck:
    target: Surface
    anchor: np.ndarray  # a point of high, finite density

    def examine(self, points: np.ndarray, frame: Any = None) -> None:
        """Raise ModelError if the mildest of these points of no finite density show a real fault.

        A `frame` that whitens the posterior tells better which of them are near its mass.
        """
        points = points[np.isfinite(points).all(axis=1)]
        if not len(points):
            return
        values = self.target.values(points)
        if len(walled := points[values == -np.inf]):
            distances = self.remoteness(walled) if frame is None else frame.radii(walled)
            ranks = np.unique(np.geomspace(1, len(walled), _WALLS_EXAMINED).astype(int)) - 1
            require_built_walls(self.target, self.anchor, walled[np.argsort(distances)[ranks]])
        points = points[np.isnan(values)]
        points = points[np.argsort(self.remoteness(points), kind="stable")[:_EXAMINED]]
        for rank, point in enumerate(points):
            point = self._simplify(point)
            _, (edge,), (drop,) = frontiers(self.target, self.anchor, point[None], np.isnan)
            if drop < NEGLIGIBLE + np.count_nonzero(point != self.anchor):
                raise undefined_error(self.target, edge, ", next to where the posterior has mass")
            if rank == 0 and self.remoteness(point[None])[0] < 1 and (name := self._misused(point)):
                raise undefined_error(self.target, point, f", where {name} leaves its domain")

    def remoteness(self, points: np.ndarray) -> np.ndarray:
        """Below 1 where every parameter has a value that anyone might try."""
        is_real = ~self.target.layout.logarithmic()
        ordinary = np.where(is_real, 1e3 * np.maximum(np.abs(self.anchor), 1), 6.0)
        return np.nan_to_num(np.abs(points - self.anchor) / ordinary, nan=np.inf).max(axis=1)

    def _simplify(self, point: np.ndarray) -> np.ndarray:
        """Move just one coordinate from the anchor, if that is enough."""
        singles = np.where(np.eye(len(point), dtype=bool), point, self.anchor)
        guilty = singles[np.isnan(self.target.values(singles))]
        return guilty[self.remoteness(guilty).argmin()] if len(guilty) else point

    def _misused(self, point: np.ndarray) -> str | None:
        """The function that first gave NaN, if that can only come of an argument out of range."""
        if np.isfinite(self.target.evaluate(point[None]).lp[0]):
            return None  # the NaN is a chart's own
        message = self.target.batched.first_nan(point, self.target.operands)
        return next((name for name in _DOMAIN_LIMITED if f"primitive: {name}." in message), None)
