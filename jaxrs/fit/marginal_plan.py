"""The plan for a proposal on the marginal density of a hierarchy's shared coordinates."""

from collections.abc import Callable

from jaxrs.fit.audit import audit_groups
from jaxrs.fit.plan import ProposalPlan
from jaxrs.fit.survey import Survey
from jaxrs.model.density import Density
from jaxrs.optimize.directions import precompile_directions
from jaxrs.optimize.hierarchy import Hierarchy
from jaxrs.optimize.mode_search import find_modes
from jaxrs.optimize.types import Whitening
from jaxrs.target.marginal import MarginalTarget


def plan_on_marginal(
    survey: Survey,
    hierarchy: Hierarchy,
    marginal: MarginalTarget,
    improve: Callable[[MarginalTarget, Whitening], MarginalTarget],
) -> ProposalPlan | Density:
    """`improve` suits the groups' bijector to the mass, once that has been found."""
    note, axes = hierarchy.account(marginal.plain.layout), tuple(range(len(marginal.axes)))
    plan = ProposalPlan(marginal, axes, note=note, is_grouped=True, audit=audit_groups)
    evaluate, *propose = plan.precompilations(survey.request)
    survey.precompile(evaluate, lambda: precompile_directions(len(axes)), *propose)
    rng = survey.stream.child("groups").generator()
    found = find_modes(marginal, rng, survey.request.search_options)
    if isinstance(found, Density):
        return found
    improved = improve(marginal, found.modes[0].whitening)
    return plan._replace(target=improved).place_on(found, rng)
