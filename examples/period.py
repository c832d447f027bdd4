# %% [markdown]
# # A period that NUTS misses
#
# What is the period of a star that was seen on 25 scattered nights? It may be anything from 1 to
# 1,000 days, and we simulate it as 7.31. Many periods fit some of the points, so the
# posterior has a great many local maxima, with deep valleys between them.

# %%
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS

import jaxrs

rng = np.random.default_rng(0)
t = rng.integers(-500, 500, 25) + rng.uniform(-0.1, 0.1, 25)  # days from the middle of the survey
y = np.sin(2 * np.pi * t / 7.31 + 1) + rng.normal(0, 0.2, 25)


def curve(t, period, a, b):
    return a * jnp.sin(2 * np.pi * t / period) + b * jnp.cos(2 * np.pi * t / period)


def star(t, y):
    period = numpyro.sample("period", dist.LogUniform(1.0, 1000.0))
    a, b = numpyro.sample("a", dist.Normal()), numpyro.sample("b", dist.Normal())
    numpyro.sample("y", dist.Normal(curve(t, period, a, b), 0.2), obs=y)


# %% [markdown]
# A chain of NUTS stays on a peak near its start. Here all four chains find the same broad peak, so
# they agree with each other, and they are all wrong.

# %%
options = {"num_chains": 4, "chain_method": "vectorized", "progress_bar": False}
mcmc = MCMC(NUTS(star), num_warmup=1000, num_samples=1000, **options)
mcmc.run(jax.random.key(0), t, y)
chains = mcmc.get_samples(group_by_chain=True)
print("the chains of NUTS settle at", np.median(chains["period"], axis=1).round(1), "days")

# %% [markdown]
# jaxrs notices the ripples, and [searches until it has met the peaks that hold the
# mass](../guarantees.md#rugged-posteriors). Each peak then gets its right share of the draws.

# %%
idata = jaxrs.sample(0, jaxrs.from_numpyro(star, t, y))
draws = {name: x.values.ravel() for name, x in idata.posterior.items()}
peaks, period = idata.sample_stats.attrs["modes_found"], draws["period"]
print(f"period {period.mean():.3f} ± {period.std():.3f} days, among {peaks} peaks")

figure, axes = plt.subplots(1, 2, figsize=(8, 3.2), sharey=True, layout="constrained")
first_chain = {name: x[0] for name, x in chains.items()}
for ax, title, found in zip(axes, ("NUTS", "jaxrs"), (first_chain, draws), strict=True):
    days = np.linspace(0, cycle := float(np.median(found["period"])), 200)
    ax.plot(days, curve(days[:, None], **{k: x[:40] for k, x in found.items()}), "C0", alpha=0.1)
    ax.errorbar(t % cycle, y, 0.2, fmt="k.")
    ax.set(title=f"{title}: {cycle:.2f} days", xlabel="days into the cycle")
axes[0].set(ylabel="brightness")
figure.savefig("period.png")  # The data, folded at the period of one chain of NUTS and of jaxrs

# %% [markdown]
# Folded at the period that jaxrs gives, the points fall on one curve. Folded at that of the chain,
# they do not.
