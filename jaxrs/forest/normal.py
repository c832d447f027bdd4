"""Laplace's approximation to the states, by Newton's method. Each step is a Kalman smoother.

    log f(s) = Σᵥ [−½ Pᵥ (sᵥ − aᵥ s_parent − cᵥ)² + hᵥ sᵥ − ½ Jᵥ sᵥ² + ℓᵥ(sᵥ)]

P is never added to J and then taken away, so no digits are lost as a step's scale goes to zero.
Arrays have the axes (node, point).
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrs.forest.forest import Forest
from jaxrs.forest.rows import Rows, evaluate, expand
from jaxrs.forest.rules import HERMITE
from jaxrs.rewrites.elementary import log

_MOST_STEPS, _MOST_HALVINGS = 100, 40
_SETTLED = 0.05  # the sum of the errors with which the nodes' quadratics foretold a step
# A node's step is halved if its term falls short of its quadratic by so much, and this share more.
_SHORTFALL, _SHARE = 0.5, 0.25
_ROUNDING = 1e-10
_MANY_CHILDREN, _MOST_CHANGE = 16, 4.0  # a factor on a variance


class Quadratic(NamedTuple):
    """The terms above but ℓ."""

    precision: Any  # P, which is zero at a root that has no prior
    slope: Any  # a
    shift: Any  # c
    pull: Any  # h
    curvature: Any  # J


class Normal(NamedTuple):
    """The approximation. Standardised, a state is `correlation` · its parent + `width` · noise."""

    mean: Any
    spread: Any
    correlation: Any
    width: Any
    slope: Any  # of the quadratic that stands for ℓ, at the mean
    curvature: Any  # likewise
    variance: Any  # given the parent
    pull: Any  # the slope of all that lies below the node, where its parent's mean would put it
    information: Any  # the curvature of that
    log_mass: Any  # of the quadratic terms alone, one for each point


class _Expansion(NamedTuple):
    at: Any
    value: Any
    slope: Any
    curvature: Any


def _move(
    blocks: Sequence[Rows], node: jax.Array, old: _Expansion, goal: jax.Array, pull: jax.Array
) -> tuple[_Expansion, jax.Array]:
    """Towards the goal, as far as the old quadratic holds. With that one's error at the goal."""

    def attempt(state: Any) -> Any:
        turn, step, _, _, worst = state
        value, slope, bend = expand(blocks, node, old.at + step)
        foretold = step * (old.slope - old.curvature * step / 2)
        shortfall = jnp.where(old.value == -np.inf, 0, old.value + foretold - value)
        allowed = _SHORTFALL + _SHARE * abs(foretold + pull * step) + _ROUNDING * abs(old.value)
        is_too_far = ~(shortfall <= allowed) & jnp.isfinite(step + old.value)
        new = _Expansion(old.at + step, value, slope, jnp.maximum(-bend, 0))
        error = jnp.where(is_too_far, _SHORTFALL, abs(shortfall) - _ROUNDING * abs(value))
        step = jnp.where(is_too_far, step / 2, step)
        return turn + 1, step, is_too_far.any(), new, jnp.maximum(worst, error)

    first = 0, goal - old.at, True, old, jnp.zeros(goal.shape)
    return lax.while_loop(lambda x: x[2] & (x[0] < _MOST_HALVINGS), attempt, first)[3:]


def _smooth(forest: Forest, given: Quadratic, pulls: jax.Array, information: jax.Array) -> Any:
    """From what lies below each node: the means, the variances, and the pulls at those."""

    def visit(_: jax.Array, parent: jax.Array, entry: Any) -> Any:
        precision, slope, shift, pull, information = entry
        expected, variance = slope * parent[0] + shift, 1 / (precision + information)
        pull, inherited = pull - information * expected, slope * precision * variance
        moments = jnp.stack([expected + variance * pull, inherited**2 * parent[1] + variance])
        return moments, (*moments, pull, inherited * jnp.sqrt(parent[1]))

    return forest.pass_down(visit, jnp.zeros((2, pulls.shape[1])), (*given[:3], pulls, information))


