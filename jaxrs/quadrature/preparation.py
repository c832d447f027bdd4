"""Suiting a marginal density to its posterior, before the searches begin."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jaxrs.errors import EnvelopeError
from jaxrs.optimize.ascent import climb
from jaxrs.optimize.directions import precompile_directions
from jaxrs.optimize.modes import refine
from jaxrs.optimize.types import Whitening
from jaxrs.quadrature.conditional import Laplace
from jaxrs.quadrature.target import OFF_ZERO, IntegratedTarget
from jaxrs.settings import SETTINGS

_STEP = 1e-3  # in widths


def precompilations(target: IntegratedTarget) -> list[Callable[[], object]]:
    """In the order of need. The fit itself begins with the groups' modes."""
    programs, data, (effects, groups) = target.programs, target.operands, target.start.shape
    shared, row = np.zeros((1, target.layout.dimension)), np.ones((1, target.layout.size))
    root, zeros = np.tile(np.eye(effects)[None, :, :, None], groups), np.zeros((1, groups))
    laplace, words = Laplace(target.start[None], root, zeros), np.zeros(2, np.uint32)
    return [
        lambda: programs.differentiate((shared, laplace, zeros), data, target.rule),
        lambda: target.integrate(shared, laplace, target.rule),
        lambda: precompile_directions(target.layout.dimension),
        lambda: target.reference.evaluate_with_errors(row),
        lambda: target.log_priors(row),
        lambda: programs.draw((shared, laplace, zeros - np.inf, words[:1]), data, words),
        lambda: target.reference.evaluate(row),
    ]


def settle_on_a_mode(
    target: IntegratedTarget, rng: np.random.Generator
) -> tuple[IntegratedTarget, Whitening]:
    """With the groups' searches started there, and the funnels straightened about there."""
    dimension, axes = target.layout.dimension, target.factor.locations
    starts, units = rng.uniform(-0.5, 0.5, (4, dimension)), Whitening(np.zeros(dimension), np.eye(dimension))
    if len(axes):
        target = replace(target, quadratic=target.straightening.guess(starts[0], target.operands))
    for is_last in (False, False, True)[-1 if not len(axes) else 0 :]:
        ends = climb(target, starts, units, 2 * SETTINGS.first_steps)
        if not np.isfinite(ends.values[0]):
            raise EnvelopeError("The groups have no mode at ordinary values. Use NUTS.")
        starts = ends.points[:1]
        laplace = target.find_modes(starts)[1].laplace
        target = replace(target, start=laplace.mode[0] + OFF_ZERO * laplace.root[0].sum(axis=1))
        if not is_last:
            target = _straighten_about(target, starts[0])
            starts[:, axes] = 0
    return target, refine(target, starts[0]).whitening


def _straighten_about(target: IntegratedTarget, point: np.ndarray) -> IntegratedTarget:
    axes = target.factor.locations
    shared = target.place(point + _STEP * np.insert(np.eye(len(point))[axes], 0, 0, axis=0))[0]
    gradients = replace(target, quadratic=None).gradients(shared)[1][:, axes]
    hessian = np.linalg.solve((shared[1:] - shared[0])[:, axes], gradients[1:] - gradients[0])
    quadratic = target.straightening.match(shared[0], target.operands, gradients[0], hessian)
    return replace(target, quadratic=quadratic)
