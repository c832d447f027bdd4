"""Regressions with several predictors in a row, with censored rows, or with a learned scale.

Each is written by hand, in NumPyro and in PyMC with the same priors, and in Bambi with its own.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats
from jax.scipy.stats import norm
from scipy.interpolate import BSpline
from scipy.special import expit, softmax

import jaxrs

CLASSES, TERMS, LEVELS, PRIOR_SCALE = 4, 18, 30, 2.5
WITH_A_SCALE = ["poisson_spline", "logistic_spline", "varying_intercepts"]
WITH_TWO_PREDICTORS = ["log_scale", "zero_inflated", "hurdle"]
FAMILIES = ["softmax", *WITH_A_SCALE, *WITH_TWO_PREDICTORS, "censored_weibull"]
_OF_THE_SECOND = 3  # columns of the second predictor

Data = dict[str, np.ndarray]


def simulate(family: str, rows: int, columns: int, seed: int = 0) -> Data:
    """The first column is the intercept's."""
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(rows), rng.standard_normal((rows, columns - 1))])
    eta, second = x @ rng.normal(0, columns**-0.5, columns), x[:, :2] @ [-0.5, 0.4]
    if family == "softmax":
        chances = softmax(x @ rng.normal(0, columns**-0.5, (columns, CLASSES)), axis=1)
        return {"x": x, "y": (chances.cumsum(axis=1) < rng.random((rows, 1))).sum(axis=1)}
    if family == "varying_intercepts":
        level = rng.integers(LEVELS, size=rows)
        y = rng.poisson(np.exp(eta + rng.normal(0, 0.5, LEVELS)[level]))
        return {"x": x, "level": level, "y": y}
    if family.endswith("spline"):
        age = rng.random(rows)
        knots = np.concatenate([[0] * 3, np.linspace(0, 1, TERMS - 2), [1] * 3])
        basis, eta = BSpline.design_matrix(age, knots, 3).toarray(), eta + np.sin(7 * age)
        y = rng.poisson(np.exp(eta)) if family == "poisson_spline" else rng.binomial(1, expit(eta))
        return {"x": x, "basis": basis, "y": y}
    if family == "censored_weibull":
        time, limit = np.exp(eta) * rng.weibull(1.5, rows), rng.exponential(3, rows)
        return {"x": x, "y": np.minimum(time, limit), "censored": time > limit}
    if family == "log_scale":
        return {"x": x, "y": rng.normal(eta, np.exp(second))}
    counts = rng.poisson(np.exp(eta + 1))
    while family == "hurdle" and not counts.all():
        counts = np.where(counts, counts, rng.poisson(np.exp(eta + 1)))
    return {"x": x, "y": counts * (rng.random(rows) > expit(second))}


def simulate_few_rows(family: str) -> Data:
    """Enough for the regression route, and few enough for a long run of NUTS."""
    return simulate(family, 10_000, 4)


def _list_shapes(family: str, columns: int) -> dict[str, tuple[int, ...] | None]:
    """Of the parameters, with None for one that is positive."""
    if family == "softmax":
        return {"beta": (columns, CLASSES - 1)}
    if family in WITH_A_SCALE:
        return {"beta": (columns,), "tau": None, "z": (TERMS if "spline" in family else LEVELS,)}
    other = {"gamma": (_OF_THE_SECOND,)} if family in WITH_TWO_PREDICTORS else {"shape": None}
    return {"beta": (columns,)} | other


def _predict(p: dict[str, Any], d: Data) -> tuple[Any, Any]:
    """The first predictor, and the second if there is one."""
    eta = d["x"] @ p["beta"]
    if "basis" in d:
        eta += d["basis"] @ (p["tau"] * p["z"])
    elif "level" in d:
        eta += p["tau"] * p["z"][d["level"]]
    return eta, d["x"][:, :_OF_THE_SECOND] @ p["gamma"] if "gamma" in p else None


def _log_weibull(eta: jax.Array, shape: jax.Array, d: Data) -> jax.Array:
    log_hazard = shape * (jnp.log(d["y"]) - eta)
    seen = jnp.log(shape) + log_hazard - jnp.log(d["y"])
    return jnp.where(d["censored"], 0, seen) - jnp.exp(log_hazard)


def _log_likelihood(family: str, p: dict[str, jax.Array], d: Data) -> jax.Array:
    (eta, second), y = _predict(p, d), d["y"]
    if family == "softmax":
        logs = jax.nn.log_softmax(jnp.pad(eta, [(0, 0), (1, 0)]))
        return logs[jnp.arange(len(y)), y]
    if family == "logistic_spline":
        return y * eta - jax.nn.softplus(eta)
    if family == "log_scale":
        return norm.logpdf(y, eta, jnp.exp(second))
    if family == "censored_weibull":
        return _log_weibull(eta, p["shape"], d)
    counts = stats.poisson.logpmf(y, jnp.exp(eta))
    if second is None:
        return counts
    zero, counts = jax.nn.log_sigmoid(second), counts + jax.nn.log_sigmoid(-second)
    if family == "hurdle":
        return jnp.where(y == 0, zero, counts - jnp.log(-jnp.expm1(-jnp.exp(eta))))
    return jnp.where(y == 0, jnp.logaddexp(zero, counts), counts)


