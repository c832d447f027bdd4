# %% [markdown]
# # A regression on a million rows
#
# Does a drug raise the odds of recovery, once age and hospital are allowed for? We simulate a
# million records in which it multiplies them by 1.105, and write a logistic regression in NumPyro.

# %%
import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy.special import expit

import jaxrs

rng, rows = np.random.default_rng(0), 1_000_000
age, hospital = rng.normal(60, 12, rows), rng.integers(6, size=rows)
treated = rng.binomial(1, 0.3, rows)
recovered = rng.binomial(1, expit(np.linspace(1, 2, 6)[hospital] - 0.02 * age + 0.1 * treated))


def recovery(age, treated, hospital, recovered=None):
    levels = numpyro.sample("levels", dist.Normal(0, 2.5).expand([6]))
    ageing = numpyro.sample("ageing", dist.Normal(0, 0.1))
    drug = numpyro.sample("drug", dist.Normal(0, 1))
    log_odds = levels[hospital] + ageing * age + drug * treated
    numpyro.sample("recovered", dist.Bernoulli(logits=log_odds), obs=recovered)


# %% [markdown]
# There is no option to set. jaxrs sees that the likelihood is a sum over rows, and then reads the
# data [a few dozen times in all](../regressions.md), where NUTS reads them at every step. This
# likelihood is concave, so the bound is proved, and the evidence comes with limits.

# %%
idata = jaxrs.sample(0, jaxrs.from_numpyro(recovery, age, treated, hospital, recovered))
stats = idata.sample_stats.attrs
low, high = np.exp(np.quantile(idata.posterior["drug"], [0.025, 0.975]))
lower, upper = stats["log_evidence_lower"], stats["log_evidence_upper"]
print(f"The drug multiplies the odds by {low:.3f} to {high:.3f}.")
print(f"The bound is {stats['guarantee']}, and the acceptance is {stats['acceptance']:.2f}.")
print(f"The log evidence is between {lower:.3f} and {upper:.3f}.")

# %% [markdown]
# To predict for new patients, give the draws to NumPyro's `Predictive`. Here are 1,000 patients
# aged 80 in the first hospital, with and without the drug.

# %%
draws = {name: np.concatenate(x.values) for name, x in idata.posterior.items()}
predict = numpyro.infer.Predictive(recovery, draws)

figure, ax = plt.subplots(figsize=(7, 3), layout="constrained")
for given, label in enumerate(["without the drug", "with the drug"]):
    new = predict(jax.random.key(given), np.full(1000, 80.0), given, np.zeros(1000, int))
    counts = np.sum(new["recovered"], axis=1)
    print(f"{label}, {counts.mean():.0f} ± {counts.std():.0f} of 1,000 recover")
    ax.hist(counts, np.arange(290, 450, 4), alpha=0.55, label=label)
ax.set(xlabel="recoveries among 1,000 new patients", ylabel="draws")
ax.legend(frameon=False)
figure.savefig("recoveries.png")  # Predicted recoveries with and without the drug

# %% [markdown]
# The effect is beyond doubt, but small. It brings about two dozen more recoveries in a thousand,
# and a single ward of that size would hardly notice it.
