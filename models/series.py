"""Latent series, fields and nested groups, in NumPyro. The data are read where they lie.

They are by way of R's packages: returns is from Venables and Ripley (2002; MASS), nile and gas from
Durbin and Koopman (2001), discoveries from The World Almanac (1975), and immunisation from
Rodríguez and Goldman (2001; mlmRev). The rest are simulated.
"""

import functools
import os
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import deterministic, factor, sample
from scipy import signal
from scipy.special import expit

import jaxrs
from models import mixed, out_of_reach
from models.multilevel import Case

FOLDER = Path(os.environ.get("JAXRS_SERIES", Path(__file__).resolve().parents[2] / "shared/series"))


def _read(name: str) -> np.ndarray:
    return np.loadtxt(FOLDER / "data" / f"{name}.csv", delimiter=",", skiprows=1, usecols=-1)


def _sample_free(name: str, shape: tuple[int, ...]) -> jax.Array:
    return sample(name, dist.ImproperUniform(dist.constraints.real, (), shape))


def _run_autoregression(phi: jax.Array, innovations: jax.Array) -> jax.Array:
    """From its stationary distribution, along the first axis."""
    first = innovations[0] / jnp.sqrt(1 - phi**2)
    later = jax.lax.scan(lambda last, z: (phi * last + z,) * 2, first, innovations[1:])[1]
    return jnp.concatenate([first[None], later])


def volatility(y: np.ndarray, centred: bool) -> Case:
    """The log of the variance is a stationary AR(1)."""

    def model(y):
        mu, phi = sample("mu", dist.Normal(0, 5)), sample("phi", dist.Uniform(-1, 1))
        sigma = sample("sigma", dist.HalfNormal(1))
        if centred:
            h = _sample_free("h", y.shape)
            factor("first", dist.Normal(mu, sigma / jnp.sqrt(1 - phi**2)).log_prob(h[0]))
            factor("steps", dist.Normal(mu + phi * (h[:-1] - mu), sigma).log_prob(h[1:]))
        else:
            z = sample("z", dist.Normal().expand(y.shape))
            h = deterministic("h", mu + _run_autoregression(phi, sigma * z))
        sample("y", dist.Normal(0, jnp.exp(h / 2)), obs=y)

    return model, {"y": y}


def simulate_returns(steps: int, phi: float = 0.98, sigma: float = 0.15, seed: int = 0):
    rng = np.random.default_rng(seed)
    shocks = sigma * rng.normal(size=steps)
    shocks[0] /= np.sqrt(1 - phi**2)
    return rng.normal(0, np.exp((signal.lfilter([1], [1, -phi], shocks) - 0.4) / 2))


def returns(centred: bool = False) -> Case:
    return volatility(_read("returns"), centred)


def local_level(y: np.ndarray) -> Case:
    def model(y):
        drift, noise = (sample(name, dist.HalfNormal(200)) for name in ("drift", "noise"))
        walk = sample("walk", dist.GaussianRandomWalk(drift, len(y)))
        level = deterministic("level", sample("start", dist.Normal(1000, 500)) + walk)
        sample("y", dist.Normal(level, noise), obs=y)

    return model, {"y": y}


def simulate_levels(steps: int) -> np.ndarray:
    rng = np.random.default_rng(7)
    return rng.normal(1000 + rng.normal(0, 40, steps).cumsum(), 120)


def nile() -> Case:
    return local_level(_read("nile"))


def gas() -> Case:
    """The basic structural model of Harvey (1989), not centred."""

    def model(y):
        names = "level", "slope", "season"
        scales = [sample(f"sd_{name}", dist.HalfNormal(0.1)) for name in names]
        shocks = [sample(f"z_{name}", dist.Normal().expand(y.shape)) for name in names]
        slope = sample("slope_0", dist.Normal(0, 0.1)) + jnp.cumsum(scales[1] * shocks[1])
        level = sample("level_0", dist.Normal(5, 2)) + jnp.cumsum(slope + scales[0] * shocks[0])

        def step(last, shock):
            new = shock - last.sum()
            return jnp.concatenate([new[None], last[:-1]]), new

        first = sample("season_0", dist.Normal().expand([3]))
        season = deterministic("season", jax.lax.scan(step, first, scales[2] * shocks[2])[1])
        mean = deterministic("level", level) + season
        sample("y", dist.Normal(mean, sample("noise", dist.HalfNormal(0.1))), obs=y)

    return model, {"y": np.log(_read("gas"))}


