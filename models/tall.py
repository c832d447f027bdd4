"""Regressions on many rows, each written by hand, in NumPyro and in PyMC."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special, stats
from jax.scipy.stats import norm
from scipy.special import expit, ndtr

import jaxrs

PRIOR_SCALE, DEGREES, CUTS = 2.5, 4.0, np.array([-1.5, -0.5, 0.5, 1.5])
FAMILIES = "logistic poisson linear probit negative_binomial student_t ordinal".split()


def simulate(
    family: str, rows: int, columns: int, seed: int = 0, beta: np.ndarray | None = None
) -> dict[str, np.ndarray]:
    """The first column is the intercept's, unless cut points stand in for it."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((rows, columns))
    if family != "ordinal":
        x[:, 0] = 1
    eta = x @ (rng.normal(0, columns**-0.5, columns) if beta is None else beta)
    if family == "poisson":
        exposure = rng.uniform(0.5, 3, rows)
        return {"x": x, "y": rng.poisson(exposure * np.exp(eta)), "exposure": exposure}
    y = {
        "logistic": lambda: rng.binomial(1, expit(eta)),
        "linear": lambda: rng.normal(eta, 2),
        "probit": lambda: rng.binomial(1, ndtr(eta)),
        "negative_binomial": lambda: rng.negative_binomial(3, 3 / (3 + np.exp(eta))),
        "student_t": lambda: eta + 2 * rng.standard_t(DEGREES, rows),
        "ordinal": lambda: np.searchsorted(CUTS, eta + rng.logistic(size=rows)),
    }[family]()
    return {"x": x, "y": y}


def _ordinal(eta: jax.Array, p: dict, d: dict) -> jax.Array:
    below = jnp.pad(
        jax.nn.sigmoid(p["cuts"] - eta[:, None]), [(0, 0), (1, 1)], constant_values=(0, 1)
    )
    return jnp.log(jnp.take_along_axis(jnp.diff(below), d["y"][:, None], axis=1)[:, 0])


def _negative_binomial(eta: jax.Array, p: dict, d: dict) -> jax.Array:
    return stats.nbinom.logpmf(d["y"], p["shape"], p["shape"] / (p["shape"] + jnp.exp(eta)))


class _ByHand(NamedTuple):
    row: Callable[[jax.Array, dict, dict], jax.Array]
    shared: dict | None = None


_BY_HAND = {
    "logistic": _ByHand(lambda eta, p, d: d["y"] * eta - jax.nn.softplus(eta)),
    "poisson": _ByHand(
        lambda eta, p, d: stats.poisson.logpmf(d["y"], d["exposure"] * jnp.exp(eta))
    ),
    "linear": _ByHand(
        lambda eta, p, d: norm.logpdf(d["y"], eta, p["sigma"]), {"sigma": jaxrs.positive()}
    ),
    "probit": _ByHand(lambda eta, p, d: special.log_ndtr((2 * d["y"] - 1) * eta)),
    "negative_binomial": _ByHand(_negative_binomial, {"shape": jaxrs.positive()}),
    "student_t": _ByHand(
        lambda eta, p, d: stats.t.logpdf(d["y"], DEGREES, eta, p["sigma"]),
        {"sigma": jaxrs.positive()},
    ),
    "ordinal": _ByHand(_ordinal, {"cuts": jaxrs.ordered(len(CUTS))}),
}


def by_hand(family: str, data: dict[str, np.ndarray]) -> jaxrs.Model:
    """Every parameter has a normal prior, cut to its support."""
    row, shared = _BY_HAND[family]
    return jaxrs.Model(
        {"beta": jaxrs.real(data["x"].shape[1])} | (shared or {}),
        lambda p: sum(norm.logpdf(value, 0, PRIOR_SCALE).sum() for value in p.values()),
        lambda p, d: row(d["x"] @ p["beta"], p, d),
        data,
    )


def in_numpyro(family: str) -> Callable[..., None]:
    """A function of the arrays that `simulate` gives."""
    import numpyro
    import numpyro.distributions as dist

    def positive(name: str) -> jax.Array:
        return numpyro.sample(name, dist.HalfNormal(PRIOR_SCALE))

    def cuts() -> jax.Array:
        ordered = dist.ImproperUniform(dist.constraints.ordered_vector, (), CUTS.shape)
        value = numpyro.sample("cuts", ordered)
        numpyro.factor("prior_of_cuts", dist.Normal(0, PRIOR_SCALE).log_prob(value).sum())
        return value

    def model(x: Any, y: Any, exposure: Any = None) -> None:
        eta = x @ numpyro.sample("beta", dist.Normal(0, PRIOR_SCALE).expand([x.shape[1]]))
        response = {
            "logistic": lambda: dist.Bernoulli(logits=eta),
            "poisson": lambda: dist.Poisson(jnp.exp(eta + jnp.log(exposure))),
            "linear": lambda: dist.Normal(eta, positive("sigma")),
            "probit": lambda: dist.Bernoulli(probs=norm.cdf(eta)),
            "negative_binomial": lambda: dist.NegativeBinomial2(jnp.exp(eta), positive("shape")),
            "student_t": lambda: dist.StudentT(DEGREES, eta, positive("sigma")),
            "ordinal": lambda: dist.OrderedLogistic(eta, cuts()),
        }[family]()
        numpyro.sample("y", response, obs=y)

    return model


def in_pymc(family: str, data: dict[str, np.ndarray]) -> Any:
    import pymc as pm

    def cuts() -> Any:
        ordered = pm.distributions.transforms.ordered
        return pm.Normal("cuts", 0, PRIOR_SCALE, shape=len(CUTS), transform=ordered, initval=CUTS)

    def positive(name: str) -> Any:
        return pm.HalfNormal(name, PRIOR_SCALE)

    with pm.Model() as model:
        eta, y = data["x"] @ pm.Normal("beta", 0, PRIOR_SCALE, shape=data["x"].shape[1]), data["y"]
        {
            "logistic": lambda: pm.Bernoulli("y", logit_p=eta, observed=y),
            "poisson": lambda: pm.Poisson("y", data["exposure"] * pm.math.exp(eta), observed=y),
            "linear": lambda: pm.Normal("y", eta, positive("sigma"), observed=y),
            "probit": lambda: pm.Bernoulli("y", pm.math.invprobit(eta), observed=y),
            "negative_binomial": lambda: pm.NegativeBinomial(
                "y", mu=pm.math.exp(eta), alpha=positive("shape"), observed=y
            ),
            "student_t": lambda: pm.StudentT(
                "y", DEGREES, mu=eta, sigma=positive("sigma"), observed=y
            ),
            "ordinal": lambda: pm.OrderedLogistic("y", eta, cuts(), compute_p=False, observed=y),
        }[family]()
    return model
