"""What does rejection sampling look like? A proposal made by hand, and the automatic one."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
from jax.scipy.stats import norm

import jaxrs

model = jaxrs.Model(
    {"θ": jaxrs.real()},
    lambda p: jnp.logaddexp(norm.logpdf(p["θ"], -1.5, 0.8), norm.logpdf(p["θ"], 1.5, 0.5) - 0.7),
)
wide = jaxrs.Proposal(
    lambda key: {"θ": 2 * jax.random.normal(key)}, lambda p: norm.logpdf(p["θ"], 0, 2)
)

figure, axes = plt.subplots(1, 2, figsize=(9, 3.3), sharex=True, layout="constrained")
for ax, title, proposal in zip(axes, ("A wide normal", "Fitted"), (wide, None), strict=True):
    envelope = jaxrs.fit_envelope(0, model, proposal=proposal)
    jaxrs.plots.envelope(0, envelope, ax=ax)
    ax.set(title=f"{title}: acceptance {envelope.acceptance:.2f}", xlim=(-5, 5), ylim=(0, 0.95))
    print(ax.get_title())
figure.savefig("envelope.png")
print("saved envelope.png")
