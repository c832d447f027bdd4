"""The support of a latent site, from its NumPyro constraint."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.model.supports import (
    Integer,
    Interval,
    Support,
    integer,
    interval,
    ordered,
    real,
    simplex,
)
from jaxrs.numpyro_models.sites import Site
from jaxrs.numpyro_models.supports import Imputed, Limited, Stacked, Transformed

_TRANSFORMED = (
    "corr_cholesky corr_matrix l1_ball lower_cholesky positive_definite positive_ordered_vector "
    "positive_semidefinite scaled_unit_lower_cholesky softplus_lower_cholesky zero_sum".split()
)
_ABSENT = {"low": -math.inf, "high": math.inf}


def support_of(
    site: Site, fixed: dict[str, np.ndarray], moving: dict[str, Callable[..., jax.Array]]
) -> Support:
    """`fixed` holds its limits that are known, and `moving` those that depend on other sites."""
    from numpyro.distributions import constraints

    def is_a(name: str) -> bool:
        kind = getattr(constraints, name)
        return isinstance(site.constraint, kind if isinstance(kind, type) else type(kind))

    if not math.prod(site.shape):
        raise site.refusal(f"it has no entries (shape {site.shape}). Leave it out.")
    if is_a("boolean"):
        return integer(0, 1, site.shape)
    if site.constraint.is_discrete and "low" in fixed | moving:  # the density enforces the rest
        low, high = (fixed.get(end, absent) for end, absent in _ABSENT.items())
        return integer(np.min(low), np.max(high), site.shape)
    if (fixed or moving) and not site.constraint.is_discrete:
        return _between(site, fixed, moving)
    if is_a("real"):
        return real(site.shape)
    if is_a("simplex") or is_a("ordered_vector"):
        each = (simplex if is_a("simplex") else ordered)(site.shape[-1])
        return each if len(site.shape) == 1 else Stacked(each, site.shape)
    if any(map(is_a, _TRANSFORMED)):
        return Transformed(site.constraint, site.shape, linear=is_a("zero_sum"))
    raise site.refusal(
        f"its support, {type(site.constraint).__name__.strip('_')}, has no unconstrained "
        "coordinates here. Sample something simpler, and compute this with numpyro.deterministic."
    )


def imputed_support(
    site: Site,
    fixed: dict[str, np.ndarray],
    moving: dict[str, Callable[..., jax.Array]],
    missing: np.ndarray,
    filler: np.ndarray,
) -> Support:
    """NumPyro makes all entries of an `obs_mask` site latent, but only `missing` ones count.

    Left free, the others would add their volume to the posterior and to the evidence.
    """
    places, event = (
        np.flatnonzero(missing),
        site.shape[len(site.shape) - site.constraint.event_dim :],
    )
    if not len(places):
        kind = Integer if site.constraint.is_discrete else Interval
        return Imputed(kind(0.0, 1.0, (0,)), places, filler)

    def picked(limit: Any) -> Any:
        return limit.__array_namespace__().broadcast_to(limit, site.shape).ravel()[places]

    free = support_of(
        site._replace(shape=(len(places) // math.prod(event), *event)),
        {end: picked(limit) for end, limit in fixed.items()},
        {end: lambda params, at=limit: picked(at(params)) for end, limit in moving.items()},
    )
    return Imputed(free, places, filler)


def _between(
    site: Site, fixed: dict[str, np.ndarray], moving: dict[str, Callable[..., jax.Array]]
) -> Support:
    ends: dict[str, Any] = _ABSENT | dict.fromkeys(moving)
    for end, limit in fixed.items():
        if (limit == limit.flat[0]).all():
            ends[end] = float(limit.flat[0])
        elif np.isfinite(limit).all():
            ends[end] = limit
        else:
            raise site.refusal("only some of its entries have a finite limit. Make them two sites.")
    if not moving and not np.all(ends["low"] < ends["high"]):
        raise site.refusal(f"its limits, {ends['low']} and {ends['high']}, leave no values.")
    if all(isinstance(end, float) for end in ends.values()):
        return interval(ends["low"], ends["high"], site.shape)

    def limits(params: Any) -> dict[str, jax.Array]:
        return {end: jnp.broadcast_to(limit(params), site.shape) for end, limit in moving.items()}

    return Limited(ends["low"], ends["high"], site.shape, limits if moving else None)
