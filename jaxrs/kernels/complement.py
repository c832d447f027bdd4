"""The acceptance-complement method (Kronmal and Peterson 1981).

Write a normalised density as f = f₁ + f₂ with 0 ≤ f₁ ≤ g. Draw x from g and keep it with
probability f₁(x) / g(x); otherwise return a draw from f₂, normalised. Nothing is tried twice.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxrs.errors import ModelError
from jaxrs.kernels.rejection import draw_one, scalar
from jaxrs.kernels.status import (
    Status,
    has_nan,
    log_uniform,
    pick_first_failure,
    rounding,
    spoil_unless_ok,
)
from jaxrs.model.data import in_order_of
from jaxrs.proposals.user import Proposal
from jaxrs.runtime.streams import require_key

_GRID = 513


class ComplementInfo(NamedTuple):
    """How a call of `acceptance_complement` went. Check `ok` before you use the draw.

    Attributes:
        status: A `Status`, as an array.
        used_complement: Whether the draw came from the second part of the split.

    Examples:
        >>> import jax, jax.numpy as jnp
        >>> log_density = lambda x: jnp.log(2 / jnp.pi / (1 + x**2))
        >>> split = jaxrs.kernels.Split.almost_flat(log_density, supremum=2 / jnp.pi)
        >>> x, info = jaxrs.kernels.acceptance_complement(jax.random.key(0), split)
        >>> info.used_complement.dtype.name
        'bool'
    """

    status: jax.Array
    used_complement: jax.Array

    @property
    def ok(self) -> jax.Array:
        return self.status == Status.OK


class Split:
    """A normalised density that is written as a sum f₁ + f₂, with f₁ under a proposal g.

    Args:
        proposal: The normalised `Proposal` g.
        log_f1: A function that gives the log of f₁ at a point.
        sample_f2: A function of a key that gives one draw in proportion to f₂.

    Raises:
        ModelError: The proposal is not normalised.

    Examples:
        >>> import jax, jax.numpy as jnp
        >>> log_density = lambda x: jnp.log(2 / jnp.pi / (1 + x**2))
        >>> split = jaxrs.kernels.Split.almost_flat(log_density, supremum=2 / jnp.pi)
    """

    def __init__(
        self,
        proposal: Proposal,
        log_f1: Callable[[Any], Any],
        sample_f2: Callable[[jax.Array], Any],
    ) -> None:
        if not isinstance(proposal, Proposal) or not proposal.normalized:
            raise ModelError("The acceptance-complement method needs a normalised Proposal.")
        self._proposal, self._log_f1, self._sample_f2 = proposal, log_f1, sample_f2

    def _check(self, point: Any) -> jax.Array:
        """The status of the split's own conditions."""
        return jnp.int32(Status.OK)

    def _complement(self, key: jax.Array, needed: jax.Array) -> tuple[Any, jax.Array]:
        return self._sample_f2(key), jnp.int32(Status.OK)

    @staticmethod
    def minimum(
        log_density: Callable[[Any], Any],
        proposal: Proposal,
        remainder: Callable[[jax.Array], Any] | Proposal,
        log_bound: Any = None,
        *,
        max_proposals: int = 100_000,
    ) -> "Split":
        """Split a density f so that f₁ is the lesser of f and the proposal g.

        Args:
            log_density: The log of f, which must be normalised.
            proposal: The normalised `Proposal` g.
            remainder: How to draw from max(f − g, 0). It is either a function of a key that does so
                exactly, or a `Proposal` h from which to draw it by rejection.
            log_bound: If `remainder` is a `Proposal`, the log of a bound on (f − g) / h.
            max_proposals: The most proposals to try from h.

        Raises:
            ModelError: `log_bound` is missing for a `Proposal`, or is given for a function.

        Examples:
            >>> import jax, jax.numpy as jnp
            >>> uniform = jaxrs.Proposal(jax.random.uniform, jax.scipy.stats.uniform.logpdf)
            >>> split = jaxrs.kernels.Split.minimum(lambda x: jnp.log(2 * x), uniform, uniform, 0.0)
        """
        if isinstance(remainder, Proposal) != (log_bound is not None):
            raise ModelError("Give a log_bound if, and only if, remainder is a Proposal.")
        return _Minimum(log_density, proposal, remainder, log_bound, max_proposals)

    @staticmethod
    def almost_flat(
        log_density: Callable[[Any], Any], supremum: Any, low: Any = -1.0, high: Any = 1.0
    ) -> "Split":
        """Split a density of one number that is almost flat, so that g and f₂ are both uniform.

        Args:
            log_density: The log of the density, which must be normalised.
            supremum: Its greatest value. It must nowhere be below that by over 1 / (high − low).
            low: The lower end of its range.
            high: The upper end of its range.

        Examples:
            >>> import jax.numpy as jnp
            >>> split = jaxrs.kernels.Split.almost_flat(lambda x: jnp.log(0.5 + x / 5), 0.7)
        """
        return _AlmostFlat(log_density, supremum, low, high)


