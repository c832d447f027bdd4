"""Everyday mixed models. Those in Bambi have its default priors. The data are read where they lie.

The data are by way of R's packages: epilepsy is from Thall and Vail (1990; MASS), aggression from
De Boeck and Wilson (2004; lme4), penicillin from Davies and Goldsmith (1972; lme4), wine from
Randall (1989; ordinal), pigs from Lauridsen et al. (1999; geepack), kidney from McGilchrist and
Aisbett (1991; survival), and lectures from ETH Zurich (lme4's InstEval). The rest are simulated.
"""

import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import sample
from scipy.special import expit

import jaxrs
from models import posteriordb
from models.multilevel import Case

_BESIDE_REPOSITORY = Path(__file__).resolve().parents[2] / "shared" / "mixed"
FOLDER = Path(os.environ.get("JAXRS_MIXED", _BESIDE_REPOSITORY))


def read(name: str) -> Any:
    import pandas

    return pandas.read_csv(FOLDER / "data" / f"{name}.csv")


def _in_bambi(formula: str, data: Any, family: str = "gaussian", link: str | None = None) -> Any:
    import bambi
    import pandas

    return bambi.Model(formula, pandas.DataFrame(data), family=family, link=link)


def epilepsy() -> Any:
    data = read("epilepsy").eval("visit = (2 * period - 5) / 10")
    return _in_bambi("y ~ lbase*trt + lage + visit + (visit|subject)", data, "poisson")


def penicillin() -> Any:
    return _in_bambi("diameter ~ 1 + (1|plate) + (1|sample)", read("penicillin"))


def wine() -> Any:
    data = read("wine")
    data["rating"] = data["rating"].astype("category").cat.as_ordered()
    return _in_bambi("rating ~ temp + contact + (1|judge)", data, "cumulative")


def pigs() -> Any:
    return _in_bambi("Weight ~ Time + (Time|Pig)", read("pigs"))


def kidney() -> Any:
    """Censored times, with a frailty for each patient."""
    data = read("kidney")
    data["cut"] = np.where(data["status"] == 1, "none", "right")
    formula = "censored(time, cut) ~ scale(age) + C(sex) + disease + (1|id)"
    return _in_bambi(formula, data, "weibull", "log")


def lectures() -> Case:
    """Three crossed factors, with 4,114 levels in all. Bambi would make a dense matrix of them."""
    return with_normal_factors(read("lectures"), "service", ("s", "d", "dept"))


def with_normal_factors(frame: Any, predictor: str, names: tuple[str, ...]) -> Case:
    factors = {name: frame[name].factorize()[0] for name in names}

    def model(x, y, **factors):
        mean = sample("a", dist.Normal(3, 3)) + sample("b", dist.Normal(0, 3)) * x
        for name, count in counts.items():
            scale = sample(f"sd_{name}", dist.HalfNormal(3))
            mean += scale * sample(f"z_{name}", dist.Normal().expand([count]))[factors[name]]
        sample("y", dist.Normal(mean, sample("sigma", dist.HalfNormal(3))), obs=y)

    counts = {name: int(codes.max()) + 1 for name, codes in factors.items()}
    return model, factors | {"x": frame[predictor].to_numpy(float), "y": frame["y"].to_numpy(float)}


def radon_slopes() -> Any:
    import pymc as pm

    data = posteriordb.radon().data
    county, floor = np.asarray(data["county"]), np.asarray(data["floor"])
    with pm.Model() as model:
        scales = pm.Exponential.dist(1, shape=2)
        factor = pm.LKJCholeskyCov("chol", n=2, eta=2, sd_dist=scales)[0]
        effects = pm.Normal("means", 0, 5, shape=2) + (factor @ pm.Normal("z", shape=(2, 85))).T
        mean = effects[county, 0] + effects[county, 1] * floor
        pm.Normal("y", mean, pm.Exponential("sigma", 1), observed=np.asarray(data["y"]))
    return model


def aggression() -> Case:
    def model(person, item, y):
        s, t = sample("s", dist.HalfCauchy(2.5)), sample("t", dist.HalfCauchy(2.5))
        theta = sample("mu", dist.Normal(0, 100)) + s * sample("z", dist.Normal().expand([316]))
        b = t * sample("x", dist.Normal().expand([24]))
        sample("y", dist.Bernoulli(logits=theta[person] - b[item]), obs=y)

    data = read("aggression")
    person, item = (data[name].factorize()[0] for name in ("id", "item"))
    return model, {"person": person, "item": item, "y": 1 * (data["r2"] == "Y").to_numpy()}


