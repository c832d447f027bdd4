"""Single-level models of everyday kinds in NumPyro, on simulated data, and one long latent path.

Each builder gives a model function and its arguments.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import sample
from scipy.interpolate import BSpline
from scipy.special import expit

Case = tuple[Callable[..., None], dict]


def dose_response() -> Case:
    """Nonlinear: a Hill curve."""

    def model(dose, y):
        base, top = sample("base", dist.Normal(0, 5)), sample("top", dist.HalfNormal(20))
        half, hill = sample("half", dist.LogNormal(2, 1)), sample("hill", dist.LogNormal(0, 0.5))
        mean = base + top / (1 + (half / dose) ** hill)
        sample("y", dist.Normal(mean, sample("sigma", dist.Exponential(1))), obs=y)

    rng, dose = np.random.default_rng(0), np.repeat(2.0 ** np.arange(-1, 7), 5)
    return model, {"dose": dose, "y": rng.normal(1 + 10 / (1 + (8 / dose) ** 1.3), 0.8)}


def counts() -> Case:
    """Over-dispersed: negative-binomial regression."""

    def model(X, y):
        mean = jnp.exp(sample("a", dist.Normal(0, 3)) + X @ sample("b", dist.Normal().expand([4])))
        sample("y", dist.NegativeBinomial2(mean, sample("phi", dist.Gamma(2, 0.5))), obs=y)

    rng = np.random.default_rng(1)
    X = rng.normal(size=(150, 4))
    mean = np.exp(1 + X @ [0.5, -0.3, 0, 0.2])
    return model, {"X": X, "y": rng.negative_binomial(2, 2 / (2 + mean))}


def ratings() -> Case:
    """Ordinal: five levels."""

    def model(X, y):
        gaps = dist.Normal(0, 1.5).expand([4])
        cuts = sample(
            "cuts", dist.TransformedDistribution(gaps, dist.transforms.OrderedTransform())
        )
        sample("y", dist.OrderedLogistic(X @ sample("b", dist.Normal().expand([3])), cuts), obs=y)

    rng = np.random.default_rng(2)
    X = rng.normal(size=(200, 3))
    return model, {"X": X, "y": np.digitize(rng.logistic(X @ [1, -0.5, 0.2]), [-2, -0.5, 0.5, 2.5])}


def catches() -> Case:
    """Zero-inflated: Poisson, with predictors for both parts."""

    def model(X, y):
        gate = 1 / (1 + jnp.exp(-X @ sample("g", dist.Normal(0, 1.5).expand([3]))))
        rate = jnp.exp(X @ sample("b", dist.Normal().expand([3])))
        sample("y", dist.ZeroInflatedPoisson(gate, rate), obs=y)

    rng = np.random.default_rng(3)
    X = np.column_stack([np.ones(250), rng.normal(size=250), rng.binomial(1, 0.4, 250)])
    present = rng.random(250) > expit(X @ [-0.7, 0.6, 0.3])
    return model, {"X": X, "y": present * rng.poisson(np.exp(X @ [0.7, 0.4, -0.5]))}


def seasons() -> Case:
    """Splines: twelve cubic B-splines."""

    def model(B, y):
        mean = sample("a", dist.Normal(100, 10)) + B @ sample("w", dist.Normal(0, 10).expand([12]))
        sample("y", dist.Normal(mean, sample("sigma", dist.Exponential(1))), obs=y)

    rng = np.random.default_rng(4)
    x = np.sort(rng.random(300))
    B = BSpline.design_matrix(x, np.pad(np.linspace(0, 1, 10), 3, "edge"), 3).toarray()
    return model, {"B": B, "y": rng.normal(104 + 4 * np.sin(9 * x), 6)}


def volatility(steps: int = 250) -> Case:
    """Stochastic volatility, with a latent value for each step."""

    def model(y):
        spread = sample("spread", dist.Exponential(10))
        path = sample("path", dist.GaussianRandomWalk(spread, len(y)))
        sample("y", dist.StudentT(sample("nu", dist.Gamma(2, 0.1)), 0, jnp.exp(path)), obs=y)

    rng = np.random.default_rng(5)
    return model, {"y": np.exp(rng.normal(0, 0.15, steps).cumsum()) * rng.standard_t(10, steps)}


SINGLE_LEVEL = {f.__name__: f for f in (dose_response, counts, ratings, catches, seasons)}
