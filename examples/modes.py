"""How much weight does each mode have? Two clusters compete to be the signal amid clutter."""

import jax

import jaxrs
from models.hard import clutter

envelope = jaxrs.fit_envelope(jax.random.key(0), clutter())
draws = jaxrs.draw(jax.random.key(1), envelope, 200_000)
print(envelope)
print(f"P(theta > 0) = {(draws['theta'] > 0).mean():.2f}")

jaxrs.plots.histogram(envelope, draws, bins=120).figure.savefig("modes.png", dpi=100)
print("saved modes.png")
