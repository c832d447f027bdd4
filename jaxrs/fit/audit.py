"""The audit of a bound that was searched on a marginal density: a search of each group in turn."""

from dataclasses import replace

import numpy as np

from jaxrs.envelope.mixture_ratio import MixtureRatio
from jaxrs.envelope.state import EnvelopeState
from jaxrs.errors import EnvelopeError
from jaxrs.fit.marginal_ratio import MarginalRatio
from jaxrs.model.density import Density
from jaxrs.optimize import probes
from jaxrs.optimize.types import LocalMaxima, Whitening, comparable, picked
from jaxrs.target.marginal import ROUNDING, MarginalTarget
from jaxrs.target.target import Target

_MOST_LIFT = 0.01  # of the whole ratio over the marginal one, in its log, that rounding explains


def draw_trials(
    ratio: MixtureRatio, whitening: Whitening, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Points that are typical of the posterior, and those moved outwards."""
    drawn = ratio.proposal.draw(rng, 4 * count)
    typical = drawn[np.argsort(np.log(rng.random(len(drawn))) - comparable(ratio.values(drawn)))]
    typical, stretches = typical[:count], rng.uniform(1.2, 2, (count, 1))
    return typical, whitening.centre + (typical - whitening.centre) * stretches


def _highest(
    marginal: MarginalTarget, points: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The most that a search of the groups finds at these shared coordinates, and at what rows. It
    moves some groups at a time, out to a thousand widths."""
    (log_densities, _, rows), count = marginal.evaluate(points), marginal.affordable(2**22, 2, 24)
    repeated = np.repeat(points, count, axis=0)
    shape = len(repeated), marginal.whole.layout.dimension - len(marginal.axes)
    normals = rng.standard_normal(shape) * 10 ** rng.uniform(-0.5, 3, (shape[0], 1))
    normals *= rng.random(shape) < rng.uniform(0, 1.5, (shape[0], 1)) ** 3 + 1 / shape[1]
    values, _, others = marginal.whole.evaluate(marginal.with_groups(repeated, normals))
    values += marginal.log_volume + (1 - ROUNDING) * np.square(normals).sum(axis=1) / 2
    values = comparable(np.column_stack([log_densities, values.reshape(len(points), -1)]))
    rows = np.hstack([rows[:, None], others.reshape(len(points), count, -1)])
    return values.max(axis=1), picked(rows, values.argmax(axis=1)[:, None])[:, 0]


class FailedAuditError(EnvelopeError):
    """Some group is not covered at `row`. Whatever is tried next must cover that too."""

    marginal: Target
    row: np.ndarray

    def __reduce__(self) -> tuple[object, ...]:
        return EnvelopeError, self.args


def _failed_audit(marginal: MarginalTarget, point: np.ndarray, row: np.ndarray) -> FailedAuditError:
    usual = marginal.evaluate(point[None]).row[0]
    entry = int(np.nan_to_num(np.abs(row - usual)).argmax())
    error = FailedAuditError(
        f"Some groups rise above the curves that should cover them, such as "
        f"{marginal.layout.entry_names()[entry]} at {row[entry]:.6g}, away from its mode at "
        f"{usual[entry]:.6g}: they have several narrow modes, a step or a hard limit. Smooth "
        "those if you can."
    )
    error.marginal, error.row = marginal, row
    return error


def audit_groups(state: EnvelopeState, maxima: LocalMaxima) -> EnvelopeState | Density:
    """With the bound raised by any small excess, and the weights of whole proposals."""
    ratio = state.ratio
    assert isinstance(ratio, MarginalRatio)
    marginal, whitening, proposal = ratio.target, state.whitening, ratio.shared.proposal
    rng, count = state.stream.child("groups").generator(), marginal.affordable(2**24, 2, 24)
    drawn, stretches = proposal.draw(rng, 2 * count), rng.uniform(1.5, 4, (count, 1))
    drawn[count:] = whitening.centre + (drawn[count:] - whitening.centre) * stretches
    highest = probes.choose_distinct_standouts(whitening, maxima.points, maxima.values, count)
    points = np.vstack([highest, drawn, probes.far_probes(rng, whitening, count)])
    log_densities, rows = _highest(marginal, points, rng)
    log_ratios = log_densities - proposal.log_prob(points)
    if state.known_rows:
        known = marginal.whole.locate(np.array(state.known_rows))
        log_ratios = np.append(log_ratios, ratio.whole.values(known))
        points = np.vstack([points, known[:, marginal.axes]])
        rows = np.vstack([rows, *state.known_rows])
    worst = comparable(log_ratios).argmax()
    lift = log_ratios[worst] - (state.log_bound - state.margin)
    if lift > _MOST_LIFT:
        raise _failed_audit(marginal, points[worst], rows[worst])
    block = ratio.pilot(state.stream.child("groups"), marginal.affordable(2**26, 64, 1024))
    log_bound = state.log_bound + 2 * max(0.0, lift)  # these points were not climbed from
    return replace(state, log_bound=float(log_bound)).with_pilot(block)
