"""Small models that are fitted to thousands of data sets, each able to simulate them."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats
from jax.scipy.stats import norm
from scipy.special import expit

import jaxrs
from models.simulated import Generative, Simulation, generative


def logistic() -> Generative:
    def simulate(rng: np.random.Generator) -> Simulation:
        (a, b), x = rng.normal(0, 1.5, 2), rng.normal(size=30)
        return {"a": a, "b": b}, {"x": x, "y": rng.binomial(1, expit(a + b * x))}

    return generative(
        {"a": jaxrs.real(), "b": jaxrs.real()},
        lambda p: norm.logpdf(p["a"], 0, 1.5) + norm.logpdf(p["b"], 0, 1.5),
        lambda p, d: jax.nn.log_sigmoid((2 * d["y"] - 1) * (p["a"] + p["b"] * d["x"])),
        simulate,
    )


def decay() -> Generative:
    """A signal that dies away, as in each voxel of a relaxation image. Some are lost in noise."""
    times = np.linspace(0.2, 6, 20)
    priors = {"height": (1.0, 0.7), "rate": (-0.5, 0.7), "noise": (-1.2, 0.5)}  # of their logs

    def simulate(rng: np.random.Generator) -> Simulation:
        p = {name: rng.lognormal(*prior) for name, prior in priors.items()}
        return p, {"y": rng.normal(p["height"] * np.exp(-p["rate"] * times), p["noise"])}

    return generative(
        dict.fromkeys(priors, jaxrs.positive()),
        lambda p: sum(norm.logpdf(jnp.log(p[k]), *priors[k]) - jnp.log(p[k]) for k in priors),
        lambda p, d: norm.logpdf(d["y"], p["height"] * jnp.exp(-p["rate"] * times), p["noise"]),
        simulate,
    )


def negative_binomial() -> Generative:
    """The counts of one gene in 40 samples, under a design that all genes share."""
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(40), np.arange(40) % 2, rng.normal(size=(40, 2))])
    means, spreads = np.array([2.0, 0, 0, 0]), np.array([1.5, 1, 0.5, 0.5])

    def simulate(rng: np.random.Generator) -> Simulation:
        beta, shape = rng.normal(means, spreads), rng.gamma(2, 2.5)
        y = rng.negative_binomial(shape, shape / (shape + np.exp(design @ beta)))
        return {"beta": beta, "shape": shape}, {"y": y}

    def log_likelihood(p: dict, d: dict) -> jax.Array:
        chance = p["shape"] / (p["shape"] + jnp.exp(design @ p["beta"]))
        return stats.nbinom.logpmf(d["y"], p["shape"], chance)

    return generative(
        {"beta": jaxrs.real(4), "shape": jaxrs.positive()},
        lambda p: (
            norm.logpdf(p["beta"], means, spreads).sum()
            + stats.gamma.logpdf(p["shape"], 2, scale=2.5)
        ),
        log_likelihood,
        simulate,
    )


def awkward_batch(count: int) -> tuple[jaxrs.Model, dict, dict, dict[str, int]]:
    """A model, a clean batch, the same with four awkward data sets, and where those are.

    It is a logistic regression whose prior for `b` has a power among the data; zero makes it flat.
    """
    model = jaxrs.Model(
        {"a": jaxrs.real(), "b": jaxrs.real()},
        lambda p: norm.logpdf(p["a"], 0, 1.5),
        lambda p, d: (
            jax.nn.log_sigmoid(
                (2 * d["y"] - 1) * (p["a"] + d["x"] * p["b"] + d["z"] * p["b"] ** 2)
            ).sum()
            + d["power"] * stats.t.logpdf(p["b"], 7, scale=2.5)
        ),
        {"x": np.zeros(30), "z": np.zeros(30), "y": np.zeros(30), "power": 1.0},
    )
    clean = logistic().stacked(count)[1] | {"z": np.zeros((count, 30)), "power": np.ones(count)}
    mixed = {name: np.array(array, float) for name, array in clean.items()}
    places = {"bimodal": 3, "separated": 7, "improper": 11, "NaN": 13}
    x, y = np.linspace(-2, 2, 30), np.arange(30) >= 15
    mixed["x"][[3, 7, 11]], mixed["y"][[3, 7, 11]] = x, y
    mixed["x"][3], mixed["z"][3], mixed["y"][3, [10, 19]] = 0.02 * x, x, [1, 0]
    mixed["power"][11], mixed["x"][13, 4] = 0, np.nan
    return model, clean, mixed, places


MODELS = {build.__name__: build for build in (logistic, decay, negative_binomial)}
