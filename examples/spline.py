# %% [markdown]
# # A smooth curve, and what jaxrs reads in it
#
# How does the rate of insurance claims vary with a driver's age? We simulate 50,000 policies, on
# which it is highest for the young and rises again for the old. The curve is a spline whose
# coefficients follow a random walk, so the data decide how smooth it is.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from scipy.interpolate import BSpline

import jaxrs


def true_rate(age):
    return 0.1 + 0.3 * np.exp((18 - age) / 6) + 0.1 * (age / 85) ** 8


def spline_basis(age):
    knots = np.concatenate([[18] * 3, np.linspace(18, 85, 14), [85] * 3])
    return BSpline.design_matrix(age, knots, 3).toarray()


rng, rows = np.random.default_rng(0), 50_000
age, in_town = rng.uniform(18, 85, rows), rng.binomial(1, 0.4, rows)
claims = rng.poisson(true_rate(age) * 1.25**in_town)

with pm.Model() as model:
    level, town = pm.Normal("level", -2, 1), pm.Normal("town", 0, 1)
    steps = pm.HalfNormal("roughness", 0.5) * pm.Normal("z", shape=16)
    weights = pm.Deterministic("weights", level + steps.cumsum())
    log_rate = spline_basis(age) @ weights + town * in_town
    pm.Poisson("claims", pm.math.exp(log_rate), observed=claims)

# %% [markdown]
# Before any fit, `explain` says what structure jaxrs has read, and how it will draw.

# %%
print(jaxrs.explain(model))

# %% [markdown]
# The scale and the steps make a funnel, which NUTS crosses slowly. But the likelihood reads them
# only through the 16 weights, and it is concave in those. So jaxrs
# [sums the rows up once](../regressions.md#coefficients-with-a-learned-scale), and fits its
# proposal with no further pass over them.

# %%
idata = jaxrs.sample(0, model)
low, high = np.exp(np.quantile(idata.posterior["town"], [0.025, 0.975]))
print(f"It took the {idata.sample_stats.attrs['route']} route.")
print(f"Living in town multiplies the rate by {low:.2f} to {high:.2f}.")

ages = np.linspace(18, 85, 135)
curves = np.exp(np.concatenate(idata.posterior["weights"].values) @ spline_basis(ages).T)
first, last = np.quantile(ages[curves.argmin(axis=1)], [0.05, 0.95])
print(f"The safest age is between {first:.0f} and {last:.0f}.")

figure, ax = plt.subplots(figsize=(7, 3), layout="constrained")
ax.fill_between(ages, *np.quantile(curves, [0.025, 0.975], axis=0), alpha=0.4, label="95% band")
ax.plot(ages, true_rate(ages), "k--", linewidth=1, label="the truth")
ax.set(xlabel="age", ylabel="claims a year, outside town", ylim=0)
ax.legend(frameon=False)
figure.savefig("claims.png")  # The rate of claims by age, with its 95% band

# %% [markdown]
# The band follows both ends of the curve. The middle is so flat that the data cannot pick out a
# safest age.
#
# Suppose that we had capped the rate at a quantile of itself. That ties all the rows together, and
# `explain` names the operation that stands in the way.

# %%
with pm.Model() as capped:
    log_rate = spline_basis(age) @ pm.Normal("weights", -2, 1, shape=16)
    ceiling = log_rate.sort()[49_500]
    pm.Poisson("claims", pm.math.exp(pm.math.minimum(log_rate, ceiling)), observed=claims)

print(jaxrs.explain(capped))
