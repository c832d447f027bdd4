"""The operations of a tape, on arrays of NumPy or of JAX."""

import functools
import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax.scipy import special

from jaxrs.evaluation.batched import map_in_batches
from jaxrs.rewrites import elementary
from jaxrs.runtime.arrays import Alike, namespace_of
from jaxrs.runtime.compilation import Program
from jaxrs.symbolic import expressions as ex

_LARGEST_EXPONENT = 700.0
_SHIFT = 6  # of a polygamma's argument; from there on, the series below is within 1e-11
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730)
_AT_ONCE = 2**12  # entries in a call of an opaque operation

Functions = dict[str, Callable[..., Any]]


def _softplus(x: np.ndarray) -> np.ndarray:
    """The plain form takes half the time, and is as accurate until it overflows."""
    if np.maximum.reduce(x, None, initial=0) < _LARGEST_EXPONENT:
        return np.log1p(np.exp(x))
    return np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x)))


def _polygamma(x: Alike, order: float) -> Alike:
    """By the recurrence and the asymptotic series. SciPy's takes twenty times as long."""
    n, xp = int(order), namespace_of(x)

    def raised(y: Alike, power: int) -> Alike:
        return functools.reduce(operator.mul, [y] * power)

    inverse = 1 / (x + _SHIFT)
    square = inverse * inverse
    series: Alike = 0.0
    for k in range(len(_BERNOULLI), 0, -1):
        factor = _BERNOULLI[k - 1] * math.factorial(2 * k + n - 1) / math.factorial(2 * k)
        series = (series + factor) * square
    series = series + math.factorial(n) / 2 * inverse
    series = (
        (series + math.factorial(n - 1)) * raised(inverse, n) if n else series + xp.log(inverse)
    )
    nearer = sum(raised(1 / (x + step), n + 1) for step in range(_SHIFT))
    return (-1) ** (n + 1) * (series + math.factorial(n) * nearer)


def _select(index: Alike, first: Alike, *others: Alike) -> Alike:
    for place, option in enumerate(others):
        first = namespace_of(index, first, option).where(index > place, option, first)
    return first


def _list_common(xp: Any) -> Functions:
    names = "abs add exp expm1 log log1p multiply power sign sqrt subtract".split()
    return {name: getattr(xp, name) for name in names} | {
        "reciprocal": lambda x: xp.divide(1.0, x),
        "log1mexp": lambda x: xp.log(-xp.expm1(-x)),
        "clip": lambda x, limit: xp.clip(x, -limit, limit),
        "is_positive": lambda x: xp.greater(x, 0).astype(float),
        "is_equal": lambda x, y: xp.equal(x, y).astype(float),
        "is_finite": lambda x: xp.isfinite(x).astype(float),
        "polygamma": _polygamma,
        "select": _select,
    }


IN_NUMPY: Functions = ex.IN_NUMPY | _list_common(np) | {"softplus": _softplus}
IN_NUMPY["lgamma"] = lambda x: scipy.special.gammaln(x)
IN_JAX: Functions = {name: getattr(jnp, name) for name in ex.OF_DATA if hasattr(jnp, name)}
IN_JAX |= _list_common(jnp) | {
    "softplus": lambda x: jnp.maximum(x, 0) + elementary.log1p(jnp.exp(-abs(x))),
    "ndtr": special.ndtr,
    "log_ndtr": special.log_ndtr,
    # XLA's own are not vectorised on a CPU.
    **{name: getattr(elementary, name) for name in ("expm1", "lgamma", "log", "log1p")},
}


@dataclass(frozen=True)
class Opaque:
    """An operation that only JAX has, or a derivative of it by some of its arguments."""

    function: Callable[..., jax.Array]
    places: tuple[int, ...] = ()

    def differentiate(self, place: int) -> "Opaque":
        return Opaque(self.function, tuple(sorted((*self.places, place))))

    def _trace(self, *args: jax.Array) -> jax.Array:
        if not self.places:
            return self.function(*args)
        (place, *others), at = self.places, args[self.places[0]]

        def along(x: jax.Array) -> jax.Array:
            return Opaque(self.function, tuple(others))._trace(*args[:place], x, *args[place + 1 :])

        return jax.jvp(along, (at,), (jnp.ones_like(at),))[1]

    @functools.cached_property
    def _program(self) -> Program:
        return Program(lambda table: self._trace(*table.T))

    def __call__(self, *args: Alike) -> Alike:
        if namespace_of(*args) is jnp:
            return self._trace(*jnp.broadcast_arrays(*map(jnp.float64, args)))
        table = np.stack(np.broadcast_arrays(*args), axis=-1, dtype=float)
        values = map_in_batches(self._program, table.reshape(-1, len(args)), _AT_ONCE)
        return values.reshape(table.shape[:-1])
