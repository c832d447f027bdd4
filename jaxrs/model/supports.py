"""The sets that parameters live in, each with a map from unconstrained coordinates."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.errors import ModelError
from jaxrs.runtime.arguments import read_whole_number

Shape = int | tuple[int, ...]

# A value this many floating-point steps from an edge, or nearer, is barely told apart from it.
EDGE_STEPS = 1024
_EXACT_INTEGERS = 2.0**53


class FromEdges(NamedTuple):
    """Each entry of a value is edge + sign · exp(log_distance), from its nearest edge."""

    edges: jax.Array
    signs: jax.Array
    spacings: jax.Array  # from the edge to the first float inside
    log_distances: jax.Array


def _measure_from(edge: Any, sign: float, log_distances: jax.Array) -> FromEdges:
    spacing = np.maximum(np.abs(np.nextafter(edge, sign * np.inf) - edge), np.finfo(float).tiny)
    return FromEdges(*jnp.broadcast_arrays(edge, sign, spacing, log_distances))


class Support(ABC):
    """A set of arrays of one shape, parametrised by `dimension` unconstrained numbers."""

    shape: tuple[int, ...]
    discrete = False

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def dimension(self) -> int:
        return self.size

    def given(self, params: dict[str, Any], many: bool = False) -> "Support":
        """The support once the parameters before it are known: one value of each, or `many`."""
        return self

    @abstractmethod
    def constrain(self, free: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Map a vector of coordinates to a value, and give the log-Jacobian of the map."""

    @abstractmethod
    def unconstrain(self, value: jax.Array) -> jax.Array:
        """The inverse of `constrain`."""

    @abstractmethod
    def contains(self, value: jax.Array) -> jax.Array:
        """Whether `value` is inside. One that has rounded onto an open edge is not."""

    @abstractmethod
    def crowds_edge(self, values: np.ndarray, reach: float) -> np.ndarray:
        """For rows of flattened values, which entries are at the limit of float64.

        With a `reach`, also those within that share of the way there, on a logarithmic scale.
        """

    @abstractmethod
    def logarithmic(self) -> np.ndarray:
        """Which coordinates are logs or logits, and not the values themselves."""

    @property
    def has_edges(self) -> bool:
        """Whether it has `measure_from_edges`."""
        return False

    def measure_from_edges(self, free: jax.Array) -> FromEdges:
        """The value at these coordinates, in a form that cannot round onto an edge."""
        raise NotImplementedError

    def moved_entries(self) -> np.ndarray:
        """The entry of the flattened value that each coordinate chiefly moves."""
        return np.arange(self.dimension)

    def spread(self, uniforms: np.ndarray, scales: np.ndarray) -> np.ndarray:
        """Turn rows of uniforms into coordinates: even over a bounded range, else at `scales`."""
        logits = _logit(uniforms)
        return np.where(self.logarithmic(), logits + np.log(scales), logits * scales)


def _logit(uniforms: np.ndarray) -> np.ndarray:
    return np.log(uniforms) - np.log1p(-uniforms)


def _crowds(values: np.ndarray, edge: Any, reach: float) -> np.ndarray:
    resolution = np.maximum(np.spacing(np.abs(edge)), np.finfo(float).tiny)
    steps = np.maximum((np.maximum(np.abs(edge), 1) / resolution) ** reach, EDGE_STEPS)
    return (np.abs(values - edge) < steps * resolution) | (np.abs(values) > 1e305 ** (1 - reach))


def _log_sigmoids(free: jax.Array) -> tuple[jax.Array, jax.Array]:
    """log σ(x) and log σ(−x), both accurate in either tail."""
    negative = free < 0
    shared = -jnp.log1p(jnp.exp(jnp.where(negative, free, -free)))
    return shared + jnp.where(negative, free, 0.0), shared - jnp.where(negative, 0.0, free)


