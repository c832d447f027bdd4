"""Running a NumPyro model on abstract values: its sites, and one jaxpr of all that they compute.

NumPyro's handlers are global to the process. Once the jaxpr is made, no thread needs them again.
"""

import copy
import functools
import operator
import re
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxrs.frontends.recorded.sites import Output, Recording, Site
from jaxrs.model.layout import Params
from jaxrs.model.prior_mass import PriorCheck

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

Run = Callable[..., Any]  # runs the model function, on traced arrays if it is given any
_LIMITS = {"low": "lower_bound", "high": "upper_bound"}
_NOT_NORMALIZED = re.compile("Censored|AbsTransform")


def _constraint(distribution: "Distribution") -> Any:
    constraint = distribution.support
    while hasattr(constraint, "base_constraint"):
        constraint = constraint.base_constraint
    return constraint


def _limits(distribution: "Distribution") -> dict[str, ArrayLike]:
    """Those of single entries. A multinomial's total, say, is no such limit."""
    constraint = _constraint(distribution)
    keys = {} if constraint.event_dim else _LIMITS
    return {end: getattr(constraint, key) for end, key in keys.items() if hasattr(constraint, key)}


def _masks(distribution: "Distribution") -> Iterator[Any]:
    """Each has an entry for each entry of a value, or broadcasts to that."""
    from numpyro import distributions as dist

    while isinstance(
        distribution, dist.MaskedDistribution | dist.Independent | dist.ExpandedDistribution
    ):
        if isinstance(distribution, dist.MaskedDistribution):
            mask = jnp.asarray(distribution._mask, bool)
            yield mask.reshape(mask.shape + (1,) * distribution.event_dim)
        distribution = distribution.base_dist


def _counted(message: dict[str, Any]) -> Any:
    """Which entries of a site's value are not masked."""
    return functools.reduce(operator.and_, _masks(message["fn"]), np.True_)


def _list_parts(distribution: "Distribution") -> Iterator[Any]:
    """It, and the distributions and transforms that it is built from."""
    yield distribution
    yield from getattr(distribution, "transforms", ())
    inner = [getattr(distribution, key, None) for key in ("base_dist", "_component_distribution")]
    for part in (*inner, *getattr(distribution, "_component_distributions", ())):
        yield from () if part is None else _list_parts(part)


def _wraps(distribution: "Distribution", kinds: Any) -> bool:
    return any(isinstance(part, kinds) for part in _list_parts(distribution))


def _stand_in(message: dict[str, Any]) -> jax.Array | None:
    """A value for a latent site. Whatever would make the density random or unfixed is refused."""
    from numpyro import distributions as dist

    kind, site = message["type"], Site(message.get("name", message["type"]), "", (), [])
    if kind in ("param", "mutable"):
        raise site.refusal(f"it is a numpyro.{kind}. Give it a prior, or make it a constant.")
    if kind == "plate" and message["args"][1] not in (None, message["args"][0]):
        raise site.refusal("it subsamples, and exact draws need all the data. Drop subsample_size.")
    if kind != "sample" or message["value"] is not None:
        return None
    distribution = message["fn"]
    if _wraps(distribution, dist.Delta):
        raise site.refusal("a Delta has no density. Use numpyro.deterministic.")
    try:
        discrete = distribution.support.is_discrete
    except (AttributeError, NotImplementedError):
        raise site.refusal("its distribution does not state its support.") from None
    if not discrete and _wraps(distribution, getattr(dist, "HurdleProbs", ())):
        raise site.refusal(
            "it has a lump of mass at zero, and so no density. Sample a Bernoulli and a positive "
            "amount, and multiply them."
        )
    shape = distribution.shape(message["kwargs"].get("sample_shape") or ())
    return jnp.ones(shape, int if discrete else float)


def _site(message: dict[str, Any]) -> Site:
    from numpyro.distributions import Unit

    shape, distribution = jnp.shape(message["value"]), message.get("fn")
    plates: list[str | None] = [None] * len(shape)
    for frame in message.get("cond_indep_stack") or ():
        axis = len(shape) - getattr(distribution, "event_dim", 0) + frame.dim
        if axis >= 0 and shape[axis] == frame.size:
            plates[axis] = frame.name
    if message["type"] == "deterministic":
        return Site(message["name"], "deterministic", shape, plates)
    kind = "observed" if message["is_observed"] else "latent"
    kind = "factor" if _wraps(distribution, Unit) else kind
    constraint, prior = _constraint(distribution), _check_prior(message, kind)
    return Site(message["name"], kind, shape, plates, constraint, prior=prior)