def noisy_ar2(steps: int = 2000) -> Case:
    def model(y):
        phi = sample("phi", dist.Normal(0, 1).expand([2]))
        sigma, noise = (sample(name, dist.HalfNormal(1)) for name in ("sigma", "noise"))
        x = _sample_free("x", y.shape)
        factor("first", dist.Normal(0, 2).log_prob(x[:2]))
        factor("steps", dist.Normal(phi[0] * x[1:-1] + phi[1] * x[:-2], sigma).log_prob(x[2:]))
        sample("y", dist.Normal(sample("mu", dist.Normal(0, 5)) + x, noise), obs=y)

    rng = np.random.default_rng(1)
    x = signal.lfilter([0.4], [1, -1.2, 0.4], rng.normal(size=steps))
    return model, {"y": rng.normal(2 + x, 0.7)}


def counts_on_a_walk(y: np.ndarray) -> Case:
    def model(y):
        spread, z = sample("spread", dist.HalfNormal(1)), sample("z", dist.Normal().expand(y.shape))
        path = deterministic("path", sample("level", dist.Normal(0, 3)) + jnp.cumsum(spread * z))
        sample("y", dist.Poisson(jnp.exp(path)), obs=y)

    return model, {"y": y}


def discoveries() -> Case:
    return counts_on_a_walk(_read("discoveries").astype(int))


def monthly(steps: int = 180) -> Case:
    def model(month, x, y):
        spread = sample("spread", dist.HalfNormal(0.2))
        trend = sample("trend", dist.GaussianRandomWalk(spread, len(y)))
        season = sample("season", dist.ZeroSumNormal(0.5, (12,)))
        level, slope = sample("level", dist.Normal(2, 2)), sample("slope", dist.Normal(0, 1))
        sample("y", dist.Poisson(jnp.exp(level + trend + season[month] + slope * x)), obs=y)

    rng, month = np.random.default_rng(2), np.arange(steps) % 12
    x, trend = rng.normal(size=steps), rng.normal(0, 0.06, steps).cumsum()
    y = rng.poisson(np.exp(2.3 + trend + 0.3 * np.cos(month * np.pi / 6) + 0.2 * x))
    return model, {"month": month, "x": x, "y": y}


def polls(days: int = 365, count: int = 90) -> Case:
    def model(day, size, y):
        walk = sample("walk", dist.GaussianRandomWalk(sample("step", dist.HalfNormal(0.05)), days))
        support = deterministic("support", sample("start", dist.Normal(0, 1)) + walk)
        sample("y", dist.Binomial(size, logits=support[day]), obs=y)

    rng = np.random.default_rng(3)
    day, size = np.sort(rng.integers(days, size=count)), rng.integers(600, 2000, count)
    support = -0.3 + rng.normal(0, 0.015, days).cumsum()
    return model, {"day": day, "size": size, "y": rng.binomial(size, expit(support[day]))}


def list_neighbours(rows: int, columns: int) -> tuple[np.ndarray, np.ndarray]:
    """The two ends of each edge of a lattice."""
    areas = np.arange(rows * columns).reshape(rows, columns)
    first = np.concatenate([areas[:-1].ravel(), areas[:, :-1].ravel()])
    return first, np.concatenate([areas[1:].ravel(), areas[:, 1:].ravel()])


