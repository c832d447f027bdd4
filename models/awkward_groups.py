"""Mixed models whose groups are far from normal: flat on one side, with an edge, a kink or heavy
tails; and models of a few groups that hardly differ. All the data are simulated."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import sample
from scipy.special import expit

import jaxrs
from models.multilevel import Case


def _in_bambi(formulas: list[str], data: dict[str, np.ndarray], family: str = "gaussian") -> Any:
    import bambi
    import pandas

    return bambi.Model(bambi.Formula(*formulas), pandas.DataFrame(data), family=family)


def varying_spread(sizes: np.ndarray) -> Any:
    """Each group has its own mean and its own standard deviation."""
    rng, g = np.random.default_rng(0), np.repeat(np.arange(len(sizes)), sizes)
    y = rng.normal(rng.normal(0, 1, len(sizes))[g], rng.lognormal(0, 0.5, len(sizes))[g])
    return _in_bambi(["y ~ 1 + (1|g)", "sigma ~ 1 + (1|g)"], {"y": y, "g": g})


def identity_link() -> Case:
    """Gamma pairs, whose means must be positive."""

    def model(y):
        mean, tau = sample("mean", dist.Normal(20, 10)), sample("tau", dist.HalfNormal(10))
        means = mean + tau * sample("z", dist.Normal().expand([60]))
        sample("y", dist.Gamma(2, 2 / means[:, None]), obs=y)

    rng = np.random.default_rng(0)
    return model, {"y": rng.gamma(2, (18 + rng.normal(0, 5, (60, 1))) / 2, (60, 2))}


def inverse_link() -> Any:
    """Reaction times near 600 ms, under Bambi's default link for a gamma."""
    rng, who = np.random.default_rng(0), np.repeat(np.arange(30), 20)
    x = rng.normal(size=len(who))
    y = rng.gamma(20, (600 + rng.normal(0, 60, 30)[who] + 20 * x) / 20)
    return _in_bambi(["y ~ x + (1|who)"], {"y": y, "x": x, "who": who}, "gamma")


def _binary(y: np.ndarray) -> Case:
    def model(y):
        a, tau = (
            sample("a", dist.StudentT(3, 0, 2.5)),
            sample("tau", dist.FoldedDistribution(dist.StudentT(3, 0, 2.5))),
        )
        logits = a + tau * sample("z", dist.Normal().expand([len(y)]))
        sample("y", dist.Bernoulli(logits=logits[:, None]), obs=y)

    return model, {"y": y}


def equal_outcomes() -> Case:
    """Each patient has the same outcome three times."""
    return _binary(np.repeat(np.arange(40)[:, None] < 15, 3, axis=1) * 1)


def binary_pairs() -> Case:
    rng = np.random.default_rng(0)
    return _binary(rng.binomial(1, expit(rng.normal(0, 6, (500, 1))), (500, 2)))


def constant_within_groups() -> Any:
    g = np.repeat(np.arange(12), 5)
    return _in_bambi(["y ~ 1 + (1|g)"], {"y": np.random.default_rng(0).normal(size=12)[g], "g": g})


def effects_from(prior: Callable[..., Any], groups: int = 300) -> Case:
    """Counts, with centred effects that have that prior given their scale."""

    def model(y):
        a, tau = sample("a", dist.Normal(0, 3)), sample("tau", dist.HalfNormal(1))
        sample(
            "y", dist.Poisson(jnp.exp(a + sample("u", prior(tau).expand([groups])))[:, None]), obs=y
        )

    rng = np.random.default_rng(0)
    effects = 0.5 * rng.standard_t(3, (groups, 1)).clip(-8, 8)
    return model, {"y": rng.poisson(np.exp(1 + effects), (groups, 4))}


def frailties(groups: int = 300) -> Case:
    def model(x, time):
        b, shape = sample("b", dist.Normal(0, 2).expand([2])), sample("shape", dist.Gamma(2, 0.5))
        frailty = sample("frailty", dist.Gamma(shape, shape).expand([groups]))
        sample("time", dist.Exponential(frailty[:, None] * jnp.exp(b[0] + b[1] * x)), obs=time)

    rng = np.random.default_rng(0)
    x, frailty = rng.normal(size=(groups, 3)), rng.gamma(2, 0.5, (groups, 1))
    return model, {"x": x, "time": rng.exponential(1 / (frailty * np.exp(-1 + 0.5 * x)))}


def alike_groups(seed: int = 0, family: str = "gaussian") -> Any:
    """Sixty rows in two to five groups that do not differ."""
    rng = np.random.default_rng(seed)
    data = {
        "x": rng.normal(size=60),
        "c": rng.choice(["a", "b"], 60),
        "g": np.arange(60) % (2 + seed % 4),
    }
    mean = 0.5 + 0.5 * data["x"]
    draw = {
        "gaussian": rng.normal,
        "poisson": lambda x: rng.poisson(np.exp(x)),
        "bernoulli": lambda x: rng.binomial(1, expit(x)),
    }
    return _in_bambi(["y ~ x + c + (1|g)"], data | {"y": draw[family](mean)}, family)


def two_large_factors(rows: int = 100_000) -> Case:
    """A normal response, with 20,000 people crossed with 400 items."""

    def model(person, item, y):
        scales = sample("scales", dist.HalfNormal(2).expand([3]))
        mean = (
            sample("a", dist.Normal(0, 5))
            + sample("u", dist.Normal(0, scales[0]).expand([20_000]))[person]
        )
        sample(
            "y",
            dist.Normal(
                mean + sample("v", dist.Normal(0, scales[1]).expand([400]))[item], scales[2]
            ),
            obs=y,
        )

    rng = np.random.default_rng(0)
    person, item = rng.integers(20_000, size=rows), rng.integers(400, size=rows)
    y = rng.normal(3 + rng.normal(0, 0.5, 20_000)[person] + rng.normal(0, 0.8, 400)[item])
    return model, {"person": person, "item": item, "y": y}


CASES: dict[str, Callable[[], Any]] = {
    "spread_in_threes": partial(varying_spread, np.full(20, 3)),
    "spread_in_uneven_groups": partial(varying_spread, 2 + np.arange(40) % 8),
    "student_effects": partial(effects_from, lambda tau: dist.StudentT(3, 0, tau)),
    "cauchy_effects": partial(effects_from, lambda tau: dist.Cauchy(0, tau), 60),
    "laplace_effects": partial(effects_from, lambda tau: dist.Laplace(0, tau), 60),
    **{
        x.__name__: x
        for x in (
            identity_link,
            inverse_link,
            equal_outcomes,
            binary_pairs,
            frailties,
            alike_groups,
        )
    },
}


def as_model(case: Any) -> jaxrs.Model:
    return (
        jaxrs.from_numpyro(case[0], **case[1])
        if isinstance(case, tuple)
        else jaxrs.from_bambi(case)
    )


def build(name: str) -> jaxrs.Model:
    return as_model((CASES.get(name) or globals()[name])())
