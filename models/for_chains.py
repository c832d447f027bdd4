"""Everyday models on simulated data that have no exact draws, and so need a chain."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpyro import distributions as dist
from numpyro import factor, sample
from scipy.special import expit

from models.applied import Case

_SIDE = 20  # of the map, in areas


def _crossed(factors: dict[str, np.ndarray], y: np.ndarray, trials: Any = None) -> Case:
    def model(y, trials, **factors):
        logits = sample("a", dist.Normal(0, 2.5))
        for name, count in counts.items():
            scale = sample(f"sd_{name}", dist.HalfNormal(1))
            logits += scale * sample(f"z_{name}", dist.Normal().expand([count]))[factors[name]]
        rows = (
            dist.Bernoulli(logits=logits)
            if trials is None
            else dist.Binomial(trials, logits=logits)
        )
        sample("y", rows, obs=y)

    counts = {name: int(codes.max()) + 1 for name, codes in factors.items()}
    return model, factors | {"y": y, "trials": trials}


def _answer(
    rng: np.random.Generator, factors: dict[str, np.ndarray], scales: list[float]
) -> np.ndarray:
    effects = (
        rng.normal(0, y, x.max() + 1)[x] for x, y in zip(factors.values(), scales, strict=True)
    )
    return rng.binomial(1, expit(sum(effects) - 0.3))


def poll(rows: int = 50_000, in_cells: bool = False) -> Case:
    """The regression for a poststratification, with four factors and three interactions."""
    rng = np.random.default_rng(0)
    shares = {
        "state": rng.lognormal(size=50),
        "age": np.ones(6),
        "origin": np.array([70, 12, 11, 7]),
        "school": np.array([6, 28, 30, 22, 14]),
    }
    factors = {name: rng.choice(len(x), rows, p=x / x.sum()) for name, x in shares.items()}
    for first, second in (("age", "origin"), ("age", "school"), ("origin", "school")):
        factors[f"{first}_{second}"] = factors[first] * len(shares[second]) + factors[second]
    y = _answer(rng, factors, [0.3, 0.2, 0.4, 0.3, 0.1, 0.1, 0.1])
    if not in_cells:
        return _crossed(factors, y)
    cells, places, trials = np.unique(
        list(factors.values()), axis=1, return_inverse=True, return_counts=True
    )
    return _crossed(
        dict(zip(factors, cells, strict=True)), np.bincount(places, y).astype(int), trials
    )


def pair(rows: int = 30_000, people: int = 300, items: int = 200) -> Case:
    """Binary answers, with two crossed factors."""
    rng = np.random.default_rng(0)
    factors = {"person": rng.integers(people, size=rows), "item": rng.integers(items, size=rows)}
    return _crossed(factors, _answer(rng, factors, [0.8, 0.6]))


def _map_of_counts() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The edges of a square grid, and each area's expected and observed cases."""
    rng, grid = np.random.default_rng(0), np.arange(_SIDE**2).reshape(_SIDE, _SIDE)
    edges = np.hstack([np.reshape([x[:-1], x[1:]], (2, -1)) for x in (grid, grid.T)])
    east, north = np.divmod(grid.ravel(), _SIDE)
    risks = (
        0.3 * np.sin(east / 3)
        + 0.25 * np.cos(north / 4 + east / 7)
        + rng.normal(0, 0.15, grid.size)
    )
    expected = rng.lognormal(2.5, 0.7, grid.size)
    return edges, expected, rng.poisson(expected * np.exp(risks))


_FIELD_VARIANCE = 0.75  # about the geometric mean over that grid


def disease_map() -> Case:
    """BYM2 (Riebler et al. 2016), by its edges and with a soft sum to zero."""

    def model(edges, expected, y):
        field = sample("field", dist.ImproperUniform(dist.constraints.real, (), y.shape))
        factor("neighbours", -((field[edges[0]] - field[edges[1]]) ** 2).sum() / 2)
        factor("centring", dist.Normal(0, 0.001 * len(y)).log_prob(field.sum()))
        own, share = (
            sample("own", dist.Normal().expand(y.shape)),
            sample("share", dist.Beta(0.5, 0.5)),
        )
        mixed = jnp.sqrt(1 - share) * own + jnp.sqrt(share / _FIELD_VARIANCE) * field
        risks = sample("a", dist.Normal(0, 2)) + sample("sd", dist.HalfNormal(1)) * mixed
        sample("y", dist.Poisson(expected * jnp.exp(risks)), obs=y)

    return model, dict(zip(("edges", "expected", "y"), _map_of_counts(), strict=True))


def disease_map_in_pymc() -> Any:
    import pymc as pm

    edges, expected, y = _map_of_counts()
    neighbours = np.zeros((len(y), len(y)), int)
    neighbours[*edges] = neighbours[*edges[::-1]] = 1
    with pm.Model() as model:
        field, own = pm.ICAR("field", W=neighbours), pm.Normal("own", shape=len(y))
        share = pm.Beta("share", 0.5, 0.5)
        mixed = pm.math.sqrt(1 - share) * own + pm.math.sqrt(share / _FIELD_VARIANCE) * field
        risks = pm.Normal("a", 0, 2) + pm.HalfNormal("sd", 1) * mixed
        pm.Poisson("y", expected * pm.math.exp(risks), observed=y)
    return model


def marketing_mix(weeks: int = 156, channels: int = 4, lags: int = 8) -> Case:
    """Sales, with geometric carry-over and a logistic saturation in each channel."""

    def respond(spending, carry, rate, xp):
        weights = carry ** np.arange(lags)[:, None]
        return xp.tanh(rate * (spending * weights).sum(axis=1) / weights.sum(axis=0) / 2)

    def model(spending, controls, y):
        carry, rate = (
            sample("carry", dist.Beta(1, 3).expand([channels])),
            dist.Gamma(3, 1).expand([channels]),
        )
        responses = respond(spending, carry, sample("rate", rate), jnp)
        mean = responses @ sample("effect", dist.HalfNormal(2).expand([channels]))
        mean += controls @ sample("b", dist.Normal(0, 2).expand([controls.shape[1]]))
        sample("y", dist.Normal(mean, sample("sigma", dist.HalfNormal(2))), obs=y)

    rng, years = np.random.default_rng(0), np.arange(weeks) / 52
    spent = rng.uniform(size=(weeks + lags, channels)) * (
        rng.random((weeks + lags, channels)) < 0.6
    )
    spending = np.stack([spent[lags - x : -x or None] for x in range(lags)], axis=1)
    seasons = [f(2 * np.pi * k * years) for k in (1, 2) for f in (np.sin, np.cos)]
    controls = np.column_stack([np.ones(weeks), years / 3, *seasons])
    responses = respond(
        spending, np.linspace(0.1, 0.6, channels), np.linspace(4, 1.5, channels), np
    )
    mean = responses @ np.linspace(0.35, 0.1, channels) + controls @ [0.3, 0.1, 0.04, 0.03, 0, 0.01]
    return model, {"spending": spending, "controls": controls, "y": rng.normal(mean, 0.04)}


CASES = {
    "poll": poll,
    "poll_in_cells": functools.partial(poll, in_cells=True),
    "pair": pair,
    "disease_map": disease_map,
    "marketing_mix": marketing_mix,
}
