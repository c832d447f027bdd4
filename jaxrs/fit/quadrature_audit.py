"""The audit of a bound that was searched with one rule, and perhaps on a coreset of the rows."""

from dataclasses import replace
from typing import cast

import numpy as np

from jaxrs.envelope.mixture_ratio import MixtureRatio
from jaxrs.envelope.ratio import Ratio
from jaxrs.envelope.state import EnvelopeState
from jaxrs.errors import EnvelopeError
from jaxrs.fit.audit import FailedAuditError
from jaxrs.optimize import probes
from jaxrs.optimize.types import LocalMaxima, comparable
from jaxrs.quadrature.accuracy import Accuracy, Unresolved, measure_accuracy
from jaxrs.quadrature.integrals import Integrals
from jaxrs.quadrature.ratio import CoresetErrors, IntegratedRatio
from jaxrs.quadrature.target import IntegratedTarget

_BEYOND_REPAIR = 0.5  # an excess of the accurate ratio over the searched one, in its log
_EXACT = 1e-6  # the error of a coreset of normal groups, which are drawn from it with no check


def count_trials(target: IntegratedTarget) -> int:
    return target.affordable(2**24, 16, 64)


def require_accurate(
    target: IntegratedTarget, typical: np.ndarray, others: np.ndarray, known: tuple[np.ndarray, ...]
) -> Accuracy:
    if (result := measure_accuracy(target, typical, others, np.array(known))) is None:
        raise EnvelopeError("The groups have no mode near the posterior's.")
    if isinstance(result, Unresolved):
        (row,), layout = target.plain.evaluate(result.point[None]).row, target.plain.layout
        name, entry = layout.coordinate_names()[result.axis], layout.moved_entries()[result.axis]
        error = FailedAuditError(
            f"Quadrature cannot resolve the group of {name}, near {row[entry]:.6g}: it has several "
            "modes, a step, a hard limit or very heavy tails. Smooth those if you can."
        )
        error.marginal, error.row = target, row
        raise error
    return result


def measure_coreset(
    coreset: IntegratedTarget,
    whole: IntegratedTarget,
    accuracy: Accuracy,
    points: np.ndarray,
    rng: np.random.Generator,
) -> CoresetErrors:
    """Several times the worst that is seen at some points. EnvelopeError if that is too much."""
    own = Integrals(coreset, accuracy, points)
    error = 2 * np.abs(own.values - replace(whole, nodes=accuracy.nodes[1]).values(points)).max()
    if not error < (_EXACT if own.given.is_normal else _BEYOND_REPAIR):
        raise EnvelopeError("A few rows of each group cannot stand for them all.")
    if own.given.is_normal:
        return CoresetErrors(error)
    effects, log_densities, shares = own.given.draw(own.bound_groups(np.arange(len(points))), rng)
    densities = whole.condition_like(own.given, points).evaluate(effects)
    changes = densities / np.exp(log_densities - own.given.laplace.height) - 1
    return CoresetErrors(error, float(8 * np.abs(shares * changes).max()) + _EXACT)


def audit_quadrature(
    whole: IntegratedTarget, state: EnvelopeState, maxima: LocalMaxima
) -> EnvelopeState:
    """Finer rules and all the rows are tried in the bulk, at the search's maxima, and far out."""
    ratio, whitening, rng = state.ratio, state.whitening, state.stream.child("groups").generator()
    assert isinstance(ratio, MixtureRatio)
    first, count = cast(IntegratedTarget, ratio.target), count_trials(whole)
    drawn = ratio.proposal.draw(rng, 4 * count)
    typical = drawn[np.argsort(np.log(rng.random(len(drawn))) - comparable(ratio.values(drawn)))]
    typical, stretches = typical[:count], rng.uniform(1.2, 2, (count, 1))
    stretched = whitening.centre + (typical - whitening.centre) * stretches
    accuracy = require_accurate(first, typical, stretched, state.known_rows)
    errors = CoresetErrors()
    if first.density is whole.density:
        whole = first
    else:
        whole.reference.require_indices_in_range(whole.evaluate(typical[:1]).row)
        if whole.factor.terms.residuals:  # a row that was left out may point to a further mode
            require_accurate(whole, typical, typical[:0], state.known_rows)
        known = first.locate(np.array(state.known_rows)) if state.known_rows else typical[:0]
        errors = measure_coreset(
            first, whole, accuracy, np.vstack([typical, stretched, known]), rng
        )
        accuracy = accuracy._replace(margin=accuracy.margin + errors.share)
    highest = probes.choose_distinct_standouts(whitening, maxima.points, maxima.values, count)
    points = np.vstack([highest, stretched, probes.far_probes(rng, whitening, count)])
    log_q, top = ratio.proposal.log_prob(points), state.log_bound - state.margin

    def evaluate(piece: slice) -> np.ndarray:
        integrals = Integrals(whole, accuracy, points[piece])
        integrals.settle(np.arange(len(points[piece])), log_q[piece] + top + state.margin / 2)
        return integrals.values

    lift = comparable(whole.map_on_all_cores(evaluate, len(points), whole.work) - log_q).max() - top
    if lift > _BEYOND_REPAIR:
        raise EnvelopeError(
            "Quadrature is too coarse where the posterior is highest beside its proposal. Give the "
            "scale of the groups a prior with a lighter tail."
        )
    # These points were not climbed from, so a rise counts twice.
    log_bound = float(state.log_bound + max(2 * lift, errors.marginal))
    completed = IntegratedRatio(whole, ratio, accuracy, errors, log_bound)
    return replace(
        state,
        ratio=cast(Ratio, completed),  # it is never searched
        log_bound=log_bound,
        bracket=completed.bracket,
        has_estimated_bracket=True,
    )
