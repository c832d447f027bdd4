"""The first stage: what kind of posterior this is. Nothing is worked out until a strategy asks."""

import enum
import functools
import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar, TypeVarTuple

import numpy as np
import scipy

from jaxrs.bijectors.flow import MOST_IN_A_FLOW
from jaxrs.envelope.mixture_ratio import MixtureRatio
from jaxrs.errors import EnvelopeError, JaxrsError, ModelError
from jaxrs.fit.costs import SlowerThanChainError
from jaxrs.fit.fit_log import FitLog
from jaxrs.fit.plan import ProposalPlan
from jaxrs.fit.request import Request
from jaxrs.fit.routes import Outline
from jaxrs.fit.shaping import measure_relative_ess
from jaxrs.marginal.scale_search import ExactFitError
from jaxrs.model.density import Density
from jaxrs.optimize.directions import precompile_directions
from jaxrs.optimize.hierarchy import (
    FEW_GROUPS,
    SMALLEST_FIELD,
    Hierarchy,
    find_hierarchy,
    has_funnel,
)
from jaxrs.optimize.mode_search import find_modes
from jaxrs.optimize.rugged_search import UnfinishedSearchError
from jaxrs.optimize.screening import HopelessError
from jaxrs.optimize.types import comparable
from jaxrs.runtime.compilation import Precompile
from jaxrs.settings import SETTINGS
from jaxrs.target.target import Target

Result = TypeVar("Result")
Arguments = TypeVarTuple("Arguments")
_FINAL = UnfinishedSearchError, ExactFitError, SlowerThanChainError


class Turn(enum.Enum):
    """Of the strategies for groups, beside the one for the plain coordinates."""

    FIRST = enum.auto()
    LAST = enum.auto()


def run_stage(
    stage: Callable[[*Arguments], Result], *arguments: *Arguments, in_groups: bool
) -> Result | JaxrsError:
    """A stage's result, or the error that ends its candidate, since another may work.

    A fault in the density itself is final, but in groups a NaN may be the bijector's own.
    """
    try:
        return stage(*arguments)
    except (EnvelopeError, ModelError) as failure:
        is_final = isinstance(failure, ModelError) and not in_groups
        if is_final or isinstance(failure, _FINAL):
            raise
        logging.getLogger("jaxrs").debug("set aside: %s", failure)
        return failure


class Survey:
    def __init__(
        self,
        target: Target,
        request: Request,
        fit_log: FitLog,
        precompile: Precompile,
        known_rows: tuple[np.ndarray, ...],  # where earlier bounds were too low
    ) -> None:
        self.target, self.request, self.stream = target, request, request.stream.child("fit")
        self.fit_log, self.precompile, self.known_rows = fit_log, precompile, known_rows
        self.hopeless: HopelessError | None = None  # if the density as it is has been found so
        self.outline = Outline(target.density)
        self._sparing = replace(target, may_go_unsampled=True)

    @functools.cached_property
    def hierarchy(self) -> Hierarchy | None:
        # Every search begins by asking for this.
        reference, layout = self.target.reference, self.target.layout
        self.precompile(lambda: reference.evaluate_with_errors(np.ones((1, layout.size))))
        if layout.dimension <= SETTINGS.max_dimension:
            self.precompile(lambda: precompile_directions(layout.dimension))
            self.precompile(lambda: self.target.log_priors(np.ones((1, layout.size))))
        rng, target = self.stream.child("structure").generator(), self._sparing
        if self.request.draw_first:
            return _hinted(target, rng, self.request.draw_first)
        is_smooth = not (target.batched.by_differences or target.layout.discrete().any())
        is_sought = is_smooth and self.request.draw_first is None
        return find_hierarchy(target, rng) if is_sought else None

    @functools.cached_property
    def plain(self) -> ProposalPlan | Density | JaxrsError | None:
        """The plan for the density as it is. None if that cannot serve."""
        layout, hierarchy = self.target.layout, self.hierarchy
        is_too_large = layout.dimension > SETTINGS.max_dimension
        if self.request.draw_first or is_too_large or layout.discrete().any():
            self.fit_log.hierarchy = hierarchy if hierarchy and hierarchy.is_plainly_one else None
            return None
        if hierarchy is not None and has_funnel(self._sparing, hierarchy):
            self.fit_log.hierarchy = hierarchy
            return None  # no proposal of fixed shape can bound it
        is_unlikely = hierarchy is not None and hierarchy.is_plainly_one
        plan = self.plan_on(self._sparing if is_unlikely else self.target)
        self.hopeless = plan if isinstance(plan, HopelessError) else None
        return plan

    def plan_on(self, target: Target) -> ProposalPlan | Density | JaxrsError:
        """For a mixture on the modes of a target, in all its coordinates."""
        plan = ProposalPlan(target, tuple(range(target.layout.dimension)))
        if not target.may_go_unsampled:
            self.precompile(*plan.precompilations(self.request))
        rng, options = self.stream.child("modes").generator(), self.request.search_options
        return run_stage(
            lambda: plan.place_on(find_modes(target, rng, options), rng), in_groups=False
        )

    @functools.cached_property
    def relative_ess(self) -> float:
        """Of Laplace's approximation to the density as it is, from 0 to 1."""
        plan, stream = self.plain, self.stream.child("relative ESS")
        if not (isinstance(plan, ProposalPlan) and plan.modes[0].settled):
            return 0.0
        ratio = MixtureRatio(plan.target, plan.first_proposal(stream.generator()))
        log_ratios = ratio.pilot(stream, plan.target.affordable(2**26, 256, 1024)).log_ratios
        return np.nan_to_num(measure_relative_ess(scipy.special.softmax(comparable(log_ratios))))

    @functools.cached_property
    def turn_of_groups(self) -> Turn | None:
        """None if those strategies are of no use."""
        if (hierarchy := self.hierarchy) is None:
            return None
        split = hierarchy.split
        # A few groups that are all near normal are quicker to draw with the rest.
        are_few = not split.gaussian and len(split.groups) <= FEW_GROUPS
        if hierarchy.is_plainly_one and not (
            are_few and self.relative_ess >= SETTINGS.close_without_groups
        ):
            return Turn.FIRST
        # Without a flow, nothing could follow so many shared coordinates.
        is_unwieldy = len(hierarchy.start) > MOST_IN_A_FLOW and not split.gaussian
        is_unwieldy &= len(split.outer) > 2 * SETTINGS.few_dimensions
        if self.plain is not None and (hierarchy.is_mostly_shared or is_unwieldy):
            return None
        rugged = self.plain.rugged_maxima if isinstance(self.plain, ProposalPlan) else None
        if rugged and set(rugged.rugged_target.axes) & set(split.inner):
            return None
        is_field = len(split.inner) >= SMALLEST_FIELD
        is_first = is_field and self.relative_ess < SETTINGS.close_without_flow
        return Turn.FIRST if is_first else Turn.LAST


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
