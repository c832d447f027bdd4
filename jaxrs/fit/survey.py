"""The first stage: what kind of posterior this is, from a few cheap looks at it."""

import functools
import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import scipy

from jaxrs.envelope.mixture_ratio import MixtureRatio
from jaxrs.errors import EnvelopeError, JaxrsError, ModelError
from jaxrs.fit.effort import MAX_DIMENSION
from jaxrs.fit.plan import ProposalPlan
from jaxrs.fit.shaping import effective_share
from jaxrs.optimize.mode_search import find_modes
from jaxrs.optimize.rugged_search import UnfinishedSearchError
from jaxrs.optimize.structure import Hierarchy, find_hierarchy, has_funnel
from jaxrs.optimize.types import SearchOptions, comparable
from jaxrs.runtime.compilation import Precompile
from jaxrs.runtime.streams import Stream
from jaxrs.target.target import Target

Result = TypeVar("Result")


class Survey(NamedTuple):
    target: Target
    hierarchy: Hierarchy | None
    # The density as it is, not looked at until it is needed. None if only groups can serve.
    plain: Callable[[], ProposalPlan | JaxrsError | None]
    relative_ess: Callable[[], float]  # of Laplace's approximation, from 0 to 1


def outcome(stage: Callable[..., Result], *arguments: Any, grouped: bool) -> Result | JaxrsError:
    """A stage's result, or what stopped it. What fails under one bijector may work under another.

    A fault in the density itself is final, but in groups a NaN may be the bijector's own.
    """
    try:
        return stage(*arguments)
    except (EnvelopeError, ModelError) as failure:
        if isinstance(failure, UnfinishedSearchError) or (
            isinstance(failure, ModelError) and not grouped
        ):
            raise
        logging.getLogger("jaxrs").debug("set aside: %s", failure)
        return failure


def surveyed(
    target: Target,
    draw_first: Sequence[str] | None,
    search_options: SearchOptions,
    stream: Stream,
    precompile: Precompile,
) -> Survey:
    rng, sparing = stream.child("structure").generator(), replace(target, may_go_unsampled=True)
    if draw_first:
        hierarchy: Hierarchy | None = _hinted(sparing, rng, draw_first)
    else:
        is_sought = draw_first is None and not target.batched.by_differences
        hierarchy = find_hierarchy(sparing, rng) if is_sought else None

    @functools.cache
    def plain() -> ProposalPlan | JaxrsError | None:
        if draw_first or target.layout.dimension > MAX_DIMENSION:
            return None
        if hierarchy is not None and has_funnel(sparing, hierarchy):
            return None  # no proposal of fixed shape can bound it
        plan = ProposalPlan(target, tuple(range(target.layout.dimension)))
        if hierarchy is not None and hierarchy.is_plainly_one:
            plan = plan._replace(target=sparing)
        else:
            precompile(*plan.precompilations())
        return outcome(_with_modes, plan, search_options, stream, grouped=False)

    @functools.cache
    def relative_ess() -> float:
        plan = plain()
        is_fitted = isinstance(plan, ProposalPlan) and plan.modes[0].settled
        return _relative_ess(plan, stream.child("closeness")) if is_fitted else 0.0  # type: ignore[arg-type]

    return Survey(target, hierarchy, plain, relative_ess)


def _with_modes(plan: ProposalPlan, search_options: SearchOptions, stream: Stream) -> ProposalPlan:
    rng = stream.child("modes").generator()
    return plan.on(find_modes(plan.target, rng, search_options), rng)


def _relative_ess(plan: ProposalPlan, stream: Stream) -> float:
    ratio = MixtureRatio(plan.target, plan.first_proposal(stream.generator()))
    log_ratios = ratio.pilot(stream, plan.target.affordable(2**26, 256, 1024)).log_ratios
    return np.nan_to_num(effective_share(scipy.special.softmax(comparable(log_ratios))))


def _hinted(target: Target, rng: np.random.Generator, names: Sequence[str]) -> Hierarchy:
    layout = target.layout
    if unknown := [name for name in names if name not in layout.names]:
        raise ModelError(
            f"draw_first names {unknown}, but the parameters are {list(layout.names)}."
        )
    owners = np.array(layout.names)[layout.owners()]
    hierarchy = find_hierarchy(target, rng, np.flatnonzero(np.isin(owners, names)).tolist())
    if hierarchy is None:
        raise ModelError(
            f"With draw_first={list(names)}, the other parameters must exist and fall into "
            "conditionally independent groups of at most 64. Name what the groups share."
        )
    return hierarchy
