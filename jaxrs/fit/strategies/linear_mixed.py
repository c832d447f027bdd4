"""A linear mixed model: every effect and coefficient is integrated out, and the scales are left."""

import logging
from collections.abc import Iterator

from jaxrs.fit.audit import audit_groups
from jaxrs.fit.candidates import Candidate, admits_flow
from jaxrs.fit.plan import ProposalPlan
from jaxrs.fit.survey import Survey, run_stage
from jaxrs.linear.conditional import JointNormal, read_joint_normal
from jaxrs.linear.degrees import choose_normal_parameters
from jaxrs.model.density import Density
from jaxrs.optimize.directions import precompile_directions
from jaxrs.optimize.mode_search import find_modes
from jaxrs.quadrature.graph import Graph
from jaxrs.rewrites.rows import count_rows
from jaxrs.settings import SETTINGS
from jaxrs.symbolic.expressions import UnreadableError
from jaxrs.target.marginal import MarginalTarget

EARLIEST_RANK = -3  # it leaves fewer parameters than quadrature does
_NAME = "normal effects integrated out"


def rank(survey: Survey) -> float | None:
    return EARLIEST_RANK if survey.may_integrate else None


def propose(survey: Survey) -> Iterator[Candidate]:
    try:
        bijector = _read(survey)
    except UnreadableError as error:
        logging.getLogger("jaxrs").debug("not fitted as a linear mixed model, since %s", error)
        return
    survey.fit_log.stage(f"surveying {_NAME}")
    yield Candidate(_NAME, plan := run_stage(_plan, survey, bijector, in_groups=True))
    if admits_flow(plan):
        yield Candidate(f"{_NAME} and a learned flow", plan, uses_flow=True)


def _read(survey: Survey) -> JointNormal:
    density, graph = survey.target.density, survey.graph
    normal = choose_normal_parameters(graph, density.layout)
    scales = density.layout.dimension - sum(graph.inputs[place].size for place in normal)
    if not (normal and 0 < scales <= SETTINGS.most_scales):
        raise UnreadableError("too many of its parameters are not normal given the others")
    if _is_tall_regression(density, graph):
        raise UnreadableError("it is a regression, whose surrogate reads no rows")
    return read_joint_normal(density, graph, normal)


def _is_tall_regression(density: Density, graph: Graph) -> bool:
    rows = count_rows(density.operands.arrays)
    picked = [x.outputs[0] for x in graph.steps if x.name == "gather"]
    has_groups = any(x.parameters and x.size >= rows for x in picked)
    is_narrow = density.layout.dimension <= SETTINGS.max_in_a_regression
    return rows >= SETTINGS.rows_worth_a_search and is_narrow and not has_groups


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
