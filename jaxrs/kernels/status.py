"""How a kernel reports failure where no exception can be raised."""

from enum import IntEnum
from typing import Any

import jax
import jax.numpy as jnp


class Status(IntEnum):
    """Why a kernel's draw failed, if it did.

    Any failure but `BUDGET_SPENT` means that the method's conditions do not hold, so none of its
    draws can be trusted.

    Examples:
        >>> import jax
        >>> from jax.scipy.stats import cauchy, norm
        >>> key, proposal = jax.random.key(0), jaxrs.Proposal(jax.random.cauchy, cauchy.logpdf)
        >>> x, info = jaxrs.kernels.draw_one(key, norm.logpdf, proposal, log_bound=-1000.0)
        >>> jaxrs.kernels.Status(int(info.status)).name
        'BOUND_EXCEEDED'
    """

    OK = 0
    BUDGET_SPENT = 1  # nothing was accepted within max_proposals; other draws are still exact
    BOUND_EXCEEDED = 2  # a ratio was above log_bound
    NAN = 3  # a density, a bound or a proposed value was NaN
    F1_ABOVE_G = 4  # the first part of a split was above the proposal's density
    NOT_FLAT = 5  # the density was above its stated supremum, or too far below it
    NOT_NORMALIZED = 6  # the density of an almost flat split does not integrate to one


def pick_first_failure(*checks: tuple[Any, Any]) -> jax.Array:
    """The status of the first `(failed, status)` pair that failed, or OK."""
    status = jnp.int32(Status.OK)
    for failed, code in reversed(checks):
        status = jnp.where(failed, jnp.int32(code), status)
    return status


def has_nan(*trees: Any) -> jax.Array:
    return jnp.stack([jnp.isnan(leaf).any() for leaf in jax.tree.leaves(trees)]).any()


def rounding(*log_densities: Any) -> jax.Array:
    """How far an exact bound may seem exceeded, given the precision that the caller works in."""
    size = sum(jnp.where(jnp.isfinite(value), jnp.abs(value), 0) for value in log_densities)
    return 8 * jnp.finfo(jnp.result_type(float)).eps * (4 + size)


def log_uniform(key: jax.Array) -> jax.Array:
    """The log of a uniform that resolves small values even in float32, whose steps are 1e-7."""
    dtype = jnp.result_type(float)
    high, low = jax.random.bits(key, (2,), jnp.uint32).astype(dtype)
    return jnp.log((high + (low + 0.5) / 2.0**32) / 2.0**32)


def spoil_unless_ok(draw: Any, status: jax.Array) -> Any:
    """Make a failed draw impossible to use by mistake: NaN, or the lowest integer."""

    def spoil(value: jax.Array) -> jax.Array:
        if jnp.issubdtype(value.dtype, jnp.integer):
            return jnp.where(status == Status.OK, value, jnp.iinfo(value.dtype).min)
        return jnp.where(status == Status.OK, value, False if value.dtype == bool else jnp.nan)

    return jax.tree.map(lambda value: spoil(jnp.asarray(value)), draw)
