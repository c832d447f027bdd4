# %% [markdown]
# # From a survey to an estimate for each region
#
# What share of each region supports a proposal? We simulate a survey of 8,000 people in 40 regions.
# The old and the educated answer more often, so a region's raw share is biased, and in a small
# region it is noisy too. The remedy is to model the answers by group, and then to weight the groups
# as the census does (Gelman and Little 1997).

# %%
import warnings

import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy.special import expit

import jaxrs

rng, shape = np.random.default_rng(0), (40, 6, 5)
region, age, school = np.indices(shape)
factors = {"region": region, "age": age, "school": school}
factors |= {"age_school": 5 * age + school, "region_age": 6 * region + age}
census = rng.lognormal(size=40)[region] * rng.uniform(0.5, 1.5, shape)
support = expit(rng.normal(0, 0.4, 40)[region] - 0.3 * age + 0.2 * school + 0.3)
reach = census * (1 + age) * (1 + school / 4)
asked = rng.multinomial(8000, reach.ravel() / reach.sum()).reshape(shape)
agreed = rng.binomial(asked, support)


def model(asked, agreed):
    logits = numpyro.sample("level", dist.Normal(0, 1.5))
    for name, codes in factors.items():
        scale = numpyro.sample(f"sd_{name}", dist.HalfNormal(0.5))
        effects = numpyro.sample(name, dist.Normal().expand([codes.max() + 1]))
        logits += scale * effects[codes]
    numpyro.deterministic("logits", logits)
    numpyro.sample("agreed", dist.Binomial(asked, logits=logits), obs=agreed)


# %% [markdown]
# Five crossed factors are too many for exact draws to be quick. With `fallback="mcmc"`, jaxrs
# sees that and runs [an independence chain](../mcmc.md#falling-back-to-a-chain). It warns that
# the draws are not exact, and the warning holds the diagnostics.

# %%
with warnings.catch_warnings(record=True) as caught:
    idata = jaxrs.sample(0, jaxrs.from_numpyro(model, asked, agreed), fallback="mcmc")
print(str(caught[-1].message).replace(". ", ".\n"))

# %% [markdown]
# Each draw gives the support in every cell, even one in which nobody was asked. The census then
# gives each region's share.


# %%
def by_region(values, weights):
    return (values * weights).sum(axis=(-2, -1)) / weights.sum(axis=(-2, -1))


shares = by_region(expit(np.concatenate(idata.posterior["logits"].values)), census)
truth, raw = by_region(support, census), agreed.sum(axis=(1, 2)) / asked.sum(axis=(1, 2))
low, middle, high = np.quantile(shares, [0.05, 0.5, 0.95], axis=0)
print(f"The raw shares miss by {np.abs(raw - truth).mean():.1%} on average.")
print(f"The estimates miss by {np.abs(middle - truth).mean():.1%}.")
print(f"The 90% intervals hold the truth in {((low < truth) & (truth < high)).sum()} regions.")

figure, ax = plt.subplots(figsize=(7, 3.5), layout="constrained")
ax.errorbar(truth, middle, [middle - low, high - middle], fmt="o", label="estimate")
ax.plot(truth, raw, "x", label="raw share")
ax.axline((0.5, 0.5), slope=1, color="k", linewidth=1)
ax.set(xlabel="true support in the region", ylabel="estimated support")
ax.legend(frameon=False)
figure.savefig("regions.png")  # Each region's estimate and raw share, against the truth

# %% [markdown]
# The raw shares lie below the line, since the old are less in favour and were asked more often.
# The estimates remove that bias.
