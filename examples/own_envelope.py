# %% [markdown]
# # Your own envelope, and chains from exact draws
#
# What is the mean of five measurements, of which one is wild? We use Student-t errors of unknown
# scale, and build the envelope by hand. The simplest choice is to propose from the prior. The ratio
# of posterior to proposal is then the likelihood, and the bound is its greatest value.

# %%
import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
from jax.scipy.stats import t

import jaxrs

prior = jaxrs.Proposal.from_distributions(
    {"mean": dist.Normal(0.0, 1000.0), "scale": dist.LogNormal(0.0, 2.0)}
)
model = jaxrs.Model(
    {"mean": jaxrs.real(), "scale": jaxrs.positive()},
    prior.log_prob,
    lambda p, y: t.logpdf(y, 3, p["mean"], p["scale"]),
    data=[9.8, 10.1, 10.3, 9.9, 14.0],
)
envelope = jaxrs.fit_envelope(0, model, proposal=prior)
print(f"the log of the bound is {envelope.log_bound:.2f}, and it was {envelope.guarantee}")

# %% [markdown]
# So wide a prior seldom proposes a plausible mean, and it takes thousands of proposals to get one
# draw. That makes thousands of independent draws costly, but four are cheap. `sample_mcmc`
# makes one exact draw for each chain, and runs NUTS from there. The chains start in the posterior,
# so nothing is thrown away as burn-in.

# %%
idata = jaxrs.sample_mcmc(1, envelope)
means = idata.posterior["mean"].values
print(f"{idata.sample_stats.attrs['proposals']:,} proposals gave the four exact starts")
print(f"R-hat {az.rhat(idata)['mean']:.3f}, effective sample size {az.ess(idata)['mean']:.0f}")

# %% [markdown]
# Draws within a chain are correlated, so the effective sample size matters again. As a check, we
# compare them with independent draws under the proposal that jaxrs builds by itself.

# %%
exact = jaxrs.draw(2, model, 100_000)["mean"]
for name, values in {"chains": means, "exact": exact}.items():
    print(f"{name}: quartiles of the mean", np.quantile(values, [0.25, 0.5, 0.75]).round(2))

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3), layout="constrained")
left.plot(means[:, :40].T, linewidth=1)
left.set(xlabel="step", ylabel="mean")
bins = np.linspace(8.5, 12, 50)
right.hist(means.ravel(), bins, density=True, alpha=0.55, label="chains")
right.hist(exact, bins, density=True, histtype="step", color="k", label="exact")
right.set(xlabel="mean", ylabel="density")
right.legend(frameon=False)
figure.savefig("chains.png")  # The first steps of the chains, and their draws beside exact ones

# %% [markdown]
# The chains show no drift from their first step, and they agree with the exact draws. The wild
# measurement moves the mean very little from 10, where it moves the average to 10.8.
