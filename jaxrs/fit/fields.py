"""The plan for groups that are only nearly normal: crossed effects, slopes, a small field."""

import numpy as np

from jaxrs.bijectors.flow import MOST_IN_A_FLOW
from jaxrs.bijectors.groups import Groups
from jaxrs.fit.plan import ProposalPlan
from jaxrs.optimize.mode_search import find_modes
from jaxrs.optimize.modes import refine
from jaxrs.optimize.structure import Hierarchy, best_groups
from jaxrs.optimize.types import SearchOptions
from jaxrs.runtime.compilation import Precompile
from jaxrs.target.target import Target, transformed_target


def field_plan(
    plain: Target,
    hierarchy: Hierarchy,
    search_options: SearchOptions,
    rng: np.random.Generator,
    precompile: Precompile,
) -> ProposalPlan:
    split, centre = hierarchy.split._replace(gaussian=False), hierarchy.start.copy()

    def expanded_about(point: np.ndarray) -> Target:
        usual = best_groups(plain, split.outer, point)
        return transformed_target(plain, Groups.of(plain.density, split, usual))

    target = expanded_about(centre)
    note = hierarchy.account(plain.layout)
    plan = ProposalPlan(target, tuple(range(len(centre))), note=note, is_grouped=True)
    if len(centre) > MOST_IN_A_FLOW:
        plan = plan._replace(axes=split.outer, inner=split.inner)
    precompile(plan.precompilations()[0])
    centre[list(split.inner)] = 0
    for _ in range(2):
        centre = refine(target, centre).whitening.centre
        target = expanded_about(plain.locate(target.evaluate(centre[None]).row)[0])
    found = find_modes(target, rng, search_options, np.array(split.outer))
    return plan._replace(target=target).on(found, rng)
