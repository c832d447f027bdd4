"""The single fit's ascents, driven on the device."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrs.evaluation.batched import BATCH
from jaxrs.optimize.line_search import REVIEW_STEPS, Ascents, Steering
from jaxrs.runtime.arrays import Array
from jaxrs.runtime.internals import LbfgsMemory, update_lbfgs

_PAIRS = 4  # of steps and changes in the gradient


class Starts(NamedTuple):
    points: Array
    whitened: Array
    normals: Array  # zero for an ascent that may move freely
    basis: Array  # that of the tile


class Ends(NamedTuple):
    points: Any
    values: Any
    converged: Any
    gradients: Any  # at the last points tried, which with no steps are the starts


def _next_direction(
    slope: jax.Array, position: jax.Array, fresh: jax.Array, turning: jax.Array, memory: LbfgsMemory
) -> tuple[jax.Array, LbfgsMemory]:
    blank = jax.tree.map(jnp.zeros_like, memory)._replace(position=position, gradient=-slope)
    kept = jax.tree.map(functools.partial(jnp.where, fresh), blank, memory)
    direction, after = update_lbfgs(-slope, position, kept)
    return -direction, jax.tree.map(functools.partial(jnp.where, turning), after, memory)


def climb_on_device(
    objective: Callable[[jax.Array], Any], starts: Starts, max_steps: jax.Array
) -> Ends:
    """`objective` gives the values and the gradients at the rows of an array."""
    lanes, dimension = starts.points.shape
    steering = Steering(jnp.broadcast_to(starts.basis, (1, dimension, dimension)), starts.normals)
    is_free = ~starts.normals.any(axis=1)

    def begun(values: jax.Array, gradients: Any) -> Ascents:
        return Ascents.begun(starts.points, starts.whitened, values, gradients, steering)

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, ascents, memory, earlier, _ = state
        trial = jnp.where(ascents.active[:, None], ascents.trial(steering), ascents.points)
        values, gradients = objective(trial)
        ascents = lax.cond(
            count == 0,
            lambda: begun(values, gradients),
            lambda: ascents.judged(trial, values, gradients, steering),
        )
        directions, memory = jax.vmap(_next_direction)(
            ascents.slopes, ascents.whitened, ascents.fresh, ascents.turning, memory
        )
        ascents = ascents.aimed(directions)

        def reviewed() -> tuple[jax.Array, jax.Array]:
            crawling = ascents.crawling(earlier, ascents.values.max()) & is_free
            return ascents.active & ~crawling, ascents.values

        active, earlier = lax.cond(
            count % REVIEW_STEPS == 0, reviewed, lambda: (ascents.active, earlier)
        )
        return count + 1, ascents._replace(active=active), memory, earlier, gradients

    def goes_on(state: tuple[Any, ...]) -> jax.Array:
        # Asked of all the tiles at once, so that the count stays one number under `vmap`.
        return (state[0] <= max_steps) & (lax.psum(state[1].active.sum(), BATCH) > 0)

    zeros, pairs = jnp.zeros((lanes, dimension)), jnp.zeros((lanes, _PAIRS, dimension))
    memory, values = LbfgsMemory(zeros, zeros, pairs, pairs, pairs[:, :, 0]), zeros[:, 0]
    first = (0, begun(values, zeros), memory, values - np.inf, zeros)
    _, ascents, _, _, gradients = lax.while_loop(goes_on, step, first)
    return Ends(*ascents.ends(), ~ascents.active, gradients)