def _choose_scale(name: str) -> float:
    return 1.0 if name == "z" else PRIOR_SCALE


def by_hand(family: str, data: Data) -> jaxrs.Model:
    shapes = _list_shapes(family, data["x"].shape[1])
    constant = np.log(2) * list(shapes.values()).count(None)
    return jaxrs.Model(
        {name: jaxrs.positive() if x is None else jaxrs.real(x) for name, x in shapes.items()},
        lambda p: constant + sum(norm.logpdf(x, 0, _choose_scale(k)).sum() for k, x in p.items()),
        lambda p, d: _log_likelihood(family, p, d),
        data,
    )


def in_numpyro(family: str) -> Callable[..., None]:
    """A function of the arrays that `simulate` gives."""
    import numpyro
    import numpyro.distributions as dist

    def model(**d: Any) -> None:
        p = {}
        for name, shape in _list_shapes(family, d["x"].shape[1]).items():
            scale = _choose_scale(name)
            prior = dist.HalfNormal(scale) if shape is None else dist.Normal(0, scale).expand(shape)
            p[name] = numpyro.sample(name, prior)
        eta, second = _predict(p, d)
        response = {
            "softmax": lambda: dist.Categorical(logits=jnp.pad(eta, [(0, 0), (1, 0)])),
            "logistic_spline": lambda: dist.Bernoulli(logits=eta),
            "log_scale": lambda: dist.Normal(eta, jnp.exp(second)),
            "zero_inflated": lambda: dist.ZeroInflatedPoisson(jax.nn.sigmoid(second), jnp.exp(eta)),
            "hurdle": lambda: dist.HurdlePoisson(jax.nn.sigmoid(second), jnp.exp(eta)),
            "censored_weibull": lambda: dist.RightCensoredDistribution(
                dist.Weibull(jnp.exp(eta), p["shape"]), d["censored"]
            ),
        }.get(family, lambda: dist.Poisson(jnp.exp(eta)))()
        numpyro.sample("y", response, obs=d["y"])

    return model


def in_pymc(family: str, data: Data) -> Any:
    import pymc as pm
    import pytensor.tensor as pt

    with pm.Model() as model:
        p = {
            name: pm.HalfNormal(name, _choose_scale(name))
            if shape is None
            else pm.Normal(name, 0, _choose_scale(name), shape=shape)
            for name, shape in _list_shapes(family, data["x"].shape[1]).items()
        }
        (eta, second), y = _predict(p, data), data["y"]
        if family == "softmax":
            logits = pt.concatenate([pt.zeros((len(y), 1)), eta], axis=1)
            pm.Categorical("y", logit_p=logits, observed=y)
        elif family == "logistic_spline":
            pm.Bernoulli("y", logit_p=eta, observed=y)
        elif family == "log_scale":
            pm.Normal("y", eta, pt.exp(second), observed=y)
        elif family == "censored_weibull":
            times, limits = (
                pm.Weibull.dist(p["shape"], pt.exp(eta)),
                np.where(data["censored"], y, np.inf),
            )
            pm.Censored("y", times, None, limits, observed=y)
        elif second is None:
            pm.Poisson("y", pt.exp(eta), observed=y)
        else:
            kind = pm.HurdlePoisson if family == "hurdle" else pm.ZeroInflatedPoisson
            kind("y", psi=pt.sigmoid(-second), mu=pt.exp(eta), observed=y)
    return model


def in_bambi(family: str, data: Data) -> Any:
    """It has no spline with a learned scale, so that is None."""
    import bambi
    import pandas

    frame = pandas.DataFrame(data["x"][:, 1:]).add_prefix("x").assign(y=data["y"])
    terms = " + ".join(frame.columns[:-1])
    if family == "softmax":
        return bambi.Model(f"y ~ {terms}", frame.astype({"y": "category"}), family="categorical")
    if family == "varying_intercepts":
        frame = frame.assign(level=data["level"])
        return bambi.Model(f"y ~ {terms} + (1|level)", frame, family="poisson")
    if family == "censored_weibull":
        frame = frame.assign(status=np.where(data["censored"], "right", "none"))
        return bambi.Model(f"censored(y, status) ~ {terms}", frame, family="weibull", link="log")
    if family not in WITH_TWO_PREDICTORS:
        return None
    name = {"log_scale": "gaussian"}.get(family, f"{family}_poisson")
    second = f"{'sigma' if family == 'log_scale' else 'psi'} ~ x0 + x1"
    return bambi.Model(bambi.Formula(f"y ~ {terms}", second), frame, family=name)


def build(family: str, library: str, data: Data) -> jaxrs.Model | None:
    if library == "numpyro":
        return jaxrs.from_numpyro(in_numpyro(family), **data)
    if library == "pymc":
        return jaxrs.from_pymc(in_pymc(family, data))
    if library == "bambi":
        return (model := in_bambi(family, data)) and jaxrs.from_bambi(model)
    return by_hand(family, data)
