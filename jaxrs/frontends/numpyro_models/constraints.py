"""The support of a latent site, from its NumPyro constraint."""

import math
from typing import Any

import jax
import numpy as np

from jaxrs.frontends.numpyro_models.imputed import Imputed
from jaxrs.frontends.recorded.limits import SiteLimits
from jaxrs.frontends.recorded.sites import Site
from jaxrs.frontends.recorded.supports import Mapped, stacked
from jaxrs.model.supports import Integer, Interval, Support, integer, ordered, real, simplex

_TRANSFORMED = (
    "corr_cholesky corr_matrix l1_ball lower_cholesky positive_definite positive_ordered_vector "
    "positive_semidefinite scaled_unit_lower_cholesky softplus_lower_cholesky zero_sum".split()
)


def translate_support(site: Site, limits: SiteLimits) -> Support:
    from numpyro.distributions import constraints

    def is_a(name: str) -> bool:
        kind = getattr(constraints, name)
        return isinstance(site.constraint, kind if isinstance(kind, type) else type(kind))

    if is_a("boolean"):
        return integer(0, 1, site.shape)
    if site.constraint.is_discrete and "low" in limits.fixed | limits.moving:
        return limits.integers(site)
    if (limits.fixed or limits.moving) and not site.constraint.is_discrete:
        return limits.between(site)
    if is_a("real"):
        return real(site.shape)
    if is_a("simplex") or is_a("ordered_vector"):
        return stacked(simplex if is_a("simplex") else ordered, site.shape)
    if any(map(is_a, _TRANSFORMED)):
        return _mapped(site.constraint, site.shape, is_a("zero_sum"))
    raise site.refusal(
        f"its support, {type(site.constraint).__name__.strip('_')}, has no unconstrained "
        "coordinates here. Sample something simpler, and compute this with numpyro.deterministic."
    )


def _mapped(constraint: Any, shape: tuple[int, ...], is_linear: bool) -> Support:
    from numpyro.distributions import biject_to

    transform, name = biject_to(constraint), str(constraint).split("(")[0]

    def backward(free: jax.Array) -> tuple[jax.Array, jax.Array]:
        value = transform(free)
        return value, transform.log_abs_det_jacobian(free, value)

    free_shape = transform.inverse_shape(shape)
    return Mapped(
        name, shape, free_shape, lambda x: [transform.inv(x)], backward, is_linear, constraint
    )


def find_imputed_support(
    site: Site, limits: SiteLimits, missing: np.ndarray, filler: np.ndarray
) -> Support:
    """NumPyro makes all entries of an `obs_mask` site latent, but only `missing` ones count.

    Left free, the others would add their volume to the posterior and to the evidence.
    """
    places = np.flatnonzero(missing)
    event = site.shape[len(site.shape) - site.constraint.event_dim :]
    if not len(places):
        kind = Integer if site.constraint.is_discrete else Interval
        return Imputed(kind(0.0, 1.0, (0,)), places, filler)

    def picked(limit: Any) -> Any:
        return limit.__array_namespace__().broadcast_to(limit, site.shape).ravel()[places]

    fixed = {end: picked(limit) for end, limit in limits.fixed.items()}
    moving = {end: lambda p, at=at: picked(at(p)) for end, at in limits.moving.items()}
    shape = len(places) // math.prod(event), *event
    free = translate_support(
        site._replace(shape=shape), limits._replace(fixed=fixed, moving=moving)
    )
    return Imputed(free, places, filler)
