"""A linear mixed model: every effect and coefficient is integrated out, and the scales are left."""

import functools
from collections.abc import Iterator
from dataclasses import replace
from typing import cast

import numpy as np

from jaxrs.envelope.mixture_ratio import MixtureRatio
from jaxrs.envelope.ratio import Ratio
from jaxrs.envelope.state import EnvelopeState
from jaxrs.errors import EnvelopeError
from jaxrs.fit.audit import draw_trials
from jaxrs.fit.candidates import Candidate, offer_marginal
from jaxrs.fit.plan import ProposalPlan
from jaxrs.fit.strategies.unshared import NOTHING, build_without_shared
from jaxrs.fit.survey import Survey, run_stage
from jaxrs.linear.iteration import forecast_iteration
from jaxrs.linear.ratio import LinearRatio, ReducedRatio, measure_growth
from jaxrs.linear.reduction import ReducedTarget, reduce_about
from jaxrs.linear.target import LinearTarget
from jaxrs.marginal.ratio import SharedRatio
from jaxrs.marginal.scale_search import climb_from_origin, search_scales
from jaxrs.model.density import Density
from jaxrs.optimize import probes
from jaxrs.optimize.mode_search import FoundModes
from jaxrs.optimize.modes import refine
from jaxrs.optimize.types import LocalMaxima, Whitening, comparable

_NAME = "normal effects integrated out"
_CHECKED, _TRIALS = 2, 16  # typical points, for the reading and for the reduced model
_SAFETY = 3  # times the reduced model's worst error at those
_ROUNDING = 1e-6  # between one evaluation and another
_WIDEST = 0.1  # of its bracket
_BEYOND_REPAIR = 0.5  # an excess of the exact ratio over the searched one, in its log


def propose(survey: Survey) -> Iterator[Candidate]:
    target, rng = (
        LinearTarget.read(survey.target, survey.outline),
        survey.stream.child(_NAME).generator(),
    )
    survey.fit_log.stage(f"surveying {_NAME}")
    survey.precompile(*target.list_precompilations(target.statistics.shape[1]))
    if not target.axes:
        target = target.recentre(survey.outline, (points := np.empty((1, 0)))[0])
        log_bound = float(target.values(points)[0]) + _ROUNDING
        ratio = LinearRatio(target, NOTHING, log_bound, survey.request.draws)
        what = f"{len(target.inner):,} normal parameters"
        yield Candidate(_NAME, build_without_shared(survey, ratio, what))
        return
    is_large = target.matrices and not survey.known_rows
    for reduces in (True, False) if is_large else (False,):
        name = _NAME + ", on a reduced model" * reduces
        plan = run_stage(_plan, survey, target, reduces, rng, in_groups=True)
        yield from offer_marginal(name, plan, target.locations)


def _plan(
    survey: Survey, exact: LinearTarget, reduces: bool, rng: np.random.Generator
) -> ProposalPlan | Density:
    layout, origin = exact.layout, np.zeros(exact.layout.dimension)
    exact = exact.recentre(survey.outline, origin)
    first = reduce_about(exact, Whitening(origin, np.eye(len(origin)))) if reduces else exact
    target = exact.recentre(survey.outline, start := climb_from_origin(first, rng))
    mode = refine(first if reduces else target, start)
    if reduces:
        target = reduce_about(target, mode.whitening).corrected(mode.whitening, rng)
        mode = refine(target, *mode.whitening)
    target = replace(target, peak=(mode.whitening.centre, mode.log_density))
    found = search_scales(target, mode, rng, survey.request.search_options)
    if reduces and not (isinstance(found, FoundModes) and len(found.modes) == 1):
        raise EnvelopeError("A reduced model holds near one mode only.")
    names = ", ".join(dict.fromkeys(layout.names[i] for i in layout.owners()))
    plan = ProposalPlan(
        target,
        tuple(range(layout.dimension)),
        note=f" for {names}, then {len(target.inner):,} normal parameters given those, integrated "
        "out in closed form" + ", and fitted on a reduced model" * reduces,
        is_grouped=True,
        has_compiled_kernel=False,
        audit=functools.partial(_audit, survey.request.draws),
        most_work=forecast_iteration(target) if isinstance(target, ReducedTarget) else np.inf,
    )
    return plan.place_on(found, rng)


def _audit(draws: int, state: EnvelopeState, maxima: LocalMaxima) -> EnvelopeState | Density:
    ratio, rng = cast(MixtureRatio, state.ratio), state.stream.child("effects").generator()
    target = cast(LinearTarget, ratio.target)
    exact = target.exact if isinstance(target, ReducedTarget) else target
    if safer := exact.check_reading(np.vstack(draw_trials(ratio, state.whitening, _CHECKED, rng))):
        return safer
    completed: SharedRatio = LinearRatio(exact, ratio.proposal, state.log_bound, draws)
    if isinstance(target, ReducedTarget):
        error, log_bound = _measure_reduced(target, state, maxima, rng)
        completed = replace(completed, log_bound=log_bound)
        if forecast_iteration(target) < target.elimination.work:
            completed = ReducedRatio(exact, ratio.proposal, log_bound, target, error)
    return replace(
        state,
        ratio=cast(Ratio, completed),  # it is never searched
        log_bound=completed.log_bound,
        bracket=completed.bracket,
        has_estimated_bracket=True,
    )


def _measure_reduced(
    target: ReducedTarget, state: EnvelopeState, maxima: LocalMaxima, rng: np.random.Generator
) -> tuple[float, float]:
    """Its error, and a bound that allows for that: from the exact density in the bulk, at the
    search's maxima, and far out."""
    ratio, whitening = cast(MixtureRatio, state.ratio), state.whitening
    trials = np.vstack(draw_trials(ratio, whitening, _TRIALS, rng))
    highest = probes.choose_distinct_standouts(whitening, maxima.points, maxima.values, _TRIALS)
    far = target.confine(probes.far_probes(rng, whitening, _TRIALS), whitening)
    exact = target.exact.values(points := np.vstack([trials, highest, far]))
    misses = np.abs(exact - target.values(points)) / measure_growth(target, points)
    error = _SAFETY * float(misses.max(where=np.isfinite(exact), initial=0))
    lift = (
        comparable(exact - ratio.proposal.log_prob(points)).max() - state.log_bound + state.margin
    )
    if not (error < _WIDEST and lift < _BEYOND_REPAIR):
        raise EnvelopeError("The reduced model cannot stand for the whole.")
    return error, float(state.log_bound + max(2 * lift, error))
