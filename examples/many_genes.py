# %% [markdown]
# # Thousands of data sets
#
# Which of 2,000 genes respond to a treatment? Each has counts from six treated and six untreated
# samples, and gets a Poisson regression of its own. We simulate the genes from the prior, so a
# right sampler's 95% intervals must hold the truth 95% of the time.

# %%
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax.scipy.stats import norm, poisson

import jaxrs

rng, treated = np.random.default_rng(0), np.arange(12) % 2
level, effect = rng.normal(1.5, 1, 2000), rng.normal(0, 0.5, 2000)
counts = rng.poisson(np.exp(level[:, None] + effect[:, None] * treated))

# %% [markdown]
# Build the model on any one gene. Then give `sample_many` the part of the data that varies, with
# one more leading axis. There are no traces to read. A gene that could not be drawn exactly would
# be marked as failed, with the reason.

# %%
model = jaxrs.Model(
    {"level": jaxrs.real(), "effect": jaxrs.real()},
    lambda p: norm.logpdf(p["level"], 1.5, 1) + norm.logpdf(p["effect"], 0, 0.5),
    lambda p, d: poisson.logpmf(d["counts"], jnp.exp(p["level"] + p["effect"] * d["treated"])),
    {"counts": counts[0], "treated": treated},
    observed="counts",
)
idata = jaxrs.sample_many(0, model, {"counts": counts}, draws=250)
print(f"{int(idata.sample_stats['succeeded'].sum())} of 2000 genes succeeded")

# %% [markdown]
# The result has a `dataset` dimension, so each summary is one line.

# %%
low, middle, high = idata.posterior["effect"].quantile([0.025, 0.5, 0.975], ["chain", "draw"]).data
responds = (low > 0) | (high < 0)
print(f"{responds.sum()} have a 95% interval that leaves out zero")
print(f"of those, {np.mean((middle * effect)[responds] < 0):.1%} have the wrong sign")
print(f"the intervals hold the truth for {np.mean((low < effect) & (effect < high)):.1%}")

figure, ax = plt.subplots(figsize=(7, 3.2), layout="constrained")
for chosen, colour, label in ((~responds, "0.7", "unclear"), (responds, "C0", "responds")):
    ax.semilogx(counts.mean(1)[chosen], middle[chosen], ".", color=colour, ms=3, label=label)
ax.set(xlabel="mean count", ylabel="median effect on the log-rate")
ax.legend(frameon=False, markerscale=3)
figure.savefig("genes.png")  # Each gene's effect against its mean count

# %% [markdown]
# About three genes in ten clearly respond, and the intervals are calibrated. A gene with low counts
# needs a large effect before its sign is clear.
