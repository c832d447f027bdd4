"""Drawing every group at some points at once, each by a rejection loop of its own.

A ratio above its bound is always accepted, so the accepted ratios check every proposal.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxrs.quadrature.conditional import Conditional
from jaxrs.quadrature.loops import repeat
from jaxrs.quadrature.newton import GroupModes
from jaxrs.quadrature.rules import compute_shares, weigh_standard
from jaxrs.runtime.arrays import Alike, namespace_of

MOST_ROUNDS = 2**16  # of proposals to a group

Uniforms = Callable[[Any, tuple[int, ...]], Alike]  # for a round, of a shape
# From what it must know of each pair, and uniforms: z, and the inverse of the envelope there.
Propose = Callable[[Any, Any], tuple[Alike, Alike]]


class Drawn(NamedTuple):
    effects: Any
    log_densities: Any
    chances: Any  # of acceptance: above one if a bound is exceeded
    uniforms: Any  # that they were compared with

    def is_accepted(self) -> Alike:
        return self.uniforms < self.chances


class _Loop(NamedTuple):
    effects: Any
    log_densities: Any
    chances: Any
    uniforms: Any
    mode: Any
    root: Any
    height: Any
    envelopes: Any


def propose_student(inverse_bounds: Alike, uniforms: Alike) -> tuple[Alike, Alike]:
    standard = (uniforms - 0.5) / namespace_of(uniforms).sqrt(uniforms * (1 - uniforms) / 2)
    return standard, weigh_standard(standard) * inverse_bounds


def draw_normal(modes: GroupModes, standard: Alike) -> Drawn:
    ones = namespace_of(standard).ones_like(modes.height)
    return Drawn(
        modes.place(standard), modes.height - (standard**2).sum(axis=0) / 2, ones, 0 * ones
    )


def draw_groups(
    given: Conditional,
    modes: GroupModes,
    envelopes: Alike,
    propose: Propose,
    draw_uniforms: Uniforms,
    extra: int = 0,
) -> Drawn:
    """`propose` is given the `envelopes`, and one uniform for each effect and `extra` more."""
    xp = namespace_of(modes.mode)

    def attempt(given: Conditional, modes: GroupModes, envelopes: Alike, turn: Any) -> Drawn:
        uniforms = draw_uniforms(turn, (1 + len(modes.mode) + extra, *envelopes.shape))
        standard, factors = propose(envelopes, uniforms[1:])
        log_densities = given.evaluate(effects := modes.place(standard))
        chances = compute_shares(log_densities, modes.height) * factors
        return Drawn(effects, log_densities, chances, uniforms[0])

    def is_going(loop: _Loop) -> Alike:
        return ~(loop.uniforms < loop.chances)

    def advance(given: Conditional, old: _Loop, turn: Any) -> _Loop:
        new = attempt(given, GroupModes(*old[4:7]), old.envelopes, turn)
        if not (xp is np and is_going(old).all()):
            new = Drawn(*(xp.where(is_going(old), x, y) for x, y in zip(new, old, strict=False)))
        return _Loop(*new, *old[4:])

    first = _Loop(*attempt(given, modes, envelopes, 0), *modes, envelopes)
    return Drawn(*repeat(advance, is_going, given, first, range(1, MOST_ROUNDS))[:4])
