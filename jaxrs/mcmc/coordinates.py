"""What a fit has learned that chains can use: coordinates with no funnel, a metric and starts."""

import contextlib
from typing import NamedTuple

import numpy as np

from jaxrs.bijectors.groups import Groups
from jaxrs.errors import ModelError
from jaxrs.fit.fit_log import FitLog
from jaxrs.marginal.target import SharedTarget
from jaxrs.mcmc.metric import Metric
from jaxrs.model.density import Density
from jaxrs.optimize.exploration import scan
from jaxrs.optimize.hierarchy import Hierarchy, optimise_groups
from jaxrs.optimize.modes import count_heavy
from jaxrs.optimize.types import Whitening, comparable
from jaxrs.target.marginal import MarginalTarget
from jaxrs.target.target import Target, build_posterior_target, transform_target

_RADII = 2.0, 1.0, 0.3, 0.01  # of the boxes in which starts are tried, in turn


class Coordinates(NamedTuple):
    target: Target
    metric: Metric
    starts: np.ndarray


def build_coordinates(fitted: Target, whitening: Whitening, anchors: np.ndarray) -> Coordinates:
    """`anchors` are high points of the target that was fitted, which may have no groups in it."""
    whole, axes = fitted, tuple(range(fitted.layout.dimension))
    if isinstance(fitted, SharedTarget):
        whole, axes, whitening, anchors = fitted.prepare_chains(whitening, anchors)
    elif isinstance(fitted, MarginalTarget):
        whole, axes = fitted.straightened(anchors[0]), fitted.axes
        anchors = fitted.with_groups(anchors, 0.0)
    centre = np.zeros(whole.layout.dimension)
    centre[list(axes)] = whitening.centre
    return Coordinates(whole, Metric.of(centre, list(axes), whitening), anchors)


def choose_coordinates(
    fit_log: FitLog, density: Density, count: int, rng: np.random.Generator
) -> Coordinates:
    """From a fit that has failed, with `count` starts that lie apart, so that R-hat can tell."""
    plans = [
        plan
        for plan in fit_log.plans
        if plan.modes[0].settled and plan.target.density.whole is None
    ]
    # A density that has no funnel as it is takes the least work for a gradient.
    if (plan := min(plans, key=lambda plan: plan.is_grouped, default=None)) is not None:
        masses = plan.masses[: count_heavy(plan.masses)]
        centres = np.array([mode.whitening.centre for mode in masses[:count]])
        found = build_coordinates(plan.target, masses[0].whitening, centres)
        return _scatter(found, count, rng, _RADII[1:])
    plain = build_posterior_target(density)
    if fit_log.hierarchy is not None:
        # The model's code may lack the further derivatives that this takes.
        with contextlib.suppress(TypeError, ValueError, NotImplementedError, ModelError):
            return _scatter(_standardise_groups(plain, fit_log.hierarchy), count, rng, _RADII[1:])
    origin = np.zeros((1, plain.layout.dimension))
    if not np.isfinite(plain.values(origin)[0]):
        if isinstance(swept := scan(plain, rng), Density):
            return choose_coordinates(FitLog(), swept, count, rng)
        origin[0] = swept[0][comparable(swept[1]).argmax()]
    return _scatter(Coordinates(plain, Metric.of(origin[0]), origin), count, rng, _RADII)


def _standardise_groups(plain: Target, hierarchy: Hierarchy) -> Coordinates:
    split = hierarchy.split._replace(gaussian=False)
    centre = optimise_groups(plain, split.outer, hierarchy.start)
    whole = transform_target(plain, Groups.of(plain.density, split, centre.copy()))
    centre[list(split.inner)] = 0
    if whole.batched.by_differences or not np.isfinite(whole.values(centre[None])[0]):
        raise ValueError("The groups cannot be standardised.")
    return Coordinates(whole, Metric.of(centre), centre[None])


def _scatter(
    found: Coordinates, count: int, rng: np.random.Generator, radii: tuple[float, ...]
) -> Coordinates:
    target, metric, anchors = found
    starts = np.resize(anchors, (count, anchors.shape[1]))
    left = np.arange(count)
    for radius in radii:
        moves = rng.uniform(-radius, radius, (len(left), starts.shape[1]))
        moved = metric.place(metric.whiten(starts[left]) + moves)
        is_possible = np.isfinite(target.values(moved))
        starts[left[is_possible]] = moved[is_possible]
        if not len(left := left[~is_possible]):
            break
    return found._replace(starts=starts)
