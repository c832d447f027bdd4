"""The mode and the width of many densities of one variable at once, inside a compiled program."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.bijectors.terms import Probe
from jaxrs.runtime.arrays import Array

_MOST_STEPS, _TRUSTED_STEPS = 60, 4


class _Search(NamedTuple):
    count: Any
    place: Array
    slope: Any
    step: Any
    low: Array  # the mode lies between these
    high: Any
    width: Array
    done: Any


def find_group_modes(
    probe: Probe, guess: jax.Array, width: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """By secants of the slope, kept inside a bracket. The width is NaN where they fail.

    From a good guess it takes two probes, one on either side of the mode.
    """

    def advance(now: _Search) -> _Search:
        place = now.place + now.step
        value, slope = probe(place)
        usable = jnp.isfinite(value) & jnp.isfinite(slope)
        is_below = jnp.where(usable, slope > 0, now.step < 0)
        low = jnp.where(is_below, jnp.maximum(now.low, place), now.low)
        high = jnp.where(is_below, now.high, jnp.minimum(now.high, place))

        variance = now.step / (now.slope - slope)
        is_concave = usable & (variance > 0) & (variance < np.inf)
        width = jnp.where(is_concave, jnp.sqrt(variance), now.width)
        newton, last = slope * width**2, jnp.abs(now.step)
        # On an exponential flank Newton's step is short however far off the mode is.
        nearness = jnp.where(high - low < 2.5 * width, 0.8, 0.15)
        done = is_concave & (last < 2.5 * width) & (jnp.abs(newton) < nearness * width)

        length = jnp.maximum(jnp.abs(newton), 0.5 * width)
        is_slow = (now.count >= _TRUSTED_STEPS) & (now.count % 2 == 0) & (length > width)
        length = jnp.where(is_concave & ~is_slow, length, jnp.fmax(length, 3 * last))
        length = jnp.where(now.count == 0, jnp.clip(2 * length, max=3 * width), length)
        # Near an inflection Newton would leap to where the density overflows.
        length = jnp.where(now.count == 0, length, jnp.minimum(length, 16 * last))
        room = jnp.where(is_below, high - place, place - low)
        is_leap = (length > width) & (is_slow | (length > room))
        is_halved = ~usable | ((room < np.inf) & (is_leap | ~is_concave))
        step = jnp.where(is_below, 1, -1) * jnp.where(is_halved, room / 2, length)
        following = _Search(
            now.count,
            jnp.where(done, place + newton, place),
            jnp.where(usable, slope, np.nan),
            step,
            low,
            high,
            width,
            done,
        )
        kept = (jnp.where(now.done, *pair) for pair in zip(now[1:], following[1:], strict=True))
        return _Search(now.count + 1, *kept)

    def is_unfinished(now: _Search) -> jax.Array:
        return (now.count < _MOST_STEPS) & ~now.done.all() & jnp.isfinite(now.step).all()

    zeros = 0 * guess
    start = _Search(
        0,
        guess - width / 2,
        zeros + np.nan,
        zeros,
        zeros - np.inf,
        zeros + np.inf,
        width,
        zeros > 0,
    )
    end = jax.lax.while_loop(is_unfinished, advance, start)
    return jnp.where(end.done, end.place, guess), jnp.where(end.done, end.width, np.nan)
