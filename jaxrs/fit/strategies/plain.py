"""A mixture of Student-t's on the modes of the density as it is, with or without a learned flow."""

from collections.abc import Iterator
from dataclasses import replace

from jaxrs.fit.candidates import Candidate, admits_flow
from jaxrs.fit.plan import ProposalPlan
from jaxrs.fit.survey import Survey
from jaxrs.settings import SETTINGS


def propose(survey: Survey) -> Iterator[Candidate]:
    if (plan := survey.plain) is None:
        return
    if isinstance(plan, ProposalPlan):
        plan = plan._replace(target=replace(plan.target, may_go_unsampled=False))
    offered = [Candidate("plain coordinates", plan)]
    if admits_flow(plan):
        is_close = survey.relative_ess > SETTINGS.close_without_flow
        offered.insert(int(is_close), Candidate("a learned flow", plan, uses_flow=True))
    yield from offered
