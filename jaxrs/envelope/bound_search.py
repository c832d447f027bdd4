"""The search for the largest log-ratio, and the verdict on whether there is one."""

import numpy as np
import scipy

from jaxrs.density.surface import Surface
from jaxrs.envelope.ratio import Block, Ratio
from jaxrs.errors import EnvelopeError
from jaxrs.search import probes
from jaxrs.search.ascent import climb
from jaxrs.search.exploration import affordable
from jaxrs.search.polish import polish
from jaxrs.search.ridges import Ridges, climb_ridges
from jaxrs.search.types import Frame, Peaks, comparable

_STEPS = 400
_WAVES = 6
_CONTENDING = 0.5  # while peaks this near the top still turn up, a higher one may too
_SAME_HEIGHT = 2e-3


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
    count = affordable(ratio.target, 2**22, 12, 128)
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
        novelty = np.abs(contenders[:, None] - peaks.values).min(axis=1)
        peaks = peaks.merge(wave)
        if len(contenders) and novelty.max() < _SAME_HEIGHT:
            break
    if peaks.values[0] > ceiling:
        return peaks
    return polish(ratio, rng, frame, peaks, _STEPS, ratio.target.layout.discrete())


def _wave(
    ratio: Ratio, rng: np.random.Generator, frame: Frame, peaks: Peaks, ridges: Ridges, count: int
) -> Peaks:
    far = probes.far_probes(rng, frame, 8 * count)
    parents = probes.standouts(frame, peaks.points, peaks.values, 16)
    parents = frame.whiten(parents[rng.integers(len(parents), size=count // 2)])
    # Peaks often come in families: mirrored, or strung along one ridge.
    stretch = np.exp(0.4 * rng.standard_normal((len(parents), 1)))
    stretch *= rng.choice([1, 1, 1, -1], size=stretch.shape)
    nearby = frame.place(parents * stretch + 0.5 * rng.standard_normal(parents.shape))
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


def require_bounded(ratio: Ratio, frame: Frame, peaks: Peaks, remedy: str) -> None:
    """Raise EnvelopeError unless the top peak is a true maximum or a limit that levels off."""
    top, value = peaks.points[0], peaks.values[0]
    ratio.target.require_precise(top[None])
    if value == np.inf:
        top, value = _last_finite(ratio, frame, peaks.points[peaks.values == np.inf])
    path = ratio.evaluate(frame.centre + np.array([[0.9], [1.0], [1.5]]) * (top - frame.centre))
    nearer, _, beyond = comparable(path.value)
    row, layout = path.row[1], ratio.target.layout
    # An ascent that only float64 stopped: by overflow, or by drowning the ratio in rounding.
    extreme = layout.crowds_edge(row[None])[0] | (np.abs(row) > 1e30)
    extreme |= (np.abs(row) < 1e-30) & (row != 0)
    far_count = layout.discrete() & (np.abs(top - frame.centre) > 1e4 * frame.spreads())
    drowned = np.isfinite(value) and path.lp[1] - value < -1e9
    ran_out = drowned or ((extreme.any() or far_count.any()) and not np.isfinite(beyond))
    runaway = ran_out and value > nearer + 1e-3
    if peaks.values[0] == np.inf and not runaway:
        uncovered = peaks.points[peaks.values == np.inf]
        point = uncovered[np.argmax(comparable(ratio.target.values(uncovered)))]
        raise EnvelopeError(
            f"The proposal does not cover the target: at {ratio.target.describe(point)} its "
            "density is zero or NaN and the target's is not, so the ratio is unbounded "
            f"{_direction(ratio, frame, point)}. Widen the proposal, or narrow the support."
        )
    if runaway or not peaks.converged[0]:
        raise EnvelopeError(
            f"The ratio of target to proposal is unbounded: it keeps rising "
            f"{_direction(ratio, frame, top)}. Its log reached {value:.6g} at "
            f"{ratio.target.describe(top)}. {remedy}"
        )


def _last_finite(ratio: Ratio, frame: Frame, infinite: np.ndarray) -> tuple[np.ndarray, float]:
    """The last finite ratio on the way out to the nearest of these points."""
    outward = infinite[np.argmin(frame.radii(infinite))] - frame.centre
    path = frame.centre + np.geomspace(1e-6, 1, 128)[:, None] * outward
    values = ratio.values(path)
    last = np.flatnonzero(np.isfinite(values)).max(initial=0)
    return path[last], values[last]


def require_representable(target: Surface, block: Block) -> None:
    """Refuse a posterior that has mass nearer to the edge of its support than float64 can go."""
    weights = np.nan_to_num(scipy.special.softmax(comparable(block.log_ratios)))
    crowding = target.layout.crowds_edge(block.rows) & (weights > 0)[:, None]
    shares = np.where(crowding.sum(axis=0) > 2, weights @ crowding, 0)
    if shares.max() > 2e-3:
        name = target.layout.entry_names()[int(shares.argmax())]
        raise EnvelopeError(
            f"About {shares.max():.1%} of the posterior of {name} lies where float64 can hardly "
            "tell it from the edge of its support, so more may lie beyond reach. The posterior may "
            f"be improper. If not, declare the log or logit of {name} as the parameter."
        )


def _direction(ratio: Ratio, frame: Frame, point: np.ndarray) -> str:
    """For example, "as x decreases towards 0"."""
    layout = ratio.target.layout
    axis = int(np.argmax(np.abs(point - frame.centre) / frame.spreads()))
    name = layout.coordinate_names()[axis]
    rising = point[axis] > frame.centre[axis]
    support = [s for s in layout.supports for _ in range(s.dimension)][axis]
    end = getattr(support, "high" if rising else "low", None)
    towards = f" towards {end:{'+g' if np.isinf(end) else 'g'}}" if isinstance(end, float) else ""
    return f"as {name} {'increases' if rising else 'decreases'}{towards}"
