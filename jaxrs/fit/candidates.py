"""The second stage: the bijectors that suit a posterior, the likeliest first."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrs.bijectors.flow import MOST_IN_A_FLOW
from jaxrs.errors import EnvelopeError, JaxrsError
from jaxrs.fit.effort import (
    CLOSE_WITHOUT_FLOW,
    CLOSE_WITHOUT_GROUPS,
    FEW_DIMENSIONS,
    MAX_DIMENSION,
)
from jaxrs.fit.fields import field_plan
from jaxrs.fit.fit_log import FitLog
from jaxrs.fit.marginals import hull_plan, looks_log_concave, normal_plan
from jaxrs.fit.plan import ProposalPlan
from jaxrs.fit.survey import Survey, outcome
from jaxrs.optimize.modes import count_heavy
from jaxrs.optimize.structure import FEW_GROUPS, SMALLEST_FIELD, Hierarchy
from jaxrs.optimize.types import SearchOptions
from jaxrs.runtime.compilation import Precompile
from jaxrs.runtime.streams import Stream
from jaxrs.target.target import Target


class Candidate(NamedTuple):
    name: str
    plan: ProposalPlan | JaxrsError
    uses_flow: bool = False
    grouped: bool = False


def candidates(
    survey: Survey,
    search_options: SearchOptions,
    stream: Stream,
    fit_log: FitLog,
    precompile: Precompile,
) -> Iterator[Candidate]:
    """Nothing is worked out for a candidate until its turn comes."""
    hierarchy, ungrouped = survey.hierarchy, _ungrouped(survey)
    if hierarchy is None:
        return ungrouped
    grouped = _in_groups(survey.target, hierarchy, search_options, stream, fit_log, precompile)
    # Hulls are dear, so a few groups that are all near normal do better without.
    are_few = not hierarchy.split.gaussian and len(hierarchy.split.groups) <= FEW_GROUPS
    if hierarchy.is_plainly_one and (not are_few or survey.relative_ess() < CLOSE_WITHOUT_GROUPS):
        return itertools.chain(grouped, ungrouped)
    # Without a flow, nothing could follow so many shared coordinates.
    is_unwieldy = (
        len(hierarchy.start) > MOST_IN_A_FLOW and len(hierarchy.split.outer) > 2 * FEW_DIMENSIONS
    )
    is_unwieldy &= not hierarchy.split.gaussian
    if (plain := survey.plain()) is not None and (hierarchy.is_mostly_shared or is_unwieldy):
        return ungrouped
    rugged_maxima = plain.rugged_maxima if isinstance(plain, ProposalPlan) else None
    if rugged_maxima and set(rugged_maxima.rugged_target.axes) & set(hierarchy.split.inner):
        return ungrouped
    if len(hierarchy.split.inner) >= SMALLEST_FIELD and survey.relative_ess() < CLOSE_WITHOUT_FLOW:
        return itertools.chain(grouped, ungrouped)
    return itertools.chain(ungrouped, grouped)


def _ungrouped(survey: Survey) -> Iterator[Candidate]:
    if (plain := survey.plain()) is None:
        return
    if isinstance(plain, ProposalPlan):
        plain = plain._replace(target=replace(plain.target, may_go_unsampled=False))
    listed = [Candidate("plain coordinates", plain)]
    if isinstance(plain, ProposalPlan) and _admits_flow(plain):
        with_flow = Candidate("a learned flow", plain, uses_flow=True)
        listed.insert(int(survey.relative_ess() > CLOSE_WITHOUT_FLOW), with_flow)
    yield from listed


def _admits_flow(plan: ProposalPlan) -> bool:
    return len(plan.axes) <= MOST_IN_A_FLOW and count_heavy(plan.modes) <= 4


def _plan_by(way: Callable[..., ProposalPlan], plain: Target, *arguments: Any) -> ProposalPlan:
    """A failure of one way to draw the groups leaves the other ways their turn."""
    try:
        return way(plain, *arguments)
    except (TypeError, ValueError, NotImplementedError) as error:
        cause = f"since that raised {type(error).__name__}"
        if not _has_higher_derivatives(plain):
            cause = "for want of a derivative"
        raise EnvelopeError(
            f"The groups cannot be drawn, {cause}: {error!s:.300} Write the model non-centred, or "
            "use NUTS."
        ) from error


def _has_higher_derivatives(plain: Target) -> bool:
    """Groups need forward and second derivatives, which a user's own rule may not give."""

    def log_density(point: jax.Array) -> jax.Array:
        return plain.density.definition.unchecked(plain.layout.constrain(point)[0], plain.operands)

    def derivatives(point: jax.Array) -> Any:
        return [
            jax.jvp(function, (point,), (point,))
            for function in (log_density, jax.grad(log_density))
        ]

    with jax.enable_x64(), contextlib.suppress(TypeError, ValueError, NotImplementedError):
        return bool(jax.eval_shape(derivatives, np.zeros(plain.layout.dimension)))
    return False


def _in_groups(
    plain: Target,
    hierarchy: Hierarchy,
    search_options: SearchOptions,
    stream: Stream,
    fit_log: FitLog,
    precompile: Precompile,
) -> Iterator[Candidate]:
    ways: dict[str, Callable[..., ProposalPlan]] = {}
    if hierarchy.split.gaussian:
        ways["normal groups"] = normal_plan
    if hierarchy.is_scalar:
        if looks_log_concave(plain, hierarchy):
            ways["groups under tangents"] = functools.partial(hull_plan, True)
        ways["groups under heavy-tailed hulls"] = functools.partial(hull_plan, False)
    if plain.layout.dimension <= MAX_DIMENSION:
        ways["nearly normal groups"] = field_plan
    for name, way in ways.items():
        fit_log.stage(f"surveying {name}")
        arguments = plain, hierarchy, search_options, stream.generator(), precompile
        plan = outcome(_plan_by, way, *arguments, grouped=True)
        listed = [Candidate(name, plan, grouped=True)]
        if isinstance(plan, ProposalPlan) and not plan.inner and _admits_flow(plan):
            uses_flow = Candidate(f"{name} and a learned flow", plan, uses_flow=True, grouped=True)
            listed.insert(0 if way is field_plan else 1, uses_flow)
        yield from listed
