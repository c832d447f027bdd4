"""Groups that are only nearly normal: crossed effects, slopes, a small field.

Each is standardised by one Newton step from its usual value, and the proposal covers what is left.
"""

from collections.abc import Iterator

import numpy as np

from jaxrs.bijectors.flow import MOST_IN_A_FLOW
from jaxrs.bijectors.groups import Groups
from jaxrs.fit.candidates import Candidate, offer_groups
from jaxrs.fit.plan import ProposalPlan
from jaxrs.fit.survey import Survey
from jaxrs.model.density import Density
from jaxrs.optimize.mode_search import find_modes
from jaxrs.optimize.modes import refine
from jaxrs.optimize.screening import are_far_from_normal
from jaxrs.optimize.structure import Hierarchy, optimise_groups
from jaxrs.settings import SETTINGS
from jaxrs.target.target import Target, transform_target


def rank(survey: Survey) -> float | None:
    if survey.target.layout.dimension <= SETTINGS.max_dimension and survey.rank_of_groups:
        return survey.rank_of_groups + 2
    return None


def propose(survey: Survey) -> Iterator[Candidate]:
    return offer_groups(survey, "nearly normal groups", _plan, flow_first=True)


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
    for _ in range(2):
        centre = refine(target, centre).whitening.centre
        target = expand_about(plain.locate(target.evaluate(centre[None]).row)[0])
    found = find_modes(target, rng, survey.request.search_options, np.array(split.outer))
    return plan._replace(target=target).place_on(found, rng)