class Between(Support):
    """Entries that lie strictly between limits. A limit that is absent is one infinite float."""

    low: Any
    high: Any

    @property
    def _limited(self) -> tuple[bool, bool]:
        low, high = (not isinstance(x, float) or math.isfinite(x) for x in (self.low, self.high))
        return low, high

    def constrain(self, free: jax.Array) -> tuple[jax.Array, jax.Array]:
        free, (has_low, has_high) = free.reshape(self.shape), self._limited
        if not has_high:
            return (self.low + jnp.exp(free), free.sum()) if has_low else (free, jnp.zeros(()))
        if not has_low:
            return self.high - jnp.exp(-free), -free.sum()
        width = self.high - self.low
        log_below, log_above = _log_sigmoids(free)
        # Measuring from the nearer end keeps the full precision at both.
        value = jnp.where(
            free < 0, self.low + width * jnp.exp(log_below), self.high - width * jnp.exp(log_above)
        )
        return value, (jnp.log(width) + log_below + log_above).sum()

    @property
    def has_edges(self) -> bool:
        return any(self._limited)

    def measure_from_edges(self, free: jax.Array) -> FromEdges:
        free, (has_low, has_high) = free.reshape(self.shape), self._limited
        if not (has_low and has_high):
            return (
                _measure_from(self.low, 1.0, free)
                if has_low
                else _measure_from(self.high, -1.0, -free)
            )
        below, above = (np.log(self.high - self.low) + x for x in _log_sigmoids(free))
        sides = _measure_from(self.low, 1.0, below), _measure_from(self.high, -1.0, above)
        return jax.tree.map(lambda low, high: jnp.where(free < 0, low, high), *sides)

    def unconstrain(self, value: jax.Array) -> jax.Array:
        has_low, has_high = self._limited
        if not has_low and not has_high:
            return value.ravel()
        log_below = jnp.log(value - self.low) if has_low else 0.0
        log_above = jnp.log(self.high - value) if has_high else 0.0
        return jnp.ravel(log_below - log_above)

    def contains(self, value: jax.Array) -> jax.Array:
        return jnp.all((value > self.low) & (value < self.high))

    def crowds_edge(self, values: np.ndarray, reach: float) -> np.ndarray:
        shaped = values.reshape(len(values), *self.shape)
        return (_crowds(shaped, self.low, reach) | _crowds(shaped, self.high, reach)).reshape(
            values.shape
        )

    def logarithmic(self) -> np.ndarray:
        return np.full(self.size, any(self._limited))

    def spread(self, uniforms: np.ndarray, scales: np.ndarray) -> np.ndarray:
        return _logit(uniforms) if all(self._limited) else super().spread(uniforms, scales)


@dataclass(frozen=True, repr=False)
class Interval(Between):
    """An open interval, either end of which may be infinite."""

    low: float
    high: float
    shape: tuple[int, ...]

    def __repr__(self) -> str:
        shape = str(self.shape[0] if len(self.shape) == 1 else self.shape or "")
        if self.high == math.inf and self.low in (0.0, -math.inf):
            return f"{'real' if self.low else 'positive'}({shape})"
        return f"interval({self.low:g}, {self.high:g}{shape and ', '}{shape})"


@dataclass(frozen=True, repr=False)
class Integer(Support):
    """Whole numbers from `low` to `high`. Each owns the unit cell of coordinates around it."""

    low: float
    high: float
    shape: tuple[int, ...]
    discrete = True

    def constrain(self, free: jax.Array) -> tuple[jax.Array, jax.Array]:
        nearest = jnp.round(
            jnp.clip(jnp.nan_to_num(free, nan=np.inf), -_EXACT_INTEGERS, _EXACT_INTEGERS)
        )
        return nearest.astype(jnp.int64).reshape(self.shape), jnp.zeros(())

    def unconstrain(self, value: jax.Array) -> jax.Array:
        return value.ravel().astype(jnp.float64)

    def contains(self, value: jax.Array) -> jax.Array:
        exact = (value > -_EXACT_INTEGERS) & (value < _EXACT_INTEGERS) & (value == jnp.round(value))
        return jnp.all(exact & (value >= self.low) & (value <= self.high))

    def crowds_edge(self, values: np.ndarray, reach: float) -> np.ndarray:
        return np.abs(values) > _EXACT_INTEGERS / EDGE_STEPS

    def spread(self, uniforms: np.ndarray, scales: np.ndarray) -> np.ndarray:
        if math.isfinite(self.high - self.low):
            return np.floor(self.low + (self.high - self.low + 1) * uniforms)
        offsets = np.round(_logit(uniforms) * np.maximum(scales, 1))
        if math.isfinite(self.low):
            return self.low + np.abs(offsets)
        return self.high - np.abs(offsets) if math.isfinite(self.high) else offsets

    def logarithmic(self) -> np.ndarray:
        return np.zeros(self.size, dtype=bool)

    def __repr__(self) -> str:
        return (
            f"integer({self.low:.16g}, {self.high:.16g}{f', {self.shape}' if self.shape else ''})"
        )


