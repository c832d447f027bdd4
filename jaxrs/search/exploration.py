"""A wide scan of a density, and telling new modes from known ones."""

from collections.abc import Sequence

import numpy as np

from jaxrs.errors import EnvelopeError, ModelError
from jaxrs.search import probes
from jaxrs.search.ascent import climb
from jaxrs.search.boxes import in_likely_boxes
from jaxrs.search.modes import Mode, refine
from jaxrs.search.types import Peaks, comparable
from jaxrs.surface.surface import Surface
from jaxrs.surface.undefined import undefined_error
from jaxrs.surface.walls import LOG_SCALE_HINT

_MOST_ADDED = 64
# A peak this far below the highest has no mass to speak of. The bound search still sees it.
_RELEVANT_DEPTH = 40.0


def scan(
    target: Surface, rng: np.random.Generator, also: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Sweep the support. Gives points and their values, of which at least one is finite."""
    layout = target.layout
    # Only in few dimensions can a sweep be dense enough to be worth much.
    work, most = (2**28, 2**14) if layout.dimension <= 3 else (2**25, 2**12)
    points = probes.sweep(rng, layout, target.affordable(work, 128, most))
    points[0] = 0.0
    points = points if also is None else np.vstack([points, also])
    values, lp, rows = target.evaluate(points)
    # The highest, the origin, and others from all down the ranking.
    ranks = np.geomspace(1, len(points) / 2, target.witness.capacity - 1).astype(int) - 1
    compared = np.append(np.argsort(-comparable(values))[ranks], 0)
    target.witness.require_agreement(rows[compared], lp[compared])
    if not np.isfinite(values).any():
        points = probes.sweep(rng, layout, target.affordable(2**31, 512, 2**21 // layout.dimension))
        if target.operands is target.density.operands:
            points[::2] = in_likely_boxes(target, rng, points[::2])
        values = target.values(points)
        finite, others = (np.flatnonzero(x) for x in (np.isfinite(values), ~np.isfinite(values)))
        distinct = np.unique(points[finite[: 4 * most]], axis=0, return_index=True)[1]
        kept = np.append(finite[distinct], others[:: len(others) // most + 1])
        points, values = points[kept], values[kept]
    undefined = np.isnan(values)
    if not np.isfinite(values).any():
        if culprit := target.density.culprit():
            raise ModelError(f"Found no point of finite density. {culprit}")
        if undefined.any():
            suspects = points[undefined]
            raise undefined_error(
                target, suspects[np.abs(suspects).max(axis=1).argmin()], ", and nowhere finite"
            )
        pairs = zip(layout.names, layout.supports, strict=True)
        name = next((name for name, x in pairs if not x.logarithmic().any()), layout.names[0])
        raise ModelError(
            "Found no point of finite density: the log-density was -inf at all the "
            "points tried. Check that the data are possible under the likelihood. If the prior is "
            "-inf outside a range, declare that range for each parameter, so that the search looks "
            f'there: params={{"{name}": jaxrs.interval(low, high)}}. {LOG_SCALE_HINT}'
        )
    return points, values


def add_modes(target: Surface, known: Sequence[Mode], starts: np.ndarray) -> list[Mode]:
    """`known` and any others that ascents from `starts` lead to, the heaviest first."""
    starts = starts[known[0].frame.radii(starts) > 0.5]
    if not len(starts) or not known[0].settled:
        return list(known)
    return modes_among(target, known, climb(target, starts, known[0].frame, 150))


def modes_among(target: Surface, known: Sequence[Mode], peaks: Peaks) -> list[Mode]:
    modes = list(known)
    highest = max([*peaks.values[:1], *(mode.height for mode in modes)])
    for point, height, converged in zip(*peaks, strict=True):
        if height < highest - _RELEVANT_DEPTH or len(modes) == len(known) + _MOST_ADDED:
            break
        if (converged or height == highest) and _is_new(target, modes, point, height):
            target.require_precise(point[None])
            try:
                mode = refine(target, point, modes[0].frame.basis)
            except EnvelopeError:
                # It has no shape to fit, as where a mixture's component collapses onto one
                # observation. Whether it matters is for the bound search to say.
                continue
            if _is_new(target, modes, mode.frame.centre, mode.height):
                modes.append(mode)
    return sorted(
        modes, key=lambda mode: (mode.height < highest and not mode.settled, -mode.log_mass)
    )


def _is_new(target: Surface, modes: list[Mode], point: np.ndarray, height: float) -> bool:
    """Whether a point stands above the nearest known mode, or across a valley from it."""
    centres, bases = map(np.array, zip(*(mode.frame for mode in modes), strict=True))
    radii = np.linalg.norm(np.linalg.solve(bases, (point - centres)[:, :, None]), axis=(1, 2))
    nearest = modes[int(np.argmin(radii))]
    if height > nearest.height + 0.1:
        return True
    if min(radii) < 0.05:
        return False
    fractions = np.array([1e-3, 0.01, 0.1, 0.3, 0.5, 0.7, 0.9])[:, None]
    between = target.values(point + fractions * (nearest.frame.centre - point))
    return not np.all(between > height - 0.05)
