"""What is the period of a star seen on 25 scattered nights? It may be from 1 to 1,000 days."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax.scipy.stats import norm

import jaxrs

rng = np.random.default_rng(0)
t = rng.integers(-500, 500, 25) + rng.uniform(-0.1, 0.1, 25)  # days from the middle
y = np.sin(2 * np.pi * t / 7.31 + 1) + rng.normal(0, 0.2, 25)


def curve(p, t):
    angle = 2 * np.pi * t / p["period"]
    return p["a"] * jnp.sin(angle) + p["b"] * jnp.cos(angle)


model = jaxrs.Model(
    params={"period": jaxrs.interval(1, 1000), "a": jaxrs.real(), "b": jaxrs.real()},
    log_prior=lambda p: -jnp.log(p["period"]) + norm.logpdf(p["a"]) + norm.logpdf(p["b"]),
    log_likelihood=lambda p, data: norm.logpdf(data["y"], curve(p, data["t"]), 0.2),
    data={"t": t, "y": y},
)
idata = jaxrs.sample(jax.random.key(0), model)
draws = {name: idata.posterior[name].values.ravel() for name in model.params}
period = np.median(draws["period"])
print(f"period {period:.3f} days, among {idata.sample_stats.attrs['modes_found']} peaks")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
left.hist(draws["period"], bins=60)
left.set(xlabel="period (days)")
days = np.linspace(0, period, 200)
right.plot(days, curve({k: x[:50] for k, x in draws.items()}, days[:, None]), "C0", alpha=0.1)
right.errorbar(t % period, y, 0.2, fmt="k.")
right.set(xlabel="days into the cycle")
figure.savefig("period.png", dpi=100)
print("saved period.png")