@dataclass(frozen=True, repr=False)
class Ordered(Support):
    """Strictly increasing vectors: a first entry, then the logs of the gaps."""

    shape: tuple[int]

    def constrain(self, free: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jnp.cumsum(jnp.concatenate([free[:1], jnp.exp(free[1:])])), free[1:].sum()

    def unconstrain(self, value: jax.Array) -> jax.Array:
        return jnp.concatenate([value[:1], jnp.log(jnp.diff(value))])

    def contains(self, value: jax.Array) -> jax.Array:
        return jnp.all(jnp.isfinite(value)) & jnp.all(value[1:] > value[:-1])

    def crowds_edge(self, values: np.ndarray, reach: float) -> np.ndarray:
        below = np.concatenate([np.full_like(values[:, :1], -np.inf), values[:, :-1]], axis=1)
        return _crowds(values, below, reach)

    def logarithmic(self) -> np.ndarray:
        return np.arange(self.size) > 0

    def __repr__(self) -> str:
        return f"ordered({self.size})"


@dataclass(frozen=True, repr=False)
class Simplex(Support):
    """Positive vectors that sum to one, by stick-breaking in log space."""

    shape: tuple[int]

    @property
    def dimension(self) -> int:
        return self.size - 1

    def _offsets(self) -> np.ndarray:
        """These put the origin at the centre of the simplex."""
        return np.log(np.arange(self.dimension, 0, -1))

    def _take_logs(self, free: jax.Array) -> jax.Array:
        log_taken, log_left = _log_sigmoids(free - self._offsets())
        return jnp.pad(log_taken, (0, 1)) + jnp.pad(jnp.cumsum(log_left), (1, 0))

    def constrain(self, free: jax.Array) -> tuple[jax.Array, jax.Array]:
        log_value = self._take_logs(free)
        return jnp.exp(log_value), log_value.sum()

    @property
    def has_edges(self) -> bool:
        return True

    def measure_from_edges(self, free: jax.Array) -> FromEdges:
        return _measure_from(0.0, 1.0, self._take_logs(free))

    def unconstrain(self, value: jax.Array) -> jax.Array:
        left = jnp.cumsum(value[::-1])[::-1][1:]
        return jnp.log(value[:-1]) - jnp.log(left) + self._offsets()

    def contains(self, value: jax.Array) -> jax.Array:
        return jnp.all(value > 0) & (jnp.abs(value.sum() - 1) < 1e-6)

    def crowds_edge(self, values: np.ndarray, reach: float) -> np.ndarray:
        return _crowds(values, 0.0, reach)

    def logarithmic(self) -> np.ndarray:
        return np.ones(self.dimension, dtype=bool)

    def spread(self, uniforms: np.ndarray, scales: np.ndarray) -> np.ndarray:
        return _logit(uniforms)

    def __repr__(self) -> str:
        return f"simplex({self.size})"


def _shape(shape: Any) -> tuple[int, ...]:
    lengths = shape if isinstance(shape, tuple | list) else (shape,)
    return tuple(read_whole_number("Each length in a shape", length) for length in lengths)


def _ends(low: Any, high: Any) -> tuple[float, float]:
    try:
        return float(low), float(high)
    except (TypeError, ValueError):
        raise ModelError(
            f"low and high must each be one number (math.inf for no limit); got {low!r} and "
            f"{high!r}. Declare entries with different limits as separate parameters."
        ) from None


def real(shape: Shape = ()) -> Support:
    """The support of a parameter that may be any real number.

    Args:
        shape: The shape of the parameter. By default it is a scalar.

    Raises:
        ModelError: The shape is not made of positive whole numbers.

    Examples:
        >>> params = {"intercept": jaxrs.real(), "slopes": jaxrs.real(3)}
    """
    return Interval(-math.inf, math.inf, _shape(shape))


def positive(shape: Shape = ()) -> Support:
    """The support of a parameter that is above zero.

    Args:
        shape: The shape of the parameter. By default it is a scalar.

    Raises:
        ModelError: The shape is not made of positive whole numbers.

    Examples:
        >>> params = {"sigma": jaxrs.positive()}
    """
    return Interval(0.0, math.inf, _shape(shape))


def interval(low: float, high: float, shape: Shape = ()) -> Support:
    """The support of a parameter that lies strictly between two limits.

    Args:
        low: The lower limit, which may be −inf.
        high: The upper limit, which may be inf.
        shape: The shape of the parameter. By default it is a scalar.

    Raises:
        ModelError: The interval is empty, or the shape is not valid.

    Examples:
        >>> params = {"correlation": jaxrs.interval(-1, 1)}
    """
    low, high = _ends(low, high)
    if not low < high:
        raise ModelError(f"interval({low:g}, {high:g}) is empty: low must be below high.")
    return Interval(low, high, _shape(shape))


def integer(low: float, high: float, shape: Shape = ()) -> Support:
    """The support of a parameter that is a whole number.

    Args:
        low: The least value, which may be −inf.
        high: The greatest value, which may be inf.
        shape: The shape of the parameter. By default it is a scalar.

    Raises:
        ModelError: The range is empty, a limit is a fraction, or the shape is not valid.

    Examples:
        >>> params = {"year_of_change": jaxrs.integer(1851, 1962)}
    """
    low, high = _ends(low, high)
    if not low <= high or low == math.inf or high == -math.inf:
        raise ModelError(f"integer({low:g}, {high:g}) is empty: low must not be above high.")
    if not all(math.isinf(end) or end.is_integer() for end in (low, high)):
        raise ModelError(
            f"The ends of integer({low:g}, {high:g}) must be whole numbers or infinite."
        )
    return Integer(low, high, _shape(shape))


def ordered(n: int) -> Support:
    """The support of a vector of strictly increasing real numbers.

    Args:
        n: The length of the vector.

    Raises:
        ModelError: `n` is not a positive whole number.

    Examples:
        >>> params = {"cut_points": jaxrs.ordered(4)}
    """
    return Ordered((read_whole_number("The length of ordered(n)", n),))


def simplex(n: int) -> Support:
    """The support of a vector of positive numbers that sum to one.

    Densities are taken over the first n − 1 entries, as the Dirichlet's is.

    Args:
        n: The length of the vector.

    Raises:
        ModelError: `n` is not a whole number of two or more.

    Examples:
        >>> params = {"weights": jaxrs.simplex(3)}
    """
    return Simplex((read_whole_number("The length of simplex(n)", n, minimum=2),))
