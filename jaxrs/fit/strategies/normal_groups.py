"""Groups that are normal given the shared coordinates, and so are integrated out exactly."""

from collections.abc import Iterator

import numpy as np

from jaxrs.bijectors.groups import Groups
from jaxrs.fit.candidates import Candidate, offer_groups
from jaxrs.fit.marginal_plan import plan_on_marginal
from jaxrs.fit.plan import ProposalPlan
from jaxrs.fit.survey import Survey
from jaxrs.model.density import Density
from jaxrs.optimize.structure import Hierarchy
from jaxrs.optimize.types import Whitening
from jaxrs.target.marginal import MarginalTarget


def rank(survey: Survey) -> float | None:
    return survey.rank_of_groups if survey.hierarchy and survey.hierarchy.split.gaussian else None


def propose(survey: Survey) -> Iterator[Candidate]:
    return offer_groups(survey, "normal groups", _plan)


def _plan(survey: Survey, hierarchy: Hierarchy) -> ProposalPlan | Density:
    plain = survey.target

    def expand_about(point: np.ndarray) -> MarginalTarget:
        return MarginalTarget.over(plain, Groups.of(plain.density, hierarchy.split, point))

    def improve(marginal: MarginalTarget, whitening: Whitening) -> MarginalTarget:
        return expand_about(plain.locate(marginal.evaluate(whitening.centre[None]).row)[0])

    return plan_on_marginal(survey, hierarchy, expand_about(hierarchy.start), improve)
