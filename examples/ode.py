"""Fit a differential equation: an epidemic in a school, solved by JAX's adaptive `odeint`."""

import jax
import jax.numpy as jnp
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
draws = jaxrs.draw(jax.random.key(0), model, 4000)
low, high = np.quantile(draws["contact"] / draws["recovery"], [0.025, 0.975])
print(f"R0 is between {low:.2f} and {high:.2f}; the data were simulated with 3.40")
