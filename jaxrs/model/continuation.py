"""A log-density continued past the last floats of its support.

With ℓ the log of a value's distance from an edge, a power law is linear in ℓ. So beyond a limit ℓ₀,

    log f(ℓ) = log f(ℓ₀) + slope · (ℓ − ℓ₀),

where the slope is measured over one step inwards from ℓ₀. A second step checks that it holds.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.model.layout import Layout, Params
from jaxrs.model.supports import FromEdges

CONTINUED_REACH = 0.55  # for `crowds_edge`; it takes in every value at which this has an effect
_STEP = np.log(16)  # a power of two, so that both steps end on floats
_FARTHEST = np.log(1e150)  # the square of such a distance, or of its inverse, is still a float
_FLOATS_FROM_AN_EDGE = 2.0**16  # nearer than this, their spacing would show in the slope
_BENDING = 1e-3  # the most that the slope may change in a step, as a share of itself


def can_continue(layout: Layout, name: str) -> bool:
    """A limit that depends on other parameters would have to move with them."""
    has_moving_limits = any(getattr(x, "limits", None) for x in layout.supports)
    return layout.supports[layout.names.index(name)].has_edges and not has_moving_limits


def _hold_within_reach(side: FromEdges) -> jax.Array:
    nearest = jnp.maximum(jnp.log(_FLOATS_FROM_AN_EDGE * side.spacings), -_FARTHEST)
    return jnp.clip(side.log_distances, nearest, _FARTHEST)


def _measure(layout: Layout, names: Sequence[str], point: jax.Array) -> dict[str, FromEdges]:
    return {k: s.measure_from_edges(point[part]) for k, s, part in layout.by_point() if k in names}


def find_nearest_floats(layout: Layout, names: Sequence[str], point: jax.Array) -> Params:
    """To those parameters at a point, within their supports."""
    return {
        name: edges + signs * jnp.clip(jnp.exp(log_distances), spacings, np.finfo(float).max)
        for name, (edges, signs, spacings, log_distances) in _measure(layout, names, point).items()
    }


def continue_past_edges(
    log_density: Callable[[Params], jax.Array],
    layout: Layout,
    names: Sequence[str],
    point: jax.Array,
) -> tuple[Params, jax.Array]:
    """The nearest floats to the parameters at a point, and the log-density there, continued in
    those that are named. It is NaN where it is not seen to be a power law."""
    params = layout.constrain(point)[0]
    sides = _measure(layout, names, point)
    held = {name: _hold_within_reach(side) for name, side in sides.items()}
    excesses = {name: side.log_distances - held[name] for name, side in sides.items()}
    greatest = jnp.stack([jnp.abs(x).max() for x in excesses.values()]).max()
    is_beyond = greatest > 0
    steps = jnp.where(is_beyond, greatest, 1) / _STEP

    def step_inwards(count: jax.Array) -> jax.Array:
        distances = {k: jnp.exp(held[k] - count * excesses[k] / steps) for k in sides}
        return log_density(params | {k: x.edges + x.signs * distances[k] for k, x in sides.items()})

    last, inner, innermost = jax.vmap(step_inwards)(jnp.arange(3.0))
    rise = (last - inner) * steps
    with_jacobian = rise + sum(x.sum() for x in excesses.values())
    is_straight = abs(last - 2 * inner + innermost) * steps <= _BENDING * (1 + abs(with_jacobian))
    continued = jnp.where(is_straight, last + rise, jnp.nan)
    params |= find_nearest_floats(layout, names, point)
    return params, jnp.where(is_beyond & (last != -jnp.inf), continued, last)
