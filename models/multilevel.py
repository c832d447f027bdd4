"""Multilevel models on simulated data, as NumPyro's users write them.

Each function gives a model function and its arguments.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import plate, sample
from scipy.special import expit

Case = tuple[Callable[..., None], dict]


def _effects(count: int, family: Callable[..., dist.Distribution] = dist.Normal):
    mu, tau = sample("mu", dist.Normal(0, 2)), sample("tau", dist.HalfNormal(1))
    with plate("groups", count):
        return sample("effect", family(mu, tau))


def _uneven_binomials(count: int) -> dict:
    rng = np.random.default_rng(0)
    trials = np.ceil(rng.lognormal(2.7, 1, count)).astype(int)
    return {"trials": trials, "y": rng.binomial(trials, expit(rng.normal(-1.5, 0.8, count)))}


def binomial_groups(count: int) -> Case:
    """Of 1 to some hundreds of trials. About one group in seven has no success."""

    def model(trials, y):
        sample("y", dist.Binomial(trials, logits=_effects(len(y))), obs=y)

    return model, _uneven_binomials(count)


def thousand_groups() -> Case:
    return binomial_groups(1000)


def poisson_groups(count: int) -> Case:
    def model(exposure, y):
        sample("y", dist.Poisson(exposure * jnp.exp(_effects(len(y)))), obs=y)

    rng = np.random.default_rng(0)
    exposure = rng.lognormal(1, 0.7, count)
    y = rng.poisson(exposure * rng.lognormal(0, 0.6, count))
    return model, {"exposure": exposure, "y": y}


def heavy_tailed_groups(count: int = 60) -> Case:
    """Student-t effects, with two groups far from the rest, so that some are not log-concave."""

    def model(trials, y):
        logits = _effects(len(y), lambda mu, tau: dist.StudentT(3, mu, tau))
        sample("y", dist.Binomial(trials, logits=logits), obs=y)

    data = _uneven_binomials(count)
    data["trials"][:2], data["y"][:2] = (12, 200), (12, 0)
    return model, data


def _panel(count: int, rows: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    return rng.integers(count, size=rows), rng.normal(size=rows)


def noncentred_logistic(count: int = 80) -> Case:
    def model(group, x, y):
        a, b = sample("a", dist.Normal(0, 2)), sample("b", dist.Normal(0, 1))
        effects = sample("tau", dist.Exponential(1)) * sample("z", dist.Normal().expand([count]))
        sample("y", dist.Bernoulli(logits=a + b * x + effects[group]), obs=y)

    rng = np.random.default_rng(0)
    group, x = _panel(count, 10 * count, rng)
    y = rng.binomial(1, expit(0.5 * x + rng.normal(-0.5, 0.9, count)[group]))
    return model, {"group": group, "x": x, "y": y}


def ordinal_raters(count: int = 30) -> Case:
    def model(rater, y):
        ordered = dist.transforms.OrderedTransform()
        cuts = sample("cuts", dist.TransformedDistribution(dist.Normal().expand([3]), ordered))
        bias = sample("bias", dist.Normal(0, sample("tau", dist.HalfNormal(1))).expand([count]))
        sample("y", dist.OrderedLogistic(bias[rater], cuts), obs=y)

    rng = np.random.default_rng(0)
    rater, _ = _panel(count, 12 * count, rng)
    y = np.digitize(rng.logistic(rng.normal(0, 0.8, count)[rater]), [-1, 0, 1.5])
    return model, {"rater": rater, "y": y}


def rates_under_a_beta(count: int = 70) -> Case:
    def model(trials, y):
        mean, size = sample("mean", dist.Beta(1, 1)), sample("size", dist.LogNormal(2.5, 1))
        rate = sample("rate", dist.Beta(mean * size, (1 - mean) * size).expand([count]))
        sample("y", dist.Binomial(trials, rate), obs=y)

    return model, _uneven_binomials(count)


def _sloped(count: int, observe: Callable[..., None]) -> Callable[..., None]:
    def model(group, x, y):
        means = sample("means", dist.Normal(0, 2).expand([2]))
        scales = sample("scales", dist.Exponential(1).expand([2]))
        factor = scales[:, None] * sample("L", dist.LKJCholesky(2, 2))
        effects = means + sample("z", dist.Normal().expand([count, 2])) @ factor.T
        observe(effects[group, 0] + effects[group, 1] * x, y)

    return model


def normal_slopes(count: int = 200) -> Case:
    def observe(mean, y):
        sample("y", dist.Normal(mean, sample("sigma", dist.Exponential(1))), obs=y)

    rng = np.random.default_rng(0)
    group, x = _panel(count, 6 * count, rng)
    a, b = rng.multivariate_normal([1, 0.5], [[1, 0.3], [0.3, 0.4]], count)[group].T
    return _sloped(count, observe), {"group": group, "x": x, "y": rng.normal(a + b * x, 0.7)}


def poisson_slopes(count: int = 12) -> Case:
    def observe(mean, y):
        sample("y", dist.Poisson(jnp.exp(mean)), obs=y)

    rng = np.random.default_rng(0)
    group, x = _panel(count, 15 * count, rng)
    a, b = rng.multivariate_normal([1.5, 0.3], [[0.3, 0.05], [0.05, 0.1]], count)[group].T
    return _sloped(count, observe), {"group": group, "x": x, "y": rng.poisson(np.exp(a + b * x))}


def nested_levels(districts: int = 15, schools: int = 6) -> Case:
    district = np.repeat(np.arange(districts), schools)

    def model(school, y):
        above = _effects(districts)
        below = sample("school", dist.Normal(above[district], sample("omega", dist.HalfNormal(1))))
        sample("y", dist.Normal(below[school], sample("sigma", dist.HalfNormal(1))), obs=y)

    rng = np.random.default_rng(0)
    school, noise = _panel(len(district), 8 * len(district), rng)
    levels = rng.normal(rng.normal(1, 0.7, districts)[district], 0.4)
    return model, {"school": school, "y": levels[school] + noise}


VARIED: dict[str, Callable[[], Case]] = {
    function.__name__: function
    for function in (
        heavy_tailed_groups,
        noncentred_logistic,
        ordinal_raters,
        rates_under_a_beta,
        normal_slopes,
        poisson_slopes,
        nested_levels,
    )
}
