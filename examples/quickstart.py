# %% [markdown]
# # A first posterior
#
# At what dose does a compound kill half of the animals? In the bioassay of Racine et al. (1986),
# five animals were given each of four doses. We take the log-odds of death to be linear in the log
# of the dose, with wide normal priors on the intercept and the slope.
#
# A `Model` needs the range of each parameter, a log-prior, a log-likelihood and the data.

# %%
import arviz as az
import jax
import matplotlib.pyplot as plt
import numpy as np
from jax.scipy.stats import binom, norm
from scipy.special import expit

import jaxrs

model = jaxrs.Model(
    params={"alpha": jaxrs.real(), "beta": jaxrs.real()},
    log_prior=lambda p: norm.logpdf(p["alpha"], 0, 10) + norm.logpdf(p["beta"], 0, 10),
    log_likelihood=lambda p, data: binom.logpmf(
        data["deaths"], 5, jax.nn.sigmoid(p["alpha"] + p["beta"] * data["log_dose"])
    ),
    data={"log_dose": [-0.86, -0.30, -0.05, 0.73], "deaths": [0, 1, 3, 5]},
    observed="deaths",
)

# %% [markdown]
# `sample` takes a seed and the model, and returns ArviZ data with 4,000 draws.

# %%
idata = jaxrs.sample(0, model)
print(az.summary(idata, kind="stats"))

# %% [markdown]
# The draws are independent, so there is no R-hat or effective sample size to check. The result
# says what share of the proposals was accepted, and [where the bound came from](../guarantees.md).
# It also holds the log of the model's evidence, or marginal likelihood.

# %%
stats = idata.sample_stats.attrs
print(f"acceptance {stats['acceptance']:.2f}, under a {stats['guarantee']} bound")
print(f"log evidence {stats['log_evidence']:.3f} ± {stats['log_evidence_se']:.3f}")

# %% [markdown]
# The dose that kills half, the LD50, is where the log-odds are zero. Any function of the draws is a
# draw from that function's posterior.

# %%
alpha, beta = (idata.posterior[name].values.ravel() for name in ("alpha", "beta"))
low, middle, high = np.exp(np.quantile(-alpha / beta, [0.025, 0.5, 0.975]))
print(f"the LD50 is {middle:.2f} g/ml, with a 95% interval from {low:.2f} to {high:.2f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.2), layout="constrained")
left.plot(alpha, beta, ".", markersize=2, alpha=0.4)
left.set(xlabel="alpha", ylabel="beta")
grid = np.linspace(-1, 1, 100)
right.plot(grid, expit(alpha[:60] + beta[:60] * grid[:, None]), "C0", alpha=0.15)
right.plot(model.data["log_dose"], model.data["deaths"] / 5, "ko")
right.set(xlabel="log dose (g/ml)", ylabel="chance of death")
figure.savefig("bioassay.png")  # The draws, and sixty curves of dose and response over the data
print("saved bioassay.png")

# %% [markdown]
# Twenty animals leave the slope very uncertain, and its posterior is skewed. Yet the curves all
# cross one half near the same dose, so the LD50 is known to within about a quarter.
