"""The search for the largest log-ratio."""

import numpy as np

from jaxrs.envelope.ratio import Ratio
from jaxrs.optimize import probes
from jaxrs.optimize.ascent import climb
from jaxrs.optimize.polish import polish
from jaxrs.optimize.ridges import Ridges, climb_ridges
from jaxrs.optimize.types import LocalMaxima, Whitening

_STEPS = 400
_WAVES = 6
_CONTENDING = 0.5  # while maxima this near the top still turn up, a higher one may too
_SAME_VALUE, _NEAR = 2e-3, 0.05
_STRAGGLERS = 0.1


def search_bound(
    ratio: Ratio,
    rng: np.random.Generator,
    whitening: Whitening,
    known: np.ndarray,
    values: np.ndarray,
    starts: np.ndarray,
    ridges: Ridges,
    ceiling: float = np.finfo(float).max,
) -> LocalMaxima:
    """Climb in waves until one finds no new maximum anywhere near the top.

    The first wave starts from `starts` and from what stands out among the `known` points. Later
    ones start from fresh far probes, from the ridges, and from around the maxima found so far. A
    top above `ceiling` is of no use however exactly it is known, so it ends the search.
    """
    count = ratio.target.affordable(2**22, 12, 128)
    usable = known[np.isfinite(values)]
    at_random = usable[rng.integers(len(usable), size=count // 2)] if len(usable) else usable
    starts = np.vstack([starts, probes.standouts(whitening, known, values, count), at_random])
    maxima = climb(ratio, starts, whitening, _STEPS)
    for _ in range(_WAVES):
        top = maxima.values[0]
        ratio.target.require_precise(maxima.points[:1])
        if top > ceiling:
            break
        wave = _wave(ratio, rng, whitening, maxima, ridges, count)
        contenders = wave.values[wave.values > top - _CONTENDING]
        new = contenders[np.abs(contenders[:, None] - maxima.values).min(axis=1) > _SAME_VALUE]
        maxima = maxima.merge(wave)
        # On a nearly level ratio a few ascents always stop short, each at a value of its own.
        if len(new) < _STRAGGLERS * len(contenders) and (new < top - _NEAR).all():
            break
    if maxima.values[0] > ceiling:
        return maxima
    return polish(ratio, rng, whitening, maxima, _STEPS, ratio.target.layout.discrete())


def _wave(
    ratio: Ratio,
    rng: np.random.Generator,
    whitening: Whitening,
    maxima: LocalMaxima,
    ridges: Ridges,
    count: int,
) -> LocalMaxima:
    far = probes.far_probes(rng, whitening, 8 * count)
    parents = probes.standouts(whitening, maxima.points, maxima.values, 16)
    nearby = probes.near_maxima(
        rng, whitening, parents[rng.integers(len(parents), size=count // 2)]
    )
    starts = [
        probes.standouts(whitening, far, ratio.values(far), count // 4),
        far[: count // 4],
        nearby,
    ]
    if len(ridges.axes):
        sections = climb_ridges(ratio, rng, whitening, ridges, 2 * count)
        starts.append(probes.standouts(whitening, sections.points, sections.values, count))
    return climb(ratio, np.vstack(starts), whitening, _STEPS)


def climb_from(
    ratio: Ratio, rng: np.random.Generator, whitening: Whitening, points: np.ndarray
) -> LocalMaxima:
    """The maximum above points that exceeded a bound."""
    maxima = climb(ratio, points, whitening, _STEPS)
    return polish(ratio, rng, whitening, maxima, _STEPS, ratio.target.layout.discrete())