def field(rows: int = 25, columns: int = 40) -> Case:
    """An intrinsic autoregression, with the soft sum-to-zero of Morris et al. (2019)."""

    def model(first, second, x, y):
        u = _sample_free("u", y.shape)
        factor("neighbours", -0.5 * jnp.sum((u[first] - u[second]) ** 2))
        factor("sum", dist.Normal(0, 0.001 * len(y)).log_prob(u.sum()))
        scale, noise = (sample(name, dist.HalfNormal(1)) for name in ("scale", "noise"))
        b = sample("b", dist.Normal(0, 3).expand([2]))
        sample("y", dist.Normal(b[0] + b[1] * x + scale * u, noise), obs=y)

    rng, (first, second) = np.random.default_rng(4), list_neighbours(rows, columns)
    north, east = np.divmod(np.arange(rows * columns), columns)
    x, surface = rng.normal(size=len(north)), np.sin(north / 4) * np.cos(east / 5)
    y = rng.normal(1 + 0.5 * x + surface, 0.6)
    return model, {"first": first, "second": second, "x": x, "y": y}


def immunisation() -> Case:
    def model(X, comm, mom, y):
        eta = sample("a", dist.Normal(0, 2.5)) + X @ sample("b", dist.Normal(0, 2.5).expand([3]))
        for name, codes in ("comm", comm), ("mom", mom):
            z = sample(f"z_{name}", dist.Normal().expand([counts[name]]))
            eta += sample(f"sd_{name}", dist.HalfNormal(2.5)) * z[codes]
        sample("y", dist.Bernoulli(logits=eta), obs=y)

    data = mixed.read("immunisation")
    codes = {name: data[name].factorize()[0] for name in ("comm", "mom")}
    counts = {name: int(x.max()) + 1 for name, x in codes.items()}
    X = (data[["kid2p", "mom25p", "rural"]] == "Y").to_numpy(float)
    return model, codes | {"X": X, "y": (data["immun"] == "Y").to_numpy(int)}


def three_levels(regions: int = 12) -> Case:
    """Five districts in a region, five villages in a district, and four rows in a village."""

    def model(x, y, **levels):
        eta = sample("a", dist.Normal(0, 2)) + sample("b", dist.Normal(0, 1)) * x
        for name, codes in levels.items():
            z = sample(f"z_{name}", dist.Normal().expand([len(y) // sizes[name]]))
            eta += sample(f"sd_{name}", dist.HalfNormal(1)) * z[codes]
        sample("y", dist.Poisson(jnp.exp(eta)), obs=y)

    rng, sizes = np.random.default_rng(5), {"region": 100, "district": 20, "village": 4}
    levels = {name: np.arange(100 * regions) // size for name, size in sizes.items()}
    x = rng.normal(size=100 * regions)
    effects = (rng.normal(0, 0.35, codes.max() + 1)[codes] for codes in levels.values())
    return model, levels | {"x": x, "y": rng.poisson(np.exp(0.7 + 0.3 * x + sum(effects)))}


def subjects(count: int = 50, steps: int = 20) -> Case:
    def model(x, y):
        phi, sigma = sample("phi", dist.Uniform(-1, 1)), sample("sigma", dist.HalfNormal(1))
        z = sample("z", dist.Normal().expand(y.shape))
        path = deterministic("path", _run_autoregression(phi, sigma * z))
        mean = sample("a", dist.Normal(0, 2)) + sample("b", dist.Normal(0, 1)) * x
        sample("y", dist.Poisson(jnp.exp(mean + path)), obs=y)

    rng = np.random.default_rng(6)
    x, shocks = rng.normal(size=(steps, count)), rng.normal(0, 0.35, (steps + 50, count))
    path = signal.lfilter([1], [1, -0.75], shocks, axis=0)[50:]
    return model, {"x": x, "y": rng.poisson(np.exp(1 + 0.3 * x + path))}


CASES: dict[str, Callable[[], Case]] = {
    "returns": returns,
    "returns_centred": functools.partial(returns, centred=True),
    **{build.__name__: build for build in (nile, gas, noisy_ar2, discoveries)},
    "poisson_walk": out_of_reach.poisson_walk,
    **{x.__name__: x for x in (monthly, polls, field, immunisation, three_levels, subjects)},
}


def build(name: str) -> jaxrs.Model:
    function, arguments = CASES[name]()
    return jaxrs.from_numpyro(function, **arguments)
