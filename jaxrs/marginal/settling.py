"""Finding a first mode of a marginal density, and suiting the density to the posterior there."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from jaxrs.marginal.scale_search import climb_from_origin
from jaxrs.marginal.target import SharedTarget
from jaxrs.optimize.ascent import climb
from jaxrs.optimize.modes import Mode, refine
from jaxrs.optimize.types import Whitening
from jaxrs.settings import SETTINGS

_STRAIGHTENINGS = 2  # each about the mode that the one before has led to
_STEP = 1e-3  # in widths
_MOST_STARTS = 4

Marginal = TypeVar("Marginal", bound=SharedTarget)


def begin_straightening(target: Marginal) -> Marginal:
    """If it has locations. That takes a compilation."""
    if not (straightening := target.programs.straightening):
        return target
    point = np.full(target.layout.dimension, _STEP)
    return replace(target, quadratic=straightening.guess(point, target.operands))


def settle_on_a_mode(target: Marginal, rng: np.random.Generator) -> tuple[Marginal, Mode]:
    """An ascent can stall where the coordinates' widths differ by many powers of ten, and goes on
    once they are known. Where it gains nothing by that, another start is tried."""
    found: list[tuple[Marginal, Mode]] = []
    start = None
    for _ in range(_MOST_STARTS):
        found.append(last := settle(target, rng, start))
        (centre, basis), height = (whitening := last[1].whitening), last[1].log_density
        if np.linalg.norm(last[0].gradients(centre[None])[1] @ basis) < 1:
            break
        end = climb(last[0], centre[None], whitening, 2 * SETTINGS.first_steps)
        has_gained = end.values[0] > height + 1 and not len(target.locations)
        start = whitening._replace(centre=end.points[0]) if has_gained else None
    return max(found, key=lambda x: x[1].log_density)


def settle(
    target: Marginal, rng: np.random.Generator, start: Whitening | None = None
) -> tuple[Marginal, Mode]:
    """With the effects' searches started from there, and the funnels straightened about there."""
    dimension, axes = target.layout.dimension, target.locations
    whitening = start or Whitening(np.zeros(dimension), np.eye(dimension))
    point = start.centre if start else climb_from_origin(target, rng)
    for turn in range(_STRAIGHTENINGS if len(axes) else 0, -1, -1):
        target = target.predict_from(whitening._replace(centre=point), 0)
        if turn:
            target = _straighten_about(target, point)
            point = np.where(np.isin(np.arange(dimension), axes), 0, point)
            point = climb(target, point[None], whitening, 2 * SETTINGS.first_steps).points[0]
    mode = refine(target, point, whitening.basis)
    if (straightening := target.programs.straightening) and target.quadratic:
        target = replace(target, quadratic=straightening.follow(target.quadratic, *mode.whitening))
        mode = refine(target, *mode.whitening)
    return target.predict_from(mode.whitening), mode


def _straighten_about(target: Marginal, point: np.ndarray) -> Marginal:
    """Given the scales the straightening is affine, so differences in it give those beneath it."""
    axes, straightening = target.locations, target.programs.straightening
    assert straightening is not None
    points = point + _STEP * np.insert(np.eye(len(point))[axes], 0, 0, axis=0)
    first, *others = target.prepare(points).shared
    moves = (others - first)[:, axes]
    gradient, *moved = np.linalg.solve(moves / _STEP, target.gradients(points)[1][:, axes].T).T
    hessian = np.linalg.solve(moves, moved - gradient)
    return replace(target, quadratic=straightening.match(first, target.operands, gradient, hessian))
