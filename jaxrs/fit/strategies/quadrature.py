"""Groups of a few effects each, integrated out by quadrature and then drawn one by one.

The proposal is for the shared parameters alone, so no group's loss multiplies with another's.
"""

import functools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jaxrs.errors import EnvelopeError, JaxrsError
from jaxrs.fit.candidates import Candidate, admits_flow
from jaxrs.fit.plan import ProposalPlan
from jaxrs.fit.quadrature_audit import (
    audit_quadrature,
    count_trials,
    measure_coreset,
    require_accurate,
)
from jaxrs.fit.survey import Survey, run_stage
from jaxrs.model.density import Density
from jaxrs.optimize.mode_search import FoundModes, find_modes
from jaxrs.optimize.types import Whitening
from jaxrs.quadrature.coreset import build_coreset
from jaxrs.quadrature.factor import part_factor
from jaxrs.quadrature.preparation import begin_target, precompilations, settle_on_a_mode
from jaxrs.quadrature.target import IntegratedTarget

_NAME = "groups integrated out"
_DEPTH_ON_A_CORESET = 400.0  # of a mode that counts, since the heights of others are only rough


def propose(survey: Survey) -> Iterator[Candidate]:
    factor = part_factor(survey.outline)
    survey.fit_log.stage(f"surveying {_NAME}")
    whole, rng = begin_target(survey.target, factor), survey.stream.child(_NAME).generator()
    survey.precompile(*precompilations(whole))
    settled = run_stage(settle_on_a_mode, whole, rng, in_groups=True)
    if isinstance(settled, JaxrsError):
        yield Candidate(_NAME, settled)
        return
    whole, whitening = settled
    targets = {_NAME: whole}
    if not survey.known_rows and (coreset := build_coreset(survey.outline, whole, whitening, rng)):
        survey.precompile(*precompilations(coreset))
        targets = {f"{_NAME} on a coreset": coreset} | targets
    for name, first in targets.items():
        plan = run_stage(_plan, survey, first, whole, whitening, rng, in_groups=True)
        if isinstance(plan, ProposalPlan) and len(factor.locations) and len(plan.modes) == 1:
            # The scales have heavy tails, which a joint proposal would give to every location too.
            scales, inner = np.delete(plan.axes, factor.locations), factor.locations
            apart = plan._replace(axes=tuple(scales.tolist()), inner=tuple(inner.tolist()))
            yield Candidate(f"{name}, with the scales apart", apart)
        yield Candidate(name, plan)
        if admits_flow(plan):
            yield Candidate(f"{name} and a learned flow", plan, uses_flow=True)


def _plan(
    survey: Survey,
    first: IntegratedTarget,
    whole: IntegratedTarget,
    whitening: Whitening,
    rng: np.random.Generator,
) -> ProposalPlan | Density:
    """The fit runs on `first`, which is the whole density or its coreset."""
    typical = whitening.place(rng.standard_normal((count_trials(whole), len(whitening.centre))))
    accuracy = require_accurate(first, typical, typical[:0], survey.known_rows)
    options = survey.request.search_options._replace(allows_rugged=False)
    if is_coreset := first is not whole:
        measure_coreset(first, whole, accuracy, typical, rng)
        options = options._replace(depth=_DEPTH_ON_A_CORESET)
    found = find_modes(first := replace(first, nodes=accuracy.nodes[1]), rng, options)
    if is_coreset and not (isinstance(found, FoundModes) and len(found.modes) == 1):
        raise EnvelopeError("A coreset holds near one mode only.")
    layout, groups = first.layout, first.start.shape[1]
    names = ", ".join(dict.fromkeys(layout.names[i] for i in layout.owners()))
    how = "in closed form" if first.factor.terms.is_normal else "by quadrature"
    plan = ProposalPlan(
        first,
        tuple(range(layout.dimension)),
        note=f" for {names}, then {groups:,} groups given those, integrated out {how}"
        + " on a coreset" * is_coreset,
        is_grouped=True,
        has_compiled_kernel=False,
        audit=functools.partial(audit_quadrature, whole),
    )
    return plan.place_on(found, rng)
