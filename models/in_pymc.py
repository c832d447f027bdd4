"""Models as a PyMC user writes them, each on simulated data."""

import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import expit

ordered = pm.distributions.transforms.ordered


def regression() -> pm.Model:
    """With data containers, labelled dimensions and a deterministic."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(100, 3))
    with pm.Model(coords={"predictor": ["age", "dose", "mass"], "row": range(100)}) as model:
        x = pm.Data("x", X, dims=("row", "predictor"))
        y = pm.Data("y", 1 + X @ [0.5, -1, 0] + rng.normal(0, 0.7, 100), dims="row")
        intercept = pm.Normal("intercept", 0, 5)
        beta = pm.Normal("beta", 0, 2, dims="predictor")
        sigma = pm.HalfNormal("sigma", 2)
        pm.Deterministic("signal", pt.sum(beta**2) / sigma**2)
        pm.Normal("outcome", intercept + x @ beta, sigma, observed=y, dims="row")
    return model


def logistic() -> pm.Model:
    rng = np.random.default_rng(1)
    X = rng.normal(size=(500, 4))
    y = rng.binomial(1, expit(-0.5 + X @ [1, -0.5, 0.2, 0]))
    with pm.Model() as model:
        a, b = pm.Normal("a", 0, 2), pm.Normal("b", 0, 1, shape=4)
        pm.Bernoulli("y", p=pm.math.invlogit(a + pm.math.dot(X, b)), observed=y)
    return model


def counts() -> pm.Model:
    """Overdispersed, with effects that sum to zero."""
    rng = np.random.default_rng(2)
    season, x = np.arange(120) % 4, rng.normal(size=120)
    mean = np.exp(1.5 + 0.4 * x + np.array([0.5, 0, -0.3, -0.2])[season])
    with pm.Model(coords={"season": ["spring", "summer", "autumn", "winter"]}) as model:
        level, slope = pm.Normal("level", 0, 3), pm.Normal("slope")
        effect = pm.ZeroSumNormal("effect", 0.5, dims="season")
        mu = pm.math.exp(level + slope * x + effect[season])
        observed = rng.negative_binomial(4, 4 / (4 + mean))
        pm.NegativeBinomial("y", mu=mu, alpha=pm.Gamma("alpha", 2, 0.5), observed=observed)
    return model


def survival() -> pm.Model:
    """Censored times."""
    rng = np.random.default_rng(3)
    treated, end = np.arange(150) % 2, rng.uniform(2, 6, 150)
    times = np.minimum(np.exp(1 + 0.4 * treated) * rng.weibull(1.5, 150), end)
    with pm.Model() as model:
        shape = pm.LogNormal("shape", 0, 0.5)
        scale = pm.math.exp(pm.Normal("base", 0, 2) + pm.Normal("benefit") * treated)
        pm.Censored("time", pm.Weibull.dist(shape, scale), lower=None, upper=end, observed=times)
    return model


def schools() -> pm.Model:
    """The eight schools of Rubin (1981)."""
    with pm.Model(coords={"school": list("ABCDEFGH")}) as model:
        mu, tau = pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5)
        theta = pm.Deterministic("theta", mu + tau * pm.Normal("z", dims="school"), dims="school")
        errors, effects = [15, 10, 16, 11, 9, 11, 10, 18], [28, 8, -3, 7, -1, 1, 18, 12]
        pm.Normal("y", theta, errors, observed=effects, dims="school")
    return model


def truncated() -> pm.Model:
    """Truncated data, a truncated prior, and limits that move."""
    y = np.random.default_rng(4).normal(1, 1, 200)
    with pm.Model() as model:
        most = pm.Truncated("most", pm.Gamma.dist(3, 1), upper=4)
        sigma = pm.Uniform("sigma", 0.1 * most, most)
        mu = pm.TruncatedNormal("mu", 0, 2, lower=-most)
        pm.Truncated("y", pm.Normal.dist(mu, sigma), lower=0, observed=y[y > 0])
    return model


def mixture() -> pm.Model:
    """A simplex, and an order that only the transform imposes."""
    rng = np.random.default_rng(5)
    y = rng.normal(rng.choice([-2, 1.5], 120, p=[0.35, 0.65]), 0.8)
    with pm.Model() as model:
        w = pm.Dirichlet("w", [2, 2])
        mu = pm.Normal("mu", 0, 3, shape=2, transform=ordered, initval=[-1, 1])
        pm.NormalMixture("y", w, mu, sigma=pm.LogNormal("sigma", 0, 0.5), observed=y)
    return model


def ratings() -> pm.Model:
    """Ordinal data, with cutpoints that are positive as well as ordered, and a potential."""
    rng = np.random.default_rng(6)
    x = rng.normal(size=90)
    y = np.digitize(2 + 0.8 * x + rng.logistic(size=90), [1, 2, 3.5])
    with pm.Model() as model:
        cuts = pm.HalfNormal("cuts", 3, shape=3, transform=ordered, initval=[1, 2, 3])
        slope = pm.Flat("slope")
        pm.Potential("shrinkage", -2 * pt.log1p(slope**2))
        pm.OrderedLogistic("y", eta=2 + slope * x, cutpoints=cuts, observed=y, compute_p=False)
    return model


def correlated() -> pm.Model:
    y = np.random.default_rng(7).normal(size=(60, 3)) @ [[1, 0.6, 0], [0, 0.8, -0.5], [0, 0, 2]]
    with pm.Model() as model:
        chol, _, _ = pm.LKJCholeskyCov("chol", n=3, eta=2, sd_dist=pm.Exponential.dist(1, size=3))
        pm.MvNormal("y", pm.Normal("mu", 0, 2, shape=3), chol=chol, observed=y)
    return model


def gaps() -> pm.Model:
    """Missing values in a predictor and in counts."""
    rng = np.random.default_rng(8)
    x = rng.normal(0.5, 1, 60)
    y = rng.poisson(np.exp(1 + 0.5 * x)).astype(float)
    x[[3, 17]], y[[5, 17, 30, 44]] = np.nan, np.nan
    with pm.Model() as model, warnings.catch_warnings(action="ignore"):
        x = pm.Normal("x", pm.Normal("centre"), 1, observed=x)
        pm.Poisson("y", pm.math.exp(pm.Normal("a", 0, 2) + pm.Normal("b") * x), observed=y)
    return model


BUILDERS = regression, logistic, counts, survival, schools
BENCHMARKED = [build.__name__ for build in BUILDERS]
BUILDERS += truncated, mixture, ratings, correlated, gaps
MODELS = {build.__name__: build for build in BUILDERS}
