"""Models that can also draw their own parameters and data, for simulation-based calibration."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats
from jax.scipy.stats import norm
from scipy.special import expit

import jaxrs

Simulation = tuple[dict[str, np.ndarray], dict[str, np.ndarray]]  # the parameters, then the data


class Generative(NamedTuple):
    model: jaxrs.Model
    simulate: Callable[[np.random.Generator], Simulation]

    def stacked(self, count: int, seed: int = 0) -> Simulation:
        """Many simulations, along a new first axis."""
        rng = np.random.default_rng(seed)
        return jax.tree.map(lambda *x: np.stack(x), *(self.simulate(rng) for _ in range(count)))


def generative(
    params: dict, log_prior: Callable, log_likelihood: Callable, simulate: Callable
) -> Generative:
    _, data = simulate(np.random.default_rng(0))
    return Generative(jaxrs.Model(params, log_prior, log_likelihood, data), simulate)


def logistic_regression() -> Generative:
    def simulate(rng: np.random.Generator) -> Simulation:
        beta = rng.normal(0, 1.5, 3)
        X = np.column_stack([np.ones(30), rng.normal(size=(30, 2))])
        return {"beta": beta}, {"X": X, "y": rng.binomial(1, expit(X @ beta))}

    return generative(
        {"beta": jaxrs.real(3)},
        lambda p: norm.logpdf(p["beta"], 0, 1.5).sum(),
        lambda p, d: jax.nn.log_sigmoid((2 * d["y"] - 1) * (d["X"] @ p["beta"])),
        simulate,
    )


def student_t_regression() -> Generative:
    def simulate(rng: np.random.Generator) -> Simulation:
        beta, sigma, x = rng.normal(0, 2, 2), rng.gamma(3, 1 / 3), rng.normal(size=20)
        y = beta[0] + beta[1] * x + sigma * rng.standard_t(4, 20)
        return {"beta": beta, "sigma": np.array(sigma)}, {"x": x, "y": y}

    return generative(
        {"beta": jaxrs.real(2), "sigma": jaxrs.positive()},
        lambda p: (
            norm.logpdf(p["beta"], 0, 2).sum() + stats.gamma.logpdf(p["sigma"], 3, scale=1 / 3)
        ),
        lambda p, d: stats.t.logpdf(d["y"], 4, p["beta"][0] + p["beta"][1] * d["x"], p["sigma"]),
        simulate,
    )


def growth_curve() -> Generative:
    """Von Bertalanffy's curve: a size that approaches its limit at a constant rate."""
    means = {"limit": 5.0, "rate": 0.3, "sigma": 0.4}  # each has a gamma prior of shape 6
    age = np.linspace(0.5, 12, 20)

    def simulate(rng: np.random.Generator) -> Simulation:
        p = {name: np.array(rng.gamma(6, mean / 6)) for name, mean in means.items()}
        return p, {"size": rng.normal(-p["limit"] * np.expm1(-p["rate"] * age), p["sigma"])}

    return generative(
        dict.fromkeys(means, jaxrs.positive()),
        lambda p: sum(
            stats.gamma.logpdf(p[name], 6, scale=mean / 6) for name, mean in means.items()
        ),
        lambda p, d: norm.logpdf(d["size"], -p["limit"] * jnp.expm1(-p["rate"] * age), p["sigma"]),
        simulate,
    )


def signed_root() -> Generative:
    """Only the square of the root is seen, so it has two modes, which the prior weighs unevenly."""
    x = np.linspace(-1, 1, 12)

    def simulate(rng: np.random.Generator) -> Simulation:
        p = {"root": np.array(rng.normal(0.5, 2)), "slope": np.array(rng.normal())}
        return p, {"y": rng.normal(p["root"] ** 2 + p["slope"] * x, 0.5)}

    return generative(
        dict.fromkeys(("root", "slope"), jaxrs.real()),
        lambda p: norm.logpdf(p["root"], 0.5, 2) + norm.logpdf(p["slope"]),
        lambda p, d: norm.logpdf(d["y"], p["root"] ** 2 + p["slope"] * x, 0.5),
        simulate,
    )


def binomial_hierarchy() -> Generative:
    trials = np.resize([3, 8, 20, 60], 24)

    def simulate(rng: np.random.Generator) -> Simulation:
        mu, tau = rng.normal(-1, 1), rng.gamma(3, 0.25)
        logit = rng.normal(mu, tau, len(trials))
        params = {"mu": np.array(mu), "tau": np.array(tau), "logit": logit}
        return params, {"y": rng.binomial(trials, expit(logit))}

    return generative(
        {"mu": jaxrs.real(), "tau": jaxrs.positive(), "logit": jaxrs.real(len(trials))},
        lambda p: (
            norm.logpdf(p["mu"], -1, 1)
            + stats.gamma.logpdf(p["tau"], 3, scale=0.25)
            + norm.logpdf(p["logit"], p["mu"], p["tau"]).sum()
        ),
        lambda p, d: d["y"] * p["logit"] - trials * jax.nn.softplus(p["logit"]),
        simulate,
    )
