"""Enclosures of an array over a box, and their arithmetic.

Each entry is enclosed twice: by a plain interval, and by an affine function of the box's
coordinates plus an interval remainder (a mean-value form, carried forward). A plain interval's
excess is proportional to the width of the box and adds up over observations; the remainder's is
proportional to the width squared. Each tightens the other after every operation.

Every result is widened to hold both the true value and the one that float64 would compute.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxrs.runtime.arrays import Array

EPSILON = float(np.finfo(float).eps)
TINY = float(np.finfo(float).tiny)  # XLA flushes anything smaller to zero
_LARGEST = float(np.finfo(float).max)
_ROUNDING = 4 * EPSILON


class Form(NamedTuple):
    """value ∈ [low, high], and value ∈ Σ slopes[k]·ε[k] + [below, above] at ε ∈ [−1, 1]^d.

    Or the value is NaN, if `nan` is nonzero. Integers and booleans are held as floats too.
    """

    low: Any
    high: Any
    below: Any
    above: Any
    nan: Any
    slopes: tuple[Any, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return jnp.shape(self.low)

    @property
    def swing(self) -> Any:
        return sum(jnp.abs(slope) for slope in self.slopes)

    @property
    def size(self) -> jax.Array:
        """A limit on the magnitude of the affine part, and so on its rounding."""
        return self.swing + jnp.maximum(jnp.abs(self.below), jnp.abs(self.above))


def flat(low: ArrayLike, high: ArrayLike, nan: ArrayLike, dimension: int) -> Form:
    """A form that knows only a plain interval."""
    low, high, nan = (x.astype(float) for x in jnp.broadcast_arrays(low, high, nan))
    return Form(low, high, low, high, nan, (jnp.zeros_like(low),) * dimension)


def constant(value: Any, dimension: int) -> Form:
    """NaN becomes the empty interval, which adds nothing to a hull."""
    value = jnp.asarray(value).astype(float)
    nan = jnp.isnan(value)
    return flat(jnp.where(nan, np.inf, value), jnp.where(nan, -np.inf, value), nan, dimension)


def box(low: jax.Array, high: jax.Array) -> Form:
    """The coordinates themselves: (low + high) / 2 + ε · (high − low) / 2."""
    middle, half = low / 2 + high / 2, high / 2 - low / 2
    slack = _ROUNDING * jnp.maximum(jnp.abs(low), jnp.abs(high))
    return Form(low, high, middle - slack, middle + slack, 0 * low, tuple(jnp.diag(half)))


def down(x: jax.Array, relative: float = _ROUNDING) -> jax.Array:
    x = jnp.where(jnp.isnan(x), -np.inf, jnp.minimum(x, _LARGEST))
    return x * jnp.where(x > 0, 1 - relative, 1 + relative)


def up(x: jax.Array, relative: float = _ROUNDING) -> jax.Array:
    return -down(-x, relative)


def settle(
    low: jax.Array,
    high: jax.Array,
    below: jax.Array,
    above: Array,
    nan: Any,
    slopes: Any,
    slack: ArrayLike,
) -> Form:
    """Finish an operation. `low` and `high` are widened already; `slack` widens the remainder."""
    swing = sum(jnp.abs(slope) for slope in slopes)
    slack = slack + _ROUNDING * (swing + jnp.maximum(jnp.abs(below), jnp.abs(above))) + TINY
    below, above = below - slack, above + slack
    # False of NaN too. Far out the plain interval is the better, and the affine part is dropped.
    useful = (above - below < high - low) & (slack < np.inf)
    low = jnp.where(useful, jnp.maximum(low, below - swing), low)
    high = jnp.where(useful, jnp.minimum(high, above + swing), high)
    return Form(
        low,
        high,
        jnp.where(useful, below, low),
        jnp.where(useful, above, high),
        jnp.broadcast_to(nan != 0, low.shape).astype(float),
        tuple(jnp.where(useful, slope, 0.0) for slope in slopes),
    )


def negate(a: Form) -> Form:
    return Form(-a.high, -a.low, -a.above, -a.below, a.nan, tuple(-slope for slope in a.slopes))


def add(a: Form, b: Form) -> Form:
    clash = ((a.high == np.inf) & (b.low == -np.inf)) | ((a.low == -np.inf) & (b.high == np.inf))
    # −inf plus anything is −inf or NaN, however high the other may be.
    low = jnp.where((a.low == np.inf) | (b.low == np.inf), np.inf, a.low + b.low)
    high = jnp.where((a.high == -np.inf) | (b.high == -np.inf), -np.inf, a.high + b.high)
    slopes = [x + y for x, y in zip(a.slopes, b.slopes, strict=True)]
    nan, slack = a.nan + b.nan + clash, _ROUNDING * (a.size + b.size)
    return settle(down(low), up(high), a.below + b.below, a.above + b.above, nan, slopes, slack)


def summed(function: Callable[..., Any], terms: int, *parts: Form) -> Form:
    """`function`, which adds up to `terms` entries of its arguments into each of its own."""
    error = terms * EPSILON

    def of(pick: Callable[[Form], Any]) -> jax.Array:
        return function(*map(pick, parts))

    # Widening each term first covers the rounding in any order of summation.
    low, high = of(lambda a: down(a.low, error)), of(lambda a: up(a.high, error))
    clash = (of(lambda a: 1.0 * (a.low == -np.inf)) > 0) & (
        of(lambda a: 1.0 * (a.high == np.inf)) > 0
    )
    below, above, nan, slopes = jax.tree.map(function, *(part[2:] for part in parts))
    return settle(
        down(low), up(high), below, above, nan + clash, slopes, error * of(lambda a: a.size)
    )


def _holds_zero(a: Form) -> jax.Array:
    return (a.low <= 0) & (a.high >= 0)


def _unbounded(a: Form) -> jax.Array:
    return (a.low == -np.inf) | (a.high == np.inf)


def _product_range(a: Form, b: Form) -> tuple[jax.Array, jax.Array, jax.Array]:
    corners = [jnp.where((x == 0) | (y == 0), 0.0, x * y) for x in a[:2] for y in b[:2]]
    low = jnp.minimum(jnp.minimum(*corners[:2]), jnp.minimum(*corners[2:]))
    high = jnp.maximum(jnp.maximum(*corners[:2]), jnp.maximum(*corners[2:]))
    # A product can underflow to zero, but only from a side that its factors' signs allow.
    negative = ((a.low < 0) & (b.high > 0)) | ((a.high > 0) & (b.low < 0))
    positive = ((a.high > 0) & (b.high > 0)) | ((a.low < 0) & (b.low < 0))
    clash = (_holds_zero(a) & _unbounded(b)) | (_unbounded(a) & _holds_zero(b))
    return down(low) - TINY * negative, up(high) + TINY * positive, a.nan + b.nan + clash


def _scaled(a: Form, factor: jax.Array) -> tuple[jax.Array, jax.Array]:
    ends = factor * a.below, factor * a.above
    return jnp.minimum(*ends), jnp.maximum(*ends)


def scale(a: Form, factor: jax.Array) -> Form:
    """The product with a constant, which leaves no remainder of its own."""
    low, high, nan = _product_range(a, constant(factor, 0))
    return settle(low, high, *_scaled(a, factor), nan, [factor * s for s in a.slopes], 0.0)


def centre_and_radius(a: Form) -> tuple[jax.Array, jax.Array]:
    centre = a.low / 2 + a.high / 2
    return centre, up(jnp.maximum(a.high - centre, centre - a.low))


def multiply(a: Form, b: Form) -> Form:
    """ab = a·b₀ + a₀·b − a₀·b₀ + (a − a₀)(b − b₀), about the centres a₀ and b₀."""
    (a0, a_radius), (b0, b_radius) = centre_and_radius(a), centre_and_radius(b)
    (a_below, a_above), (b_below, b_above) = _scaled(a, b0), _scaled(b, a0)
    slopes = [b0 * x + a0 * y for x, y in zip(a.slopes, b.slopes, strict=True)]
    slack = up(a_radius * b_radius) + 2 * _ROUNDING * (jnp.abs(b0) * a.size + jnp.abs(a0) * b.size)
    low, high, nan = _product_range(a, b)
    return settle(
        low, high, a_below + b_below - a0 * b0, a_above + b_above - a0 * b0, nan, slopes, slack
    )


def in_any_order(multiplied: Callable[[Any], Any], factors: Form, product: Form) -> Form:
    """`product`, allowing for partial products that overflow or underflow in another order."""
    largest = multiplied(jnp.maximum(jnp.maximum(-factors.low, factors.high), 1.0))
    slack = 2 * TINY * largest
    low = jnp.where(product.low >= 0, jnp.maximum(product.low - slack, 0), product.low - slack)
    widened = settle(low, product.high + slack, *product[2:], slack)
    return where(largest < _LARGEST / 2, widened, flat(-np.inf, np.inf, 1.0, len(product.slopes)))


def linearise(
    a: Form,
    low: jax.Array,
    high: Any,
    nan: Any,
    slope: jax.Array,
    offsets: tuple[Any, Any],
    slack: Any,
) -> Form:
    """f(a), given its range and that f(x) − slope · x lies between the two `offsets`."""
    below, above = _scaled(a, slope)
    slack += _ROUNDING * (jnp.abs(slope) * a.size + jnp.abs(offsets[0]) + jnp.abs(offsets[1]))
    slopes = [slope * s for s in a.slopes]
    return settle(low, high, below + offsets[0], above + offsets[1], nan, slopes, slack)


def where(mask: Any, a: Form, b: Form) -> Form:
    return jax.tree.map(lambda x, y: jnp.where(mask, x, y), a, b)


def select(which: Form, cases: list[Form]) -> Form:
    """The case that `which` names; or, where that varies over the box, the hull of those it may."""
    last = len(cases) - 1
    first_choice, last_choice = jnp.clip(which.low, 0, last), jnp.clip(which.high, 0, last)
    low, high, nan, chosen = jnp.array(np.inf), jnp.array(-np.inf), jnp.array(False), cases[0]
    for index, case in enumerate(cases):
        possible = (first_choice <= index) & (index <= last_choice)
        low = jnp.where(possible, jnp.minimum(low, case.low), low)
        high = jnp.where(possible, jnp.maximum(high, case.high), high)
        nan, chosen = nan | (possible & (case.nan != 0)), where(possible, case, chosen)
    return where(first_choice == last_choice, chosen, flat(low, high, nan, len(which.slopes)))


def absolute(a: Form) -> Form:
    """Across the kink, by the chord."""
    crossing = (a.low < 0) & (a.high > 0)
    slope = jnp.where(
        crossing, (a.high + a.low) / (a.high - a.low), jnp.where(a.low < 0, -1.0, 1.0)
    )
    rise = jnp.where(crossing, jnp.maximum(a.high * (1 - slope), -a.low * (1 + slope)), 0.0)
    low, high = jnp.maximum(jnp.maximum(a.low, -a.high), 0.0), jnp.maximum(a.high, -a.low)
    return linearise(a, low, high, a.nan, slope, (0.0, rise), 0.0)


def maximum(a: Form, b: Form) -> Form:
    gap = add(a, negate(b))
    low, high, nan = jnp.maximum(a.low, b.low), jnp.maximum(a.high, b.high), a.nan + b.nan
    # max(a, b) lies between a weighted mean of the two and that mean plus the chord's rise.
    weight = jnp.where(
        a.low >= b.high, 1.0, jnp.where(b.low >= a.high, 0.0, gap.high / (gap.high - gap.low))
    )
    weight = jnp.clip(weight, 0, 1)

    def mean(x: Any, y: Any) -> Any:
        return jnp.where(weight == 1, x, jnp.where(weight == 0, y, weight * x + (1 - weight) * y))

    rise = jnp.maximum((1 - weight) * gap.high, -weight * gap.low)
    rise = jnp.where((a.low >= b.high) | (b.low >= a.high), 0.0, up(jnp.maximum(rise, 0.0)))
    slopes = [mean(x, y) for x, y in zip(a.slopes, b.slopes, strict=True)]
    slack = _ROUNDING * mean(a.size, b.size)
    return settle(
        low, high, mean(a.below, b.below), mean(a.above, b.above) + rise, nan, slopes, slack
    )