def _check_prior(message: dict[str, Any], kind: str) -> PriorCheck:
    from numpyro.distributions import ImproperUniform

    name, distribution, scale = message["name"], message["fn"], message.get("scale")
    if _wraps(distribution, ImproperUniform):
        is_bounded = len(_limits(distribution)) == 2 or name.endswith("_unwrapped")
        status = "unnormalized" if is_bounded else "improper"
        return PriorCheck(status, f"{name!r} has an ImproperUniform prior")
    if kind == "factor":
        return PriorCheck("unnormalized", f"the factor {name!r} need not be a normalised density")
    is_latent = kind == "latent"
    if not (scale is None or (isinstance(scale, int | float) and scale == 1)):
        return PriorCheck("unnormalized", f"{name!r} is scaled", is_of_prior=is_latent)
    if is_latent and not name.endswith("_unobserved") and list(_masks(distribution)):
        return PriorCheck("unnormalized", f"{name!r} is masked")
    for part in map(type, _list_parts(distribution)) if is_latent else ():
        if not part.__module__.startswith("numpyro.") or _NOT_NORMALIZED.search(part.__name__):
            fault = f"the {part.__name__} of {name!r} need not give a normalised density"
            return PriorCheck("unnormalized", fault)
    return PriorCheck("normalized")


def _messages(run: Run, *handlers: Any) -> dict[str, Any]:
    from numpyro.handlers import trace

    for handler in handlers:
        run = handler(run)
    messages = trace(run).get_trace()
    return {name: m for name, m in messages.items() if m["type"] in ("sample", "deterministic")}


def find_sites(run: Run) -> list[Site]:
    from numpyro.handlers import substitute

    sites: list[Site] = []

    def visit() -> None:
        messages = _messages(run, lambda run: substitute(run, substitute_fn=_stand_in))
        sites.extend(map(_site, messages.values()))

    jax.eval_shape(visit)
    return sites


def _within_limits(message: dict[str, Any], log_prob: jax.Array) -> jax.Array:
    """NumPyro checks supports only where validation is on, and it is off inside a scan."""
    distribution, value = message["fn"], message["value"]
    limits = _limits(distribution)
    if not any(isinstance(x, jax.Array) or np.ndim(x) for x in limits.values()):
        return log_prob
    inside = (value >= limits.get("low", -np.inf)) & (value <= limits.get("high", np.inf))
    inside = jnp.all(inside | ~_counted(message), axis=tuple(range(-distribution.event_dim, 0)))
    return jnp.where(inside, log_prob, -jnp.inf)


def _trust_zero_sum(message: dict[str, Any]) -> None:
    """Its support makes the sum zero. NumPyro's check of that would hide that it is normal."""
    is_latent = message["type"] == "sample" and not message["is_observed"]
    if is_latent and type(_constraint(message["fn"])).__name__ == "_ZeroSum":
        message["fn"] = copy.copy(message["fn"])
        message["fn"]._validate_args = False


def recorded(run: Run, sites: list[Site], arrays: list[np.ndarray], users_x64: bool) -> Recording:
    from numpyro.handlers import substitute
    from numpyro.infer.util import compute_log_probs

    run = substitute(run, substitute_fn=_trust_zero_sum)

    def outputs(params: Params, *arrays: Any) -> dict[Output, Any]:
        log_probs, messages = compute_log_probs(run, arrays, {}, params, False)
        found = {("value", site.name): messages[site.name]["value"] for site in sites}
        for name, log_prob in log_probs.items():
            found["log_prob", name] = _within_limits(messages[name], log_prob)
            found["counted", name] = _counted(messages[name])
        for name in params:
            for end, limit in _limits(messages[name]["fn"]).items():
                found[end, name] = jnp.asarray(limit, float)
        return found

    return Recording(outputs, sites, arrays, users_x64)


def simulate(run: Run, key: jax.Array, params: Params, observed: list[str]) -> dict[str, jax.Array]:
    """New values of the observed sites. Each sees the new values of those before it."""
    import numpyro
    from numpyro.handlers import seed, substitute

    def resample(message: dict[str, Any]) -> jax.Array | None:
        if message["type"] != "sample" or message["name"] not in observed:
            return None
        distribution, shape = message["fn"], jnp.shape(message["value"])
        batch = shape[: len(shape) - distribution.event_dim]
        whole = distribution.expand(jnp.broadcast_shapes(batch, distribution.batch_shape))
        message["fn"] = whole  # a scan tells one step's value from all of them by its axes
        value = whole.sample(numpyro.prng_key())
        # A scan may carry it on, in the type that the observations have.
        is_in_scan = "_scan_current_index" in message["infer"]
        return value.astype(jnp.result_type(value, message["value"])) if is_in_scan else value

    # Of the handlers, only these reach the steps of a scan.
    messages = _messages(
        run,
        lambda run: substitute(run, data=params),
        lambda run: substitute(run, substitute_fn=resample),
        lambda run: seed(run, key),
    )
    return {name: messages[name]["value"] for name in observed}
