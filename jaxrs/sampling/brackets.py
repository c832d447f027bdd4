"""Deciding a block of proposals by a bracket, with the density evaluated only where it must be.

A proposal is accepted if its uniform is under the bracket's floor, and rejected if it is over the
ceiling. Those are the decisions of the exact density. For the evidence, each proposal counts as its
floor, and one that falls inside the bracket adds its excess divided by the chance of falling there.
That is unbiased (Horvitz and Thompson 1952), and its variance is measured like any other.
"""

from typing import NamedTuple

import numpy as np

from jaxrs.envelope.importance_weights import WeightSums
from jaxrs.envelope.ratio import Block, Bracketed

_CHECKED = 4  # decided proposals, in the first block and ever more rarely after it


class Decisions(NamedTuple):
    accepted: np.ndarray  # places in the block
    lp: np.ndarray | None  # at those
    lp_error: float
    weight_sums: WeightSums
    evaluated: Block | None  # with an infinite ratio wherever the bracket is contradicted


def decide(
    block: Bracketed, index: int, allowed: int, log_bound: float, lp_tolerance: float | None
) -> Decisions:
    """For the first `allowed` proposals. With no tolerance, `lp` is not wanted."""
    floors, ceilings = block.floors, block.ceilings
    is_accepted = block.uniforms < floors
    is_open = (block.uniforms <= ceilings) ^ is_accepted
    needs_data = is_open.copy()
    if index & (index + 1) == 0:
        needs_data[np.flatnonzero(~is_open[: 64 * _CHECKED])[:_CHECKED]] = True
    if lp_tolerance is not None:
        needs_data |= is_accepted & (block.lp is None or block.lp_errors > lp_tolerance)
    weights, evaluated = floors.copy(), None
    lp = np.empty(len(floors)) if block.lp is None else block.lp.copy()
    if len(places := np.flatnonzero(needs_data)):
        evaluated = block.evaluate(places)
        lp[places], is_inside = evaluated.lp, is_open[places]
        inside, log_ratios = places[is_inside], evaluated.log_ratios[is_inside]
        is_accepted[inside] = log_ratios - evaluated.log_uniforms[is_inside] >= log_bound
        excess = np.fmax(np.exp(log_ratios - log_bound) - floors[inside], 0)
        weights[inside] += excess / (np.minimum(ceilings[inside], 1) - floors[inside])
        is_wrong = block.contradict(places, evaluated, log_bound)
        evaluated = evaluated._replace(log_ratios=np.where(is_wrong, np.inf, evaluated.log_ratios))
    accepted, weights = np.flatnonzero(is_accepted[:allowed]), weights[:allowed]
    sums = np.log([weights.sum(), weights @ weights]) + np.array([1, 2]) * log_bound
    weight_sums = WeightSums(allowed, *sums.tolist())
    if lp_tolerance is None:
        return Decisions(accepted, None, 0.0, weight_sums, evaluated)
    errors = [] if block.lp is None else block.lp_errors[is_accepted & ~needs_data]
    return Decisions(
        accepted, lp[accepted], float(np.max(errors, initial=0)), weight_sums, evaluated
    )
