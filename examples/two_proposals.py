"""What does a closer proposal change? Uniform against Beta(2, 2), on the target sin²(πx)."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import jaxrs

model = jaxrs.Model({"x": jaxrs.interval(0, 1)}, lambda p: jnp.log(jnp.sin(jnp.pi * p["x"]) ** 2))
proposals = {
    "uniform": jaxrs.Proposal(lambda key: {"x": jax.random.uniform(key)}, lambda p: 0.0),
    "Beta(2, 2)": jaxrs.Proposal(
        lambda key: {"x": jax.random.beta(key, 2, 2)},
        lambda p: jax.scipy.stats.beta.logpdf(p["x"], 2, 2),
    ),
}

key = jax.random.key(0)
figure, rows = plt.subplots(2, 3, figsize=(13, 7), layout="constrained")
for (name, proposal), (left, *others) in zip(proposals.items(), rows, strict=True):
    envelope = jaxrs.fit_envelope(key, model, proposal=proposal)
    print(f"{name}: acceptance {envelope.acceptance:.2f}")
    jaxrs.plots.envelope(key, envelope, ax=left).set_title(name)
    for count, ax in zip((100, 100_000), others, strict=True):
        draws = jaxrs.draw(key, envelope, count)
        jaxrs.plots.histogram(model, draws, bins=15 if count == 100 else 60, ax=ax)
figure.savefig("two_proposals.png", dpi=100)
print("saved two_proposals.png")