def _match_moments(blocks: Sequence[Rows], node: jax.Array, entry: Any) -> tuple[_Expansion, None]:
    """The quadratic that gives the state the mean and the variance that its own rows would. This is
    a step of expectation propagation (Minka 2001)."""
    (old, mean, spread), rule = entry[1:], HERMITE[0]
    moves, slope = spread * rule.nodes, old.slope - old.curvature * (mean - old.at)
    logs = evaluate(blocks, node, mean + moves) - moves * (slope - old.curvature * moves / 2)
    masses = rule.weights * jnp.exp(logs - logs.max(axis=0))
    total, first, second = ((masses * rule.nodes**x).sum(axis=0) for x in range(3))
    variance = jnp.clip(second / total - (first / total) ** 2, 1 / _MOST_CHANGE, _MOST_CHANGE)
    curvature = jnp.maximum(
        old.curvature + (1 / variance - 1) / spread**2, old.curvature / _MOST_CHANGE
    )
    curvature = jnp.minimum(curvature, _MOST_CHANGE * old.curvature)
    slope += first / total * (1 / spread + spread * (curvature - old.curvature))
    return _Expansion(mean, old.value, slope, curvature), None


def _solve(forest: Forest, given: Quadratic, get_site: Callable[..., Any], *entries: Any) -> Any:
    """`get_site` gives a node's quadratic, and anything else, from its terms and its `entries`."""

    def visit(node: jax.Array, below: jax.Array, entry: Any) -> Any:
        own, (site, other) = entry[0], get_site(node, entry)
        pull = below[0] + own.pull + site.slope + site.curvature * site.at
        information = below[1] + own.curvature + site.curvature
        share = own.slope * own.precision / (own.precision + information)
        message = share * jnp.stack([pull - information * own.shift, own.slope * information])
        return message, (site, other, pull, information)

    blank = jnp.zeros((2, given.pull.shape[1]))
    sites, others, pulls, information = forest.pass_up(visit, jnp.add, blank, (given, *entries))
    return others, sites, _smooth(forest, given, pulls, information), information


def approximate(forest: Forest, blocks: Sequence[Rows], given: Quadratic, start: Any) -> Normal:
    """Where it does not settle, its mass is NaN."""

    def move(node: jax.Array, entry: Any) -> tuple[_Expansion, jax.Array]:
        return _move(blocks, node, entry[1], entry[2], entry[0].pull)

    def step(state: Any) -> Any:
        turn, _, old, (goal, *_), _ = state
        errors, *results = _solve(forest, given, move, old, goal)
        return turn + 1, jnp.where(turn == 0, np.inf, errors.sum(axis=0)), *results

    def is_going(state: Any) -> jax.Array:
        return (state[0] < _MOST_STEPS) & (state[1] > _SETTLED).any()

    zeros = jnp.zeros(start.shape)
    unknown = _Expansion(start, zeros - np.inf, zeros, zeros)
    first = 0, zeros[0] + np.inf, unknown, (start, zeros, zeros, zeros), zeros
    _, error, last, (mean, total, pull, inherited), information = lax.while_loop(
        is_going, step, first
    )
    if forest.count_children().max() > _MANY_CHILDREN:  # their skews add up, and move the parent
        match = functools.partial(_match_moments, blocks)
        _, last, smoothed, information = _solve(forest, given, match, last, mean, jnp.sqrt(total))
        mean, total, pull, inherited = smoothed
    variance, spread = 1 / (given.precision + information), jnp.sqrt(total)
    heights = mean * (given.pull - given.curvature * mean / 2)
    heights += (log(2 * np.pi * variance) - given.precision * (variance * pull) ** 2) / 2
    log_mass = jnp.where(error <= _SETTLED, heights.sum(axis=0), np.nan)
    slope = last.slope - last.curvature * (mean - last.at)
    standard = inherited / spread, jnp.sqrt(variance / total)
    return Normal(
        mean, spread, *standard, slope, last.curvature, variance, pull, information, log_mass
    )
