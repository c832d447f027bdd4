"""One logistic regression in four libraries, each a function of its slope's prior scale."""

from typing import Any

import jax
import numpy as np
from jax.scipy.stats import norm
from scipy.special import expit

import jaxrs

_rng = np.random.default_rng(0)
X = _rng.normal(size=200)
Y = _rng.binomial(1, expit(X - 0.5))


def by_hand(scale: float) -> jaxrs.Model:
    return jaxrs.Model(
        {"level": jaxrs.real(), "x": jaxrs.real()},
        lambda p: norm.logpdf(p["level"], 0, 5) + norm.logpdf(p["x"], 0, scale),
        lambda p, d: jax.nn.log_sigmoid((2 * d["y"] - 1) * (p["level"] + p["x"] * d["dose"])),
        {"dose": X, "y": Y},
        observed="y",
    )


def in_numpyro(scale: float) -> jaxrs.Model:
    from numpyro import distributions as dist
    from numpyro import sample

    def model(dose, y):
        logits = sample("level", dist.Normal(0, 5)) + sample("x", dist.Normal(0, scale)) * dose
        sample("y", dist.Bernoulli(logits=logits), obs=y)

    return jaxrs.from_numpyro(model, X, Y)


def in_pymc(scale: float) -> Any:
    import pymc as pm

    with pm.Model() as model:
        logits = pm.Normal("level", 0, 5) + pm.Normal("x", 0, scale) * X
        pm.Bernoulli("y", logit_p=logits, observed=Y)
    return model


def in_bambi(scale: float) -> Any:
    import bambi as bmb
    import pandas as pd

    priors = {"x": bmb.Prior("Normal", mu=0, sigma=scale)}
    return bmb.Model("y ~ x", pd.DataFrame({"x": X, "y": Y}), family="bernoulli", priors=priors)


BUILDERS = {"Model": by_hand, "NumPyro": in_numpyro, "PyMC": in_pymc, "Bambi": in_bambi}
