"""Enclosures of the elementary functions, from where each turns and where it bends."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxrs.intervals import forms
from jaxrs.intervals.forms import TINY, Form, down, up

# Allowances for XLA's own error, each at least twenty times the largest that the tests measure.
_CLOSE, _LOOSE = 1e-13, 1e-11
_GAMMA_MINIMUM = 1.4616321449683623


class Curve(NamedTuple):
    """Monotone on each side of `turn`, and convex or concave on each side of each of `bends`."""

    function: Callable[[Any], Any]
    domain: tuple[float, float] = (-np.inf, np.inf)
    limits: tuple[float, float] = (-np.inf, np.inf)  # of its values
    turn: float | None = None
    bends: tuple[float, ...] = ()
    error: float = _CLOSE  # relative
    floor: float = 0.0  # values are as uncertain as if they were at least this large
    slope_floor: float = 0.0  # and so are slopes
    known_elsewhere: bool = False  # whether values outside `domain` exist, though not enclosed


def _extremes(values: list[ArrayLike]) -> tuple[Any, Any]:
    return functools.reduce(jnp.minimum, values), functools.reduce(jnp.maximum, values)


def enclose(curve: Curve, a: Form) -> Form:
    start, end = jnp.clip(a.low, *curve.domain), jnp.clip(a.high, *curve.domain)
    outside = (a.low < curve.domain[0]) | (a.high > curve.domain[1])
    centre = start / 2 + end / 2
    radius = up(jnp.maximum(end - centre, centre - start))

    def slope_at(x: jax.Array) -> jax.Array:
        return jax.jvp(curve.function, (x,), (jnp.ones_like(x),))[1]

    at_start, at_centre, at_end = (curve.function(x) for x in (start, centre, end))
    turning = [] if curve.turn is None else [curve.function(jnp.clip(curve.turn, start, end))]
    low, high = _extremes([at_start, at_end, *turning])
    margin = curve.error * curve.floor + TINY
    low = jnp.maximum(down(low, curve.error) - margin, curve.limits[0])
    high = jnp.minimum(up(high, curve.error) + margin, curve.limits[1])
    if curve.known_elsewhere:
        low, high = jnp.where(outside, -np.inf, low), jnp.where(outside, np.inf, high)

    # With no bend inside, a curve is farthest from its tangent at the ends.
    slope = slope_at(centre)
    misses = [
        at_start - at_centre - slope * (start - centre),
        at_end - at_centre - slope * (end - centre),
    ]
    under, over = _extremes([*misses, 0.0])
    if curve.bends:
        places = [start, end, *(jnp.clip(bend, start, end) for bend in curve.bends)]
        reach = up(
            radius * _extremes([jnp.abs(slope_at(x) - slope) for x in places])[1], curve.error
        )
        bent = functools.reduce(jnp.logical_or, [(start < x) & (x < end) for x in curve.bends])
        under, over = jnp.where(bent, -reach, under), jnp.where(bent, reach, over)
    sizes = jnp.abs(at_start) + jnp.abs(at_centre) + jnp.abs(at_end) + curve.floor
    slack = 4 * curve.error * (sizes + (jnp.abs(slope) + curve.slope_floor) * radius)
    slack += 4 * forms.EPSILON * jnp.abs(slope * centre) + TINY * radius
    offset = jnp.where(outside, np.nan, at_centre - slope * centre)
    return forms.linearise(
        a, low, high, a.nan + outside, slope, (offset + under, offset + over), slack
    )


def reciprocal(a: Form) -> Form:
    negative = (a.low < 0) & (a.high <= 0)
    # The zero at the end of a range is taken to have the sign of the rest.
    curve = Curve(
        lambda x: 1 / jnp.where(x == 0, 0.0, x), (0.0, np.inf), (0.0, np.inf), known_elsewhere=True
    )
    result = enclose(
        curve,
        forms.where(negative, forms.negate(a), a),
    )
    return forms.where(negative, forms.negate(result), result)._replace(nan=a.nan)


def integer_power(a: Form, power: int) -> Form:
    if power < 0:
        return reciprocal(integer_power(a, -power))
    if power < 2:
        return a if power else forms.constant(jnp.ones(a.shape), len(a.slopes))
    curve = Curve(lambda x: lax.integer_pow(x, power), error=8 * power * forms.EPSILON)
    if power % 2:
        return enclose(curve._replace(bends=(0.0,)), a)
    return enclose(curve._replace(limits=(0.0, np.inf), turn=0.0), a)


def wave(a: Form, function: Callable[[Any], Any], crest: float) -> Form:
    """Sine or cosine, whose `crest` is given in turns."""
    first, last = down(a.low / (2 * np.pi), _CLOSE), up(a.high / (2 * np.pi), _CLOSE)

    def passes(phase: float) -> Any:
        return jnp.ceil(down(first - phase)) <= up(last - phase)

    low, high = _extremes([function(a.low), function(a.high)])
    low = jnp.where(passes(crest + 0.5), -1.0, jnp.maximum(down(low, _CLOSE) - TINY, -1.0))
    high = jnp.where(passes(crest), 1.0, jnp.minimum(up(high, _CLOSE) + TINY, 1.0))
    centre, radius = forms.centre_and_radius(a)
    value, slope = jax.jvp(function, (centre,), (jnp.ones_like(centre),))
    # Each is minus its own second derivative.
    offset, sag = value - slope * centre, up(radius**2 / 2)
    offsets = offset - sag * jnp.maximum(high, 0), offset - sag * jnp.minimum(low, 0)
    slack = _CLOSE * (jnp.abs(value) + radius + jnp.abs(slope * centre))
    return forms.linearise(a, low, high, a.nan + jnp.isinf(radius), slope, offsets, slack)


_POSITIVE, _UNIT = (0.0, np.inf), (-1.0, 1.0)
_S_SHAPED: dict[str, Any] = {"bends": (0.0,), "error": _LOOSE, "slope_floor": 1.0}

CURVES = {
    "exp": Curve(lax.exp, limits=_POSITIVE),
    "expm1": Curve(lax.expm1, limits=(-1.0, np.inf), slope_floor=1.0),
    "log": Curve(lax.log, _POSITIVE),
    "log1p": Curve(lax.log1p, (-1.0, np.inf), error=_LOOSE),
    "sqrt": Curve(lax.sqrt, _POSITIVE, _POSITIVE),
    "rsqrt": Curve(lax.rsqrt, _POSITIVE, _POSITIVE),
    "logistic": Curve(lax.logistic, limits=(0.0, 1.0), **_S_SHAPED),
    "tanh": Curve(lax.tanh, limits=_UNIT, **_S_SHAPED),
    "erf": Curve(lax.erf, limits=_UNIT, **_S_SHAPED),
    "erfc": Curve(lax.erfc, limits=(0.0, 2.0), bends=(0.0,), error=_LOOSE),
    "atan": Curve(lax.atan, **_S_SHAPED),
    "asinh": Curve(lax.asinh, **_S_SHAPED),
    "sinh": Curve(lax.sinh, **_S_SHAPED),
    "asin": Curve(lax.asin, _UNIT, bends=(0.0,), error=1e-7),
    "acos": Curve(lax.acos, _UNIT, _POSITIVE, bends=(0.0,), error=1e-7),
    "atanh": Curve(lax.atanh, _UNIT, bends=(0.0,), error=1e-7),
    "cosh": Curve(lax.cosh, limits=(1.0, np.inf), turn=0.0, error=_LOOSE),
    "lgamma": Curve(
        lax.lgamma,
        _POSITIVE,
        turn=_GAMMA_MINIMUM,
        error=1e-12,
        floor=10.0,
        slope_floor=10.0,
        known_elsewhere=True,
    ),
}
