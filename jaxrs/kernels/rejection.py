"""One draw by rejection."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxrs.errors import ModelError
from jaxrs.kernels.status import (
    Status,
    has_nan,
    log_uniform,
    pick_first_failure,
    rounding,
    spoil_unless_ok,
)
from jaxrs.model.data import in_order_of, map_leaves
from jaxrs.proposals.user import Proposal
from jaxrs.runtime.arguments import read_whole_number
from jaxrs.runtime.streams import require_key


class DrawInfo(NamedTuple):
    """How a call of `draw_one` went. Check `ok` before you use the draw.

    Attributes:
        status: A `Status`, as an array.
        proposals: The number of proposals that were made.
        log_ratio: The log-ratio of the last of them.

    Examples:
        >>> import jax
        >>> from jax.scipy.stats import cauchy, norm
        >>> key, proposal = jax.random.key(0), jaxrs.Proposal(jax.random.cauchy, cauchy.logpdf)
        >>> x, info = jaxrs.kernels.draw_one(key, norm.logpdf, proposal, log_bound=0.42)
        >>> int(info.proposals) >= 1
        True
    """

    status: jax.Array
    proposals: jax.Array
    log_ratio: jax.Array  # of the last point proposed

    @property
    def ok(self) -> jax.Array:
        return self.status == Status.OK


def scalar(name: str, value: Any) -> jax.Array:
    if jnp.shape(value):
        raise ModelError(f"{name} must be a scalar; got shape {jnp.shape(value)}.")
    return jnp.asarray(value, float)


def draw_one(
    key: jax.Array,
    log_density: Callable[[Any], Any],
    proposal: Proposal,
    log_bound: Any,
    *,
    max_proposals: int = 100_000,
) -> tuple[Any, DrawInfo]:
    """Make one exact draw by rejection. It may run under `jit`, `vmap` and `scan`.

    Args:
        key: A JAX key.
        log_density: The log of the density to draw from, which may lack its constant.
        proposal: The `Proposal`. It may draw a bare array or any pytree.
        log_bound: A number that `log_density - proposal.log_prob` never exceeds.
        max_proposals: The most proposals to try.

    Returns:
        The draw, in the form that `proposal.sample` gives, and a `DrawInfo`. Unless `info.ok`, the
            draw is NaN.

    Raises:
        ModelError: The key is not one JAX key, or a log-density or the bound is not a scalar.

    Examples:
        >>> import jax
        >>> from jax.scipy.stats import cauchy, norm
        >>> key, proposal = jax.random.key(0), jaxrs.Proposal(jax.random.cauchy, cauchy.logpdf)
        >>> x, info = jaxrs.kernels.draw_one(key, norm.logpdf, proposal, log_bound=0.42)
        >>> bool(info.ok)
        True
    """
    require_key(key)
    if not isinstance(max_proposals, jax.Array):
        max_proposals = min(read_whole_number("max_proposals", max_proposals), 2**31 - 1)
    log_bound = scalar("log_bound", log_bound)

    forms = []  # of the draw, whose dicts the loop would sort

    def undecided(state: tuple[Any, DrawInfo]) -> jax.Array:
        return (state[1].status == Status.BUDGET_SPENT) & (state[1].proposals < max_proposals)

    def attempt(state: tuple[Any, DrawInfo]) -> tuple[Any, DrawInfo]:
        count = state[1].proposals
        point_key, uniform_key = jax.random.split(jax.random.fold_in(key, count))
        point = proposal.sample(point_key)
        forms.append(map_leaves(lambda _: 0, point))
        log_f = scalar("log_density(x)", log_density(point))
        log_q = scalar("proposal.log_prob(x)", proposal.log_prob(point))
        log_ratio = jnp.where(log_f == -jnp.inf, log_f, log_f - log_q)
        status = pick_first_failure(
            (has_nan(point, log_ratio, log_bound), Status.NAN),
            (log_ratio > log_bound + rounding(log_f, log_q), Status.BOUND_EXCEEDED),
            (~(log_ratio - log_uniform(uniform_key) >= log_bound), Status.BUDGET_SPENT),
        )
        return point, DrawInfo(status, count + 1, log_ratio)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(proposal.sample, key))
    start = DrawInfo(jnp.int32(Status.BUDGET_SPENT), jnp.int32(0), jnp.zeros((), float))
    point, info = jax.lax.while_loop(undecided, attempt, (blank, start))
    return in_order_of(forms[0], spoil_unless_ok(point, info.status)), info
