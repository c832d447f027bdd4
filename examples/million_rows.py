"""Does a drug raise the odds of recovery, in a million records? The bound is proved on the way."""

import jax
import numpy as np
from jax.scipy.stats import norm

import jaxrs

rng, rows = np.random.default_rng(0), 1_000_000
age, is_treated, clinic = (
    rng.normal(60, 12, rows),
    rng.random(rows) < 0.3,
    rng.integers(6, size=rows),
)
log_odds = np.linspace(1, 2, 6)[clinic] - 0.02 * age + 0.1 * is_treated
recovered = rng.random(rows) < 1 / (1 + np.exp(-log_odds))


def log_likelihood(p, d):
    log_odds = p["clinic"][d["clinic"]] + p["age"] * d["age"] + p["drug"] * d["is_treated"]
    return d["recovered"] * log_odds - jax.nn.softplus(log_odds)


model = jaxrs.Model(
    params={"clinic": jaxrs.real(6), "age": jaxrs.real(), "drug": jaxrs.real()},
    log_prior=lambda p: sum(norm.logpdf(value, 0, 2.5).sum() for value in p.values()),
    log_likelihood=log_likelihood,
    data={"age": age, "is_treated": is_treated, "clinic": clinic, "recovered": recovered},
)
idata = jaxrs.sample(jax.random.key(0), model)
attrs = idata.sample_stats.attrs

low, high = np.exp(np.quantile(idata.posterior["drug"], [0.025, 0.975]))
print(f"The drug multiplies the odds by {low:.3f} to {high:.3f}.")
print(f"The bound is {attrs['guarantee']}, and the acceptance is {attrs['acceptance']:.2f}.")
lower, upper = attrs["log_evidence_lower"], attrs["log_evidence_upper"]
print(f"The log evidence is between {lower:.3f} and {upper:.3f}.")
