"""Whether a ratio has a bound, and what to say if it has none."""

import numpy as np

from jaxrs.envelope.ratio import Ratio
from jaxrs.errors import EnvelopeError, FaultError
from jaxrs.optimize.types import LocalMaxima, Whitening, comparable
from jaxrs.target.target import Target

REMEDY = (
    "For tails heavier than a Cauchy's or a pole, transform that parameter or pass your own "
    "proposal. For a funnel, name its scales in fit_envelope's draw_first."
)


def report_no_maximum(target: Target, point: np.ndarray) -> EnvelopeError:
    layout, origin = target.layout, Whitening(np.zeros(len(point)), np.eye(len(point)))
    if improper := if_improper(target, origin, point):
        return FaultError(f"{improper}It keeps rising through {target.describe(point)}.")
    name = layout.coordinate_names()[int(np.argmax(np.abs(point) * (0.01 + layout.logarithmic())))]
    return EnvelopeError(
        "Exact draws are out of reach, since the density has no highest point. It keeps rising "
        f"through {target.describe(point)}, chiefly along {name}. That is usually the neck of a "
        f"funnel. {target.density.wording.non_centre}"
    )


def if_improper(target: Target, whitening: Whitening, far: np.ndarray) -> str:
    """A sentence that says so, if on the way out to `far` each decade is seen to hold as much mass
    as the one before. Down the neck of a funnel, the density is high but the way is narrow."""
    fractions = np.array([0.01, 0.1, 1.0])
    path = whitening.centre + fractions[:, None] * (far - whitening.centre)
    log_densities = comparable(target.values(path))
    beside = comparable(
        target.values(path[1] + np.vstack([whitening.basis.T, -whitening.basis.T]) / 10)
    )
    if not target.layout.logarithmic()[
        np.argmax(np.abs(far - whitening.centre) / whitening.spreads())
    ]:
        log_densities = log_densities + np.log(fractions)
    if not (np.diff(log_densities) > -1e-3).all() or beside.min() < log_densities[1] - 20:
        return ""
    return (
        f"The posterior looks improper, since its mass does not die away "
        f"{direction(target, whitening, far)}: give that a proper prior"
        f"{target.density.wording.prior}. "
    )


def require_bounded(ratio: Ratio, whitening: Whitening, maxima: LocalMaxima, remedy: str) -> None:
    """Raise EnvelopeError unless the highest point is a true maximum or a limit that levels off."""
    top, value = maxima.points[0], maxima.values[0]
    if value == np.inf:
        top, value = _last_finite(ratio, whitening, maxima.points[maxima.values == np.inf])
    path = ratio.evaluate(
        whitening.centre + np.array([[0.9], [1.0], [1.5]]) * (top - whitening.centre)
    )
    nearer, _, beyond = comparable(path.value)
    row, layout = path.row[1], ratio.target.layout
    # An ascent that only float64 stopped: by overflow, or by drowning the ratio in rounding.
    extreme = layout.crowds_edge(row[None])[0] | (np.abs(row) > 1e30)
    extreme |= (np.abs(row) < 1e-30) & (row != 0)
    far_count = layout.discrete() & (np.abs(top - whitening.centre) > 1e4 * whitening.spreads())
    drowned = np.isfinite(value) and path.lp[1] - value < -1e9
    ran_out = drowned or ((extreme.any() or far_count.any()) and not np.isfinite(beyond))
    runaway = ran_out and value > nearer + 1e-3
    if maxima.values[0] == np.inf and not runaway:
        uncovered = maxima.points[maxima.values == np.inf]
        point = uncovered[np.argmax(comparable(ratio.target.values(uncovered)))]
        raise EnvelopeError(
            f"The proposal does not cover the target: at {ratio.target.describe(point)} its "
            "density is zero or NaN and the target's is not, so the ratio is unbounded "
            f"{direction(ratio.target, whitening, point)}. Widen the proposal, or narrow the "
            "support."
        )
    if runaway or not maxima.converged[0]:
        improper = if_improper(ratio.target, whitening, top)
        raise (FaultError if improper else EnvelopeError)(
            f"The ratio of target to proposal is unbounded: it keeps rising "
            f"{direction(ratio.target, whitening, top)}. Its log reached {value:.6g} at "
            f"{ratio.target.describe(top)}. {improper or remedy}"
        )


def _last_finite(
    ratio: Ratio, whitening: Whitening, infinite: np.ndarray
) -> tuple[np.ndarray, float]:
    """The last finite ratio on the way out to the nearest of these points."""
    outward = infinite[np.argmin(whitening.radii(infinite))] - whitening.centre
    path = whitening.centre + np.geomspace(1e-6, 1, 128)[:, None] * outward
    values = ratio.values(path)
    last = np.flatnonzero(np.isfinite(values)).max(initial=0)
    return path[last], values[last]


def direction(target: Target, whitening: Whitening, point: np.ndarray) -> str:
    """For example, "as x decreases towards 0"."""
    layout = target.layout
    axis = int(np.argmax(np.abs(point - whitening.centre) / whitening.spreads()))
    name = layout.coordinate_names()[axis]
    rising = point[axis] > whitening.centre[axis]
    support = layout.supports[layout.owners()[axis]]
    end = getattr(support, "high" if rising else "low", None)
    towards = f" towards {end:{'+g' if np.isinf(end) else 'g'}}" if isinstance(end, float) else ""
    return f"as {name} {'increases' if rising else 'decreases'}{towards}"
