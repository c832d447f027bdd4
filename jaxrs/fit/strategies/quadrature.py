"""Groups of a few effects each, integrated out by quadrature and then drawn one by one.

The proposal is for the shared parameters alone, so no group's loss multiplies with another's.
"""

import functools
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from jaxrs.errors import EnvelopeError, JaxrsError, UnreadableError
from jaxrs.fit.audit import FailedAuditError
from jaxrs.fit.candidates import Candidate, offer_marginal
from jaxrs.fit.costs import forecast_fit, require_quicker_than_chain
from jaxrs.fit.plan import ProposalPlan
from jaxrs.fit.quadrature_audit import audit_quadrature, count_trials, require_accurate
from jaxrs.fit.survey import Survey, run_stage
from jaxrs.marginal.scale_search import search_scales
from jaxrs.marginal.settling import settle_on_a_mode
from jaxrs.model.density import Density
from jaxrs.optimize.executors import OnHost
from jaxrs.optimize.mode_search import FoundModes
from jaxrs.optimize.modes import Mode, refine
from jaxrs.optimize.multistart import has_false_gradients
from jaxrs.quadrature.adaptive import ADAPTIVE, Adaptive
from jaxrs.quadrature.concavity import find_concave_axes
from jaxrs.quadrature.factor import part_factor
from jaxrs.quadrature.preparation import (
    begin_target,
    build_first_target,
    estimate_intercept,
    forecast_work,
    may_have_tables,
    require_whole_tails,
    settle_on_tables,
)
from jaxrs.quadrature.target import IntegratedTarget
from jaxrs.structure.factors import NO_GROUP

_NAME = "groups integrated out"
_STRETCH = 2.0  # of some trial points

Settle = Callable[[IntegratedTarget, np.random.Generator], tuple[IntegratedTarget, Mode]]


def propose(survey: Survey) -> Iterator[Candidate]:
    outline, factor = survey.outline, survey.outline.parted_factor
    effects = {outline.layout.names[place] for place in outline.factor.places}
    effects -= set(outline.layout.names) if outline.factor.dummies else set()
    if not effects.issuperset(outline.density.definition.continued):
        raise UnreadableError("a shared parameter has mass beyond the last floats")
    _weigh_cost(survey, build_first_target(survey.target, factor))
    survey.fit_log.stage(f"surveying {_NAME}")
    whole, rng = begin_target(survey.target, factor), survey.stream.child(_NAME).generator()
    survey.precompile(*whole.list_precompilations(factor.sources.size))
    if factor.centring:
        factor = part_factor(outline, estimate_intercept(whole, rng))
        whole = begin_target(survey.target, factor)
    for name, plan in _list_plans(survey, whole, rng):
        yield from offer_marginal(name, plan, factor.locations)


def _weigh_cost(survey: Survey, target: IntegratedTarget) -> None:
    is_straightened = len(target.factor.locations) > 0
    work = forecast_fit(survey.request, target, forecast_work(target), is_straightened)
    require_quicker_than_chain(survey.request, target.density, work)
    survey.fit_log.work_left = work


def _list_plans(
    survey: Survey, whole: IntegratedTarget, rng: np.random.Generator
) -> Iterator[tuple[str, ProposalPlan | Density | JaxrsError]]:
    """The cheapest first. A fixed rule may be jagged far from where it was tried."""

    def plan(target: IntegratedTarget, settle: Settle) -> ProposalPlan | Density | JaxrsError:
        return run_stage(_plan, survey, target, settle, rng, in_groups=True)

    if may_have_tables(whole) and not survey.known_rows:
        yield f"{_NAME} on tables", plan(whole, settle_on_tables)
    yield _NAME, (fixed := plan(whole, settle_on_a_mode))
    has_failed = isinstance(fixed, JaxrsError) and not isinstance(fixed, FailedAuditError)
    if has_failed and whole.terms.shape[0] == 1 and not whole.terms.is_normal:
        yield f"{_NAME} adaptively", plan(replace(whole, rule=ADAPTIVE[0]), settle_on_a_mode)


def _plan(
    survey: Survey, whole: IntegratedTarget, settle: Settle, rng: np.random.Generator
) -> ProposalPlan | Density:
    target, mode = settle(whole, rng)
    whitening = mode.whitening
    if target.density.definition.continued:
        require_whole_tails(target, whitening.centre)
    typical = whitening.place(rng.standard_normal((count_trials(whole), len(whitening.centre))))
    stretched = whitening.centre + _STRETCH * (typical[::2] - whitening.centre)
    accuracy = require_accurate(target, typical, stretched, survey.known_rows)
    rule, bias = accuracy.rough or (accuracy.rules[0], 0.0)
    (sources,) = target.prepare(whitening.centre[None]).sources
    factor, blocks = target.factor, survey.outline.factor.blocks
    rest = (x.term for x in blocks if (x.owners == NO_GROUP).any())
    axes = find_concave_axes(
        survey.outline, factor.inner, factor.formulas, factor.sources, rest, sources
    )
    target = replace(target, rule=rule, finer=accuracy.independent, bias=bias, concave_axes=axes)
    _weigh_cost(survey, target)  # now that its rule is known
    survey.fit_log.stage(f"searching for modes, with {_NAME}")
    if isinstance(rule, Adaptive) and has_false_gradients(OnHost(target), whitening):
        target = replace(target, takes_differences=True)  # a step in a group moves with the point
    found = search_scales(
        target,
        refine(target, *whitening),
        rng,
        survey.request.search_options._replace(allows_rugged=False),
    )
    if target.terms.tables and not (isinstance(found, FoundModes) and len(found.modes) == 1):
        raise EnvelopeError("Tables hold near one mode only.")
    layout, groups = target.layout, target.terms.shape[1]
    names = ", ".join(dict.fromkeys(layout.names[i] for i in layout.owners()))
    how = "in closed form" if target.terms.is_normal else "by quadrature"
    plan = ProposalPlan(
        target,
        tuple(range(layout.dimension)),
        note=f" for {names}, then {groups:,} groups given those, integrated out {how}"
        + " on tables" * bool(target.terms.tables),
        is_grouped=True,
        has_compiled_kernel=False,
        audit=functools.partial(audit_quadrature, survey.request.draws),
    )
    return plan.place_on(found, rng)
