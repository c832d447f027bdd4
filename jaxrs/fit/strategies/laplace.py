"""Groups measured from their mode given the shared coordinates, by Laplace's approximation.

For normal groups that is exact, so the fit runs on the shared coordinates alone. For any others,
such as crossed effects, slopes or a small field, the proposal covers what is left.
"""

from collections.abc import Iterator

import numpy as np

from jaxrs.bijectors.flow import MOST_IN_A_FLOW
from jaxrs.bijectors.groups import Groups
from jaxrs.fit.candidates import Candidate, admits_flow, offer_groups
from jaxrs.fit.marginal_plan import plan_on_marginal
from jaxrs.fit.plan import ProposalPlan
from jaxrs.fit.survey import Survey, run_stage
from jaxrs.model.density import Density
from jaxrs.optimize.directions import precompile_directions
from jaxrs.optimize.hierarchy import Hierarchy, optimise_groups
from jaxrs.optimize.mode_search import find_modes
from jaxrs.optimize.modes import refine
from jaxrs.optimize.screening import are_far_from_normal
from jaxrs.optimize.types import Whitening
from jaxrs.regression.straightened import Straightened
from jaxrs.settings import SETTINGS
from jaxrs.target.marginal import MarginalTarget
from jaxrs.target.target import Target, transform_target

_STRAIGHTENED = "coefficients given their scales"
_EXPANSIONS = 2  # each about the mode that the one before has led to


def propose_normal(survey: Survey) -> Iterator[Candidate]:
    if survey.hierarchy and survey.hierarchy.split.gaussian:
        yield from offer_groups(survey, "normal groups", _plan_on_marginal)


def propose_nearly_normal(survey: Survey) -> Iterator[Candidate]:
    if survey.target.layout.dimension <= SETTINGS.max_dimension:
        yield from offer_groups(survey, "nearly normal groups", _plan, flow_first=True)


def propose_straightened(survey: Survey) -> Iterator[Candidate]:
    """For a regression's surrogate whose coefficients have a scale."""
    if not (locations := getattr(survey.target.density.surrogate, "locations", ())):
        return
    survey.fit_log.stage(f"surveying {_STRAIGHTENED}")
    plan = run_stage(_plan_straightened, survey, locations, in_groups=True)
    if isinstance(plan, ProposalPlan) and len(plan.modes) == 1:
        scales = tuple(np.delete(plan.axes, locations).tolist())
        yield Candidate(f"{_STRAIGHTENED}, apart", plan._replace(axes=scales, inner=locations))
    yield Candidate(_STRAIGHTENED, plan)
    if admits_flow(plan):
        yield Candidate(f"{_STRAIGHTENED} and a learned flow", plan, uses_flow=True)


def _plan_straightened(survey: Survey, locations: tuple[int, ...]) -> ProposalPlan | Density:
    plain, rng = survey.target, survey.stream.child(_STRAIGHTENED).generator()
    bijector, centre = Straightened.of(plain.density), np.zeros(plain.layout.dimension)
    target, axes = transform_target(plain, bijector), tuple(range(len(centre)))
    plan = ProposalPlan(target, axes, note=f", with {_STRAIGHTENED}", is_grouped=True)
    survey.precompile(
        plan.precompilations(survey.request)[0], lambda: precompile_directions(len(axes))
    )
    for _ in range(_EXPANSIONS):
        centre = refine(target, centre).whitening.centre
        (usual,) = plain.locate(target.evaluate(centre[None]).row)
        target = transform_target(plain, bijector.about(plain.density.surrogate, usual))
        centre[list(locations)] = 0
    found = find_modes(target, rng, survey.request.search_options, np.delete(axes, locations))
    return plan._replace(target=target).place_on(found, rng)


def _plan_on_marginal(survey: Survey, hierarchy: Hierarchy) -> ProposalPlan | Density:
    plain = survey.target

    def expand_about(point: np.ndarray) -> MarginalTarget:
        return MarginalTarget.over(plain, Groups.of(plain.density, hierarchy.split, point))

    def improve(marginal: MarginalTarget, whitening: Whitening) -> MarginalTarget:
        return expand_about(plain.locate(marginal.evaluate(whitening.centre[None]).row)[0])

    return plan_on_marginal(survey, hierarchy, expand_about(hierarchy.start), improve)


def _plan(survey: Survey, hierarchy: Hierarchy) -> ProposalPlan | Density:
    plain, rng = survey.target, survey.stream.child("groups").generator()
    split, centre = hierarchy.split._replace(gaussian=False), hierarchy.start.copy()
    effort, hopeless = survey.request.search_options.effort, survey.hopeless
    if hopeless and are_far_from_normal(plain, hopeless.mode, split.inner, effort):
        raise hopeless  # before the bijector takes seconds to compile

    def expand_about(point: np.ndarray) -> Target:
        usual = optimise_groups(plain, split.outer, point)
        return transform_target(plain, Groups.of(plain.density, split, usual))

    target = expand_about(centre)
    note = hierarchy.account(plain.layout)
    plan = ProposalPlan(target, tuple(range(len(centre))), note=note, is_grouped=True)
    if len(centre) > MOST_IN_A_FLOW:
        plan = plan._replace(axes=split.outer, inner=split.inner)
    survey.precompile(plan.precompilations(survey.request)[0])
    centre[list(split.inner)] = 0
    for _ in range(_EXPANSIONS):
        centre = refine(target, centre).whitening.centre
        target = expand_about(plain.locate(target.evaluate(centre[None]).row)[0])
    found = find_modes(target, rng, survey.request.search_options, np.array(split.outer))
    return plan._replace(target=target).place_on(found, rng)
