"""Which of a thousand genes respond to a treatment? One call fits them all."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm, poisson

import jaxrs

rng, treated = np.random.default_rng(0), np.arange(12) % 2
level, effect = rng.normal(1.5, 1, (1000, 1)), rng.normal(0, 0.5, (1000, 1))
counts = rng.poisson(np.exp(level + effect * treated))

model = jaxrs.Model(
    {"level": jaxrs.real(), "effect": jaxrs.real()},
    lambda p: norm.logpdf(p["level"], 1.5, 1) + norm.logpdf(p["effect"], 0, 0.5),
    lambda p, d: poisson.logpmf(d["counts"], jnp.exp(p["level"] + p["effect"] * d["treated"])),
    {"counts": counts[0], "treated": treated},
    observed="counts",
)
idata = jaxrs.sample_many(jax.random.key(0), model, {"counts": counts}, draws=250)

low, high = idata.posterior["effect"].quantile([0.025, 0.975], ["chain", "draw"]).values
print(f"{int(idata.sample_stats['succeeded'].sum())} of 1000 genes succeeded")
print(f"{np.sum((low > 0) | (high < 0))} have a 95% interval that leaves out zero")
print(f"the intervals hold the truth for {np.mean((low < effect.T) & (high > effect.T)):.1%}")
