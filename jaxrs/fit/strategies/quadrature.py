"""Groups of a few effects each, integrated out by quadrature and then drawn one by one.

The proposal is for the shared parameters alone, so no group's loss multiplies with another's.
"""

import functools
import logging
from collections.abc import Iterator
from dataclasses import replace
from typing import cast

import numpy as np

from jaxrs.envelope.mixture_ratio import MixtureRatio
from jaxrs.envelope.ratio import Ratio
from jaxrs.envelope.state import EnvelopeState
from jaxrs.errors import EnvelopeError
from jaxrs.fit.audit import FailedAuditError
from jaxrs.fit.candidates import Candidate, admits_flow
from jaxrs.fit.plan import ProposalPlan
from jaxrs.fit.survey import Survey, run_stage
from jaxrs.model.density import Density
from jaxrs.optimize import probes
from jaxrs.optimize.mode_search import find_modes
from jaxrs.optimize.types import LocalMaxima, Whitening, comparable
from jaxrs.quadrature.accuracy import Accuracy, Unresolved, measure_accuracy
from jaxrs.quadrature.factor import Factor, find_factor
from jaxrs.quadrature.preparation import precompilations, settle_on_a_mode, straighten_roughly
from jaxrs.quadrature.ratio import Integrals, IntegratedRatio
from jaxrs.quadrature.target import IntegratedTarget
from jaxrs.settings import SETTINGS
from jaxrs.symbolic.expressions import UnreadableError

EARLIEST_RANK = -2  # the formula tells whether it applies, with no survey of the posterior
_NAME = "groups integrated out"
_FIRST_NODES = {1: 9, 2: 5, 3: 4}  # by the number of effects, until their accuracy is measured
_BEYOND_REPAIR = 0.5  # an excess of the accurate ratio over the searched one, in its log
# Whatever stops the groups from being read or traced, the other strategies can still fit them.
_FAILURES = UnreadableError, NotImplementedError, RecursionError, TypeError, ValueError


def rank(survey: Survey) -> float | None:
    request, density = survey.request, survey.target.density
    definition, layout = density.definition, density.layout
    is_asked = request.tries_brackets and request.draw_first is None and not request.certify
    is_guarded = definition.literal or definition.checks_rounding or definition.by_differences
    is_smooth = not (definition.has_loops_or_callbacks or layout.discrete().any())
    is_large = layout.dimension >= SETTINGS.fewest_to_integrate and not density.surrogate
    return EARLIEST_RANK if is_asked and is_smooth and is_large and not is_guarded else None


def propose(survey: Survey) -> Iterator[Candidate]:
    try:
        factor = find_factor(survey.target.density)
        if not (factor.has_shared_scale or factor.inner.size > SETTINGS.most_drawn_jointly):
            raise UnreadableError("they have no scale in common")
        survey.fit_log.stage(f"surveying {_NAME}")
        plan = run_stage(_plan, survey, factor, in_groups=True)
    except _FAILURES as error:
        logging.getLogger("jaxrs").debug("no groups are integrated out, since %s", error)
        return
    yield Candidate(_NAME, plan)
    if admits_flow(plan):
        yield Candidate(f"{_NAME} and a learned flow", plan, uses_flow=True)


def _plan(survey: Survey, factor: Factor) -> ProposalPlan | Density:
    nodes = 2 if factor.terms.is_normal else _FIRST_NODES[len(factor.inner)]
    target, rng = IntegratedTarget.over(survey.target, factor, nodes), survey.stream.child(_NAME).generator()
    target = straighten_roughly(target)
    survey.precompile(*precompilations(target))
    target, whitening = settle_on_a_mode(target, rng)
    normals = rng.standard_normal((_count_trials(target), len(whitening.centre)))
    accuracy = _measure(target, whitening.place(normals), normals[:0], survey.known_rows)
    target = replace(target, nodes=accuracy.nodes[1])
    layout, (effects, groups) = target.layout, factor.inner.shape
    names = ", ".join(dict.fromkeys(layout.names[i] for i in layout.owners()))
    how = "in closed form" if factor.terms.is_normal else "by quadrature"
    note = f" for {names}, then {groups:,} groups given those, integrated out {how}"
    plan = ProposalPlan(target, tuple(range(layout.dimension)), note=note, is_grouped=True, has_compiled_kernel=False, audit=_audit)
    options = survey.request.search_options._replace(allows_rugged=False)
    return plan.place_on(find_modes(target, rng, options), rng)


def _count_trials(target: IntegratedTarget) -> int:
    return target.affordable(2**24, 8, 64)


def _measure(
    target: IntegratedTarget, typical: np.ndarray, others: np.ndarray, known: tuple[np.ndarray, ...]
) -> Accuracy:
    result = measure_accuracy(target, typical, others, np.array(known))
    if result is None:
        raise EnvelopeError("The groups have no mode near the posterior's. Use NUTS.")
    if isinstance(result, Unresolved):
        (row,), layout = target.plain.evaluate(result.point[None]).row, target.plain.layout
        error = FailedAuditError(
            f"Quadrature cannot resolve the group of {layout.coordinate_names()[result.axis]}, near "
            f"{row[layout.moved_entries()[result.axis]]:.6g}: it has several modes, a step, a hard "
            "limit or very heavy tails. Smooth those, or use NUTS, which may itself keep to one mode."
        )
        error.marginal, error.row = target, row
        raise error
    return result


def _audit(state: EnvelopeState, maxima: LocalMaxima) -> EnvelopeState:
    """The search used one rule. Finer ones are tried at its maxima, and far out."""
    ratio, whitening, rng = state.ratio, state.whitening, state.stream.child("groups").generator()
    assert isinstance(ratio, MixtureRatio) and isinstance(target := ratio.target, IntegratedTarget)
    count, drawn = _count_trials(target), ratio.proposal.draw(rng, 4 * _count_trials(target))
    log_ratios = comparable(ratio.values(drawn))
    typical = drawn[np.argsort(np.log(rng.random(len(drawn))) - log_ratios)[:count]]
    stretched = whitening.centre + (typical - whitening.centre) * rng.uniform(1.2, 2, (count, 1))
    accuracy = _measure(target, typical, stretched, state.known_rows)
    highest = probes.choose_distinct_standouts(whitening, maxima.points, maxima.values, count)
    points = np.vstack([highest, stretched, probes.far_probes(rng, whitening, count)])
    integrals, log_q = Integrals(target, accuracy, points), ratio.proposal.log_prob(points)
    integrals.settle(np.arange(len(points)), log_q + state.log_bound)
    lift = comparable(integrals.values - log_q).max() - (state.log_bound - state.margin)
    if lift > _BEYOND_REPAIR:
        raise EnvelopeError(
            "Quadrature is too coarse where the posterior is highest beside its proposal. Give the "
            "scale of the groups a prior with a lighter tail, or use NUTS."
        )
    log_bound = float(state.log_bound + 2 * max(lift, 0))  # these points were not climbed from
    whole = IntegratedRatio(target, ratio, accuracy, log_bound)
    return replace(
        state,
        ratio=cast(Ratio, whole),  # it is never searched
        log_bound=log_bound,
        bracket=whole.bracket,
        has_estimated_bracket=True,
    )
