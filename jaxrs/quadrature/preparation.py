"""Suiting a marginal density to its posterior, before the searches begin."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jaxrs.errors import EnvelopeError
from jaxrs.optimize.ascent import climb
from jaxrs.optimize.directions import precompile_directions
from jaxrs.optimize.modes import refine
from jaxrs.optimize.types import Whitening
from jaxrs.quadrature.conditional import GroupModes
from jaxrs.quadrature.factor import PartedFactor
from jaxrs.quadrature.target import OFF_ZERO, IntegratedTarget
from jaxrs.settings import SETTINGS
from jaxrs.target.target import Target

_FIRST_NODES = {1: 5, 2: 4, 3: 3}  # by the number of effects, until their accuracy is measured
_STRAIGHTENINGS = 2  # each about the mode that the one before has led to
_STEP = 1e-3  # in widths


def precompilations(target: IntegratedTarget) -> list[Callable[[], object]]:
    """In the order of need. The fit itself compiles the work on the shared parameters."""
    programs, data, terms = target.programs, target.operands, target.factor.terms
    (effects, groups), row = terms.shape, np.ones((1, target.layout.size))
    point, size = np.zeros((1, target.layout.dimension)), terms.packed_size
    leaves, root = np.ones((1, size)), np.ones((1, effects, effects, groups))
    varying = leaves, GroupModes(target.start[None], root, np.zeros((1, groups)))
    return [
        lambda: programs.search((leaves,), data, target.start),
        lambda: programs.pull_back((point, leaves), data, target.quadratic),
        lambda: programs.differentiate(varying, data, target.rule),
        lambda: terms.is_normal or programs.integrate(varying, data, target.rule),
        lambda: precompile_directions(target.layout.dimension),
        lambda: programs.join((point, target.start[None])),
        lambda: target.reference.evaluate_with_errors(row),
        lambda: target.log_priors(row),
        lambda: target.reference.evaluate(row),
    ]


def begin_target(plain: Target, factor: PartedFactor) -> IntegratedTarget:
    nodes = 2 if factor.terms.is_normal else _FIRST_NODES[len(factor.inner)]
    target = IntegratedTarget.over(plain, factor, nodes)
    if not (straightening := target.programs.straightening):
        return target
    point = np.full(target.layout.dimension, OFF_ZERO)
    return replace(target, quadratic=straightening.guess(point, target.operands.sources))


def settle_on_a_mode(
    target: IntegratedTarget, rng: np.random.Generator
) -> tuple[IntegratedTarget, Whitening]:
    """With the groups' searches started there, and the funnels straightened about there."""
    dimension, axes = target.layout.dimension, target.factor.locations
    starts = rng.uniform(-0.5, 0.5, (4, dimension))
    units = Whitening(np.zeros(dimension), np.eye(dimension))
    for turns_left in range(_STRAIGHTENINGS if len(axes) else 0, -1, -1):
        ends = climb(target, starts, units, 2 * SETTINGS.first_steps)
        if not np.isfinite(ends.values[0]):
            raise EnvelopeError("The groups have no mode at ordinary values.")
        given = target.condition(starts := ends.points[:1])
        target = replace(target, start=given.laplace.mode[0] + OFF_ZERO * given.widths[0])
        if turns_left:
            target = _straighten_about(target, starts[0])
            starts[:, axes] = 0
    whitening = refine(target, starts[0]).whitening
    if (straightening := target.programs.straightening) and target.quadratic:
        target = replace(target, quadratic=straightening.follow(target.quadratic, *whitening))
        whitening = refine(target, whitening.centre, whitening.basis).whitening
    return target, whitening


def _straighten_about(target: IntegratedTarget, point: np.ndarray) -> IntegratedTarget:
    """Given the scales the straightening is affine, so differences in it give those beneath it."""
    axes, straightening = target.factor.locations, target.programs.straightening
    assert straightening is not None
    points = point + _STEP * np.insert(np.eye(len(point))[axes], 0, 0, axis=0)
    first, *others = target.programs.prepare((points,), target.operands, target.quadratic).shared
    moves = (others - first)[:, axes]
    gradient, *moved = np.linalg.solve(moves / _STEP, target.gradients(points)[1][:, axes].T).T
    hessian = np.linalg.solve(moves, moved - gradient)
    return replace(
        target, quadratic=straightening.match(first, target.operands.sources, gradient, hessian)
    )
