"""One mixed model and one series, each in the ways that users of each library write it."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import expon, norm, poisson
from scipy.special import expit

import jaxrs

Data = dict[str, np.ndarray]


def simulate_schools(rows: int, groups: int, seed: int = 0) -> Data:
    rng = np.random.default_rng(seed)
    x, school = rng.normal(size=rows), rng.permutation(np.arange(rows) % groups)
    y = rng.binomial(1, expit(0.3 + 0.5 * x + rng.normal(0, 0.7, groups)[school]))
    return {"x": x, "school": school, "y": y}


def _schools_by_hand(spelling: str, data: Data) -> jaxrs.Model:
    groups = int(data["school"].max()) + 1

    def log_prior(p: Any) -> jax.Array:
        scale = p["tau"] if spelling == "centred" else 1.0
        return (
            norm.logpdf(p["b"]).sum() + expon.logpdf(p["tau"]) + norm.logpdf(p["a"], 0, scale).sum()
        )

    def log_likelihood(p: Any, d: Data) -> jax.Array:
        effects = p["a"] if spelling == "centred" else p["tau"] * p["a"]

        def term(x: jax.Array, effect: jax.Array, y: jax.Array) -> jax.Array:
            eta = p["b"][0] + p["b"][1] * x + effect
            return y * eta - jnp.logaddexp(0, eta)

        if spelling == "vmap":
            return jax.vmap(lambda x, i, y: term(x, effects[i], y))(d["x"], d["school"], d["y"])
        if spelling == "dummies":
            return term(d["x"], jax.nn.one_hot(d["school"], groups) @ effects, d["y"])
        terms = term(d["x"], effects[d["school"]], d["y"])
        return jax.ops.segment_sum(terms, d["school"], groups) if spelling == "summed" else terms

    params = {"b": jaxrs.real(2), "tau": jaxrs.positive(), "a": jaxrs.real(groups)}
    return jaxrs.Model(params, log_prior, log_likelihood, data)


def _schools_in_numpyro(spelling: str, data: Data) -> jaxrs.Model:
    import numpyro
    import numpyro.distributions as dist
    from numpyro.infer.reparam import LocScaleReparam

    def model(x: Any, school: Any, y: Any) -> None:
        b = numpyro.sample("b", dist.Normal().expand([2]))
        tau = numpyro.sample("tau", dist.Exponential(1))
        with numpyro.plate("schools", int(data["school"].max()) + 1):
            a = numpyro.sample("a", dist.Normal(0, tau))
        eta = b[0] + b[1] * x + a[school]
        options = {"probs": jax.nn.sigmoid(eta)} if spelling == "probabilities" else {"logits": eta}
        with (
            numpyro.plate("rows", len(y)),
            numpyro.handlers.mask(mask=spelling != "masked" or x < 2),
        ):
            numpyro.sample("y", dist.Bernoulli(**options), obs=y)

    config = {"a": LocScaleReparam(0)} if spelling == "reparameterised" else {}
    return jaxrs.from_numpyro(numpyro.handlers.reparam(model, config), **data)


def _schools_in_pymc(spelling: str, data: Data) -> jaxrs.Model:
    import pymc as pm

    with pm.Model(coords={"school": np.unique(data["school"])}) as model:
        b, tau = pm.Normal("b", shape=2), pm.Exponential("tau", 1)
        if spelling == "centred":
            a = pm.Normal("a", 0, tau, dims="school")
        else:
            a = pm.Deterministic("a", tau * pm.Normal("z", dims="school"), dims="school")
        eta = b[0] + b[1] * data["x"] + a[data["school"]]
        options = {"logit_p": eta} if spelling == "centred" else {"p": pm.math.invlogit(eta)}
        pm.Bernoulli("y", observed=data["y"], **options)
    return jaxrs.from_pymc(model)


def _schools_in_bambi(spelling: str, data: Data) -> jaxrs.Model:
    import bambi
    import pandas

    frame, is_centred = pandas.DataFrame(data), spelling == "centred"
    model = bambi.Model("y ~ x + (1|school)", frame, family="bernoulli", noncentered=not is_centred)
    return jaxrs.from_bambi(model)


def simulate_counts(steps: int, seed: int = 0) -> Data:
    rng = np.random.default_rng(seed)
    return {"y": rng.poisson(np.exp(1 + rng.normal(0, steps**-0.5, steps).cumsum()))}


def _accumulate(innovations: jax.Array) -> jax.Array:
    return jax.lax.scan(lambda last, change: (last + change,) * 2, 0.0, innovations)[1]


def _walk_by_hand(spelling: str, data: Data) -> jaxrs.Model:
    def log_prior(p: Any) -> jax.Array:
        x = p["x"]
        changes = jnp.diff(x) if spelling == "differences" else x[1:] - x[:-1]
        return expon.logpdf(p["s"]) + norm.logpdf(x[0]) + norm.logpdf(changes, 0, p["s"]).sum()

    params = {"s": jaxrs.positive(), "x": jaxrs.real(len(data["y"]))}
    return jaxrs.Model(
        params, log_prior, lambda p, d: poisson.logpmf(d["y"], jnp.exp(p["x"])), data
    )


def _walk_in_numpyro(spelling: str, data: Data) -> jaxrs.Model:
    import numpyro
    import numpyro.distributions as dist
    from numpyro.contrib.control_flow import scan

    def model(y: Any) -> None:
        s = numpyro.sample("s", dist.Exponential(1))
        if spelling == "GaussianRandomWalk":
            x = numpyro.sample("x", dist.GaussianRandomWalk(s, len(y)))
        elif spelling == "sample in a scan":
            x = scan(lambda x, _: (numpyro.sample("x", dist.Normal(x, s)),) * 2, 0.0, None, len(y))[
                1
            ]
        elif spelling == "factor":
            x = numpyro.sample("x", dist.ImproperUniform(dist.constraints.real, (), y.shape))
            numpyro.factor("steps", dist.Normal(0, s).log_prob(x[1:] - 1.0 * x[:-1]))
        else:
            changes = s * numpyro.sample("x", dist.Normal().expand(y.shape))
            x = jnp.cumsum(changes) if spelling == "cumsum" else _accumulate(changes)
        numpyro.sample("y", dist.Poisson(jnp.exp(x)), obs=y)

    return jaxrs.from_numpyro(model, **data)


def _walk_in_pymc(spelling: str, data: Data) -> jaxrs.Model:
    import pymc as pm
    import pytensor
    import pytensor.tensor as pt

    with pm.Model() as model:
        s, first, shape = pm.Exponential("s", 1), pm.Normal.dist(), data["y"].shape
        if spelling == "GaussianRandomWalk":
            x = pm.GaussianRandomWalk("x", sigma=s, init_dist=first, shape=shape)
        elif spelling == "AR":
            x = pm.AR("x", [1.0], s, init_dist=first, shape=shape)
        elif spelling == "cumsum":
            x = pt.cumsum(s * pm.Normal("x", shape=shape))
        else:
            changes = s * pm.Normal("x", shape=shape)
            x = pytensor.scan(pt.add, [changes], [pt.zeros(())], return_updates=False)
        pm.Poisson("y", pt.exp(x), observed=data["y"])
    return jaxrs.from_pymc(model)


def _spell(builders: dict[str, tuple[Any, list[str]]]) -> dict[str, Callable[[Data], jaxrs.Model]]:
    return {
        f"{library}, {spelling}": functools.partial(build, spelling)
        for library, (build, spellings) in builders.items()
        for spelling in spellings
    }


SCHOOLS = _spell(
    {
        "by hand": (_schools_by_hand, ["centred", "not centred", "vmap", "dummies", "summed"]),
        "NumPyro": (_schools_in_numpyro, ["centred", "reparameterised", "probabilities", "masked"]),
        "PyMC": (_schools_in_pymc, ["centred", "not centred"]),
        "Bambi": (_schools_in_bambi, ["centred", "not centred"]),
    }
)
WALKS = _spell(
    {
        "by hand": (_walk_by_hand, ["slices", "differences"]),
        "NumPyro": (
            _walk_in_numpyro,
            ["GaussianRandomWalk", "cumsum", "scan", "sample in a scan", "factor"],
        ),
        "PyMC": (_walk_in_pymc, ["GaussianRandomWalk", "AR", "cumsum", "scan"]),
    }
)
