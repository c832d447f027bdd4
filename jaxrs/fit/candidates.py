"""What a strategy offers the driver, and the usual ways to offer it."""

import contextlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxrs.bijectors.flow import MOST_IN_A_FLOW
from jaxrs.envelope.state import EnvelopeState
from jaxrs.errors import EnvelopeError, JaxrsError
from jaxrs.fit.plan import ProposalPlan
from jaxrs.fit.survey import Survey, run_stage
from jaxrs.model.density import Density
from jaxrs.optimize.hierarchy import Hierarchy
from jaxrs.optimize.modes import count_heavy
from jaxrs.target.target import Target

PlanOfGroups = Callable[[Survey, Hierarchy], ProposalPlan | Density]


class Candidate(NamedTuple):
    name: str
    # Or a whole envelope, if it needs no training; or a safer density; or why there is no plan.
    plan: ProposalPlan | EnvelopeState | Density | JaxrsError
    uses_flow: bool = False


def admits_flow(plan: object) -> bool:
    if not isinstance(plan, ProposalPlan):
        return False
    return not plan.inner and len(plan.axes) <= MOST_IN_A_FLOW and count_heavy(plan.modes) <= 4


def offer_marginal(
    name: str, plan: ProposalPlan | Density | JaxrsError, locations: np.ndarray
) -> Iterator[Candidate]:
    """For a marginal density, some of whose coordinates may be straightened `locations`."""
    if isinstance(plan, ProposalPlan) and len(locations) and len(plan.modes) == 1:
        # The scales have heavy tails, which a joint proposal would give to every location too.
        scales = tuple(np.delete(plan.axes, locations).tolist())
        apart = plan._replace(axes=scales, inner=tuple(locations.tolist()))
        yield Candidate(f"{name}, with the scales apart", apart)
    yield Candidate(name, plan)
    if admits_flow(plan):
        yield Candidate(f"{name} and a learned flow", plan, uses_flow=True)


def offer_groups(
    survey: Survey, name: str, make_plan: PlanOfGroups, flow_first: bool = False
) -> Iterator[Candidate]:
    """One way to draw the groups, with and without a flow for the other coordinates."""
    survey.fit_log.stage(f"surveying {name}")
    plan = run_stage(_plan_groups, make_plan, survey, in_groups=True)
    offered = [Candidate(name, plan)]
    if admits_flow(plan):
        offered.insert(0 if flow_first else 1, Candidate(f"{name} and a learned flow", plan, True))
    yield from offered


def _plan_groups(make_plan: PlanOfGroups, survey: Survey) -> ProposalPlan | Density:
    """A failure of one way to draw the groups leaves the other ways their turn."""
    assert survey.hierarchy is not None
    try:
        return make_plan(survey, survey.hierarchy)
    except (TypeError, ValueError, NotImplementedError) as error:
        if _has_higher_derivatives(survey.target):
            raise
        raise EnvelopeError(
            f"The groups cannot be drawn, for want of a derivative: {error!s:.300} "
            + survey.target.density.wording.non_centre
        ) from error


def _has_higher_derivatives(plain: Target) -> bool:
    """Groups need forward and second derivatives, which a user's own rule may not give."""

    def log_density(point: jax.Array) -> jax.Array:
        return plain.density.definition.unchecked(plain.layout.constrain(point)[0], plain.operands)

    def derivatives(point: jax.Array) -> list[tuple[jax.Array, jax.Array]]:
        return [jax.jvp(f, (point,), (point,)) for f in (log_density, jax.grad(log_density))]

    with jax.enable_x64(), contextlib.suppress(TypeError, ValueError, NotImplementedError):
        return bool(jax.eval_shape(derivatives, np.zeros(plain.layout.dimension)))
    return False
