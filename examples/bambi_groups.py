"""How is a Bambi model sampled? Through the PyMC model that it builds."""

import arviz as az
import bambi as bmb
import jax
import numpy as np
import pandas as pd

import jaxrs

rng, clinic = np.random.default_rng(0), np.arange(120) % 8
dose = rng.normal(size=120)
response = 2 + 0.5 * dose + rng.normal(0, 0.6, 8)[clinic] + rng.normal(0, 0.5, 120)
frame = pd.DataFrame({"response": response, "dose": dose, "clinic": list("ABCDEFGH") * 15})

# Bambi otherwise centres the predictors, and moves the intercept back only in its own `fit`.
model = bmb.Model("response ~ dose + (1 | clinic)", frame, center_predictors=False)
model.build()
idata = jaxrs.sample(jax.random.key(0), jaxrs.from_pymc(model.backend.model), log_likelihood=True)

print(az.summary(idata, var_names=["Intercept", "dose", "1|clinic_sigma", "1|clinic"]))
print(az.loo(idata))
print(f"the slope is {float(idata.posterior['dose'].mean()):.2f}")
