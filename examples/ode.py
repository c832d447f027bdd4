# %% [markdown]
# # A differential equation
#
# How infectious was a disease that swept through a school of 700 pupils? We have the number who
# were in bed on each of 14 days. In the SIR model, the ratio of the contact rate to the recovery
# rate is R0, the number whom one case infects at the start. We simulate it as 3.4.
#
# Any function that JAX can run may be part of a likelihood, and here that is its adaptive solver.

# %%
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax.experimental.ode import odeint
from jax.scipy.stats import norm, poisson

import jaxrs

PUPILS, DAYS = 700, np.arange(15.0)


def in_bed(p):
    def slope(state, day):
        infections = p["contact"] * state[0] * state[1] / PUPILS
        return jnp.stack([-infections, infections - p["recovery"] * state[1]])

    return odeint(slope, jnp.array([PUPILS - 1.0, 1.0]), DAYS)[1:, 1]


counts = np.random.default_rng(0).poisson(in_bed({"contact": 1.7, "recovery": 0.5}))
model = jaxrs.Model(
    params={"contact": jaxrs.positive(), "recovery": jaxrs.positive()},
    log_prior=lambda p: norm.logpdf(p["contact"], 2, 1) + norm.logpdf(p["recovery"], 0.4, 0.5),
    log_likelihood=lambda p, counts: poisson.logpmf(counts, in_bed(p)),
    data=counts,
)

# %% [markdown]
# jaxrs tries absurd rates while it searches, and the solver may fail there. That is
# [allowed](../guarantees.md#undefined-points) wherever the posterior has died away. `derived` adds
# functions of the parameters to the result, and `posterior_predictive` simulates new data.

# %%
idata = jaxrs.sample(
    0,
    model,
    derived=lambda p, _: {"R0": p["contact"] / p["recovery"]},
    posterior_predictive=lambda key, p, _: {"in_bed": jax.random.poisson(key, in_bed(p))},
)
low, high = np.quantile(idata.posterior["R0"], [0.025, 0.975])
print(f"R0 is between {low:.2f} and {high:.2f}")
print(f"to stop it, {1 - 1 / low:.0%} to {1 - 1 / high:.0%} of the pupils would have to be immune")

band = idata.posterior_predictive["in_bed"].quantile([0.05, 0.95], ["chain", "draw"])
figure, ax = plt.subplots(figsize=(7, 3), layout="constrained")
ax.fill_between(DAYS[1:], *band, alpha=0.35, label="90% of simulated counts")
ax.plot(DAYS[1:], counts, "ko", label="observed")
ax.set(xlabel="day", ylabel="pupils in bed")
ax.legend(frameon=False)
figure.savefig("epidemic.png")  # The observed counts within the posterior predictive band

# %% [markdown]
# The model reproduces the outbreak, and the interval for R0 holds the true value. If your solver is
# SciPy's, wrap the likelihood in [`numpy_function`](../emcee.md) and change nothing else.