def imputed(rows: int = 900) -> Case:
    """A logistic regression whose first predictor is missing in a fifth of the rows."""
    rng = np.random.default_rng(0)
    x, missing = rng.normal(size=(rows, 20)), np.sort(rng.choice(rows, rows // 5, replace=False))
    y = rng.binomial(1, expit(x @ np.append(1.0, rng.normal(0, 0.4, 19))))
    x[missing, 0] = 0

    def model(x, y):
        mean, sd = sample("mean", dist.Normal()), sample("sd", dist.HalfNormal(1))
        unseen = sample("unseen", dist.Normal(mean, sd).expand([len(missing)]).mask(False))
        filled = jnp.asarray(x).at[missing, 0].set(unseen)
        sample("x", dist.Normal(mean, sd), obs=filled[:, 0])
        sample("y", dist.Bernoulli(logits=filled @ sample("b", dist.Normal().expand([20]))), obs=y)

    return model, {"x": x, "y": y}


def survey(rows: int, groups: int) -> Case:
    def model(group, x, y):
        b, tau = sample("b", dist.Normal(0, 2).expand([5])), sample("tau", dist.HalfNormal(1))
        effects = tau * sample("z", dist.Normal().expand([groups]))
        sample("y", dist.Bernoulli(logits=x @ b + effects[group]), obs=y)

    rng = np.random.default_rng(0)
    group, x = rng.integers(groups, size=rows), rng.normal(size=(rows, 5))
    x[:, 0] = 1
    y = rng.binomial(1, expit(x @ [-0.5, 0.8, -0.4, 0.2, 0] + rng.normal(0, 0.7, groups)[group]))
    return model, {"group": group, "x": x, "y": y}


def sloped(rows: int, groups: int) -> Case:
    """Logistic, with an intercept and a slope for each group, which are correlated."""

    def model(group, x, y):
        b, scales = sample("b", dist.Normal(0, 2).expand([4])), dist.HalfNormal(1).expand([2])
        factor = sample("scales", scales)[:, None] * sample("L", dist.LKJCholesky(2, 2))
        effects = (sample("z", dist.Normal().expand([groups, 2])) @ factor.T)[group]
        sample("y", dist.Bernoulli(logits=x @ b + effects[:, 0] + effects[:, 1] * x[:, 1]), obs=y)

    rng = np.random.default_rng(0)
    group, x = rng.integers(groups, size=rows), rng.normal(size=(rows, 4))
    x[:, 0] = 1
    a, b = rng.multivariate_normal([0, 0], [[0.5, 0.15], [0.15, 0.25]], groups)[group].T
    y = rng.binomial(1, expit(x @ [-0.5, 0.6, -0.4, 0.2] + a + b * x[:, 1]))
    return model, {"group": group, "x": x, "y": y}


def items(people: int = 500) -> Case:
    """Item response, with a difficulty and a discrimination for each of ten items."""

    def model(y):
        a, b = sample("a", dist.LogNormal(0, 0.5).expand([10])), dist.Normal(0, 2).expand([10])
        ability = sample("ability", dist.Normal().expand([people]))
        sample("y", dist.Bernoulli(logits=a * (ability[:, None] - sample("b", b))), obs=y)

    rng = np.random.default_rng(0)
    logits = rng.lognormal(0, 0.3, 10) * (rng.normal(size=(people, 1)) - rng.normal(size=10))
    return model, {"y": rng.binomial(1, expit(logits))}


def uneven(rows: int = 50_000, groups: int = 500) -> Case:
    """Counts, in groups that have from no rows to thousands."""

    def model(group, x, y):
        b, tau = sample("b", dist.Normal(0, 2).expand([4])), sample("tau", dist.HalfNormal(1))
        effects = tau * sample("z", dist.Normal().expand([groups]))
        sample("y", dist.Poisson(jnp.exp(x @ b + effects[group])), obs=y)

    rng = np.random.default_rng(0)
    sizes, x = rng.lognormal(0, 1.8, groups), rng.normal(size=(rows, 4))
    group, x[:, 0] = rng.choice(groups, rows, p=sizes / sizes.sum()), 1
    y = rng.poisson(np.exp(x @ [0.3, 0.4, -0.3, 0.1] + rng.normal(0, 0.6, groups)[group]))
    return model, {"group": group, "x": x, "y": y}


def fixed_factor(rows: int = 30_000, levels: int = 200) -> Case:
    """Logistic, with a coefficient for each level. The rarest levels have a few rows."""

    def model(level, x, y):
        b, effects = sample("b", dist.Normal(0, 2).expand([4])), dist.Normal(0, 2.5)
        effects = sample("effects", effects.expand([levels]))
        sample("y", dist.Bernoulli(logits=x @ b + effects[level]), obs=y)

    rng = np.random.default_rng(0)
    sizes, x = rng.lognormal(0, 1.5, levels), rng.normal(size=(rows, 4))
    level, x[:, 0] = rng.choice(levels, rows, p=sizes / sizes.sum()), 1
    y = rng.binomial(1, expit(x @ [-1, 0.6, -0.4, 0.2] + rng.normal(0, 0.8, levels)[level]))
    return model, {"level": level, "x": x, "y": y}


def _design(rows: int, **levels: int) -> tuple[np.random.Generator, dict[str, np.ndarray]]:
    rng = np.random.default_rng(0)
    factors = {name: rng.integers(count, size=rows) for name, count in levels.items()}
    return rng, factors | {"x": rng.normal(size=rows)}


def herds(scale: int = 1) -> Any:
    """Proportions, as in lme4's cbpp."""
    rng, d = _design(120 * scale, herd=30 * scale, period=4)
    d["size"] = rng.integers(2, 35, 120 * scale)
    logits = -1.4 - 0.4 * d["period"] + rng.normal(0, 0.7, 30 * scale)[d["herd"]]
    d["cases"] = rng.binomial(d["size"], expit(logits))
    return _in_bambi("p(cases, size) ~ C(period) + (1|herd)", d, "binomial")


def ticks(scale: int = 1) -> Any:
    """Overdispersed counts, as in lme4's grouseticks."""
    rng, d = _design(400 * scale, brood=100 * scale)
    mean = np.exp(1 - 0.6 * d["x"] + rng.normal(0, 0.8, 100 * scale)[d["brood"]])
    d["y"] = rng.negative_binomial(3, 3 / (3 + mean))
    return _in_bambi("y ~ x + (1|brood)", d, "negativebinomial")


def pupils(scale: int = 1) -> Any:
    """Classes nested in schools."""
    rng, d = _design(1500 * scale, classroom=100)
    d["school"] = d["classroom"] // 5
    effects = rng.normal(0, 0.5, 100)[d["classroom"]] + rng.normal(0, 0.7, 20)[d["school"]]
    d["y"] = rng.normal(3 + 0.5 * d["x"] + effects)
    return _in_bambi("y ~ x + (1|school) + (1|classroom)", d)


def _simulate_districts(
    rows: int = 30_000, schools: int = 2400, count: int = 130
) -> dict[str, np.ndarray]:
    """Pupils in schools, whose labels are unique, in districts."""
    rng, d = _design(rows, school=schools)
    d["district"] = d["school"] % count
    effects = rng.normal(0, 0.4, schools)[d["school"]] + rng.normal(0, 0.6, count)[d["district"]]
    d["y"] = rng.normal(3 + 0.5 * d["x"] + effects)
    return d


def districts(*sizes: int) -> Any:
    return _in_bambi("y ~ x + (1|district) + (1|school)", _simulate_districts(*sizes))


def districts_in_numpyro(*sizes: int) -> Case:
    """Its twin, whose priors are as vague but not the same."""
    import pandas

    return with_normal_factors(
        pandas.DataFrame(_simulate_districts(*sizes)), "x", ("district", "school")
    )


def words(scale: int = 1) -> Any:
    """Subjects, with slopes, crossed with items."""
    rng, d = _design(1200 * scale, subject=40, item=15)
    a, b = rng.normal([0.5, 0.6], [0.8, 0.4], (40, 2))[d["subject"]].T
    d["y"] = rng.binomial(1, expit(a + b * d["x"] + rng.normal(0, 0.6, 15)[d["item"]]))
    return _in_bambi("y ~ x + (x|subject) + (1|item)", d, "bernoulli")


def shares(scale: int = 1) -> Any:
    """Fractions, under a beta likelihood."""
    rng, d = _design(500 * scale, site=50)
    mean = expit(-0.3 + 0.5 * d["x"] + rng.normal(0, 0.5, 50)[d["site"]])
    d["y"] = rng.beta(20 * mean, 20 * (1 - mean))
    return _in_bambi("y ~ x + (1|site)", d, "beta")


IN_NUMPYRO: dict[str, Callable[[], Case]] = {
    "aggression": aggression,
    "imputed": imputed,
    "survey_100": functools.partial(survey, 20_000, 100),
    "survey_1000": functools.partial(survey, 200_000, 1000),
    "survey_5000": functools.partial(survey, 20_000, 5000),
    "slopes_60": functools.partial(sloped, 2000, 60),
    "slopes_250": functools.partial(sloped, 50_000, 250),
    **{build.__name__: build for build in (items, uneven, fixed_factor, lectures)},
}
IN_BAMBI: dict[str, Callable[..., Any]] = {
    build.__name__: build
    for build in (
        epilepsy,
        penicillin,
        wine,
        pigs,
        herds,
        ticks,
        pupils,
        words,
        shares,
        kidney,
        districts,
    )
}
NAMES = [*IN_BAMBI, "radon_slopes", *IN_NUMPYRO]


def build(name: str) -> jaxrs.Model:
    if name in IN_NUMPYRO:
        function, arguments = IN_NUMPYRO[name]()
        return jaxrs.from_numpyro(function, **arguments)
    if name in IN_BAMBI:
        return jaxrs.from_bambi(IN_BAMBI[name]())
    return jaxrs.from_pymc(radon_slopes())
