"""A wide scan of a density, which owes nothing to any fit."""

import numpy as np

from jaxrs.errors import ModelError
from jaxrs.model.density import Density
from jaxrs.optimize import probes
from jaxrs.optimize.boxes import search_likely_boxes
from jaxrs.optimize.types import comparable
from jaxrs.target.target import Target
from jaxrs.target.undefined import judge_undefined


def scan(
    target: Target, rng: np.random.Generator, also: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray] | Density:
    """Sweep the support. Gives points and their values, of which at least one is finite."""
    layout, count = target.layout, target.settings().sweep
    points = probes.sweep(rng, layout, count)
    points = points if also is None else np.vstack([points, also])
    values, lp, rows = target.evaluate(points)
    # The highest, the origin, and others from all down the ranking.
    ranks = np.geomspace(1, len(points) / 2, target.reference.capacity - 1).astype(int) - 1
    compared = np.append(np.argsort(-comparable(values))[ranks], 0)
    if safer := target.safer_if_disputed(rows[compared], lp[compared]):
        return safer
    if not np.isfinite(values).any():
        points = probes.sweep(rng, layout, target.affordable(2**31, 512, 2**21 // layout.dimension))
        if target.operands is target.density.operands:
            points[::2] = search_likely_boxes(target, rng, points[::2])
        values = target.values(points)
        finite, others = (np.flatnonzero(x) for x in (np.isfinite(values), ~np.isfinite(values)))
        distinct = np.unique(points[finite[: 4 * count]], axis=0, return_index=True)[1]
        kept = np.append(finite[distinct], others[:: len(others) // count + 1])
        points, values = points[kept], values[kept]
    undefined = np.isnan(values)
    if not np.isfinite(values).any():
        if culprit := target.density.culprit():
            raise ModelError(f"Found no point of finite density. {culprit}")
        if undefined.any():
            suspects = points[undefined]
            return judge_undefined(
                target, suspects[np.abs(suspects).max(axis=1).argmin()], ", and nowhere finite"
            )
        pairs = zip(layout.names, layout.supports, strict=True)
        name = next((name for name, x in pairs if not x.logarithmic().any()), layout.names[0])
        raise ModelError(
            "Found no point of finite density: the log-density was -inf at all the "
            "points tried. Check that the data are possible under the likelihood. "
            + target.density.wording.impossible.replace("NAME", name)
        )
    return points, values
