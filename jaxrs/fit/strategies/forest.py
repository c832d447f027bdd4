"""A forest of states, integrated out by a pass from its leaves and then drawn from its roots."""

import functools
from collections.abc import Iterator
from dataclasses import replace
from typing import cast

import numpy as np

from jaxrs.envelope.mixture_ratio import MixtureRatio
from jaxrs.envelope.ratio import Ratio
from jaxrs.envelope.state import EnvelopeState
from jaxrs.errors import EnvelopeError
from jaxrs.fit.audit import FailedAuditError, draw_trials
from jaxrs.fit.candidates import Candidate, offer_marginal
from jaxrs.fit.costs import forecast_fit, require_quicker_than_chain
from jaxrs.fit.plan import ProposalPlan
from jaxrs.fit.strategies.unshared import NOTHING, build_without_shared
from jaxrs.fit.survey import Survey, run_stage
from jaxrs.forest.accuracy import Integrals, Levels, choose_levels, find_further_modes
from jaxrs.forest.programs import BATCH
from jaxrs.forest.ratio import ForestRatio, draw_states
from jaxrs.forest.target import ForestTarget
from jaxrs.marginal.scale_search import search_scales
from jaxrs.marginal.settling import begin_straightening, settle_on_a_mode
from jaxrs.model.density import Density
from jaxrs.optimize import probes
from jaxrs.optimize.modes import refine
from jaxrs.optimize.types import LocalMaxima, comparable
from jaxrs.quadrature.concavity import find_concave_axes

_NAME = "states integrated out"
_STRETCH = 2.0  # of some trial points
_BEYOND_REPAIR = 0.5  # an excess of the accurate ratio over the searched one, in its log


def propose(survey: Survey) -> Iterator[Candidate]:
    reading = survey.outline.forest
    survey.fit_log.stage(f"surveying {_NAME}")
    target = begin_straightening(ForestTarget.over(survey.target, reading))
    origin = np.zeros((1, target.layout.dimension))
    survey.precompile(
        lambda: target.gradients(origin), *target.list_precompilations(target.reading.width)
    )
    rng = survey.stream.child(_NAME).generator()
    if not target.axes:
        yield Candidate(_NAME, run_stage(_fit_states_alone, survey, target, in_groups=True))
        return
    plan = run_stage(_plan, survey, target, rng, in_groups=True)
    yield from offer_marginal(_NAME, plan, target.locations)


def _prove_concave(survey: Survey, target: ForestTarget, point: np.ndarray) -> ForestTarget:
    reading, (usual,) = target.reading, target.prepare(point[None]).sources
    parts = reading.formulas, reading.sources, reading.rest, usual, reading.scales
    return replace(target, concave_axes=find_concave_axes(survey.outline, target.inner, *parts))


def _fit_states_alone(survey: Survey, target: ForestTarget) -> EnvelopeState | Density:
    points = np.empty((BATCH, 0))
    target = _prove_concave(survey, target, points[0])
    _require_one_mode(target, points[:1])
    levels = choose_levels(target, points, points)
    integrals = Integrals(target, levels.bracket, points[:1])
    log_bound = float(integrals.values[0] + integrals.errors[0])
    ratio = ForestRatio(target, NOTHING, log_bound, levels.bracket, levels.states)
    return build_without_shared(survey, ratio, f"{len(target.inner):,} states")


def _plan(survey: Survey, target: ForestTarget, rng: np.random.Generator) -> ProposalPlan | Density:
    target, (whitening, *_) = settle_on_a_mode(target, rng)
    target, layout = _prove_concave(survey, target, whitening.centre), target.layout
    typical = whitening.place(rng.standard_normal((BATCH, layout.dimension)))
    stretched = whitening.centre + _STRETCH * (typical - whitening.centre)
    _require_one_mode(target, np.vstack([whitening.centre, stretched[0]]))
    levels = choose_levels(target, typical, stretched)
    target = replace(target, level=levels.rough, bias=levels.bias)
    survey.fit_log.work_left = work = forecast_fit(
        survey.request, target, target.work, len(target.locations) > 0
    )
    require_quicker_than_chain(survey.request, target.density, work)
    survey.precompile(lambda: draw_states(target, levels.states, typical, np.random.default_rng(0)))
    survey.fit_log.stage(f"searching for modes, with {_NAME}")
    options = survey.request.search_options._replace(allows_rugged=False)
    found = search_scales(target, refine(target, *whitening), rng, options)
    names = ", ".join(dict.fromkeys(layout.names[i] for i in layout.owners()))
    plan = ProposalPlan(
        target,
        tuple(range(layout.dimension)),
        note=f" for {names}, then {len(target.inner):,} states given those, integrated out by "
        "quadrature from the leaves up",
        is_grouped=True,
        has_compiled_kernel=False,
        audit=functools.partial(_audit, levels),
    )
    return plan.place_on(found, rng)


def _require_one_mode(target: ForestTarget, points: np.ndarray) -> None:
    if target.concave_axes is None and (signs := find_further_modes(target, points)):
        error = FailedAuditError(
            f"Exact draws are out of reach, since the states may have several modes: {signs}. "
            "They have only one under a likelihood that is concave in them."
        )
        error.marginal, error.row = target, target.evaluate(points[:1]).row[0]
        raise error


def _audit(levels: Levels, state: EnvelopeState, maxima: LocalMaxima) -> EnvelopeState | Density:
    """Finer rules are tried in the bulk, at the search's maxima, and far out."""
    ratio, whitening = cast(MixtureRatio, state.ratio), state.whitening
    target, rng = cast(ForestTarget, ratio.target), state.stream.child("states").generator()
    typical, stretched = draw_trials(ratio, whitening, BATCH, rng)
    highest = probes.choose_distinct_standouts(whitening, maxima.points, maxima.values, BATCH)
    if safer := target.check_reading(np.vstack([typical[:1], stretched[:2], highest[:1]])):
        return safer
    _require_one_mode(target, np.vstack([typical[:2], stretched[:3], highest[:3]]))
    far = target.confine(probes.far_probes(rng, whitening, 2 * BATCH), whitening)
    points, top = np.vstack([highest, stretched, far]), state.log_bound - state.margin
    log_q = ratio.proposal.log_prob(points)
    integrals = Integrals(target, levels.bracket, points)
    integrals.settle(np.arange(len(points)), log_q + top + state.margin / 2)
    lift = comparable(integrals.values - log_q).max() - top
    if lift > _BEYOND_REPAIR:
        raise EnvelopeError(
            "Quadrature is too coarse where the posterior is highest beside its proposal. Give the "
            "scale of the steps a prior with a lighter tail."
        )
    # These points were not climbed from, so a rise counts twice.
    log_bound = float(state.log_bound + 2 * max(lift, 0))
    completed = ForestRatio(target, ratio.proposal, log_bound, levels.bracket, levels.states)
    return replace(
        state,
        ratio=cast(Ratio, completed),  # it is never searched
        log_bound=log_bound,
        bracket=completed.bracket,
        has_estimated_bracket=True,
    )