class _Minimum(Split):
    def __init__(
        self, log_density: Any, proposal: Proposal, remainder: Any, log_bound: Any, budget: int
    ) -> None:
        super().__init__(
            proposal, lambda x: jnp.minimum(log_density(x), proposal.log_prob(x)), remainder
        )
        self._log_density, self._log_bound, self._budget = log_density, log_bound, budget

    def _log_excess(self, point: Any) -> jax.Array:
        log_f, log_g = self._log_density(point), self._proposal.log_prob(point)
        return jnp.where(log_f <= log_g, -jnp.inf, log_f + jnp.log(-jnp.expm1(log_g - log_f)))

    def _complement(self, key: jax.Array, needed: jax.Array) -> tuple[Any, jax.Array]:
        if not isinstance(self._sample_f2, Proposal):
            return super()._complement(key, needed)
        budget: Any = jnp.where(needed, self._budget, 0)
        point, info = draw_one(
            key, self._log_excess, self._sample_f2, self._log_bound, max_proposals=budget
        )
        return point, info.status


class _AlmostFlat(Split):
    def __init__(self, log_density: Any, supremum: Any, low: Any, high: Any) -> None:
        self._log_density, self._supremum, self._low, self._high = log_density, supremum, low, high

        def uniform(key: jax.Array) -> jax.Array:
            return jax.random.uniform(key, minval=low, maxval=high)

        def log_f1(point: jax.Array) -> jax.Array:
            return jnp.log1p(jnp.clip(self._sag(point), -1, 0)) - jnp.log(high - low)

        super().__init__(Proposal(uniform, lambda _: -jnp.log(high - low)), log_f1, uniform)

    def _sag(self, point: jax.Array) -> jax.Array:
        """(f − sup f) / g. Outside [−1, 0] by more than rounding, `_check` fails the draw."""
        return (jnp.exp(self._log_density(point)) - self._supremum) * (self._high - self._low)

    def _check(self, point: jax.Array) -> jax.Array:
        # A grid as well as the point, so that a fault fails every draw and not just an unlucky few.
        sags = jax.vmap(self._sag)(jnp.linspace(self._low, self._high, _GRID))
        mass = jnp.trapezoid(sags) / (_GRID - 1) + self._supremum * (self._high - self._low)
        here, slack = self._sag(point), 0.5 + rounding()
        return pick_first_failure(
            (has_nan(sags, here), Status.NAN),
            ((jnp.abs(sags + 0.5).max() > slack) | (jnp.abs(here + 0.5) > slack), Status.NOT_FLAT),
            (jnp.abs(mass - 1) > 0.01, Status.NOT_NORMALIZED),
        )


def acceptance_complement(key: jax.Array, split: Split) -> tuple[Any, ComplementInfo]:
    """Make one exact draw with no loop, by the acceptance-complement method.

    Args:
        key: A JAX key.
        split: The density, as a `Split`.

    Returns:
        The draw and a `ComplementInfo`. Unless `info.ok`, the draw is NaN.

    Raises:
        ModelError: The key is not one JAX key.

    Examples:
        >>> import jax, jax.numpy as jnp
        >>> log_density = lambda x: jnp.log(2 / jnp.pi / (1 + x**2))
        >>> split = jaxrs.kernels.Split.almost_flat(log_density, supremum=2 / jnp.pi)
        >>> x, info = jaxrs.kernels.acceptance_complement(jax.random.key(0), split)
        >>> bool(info.ok)
        True
    """
    require_key(key)
    point_key, uniform_key, complement_key = jax.random.split(key, 3)
    point = split._proposal.sample(point_key)
    log_f1 = scalar("log_f1(x)", split._log_f1(point))
    log_g = scalar("proposal.log_prob(x)", split._proposal.log_prob(point))
    rejected = log_uniform(uniform_key) > log_f1 - log_g
    other, other_status = split._complement(complement_key, rejected)
    draw = jax.tree.map(lambda kept, new: jnp.where(rejected, new, kept), point, other)
    own_status = split._check(point)
    status = pick_first_failure(
        (own_status != Status.OK, own_status),
        (rejected & (other_status != Status.OK), other_status),
        (has_nan(draw, log_f1 - log_g), Status.NAN),
        (log_f1 > log_g + rounding(log_f1, log_g), Status.F1_ABOVE_G),
    )
    return in_order_of(point, spoil_unless_ok(draw, status)), ComplementInfo(status, rejected)
