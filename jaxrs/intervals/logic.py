"""Enclosures of comparisons and of functions with steps. A boolean is a range within [0, 1]."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxrs.intervals.forms import Form, flat


def truth(surely: jax.Array, possibly: Any, like: Form) -> Form:
    return flat(surely, possibly, 0.0, len(like.slopes))


def _defined(a: Form, b: Form) -> jax.Array:
    return (a.nan == 0) & (b.nan == 0)


def less(a: Form, b: Form) -> Form:
    return truth((a.high < b.low) & _defined(a, b), a.low < b.high, a)


def at_most(a: Form, b: Form) -> Form:
    return truth((a.high <= b.low) & _defined(a, b), a.low <= b.high, a)


def both(a: Form, b: Form) -> Form:
    return truth(a.low * b.low, a.high * b.high, a)


def opposite(a: Form) -> Form:
    return truth(1 - a.high, 1 - a.low, a)


def either(a: Form, b: Form) -> Form:
    return opposite(both(opposite(a), opposite(b)))


def equal(a: Form, b: Form) -> Form:
    if a is b:  # how isnan is written
        return truth(a.nan == 0, True, a)
    return both(at_most(a, b), at_most(b, a))


def is_finite(a: Form) -> Form:
    return truth((a.low > -np.inf) & (a.high < np.inf) & (a.nan == 0), True, a)


def stepped(function: Callable[[Any], Any], a: Form) -> Form:
    """A function that never falls and is computed exactly."""
    return flat(function(a.low), function(a.high), a.nan, len(a.slopes))
