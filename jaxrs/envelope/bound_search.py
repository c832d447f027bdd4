"""The search for the largest log-ratio."""

import numpy as np

from jaxrs.envelope.ratio import Ratio
from jaxrs.search import probes
from jaxrs.search.ascent import climb
from jaxrs.search.polish import polish
from jaxrs.search.ridges import Ridges, climb_ridges
from jaxrs.search.types import Frame, Peaks

_STEPS = 400
_WAVES = 6
_CONTENDING = 0.5  # while peaks this near the top still turn up, a higher one may too
_SAME_HEIGHT, _NEAR = 2e-3, 0.05
_STRAGGLERS = 0.1


def search_bound(
    ratio: Ratio,
    rng: np.random.Generator,
    frame: Frame,
    known: np.ndarray,
    values: np.ndarray,
    starts: np.ndarray,
    ridges: Ridges,
    ceiling: float = np.finfo(float).max,
) -> Peaks:
    """Climb in waves until one finds no new peak anywhere near the top.

    The first wave starts from `starts` and from what stands out among the `known` points. Later
    ones start from fresh far probes, from the ridges, and from around the peaks found so far. A top
    above `ceiling` is of no use however exactly it is known, so it ends the search.
    """
    count = ratio.target.affordable(2**22, 12, 128)
    usable = known[np.isfinite(values)]
    at_random = usable[rng.integers(len(usable), size=count // 2)] if len(usable) else usable
    starts = np.vstack([starts, probes.standouts(frame, known, values, count), at_random])
    peaks = climb(ratio, starts, frame, _STEPS)
    for _ in range(_WAVES):
        top = peaks.values[0]
        ratio.target.require_precise(peaks.points[:1])
        if top > ceiling:
            break
        wave = _wave(ratio, rng, frame, peaks, ridges, count)
        contenders = wave.values[wave.values > top - _CONTENDING]
        new = contenders[np.abs(contenders[:, None] - peaks.values).min(axis=1) > _SAME_HEIGHT]
        peaks = peaks.merge(wave)
        # On a nearly level ratio a few ascents always stop short, each at a height of its own.
        if len(new) < _STRAGGLERS * len(contenders) and (new < top - _NEAR).all():
            break
    if peaks.values[0] > ceiling:
        return peaks
    return polish(ratio, rng, frame, peaks, _STEPS, ratio.target.layout.discrete())


def _wave(
    ratio: Ratio, rng: np.random.Generator, frame: Frame, peaks: Peaks, ridges: Ridges, count: int
) -> Peaks:
    far = probes.far_probes(rng, frame, 8 * count)
    parents = probes.standouts(frame, peaks.points, peaks.values, 16)
    nearby = probes.near_peaks(rng, frame, parents[rng.integers(len(parents), size=count // 2)])
    starts = [
        probes.standouts(frame, far, ratio.values(far), count // 4),
        far[: count // 4],
        nearby,
    ]
    if len(ridges.axes):
        sections = climb_ridges(ratio, rng, frame, ridges, 2 * count)
        starts.append(probes.standouts(frame, sections.points, sections.values, count))
    return climb(ratio, np.vstack(starts), frame, _STEPS)


def climb_from(ratio: Ratio, rng: np.random.Generator, frame: Frame, points: np.ndarray) -> Peaks:
    """The peak above points that exceeded a bound."""
    peaks = climb(ratio, points, frame, _STEPS)
    return polish(ratio, rng, frame, peaks, _STEPS, ratio.target.layout.discrete())
