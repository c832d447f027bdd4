"""How is a Bambi model sampled? With `from_bambi`, whose result Bambi reads as its own."""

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

model = bmb.Model("response ~ dose + (1 | clinic)", frame)
idata = jaxrs.sample(jax.random.key(0), jaxrs.from_bambi(model), log_likelihood=True)

print(az.summary(idata, var_names=["Intercept", "dose", "1|clinic_sigma", "1|clinic"]))
print(az.loo(idata))
print(f"the slope is {float(idata.posterior['dose'].mean()):.2f}")
model.predict(idata, data=pd.DataFrame({"dose": [2.0], "clinic": ["A"]}))
print(f"clinic A at a dose of 2: {float(idata.posterior['mu'].mean()):.1f}")
