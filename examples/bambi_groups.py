# %% [markdown]
# # A mixed model in Bambi
#
# Does a treatment help, and what should a clinic that was not in the trial expect from it? We
# simulate a trial in 30 clinics of 20 patients each. The treatment adds 0.8 to the log-odds of
# recovery, and each clinic has an intercept of its own, with a standard deviation of 0.9.

# %%
import arviz as az
import bambi as bmb
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.special import expit

import jaxrs

rng, clinic, treated = np.random.default_rng(0), np.arange(600) // 20, np.arange(600) % 2
recovered = rng.binomial(1, expit(-0.5 + 0.8 * treated + rng.normal(0, 0.9, 30)[clinic]))
trial = pd.DataFrame(
    {"recovered": recovered, "treated": treated, "clinic": [f"c{i:02}" for i in clinic]}
)

# %% [markdown]
# Build the model as usual, and call `jaxrs.sample` in place of `model.fit`. jaxrs sees that the
# clinics are independent given the other parameters. It draws those others first, and then
# [each clinic's effect](../mathematics.md#integrating-groups-out), so there are no divergences to
# think about.

# %%
model = bmb.Model("recovered ~ treated + (1 | clinic)", trial, family="bernoulli")
idata = jaxrs.sample(0, model)
print(az.summary(idata, var_names=["Intercept", "treated", "1|clinic_sigma"], kind="stats"))

# %% [markdown]
# Bambi reads the result as its own. We predict the chance of recovery for a treated patient in two
# clinics of the trial, and in a new one. For a new group, Bambi borrows the effect of a known group
# at random in each draw.

# %%
patients = pd.DataFrame({"treated": [1, 1, 1], "clinic": ["c03", "c12", "new"]})
predicted = model.predict(idata, data=patients, sample_new_groups=True, inplace=False)
chances = predicted.posterior["p"].values.reshape(-1, 3)

figure, ax = plt.subplots(figsize=(7, 3), layout="constrained")
for name, chance in zip(patients["clinic"], chances.T, strict=True):
    low, high = np.quantile(chance, [0.05, 0.95])
    print(f"clinic {name}: {chance.mean():.2f}, with a 90% interval from {low:.2f} to {high:.2f}")
    ax.hist(chance, np.linspace(0, 1, 41), density=True, alpha=0.55, label=f"clinic {name}")
ax.set(xlabel="chance that a treated patient recovers", ylabel="density")
ax.legend(frameon=False)
figure.savefig("clinics.png")  # The chance of recovery in two known clinics and a new one
print(f"the treatment helps with probability {(idata.posterior['treated'] > 0).mean():.3f}")

# %% [markdown]
# The treatment almost surely helps. But clinics differ by about as much as the treatment does, so
# the prediction for a new clinic is clearly wider than that for one which has been seen.
