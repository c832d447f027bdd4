"""A linear mixed model: every effect and coefficient is integrated out, and the scales are left."""

from collections.abc import Iterator

from jaxrs.fit.audit import audit_groups
from jaxrs.fit.candidates import Candidate, admits_flow
from jaxrs.fit.plan import ProposalPlan
from jaxrs.fit.survey import Survey, run_stage
from jaxrs.linear.conditional import JointNormal, read_joint_normal
from jaxrs.model.density import Density
from jaxrs.optimize.directions import precompile_directions
from jaxrs.optimize.mode_search import find_modes
from jaxrs.target.marginal import MarginalTarget

_NAME = "normal effects integrated out"


def propose(survey: Survey) -> Iterator[Candidate]:
    bijector = read_joint_normal(survey.outline)
    survey.fit_log.stage(f"surveying {_NAME}")
    yield Candidate(_NAME, plan := run_stage(_plan, survey, bijector, in_groups=True))
    if admits_flow(plan):
        yield Candidate(f"{_NAME} and a learned flow", plan, uses_flow=True)


def _plan(survey: Survey, bijector: JointNormal) -> ProposalPlan | Density:
    target = MarginalTarget.over(survey.target, bijector)
    layout, rng = target.layout, survey.stream.child(_NAME).generator()
    names = ", ".join(dict.fromkeys(layout.names[i] for i in layout.owners()))
    count = len(bijector.split.inner)
    note = (
        f" for {names}, then {count:,} normal parameters given those, integrated out in closed form"
    )
    axes = tuple(range(layout.dimension))
    plan = ProposalPlan(target, axes, note=note, is_grouped=True, audit=audit_groups)
    evaluate, *propose = plan.precompilations(survey.request)
    survey.precompile(evaluate, lambda: precompile_directions(len(axes)), *propose)
    return plan.place_on(find_modes(target, rng, survey.request.search_options), rng)
