"""Small posteriors whose answers are known in closed form or by quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats
from jax.scipy.special import gammaln
from jax.scipy.stats import norm

import jaxrs


def bioassay() -> jaxrs.Model:
    """Deaths among five animals at each of four doses (Racine et al. 1986)."""

    def log_likelihood(p: dict, d: dict) -> jax.Array:
        logit = p["alpha"] + p["beta"] * d["log_dose"]
        deaths, survivors = d["deaths"], d["animals"] - d["deaths"]
        ways = gammaln(d["animals"] + 1) - gammaln(deaths + 1) - gammaln(survivors + 1)
        return ways + deaths * logit - d["animals"] * jax.nn.softplus(logit)

    return jaxrs.Model(
        {"alpha": jaxrs.real(), "beta": jaxrs.real()},
        lambda p: norm.logpdf(p["alpha"], 0, 10) + norm.logpdf(p["beta"], 0, 10),
        log_likelihood,
        {"log_dose": [-0.86, -0.30, -0.05, 0.73], "animals": [5] * 4, "deaths": [0, 1, 3, 5]},
        observed="deaths",
    )


def cauchy_normal() -> jaxrs.Model:
    """One normal observation of a mean that has a Cauchy prior."""
    return jaxrs.Model(
        {"theta": jaxrs.real()},
        lambda p: stats.cauchy.logpdf(p["theta"]),
        lambda p, d: norm.logpdf(d["y"], p["theta"]),
        {"y": 1.0},
    )


def gamma_poisson() -> jaxrs.Model:
    """Three Poisson counts under a Gamma(2, 1) prior. The posterior is Gamma(5, rate 4)."""
    return jaxrs.Model(
        {"rate": jaxrs.positive()},
        lambda p: stats.gamma.logpdf(p["rate"], 2),
        lambda p, d: stats.poisson.logpmf(d["counts"], p["rate"]),
        {"counts": [0, 1, 2]},
    )


def normal_mean(y: np.ndarray) -> jaxrs.Model:
    """A N(0, 1) prior on the mean of unit-variance data: N(Σy / (n + 1), (n + 1)^−½) after it."""
    return jaxrs.Model(
        {"mu": jaxrs.real()},
        lambda p: norm.logpdf(p["mu"]),
        lambda p, d: norm.logpdf(d["y"], p["mu"]),
        {"y": y},
    )


def spike(width: float = 1e-3) -> jaxrs.Model:
    """A standard normal, with a tenth of the mass in a narrow spike at 6."""
    return jaxrs.Model(
        {"theta": jaxrs.interval(-10, 10)},
        lambda p: jnp.logaddexp(
            np.log(0.9) + norm.logpdf(p["theta"]), np.log(0.1) + norm.logpdf(p["theta"], 6, width)
        ),
    )


def change_point() -> jaxrs.Model:
    """Poisson counts whose rate changes after the first k of them."""
    counts = [4, 5, 4, 1, 0, 4, 3, 4, 0, 6, 3, 3, 1, 1, 0, 2, 1, 0, 0, 1, 0, 1, 1, 0]

    def log_likelihood(p: dict, d: dict) -> jax.Array:
        before = jnp.arange(len(d["counts"])) < p["k"]
        return stats.poisson.logpmf(d["counts"], jnp.where(before, *p["rates"]))

    return jaxrs.Model(
        {"k": jaxrs.integer(1, 23), "rates": jaxrs.positive(2)},
        lambda p: -np.log(23) - p["rates"].sum(),
        log_likelihood,
        {"counts": counts},
    )
