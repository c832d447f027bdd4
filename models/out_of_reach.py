"""NumPyro models on simulated data whose exact draws are hard, or not to be had."""

import functools

import jax.numpy as jnp
import numpy as np
from numpyro import deterministic, sample
from numpyro import distributions as dist

from models import applied, rethinking
from models.applied import Case


def horseshoe(rows: int = 100, columns: int = 30) -> Case:
    """A sparse regression under the prior of Carvalho, Polson and Scott (2010), non-centred."""

    def model(X, y):
        tau = sample("tau", dist.HalfCauchy(0.1))
        local = sample("local", dist.HalfCauchy(1).expand([X.shape[1]]))
        z = sample("z", dist.Normal().expand([X.shape[1]]))
        beta = deterministic("beta", tau * local * z)
        sample("y", dist.Normal(X @ beta, sample("sigma", dist.HalfNormal(2))), obs=y)

    rng = np.random.default_rng(11)
    X = rng.normal(size=(rows, columns))
    return model, {"X": X, "y": rng.normal(X[:, :3] @ [1.0, -0.6, 0.4])}


def network(rows: int = 100, hidden: int = 8) -> Case:
    """One hidden layer. Its weights have a mode for each order and sign of the units."""

    def model(X, y):
        w = sample("w", dist.Normal().expand([X.shape[1], hidden]))
        b, v = (sample(name, dist.Normal().expand([hidden])) for name in "bv")
        mean = deterministic("mean", jnp.tanh(X @ w + b) @ v)
        sample("y", dist.Normal(mean, sample("sigma", dist.HalfNormal(1))), obs=y)

    rng = np.random.default_rng(12)
    X = rng.uniform(-2, 2, (rows, 2))
    return model, {"X": X, "y": rng.normal(np.sin(1.5 * X[:, 0]) + 0.3 * X[:, 1] ** 2, 0.3)}


def two_processes(rows: int = 133) -> Case:
    """Gaussian processes for the mean and the log of the noise, in the basis of Riutort-Mayol et
    al. (2023). It has the form and the 66 parameters of posteriordb's accel_gp."""

    def process(name, x, count, size):
        frequencies = np.arange(1, count + 1) * np.pi / 1.5
        basis = jnp.sin(frequencies * (x[:, None] + 0.75)) / np.sqrt(0.75)
        amplitude = sample(f"amplitude_{name}", dist.HalfNormal(size))
        length = sample(f"length_{name}", dist.InverseGamma(1.125, 0.0177))
        spectrum = jnp.sqrt(2.5066 * length) * jnp.exp(-((length * frequencies) ** 2) / 4)
        z = sample(f"z_{name}", dist.Normal().expand([count]))
        return basis @ (amplitude * spectrum * z)

    def model(x, y):
        mean = sample("level", dist.StudentT(3, -13, 36)) + process("mean", x, 40, 36)
        log_noise = sample("log_noise", dist.StudentT(3, 0, 10)) + process("noise", x, 20, 3)
        sample("y", dist.Normal(mean, jnp.exp(log_noise)), obs=y)

    rng = np.random.default_rng(13)
    x = np.sort(rng.uniform(-0.5, 0.5, rows))
    mean = 40 * np.exp(-(((x - 0.03) / 0.08) ** 2)) - 120 * np.exp(-(((x + 0.16) / 0.08) ** 2))
    noise = 1.5 + 28 * np.exp(-(((x - 0.05) / 0.25) ** 2)) * (x > -0.28)
    return model, {"x": x, "y": rng.normal(mean, noise)}


def poisson_walk(steps: int = 20) -> Case:
    """Counts whose log-rate is a random walk, written centred."""

    def model(y):
        spread = sample("spread", dist.HalfNormal(1))
        path = sample("path", dist.GaussianRandomWalk(spread, len(y)))
        sample("y", dist.Poisson(jnp.exp(sample("level", dist.Normal(0, 3)) + path)), obs=y)

    rng = np.random.default_rng(14)
    return model, {"y": rng.poisson(np.exp(1.5 + rng.normal(0, 0.2, steps).cumsum()))}


CASES = {
    "horseshoe": horseshoe,
    "volatility": functools.partial(applied.volatility, 500),
    "network": network,
    "chimps_slopes": rethinking.MULTILEVEL["chimps_slopes"],
    "two_processes": two_processes,
    "poisson_walk": poisson_walk,
}
FOR_NUTS = "horseshoe", "network", "chimps_slopes"
# The variables on which two runs can be compared, where others have many modes or no mean.
IDENTIFIED = {"horseshoe": ("beta", "tau", "sigma"), "network": ("mean", "sigma")}
