"""Telling a boundary that the user built from one where float64 gave out.

Both are places where the log-density drops to −inf. The second kind would cut the posterior short.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxrs.errors import ModelError
from jaxrs.target.target import Target

NEGLIGIBLE = 14.0  # log units below the bulk


def find_frontiers(
    target: Any,
    anchor: np.ndarray,
    points: np.ndarray,
    is_beyond: Callable[[np.ndarray], np.ndarray],
    deep_enough: float = 1e3,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """On the way from `anchor` to each point: the last place before values turn `is_beyond`, the
    first place after, and how far the density has fallen by then. Among many data sets, each point
    has an anchor of its own."""
    inside, outside = np.broadcast_to(anchor, points.shape).copy(), points.copy()
    maxima = np.broadcast_to(target.values(np.atleast_2d(anchor)), len(points))
    drops, fractions = np.zeros(len(points)), np.geomspace(1e-6, 1, 8)
    for _ in range(12):
        if not len(open_ := np.flatnonzero(~(drops > deep_enough))):
            break
        paths = inside[open_, None] + fractions[:, None] * (outside - inside)[open_, None]
        paths[:, -1] = outside[open_]
        along = target.among(np.repeat(open_, len(fractions)))
        values = along.values(paths.reshape(-1, points.shape[1])).reshape(len(open_), -1)
        beyond = is_beyond(values)
        beyond[:, -1] = True
        lanes, first = np.arange(len(open_)), beyond.argmax(axis=1)
        outside[open_], moved = paths[lanes, first], first > 0
        inside[open_[moved]] = paths[lanes, first - 1][moved]
        drops[open_[moved]] = maxima[open_[moved]] - values[lanes, first - 1][moved]
        fractions = np.linspace(0, 1, 9)[1:]
    return inside, outside, drops


def require_true_boundaries(target: Target, anchor: np.ndarray, points: np.ndarray) -> None:
    """Raise ModelError if, on the way to these points of no density, rounding cuts off mass."""
    inside, outside, drops = find_frontiers(target, anchor, points, np.isneginf)
    allowed = NEGLIGIBLE + np.count_nonzero(points != anchor, axis=1)
    if not (near := drops < allowed).any():
        return
    inside, outside, slack = inside[near], outside[near], (allowed - drops)[near]
    # A step back from a true boundary, such as that of log(1 − x), the error is small again.
    _, lp, rows = target.evaluate(inside + 1e-4 * (anchor - inside))
    cancelled = target.reference.evaluate_with_errors(rows)[1] > 0.02
    underflowed = target.reference.without_underflow(target.evaluate(outside).row) > lp - slack
    if (false := cancelled | underflowed).any():
        worst = int(np.where(false, slack, -np.inf).argmax())
        cause = "underflows or overflows" if underflowed[worst] else "is rounded to zero"
        raise ModelError(
            f"The log-density drops to -inf at {target.describe(outside[worst])}, next to where "
            f"the posterior has mass, only because a number {cause} in float64. "
            + target.density.wording.log_scale
        )
