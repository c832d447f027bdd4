"""How does the chance of death rise with the dose? The bioassay of Racine et al. (1986)."""

import arviz as az
import jax
import matplotlib.pyplot as plt
from jax.scipy.stats import binom, norm

import jaxrs

model = jaxrs.Model(
    params={"alpha": jaxrs.real(), "beta": jaxrs.real()},
    log_prior=lambda p: norm.logpdf(p["alpha"], 0, 10) + norm.logpdf(p["beta"], 0, 10),
    log_likelihood=lambda p, data: binom.logpmf(
        data["deaths"], 5, jax.nn.sigmoid(p["alpha"] + p["beta"] * data["log_dose"])
    ),
    data={"log_dose": [-0.86, -0.30, -0.05, 0.73], "deaths": [0, 1, 3, 5]},
)
idata = jaxrs.sample(jax.random.key(0), model)

print(az.summary(idata))
stats = idata.sample_stats.attrs
print(f"acceptance {stats['acceptance']:.2f}, under a {stats['guarantee']} bound")
print(f"log evidence {stats['log_evidence']:.3f} ± {stats['log_evidence_se']:.3f}")

az.plot_pair(idata)
plt.savefig("bioassay.png", dpi=120)
print("saved bioassay.png")
