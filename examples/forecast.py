# %% [markdown]
# # A trend under counts, and its forecast
#
# A clinic has counted its cases each week for three years. How has the underlying rate moved, and
# how many cases should it expect half a year from now? We simulate the counts from a rate that
# wanders and has a yearly cycle, and keep the last 26 weeks back to check the forecast.

# %%
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan
from numpyro.infer import Predictive

import jaxrs

rng, weeks, seen = np.random.default_rng(3), np.arange(182), 156
cycle = np.column_stack([np.sin(weeks * np.pi / 26), np.cos(weeks * np.pi / 26)])
rates = np.exp(2.3 + rng.normal(0, 0.05, len(weeks)).cumsum() + cycle @ [0.3, 0.1])
cases = rng.poisson(rates)


def model(cycle, cases):
    drift = numpyro.sample("drift", dist.HalfNormal(0.2))
    season = cycle @ numpyro.sample("season", dist.Normal(0, 0.5).expand([2]))

    def step(level, season):
        level = numpyro.sample("level", dist.Normal(level, drift))
        rate = numpyro.deterministic("rate", jnp.exp(level + season))
        return level, numpyro.sample("cases", dist.Poisson(rate))

    with numpyro.handlers.condition(data={"cases": cases}):
        scan(step, numpyro.sample("start", dist.Normal(2, 2)), season)


# %% [markdown]
# The model is centred, and has a parameter for every week. jaxrs sees that those form
# [a series](../series.md), and integrates them out.

# %%
fitted = jaxrs.from_numpyro(model, cycle[:seen], cases[:seen])
print(jaxrs.explain(fitted))
draws = jaxrs.draw(0, fitted, 2000)
low, high = np.quantile(draws["drift"], [0.05, 0.95])
print(f"The rate drifts by {low:.1%} to {high:.1%} a week.")

# %% [markdown]
# The forecast is NumPyro's own. Given more weeks than it has draws for, its `scan` simulates the
# rest.

# %%
ahead = Predictive(model, draws)(jax.random.key(1), cycle, cases[:seen])
band = np.quantile(ahead["rate"], [0.05, 0.5, 0.95], axis=0)
low, high = np.quantile(ahead["cases"][:, seen:], [0.05, 0.95], axis=0)
inside = ((low <= cases[seen:]) & (cases[seen:] <= high)).sum()
print(f"In the last week, expect {low[-1]:.0f} to {high[-1]:.0f} cases.")
print(f"The 90% intervals hold {inside} of the 26 counts that were kept back.")

figure, ax = plt.subplots(figsize=(7, 3.5), layout="constrained")
ax.fill_between(weeks[seen:], low, high, color="0.9", label="forecast of the counts")
ax.fill_between(weeks, band[0], band[2], alpha=0.4, label="90% band of the rate")
ax.plot(weeks, band[1])
ax.plot(weeks, rates, "k--", linewidth=1, label="true rate")
ax.plot(weeks, cases, "k.", markersize=3, label="counts")
ax.axvline(seen - 0.5, color="k", linewidth=0.5)
ax.set(xlabel="week", ylabel="cases")
ax.legend(frameon=False, ncols=2, loc="upper left")
figure.savefig("forecast.png")  # The rate's band over three years, and the forecast beyond them

# %% [markdown]
# The band widens after the last observation, since nothing then holds the level in place.
