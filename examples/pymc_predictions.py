# %% [markdown]
# # Predictions in PyMC
#
# How many bicycles will be hired on a day of 30 °C? We simulate a year of daily counts that rise
# with the temperature and vary more than Poisson counts would. The temperatures go in `pm.Data`,
# so that they can be replaced later.

# %%
import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import jaxrs

rng = np.random.default_rng(0)
celsius = rng.uniform(0, 28, 365)
hires = rng.poisson(np.exp(4 + 0.05 * (celsius - 15)) * rng.gamma(10, 0.1, 365))

with pm.Model() as model:
    temperature = pm.Data("temperature", celsius)
    log_mean = pm.Normal("level", 4, 2) + pm.Normal("slope", 0, 0.1) * (temperature - 15)
    alpha = pm.Gamma("alpha", 2, 0.1)
    pm.NegativeBinomial(
        "hires", mu=pm.math.exp(log_mean), alpha=alpha, observed=hires, shape=temperature.shape
    )

# %% [markdown]
# `jaxrs.sample` takes the place of `pm.sample`.

# %%
idata = jaxrs.sample(0, model)
print(az.summary(idata, kind="stats"))

# %% [markdown]
# The result has the names and dimensions that PyMC expects, so prediction is done as it always is.

# %%
grid = np.arange(0.0, 31, 2)
with model:
    pm.set_data({"temperature": grid})
    new = pm.sample_posterior_predictive(idata, predictions=True, random_seed=0, progressbar=False)
low, middle, high = new.predictions["hires"].quantile([0.05, 0.5, 0.95], ["chain", "draw"]).data
print(f"at 30 °C, expect {middle[-1]:.0f} hires, and {low[-1]:.0f} to {high[-1]:.0f} on most days")

figure, ax = plt.subplots(figsize=(7, 3), layout="constrained")
ax.fill_between(grid, low, high, alpha=0.35, label="90% of predicted days")
ax.plot(celsius, hires, "k.", markersize=3, label="observed")
ax.set(xlabel="temperature (°C)", ylabel="hires")
ax.legend(frameon=False)
figure.savefig("hires.png")  # A year of counts within the band of predictions

# %% [markdown]
# Each degree adds about 5% to the hires. The band is wide because days differ, and not because the
# parameters are uncertain.
