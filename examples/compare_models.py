# %% [markdown]
# # Bayes factors
#
# Is a trend straight or curved, and does it need a cubic term? We simulate 60 points around a
# parabola, and compare three polynomials by their *evidence*, which is the probability of the data
# under each model's prior. The ratio of two evidences is a Bayes factor.
#
# The evidence needs proper densities with all their constants, such as this half-normal's 2.
# NumPyro's and PyMC's distributions keep theirs.

# %%
import arviz as az
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax.scipy.stats import norm

import jaxrs

rng = np.random.default_rng(0)
x = rng.uniform(-2, 2, 60)
y = 1 + x + 0.4 * x**2 + rng.normal(0, 0.5, 60)


def polynomial(terms, scale=2.0):
    return jaxrs.Model(
        {"beta": jaxrs.real(terms), "sigma": jaxrs.positive()},
        lambda p: norm.logpdf(p["beta"], 0, scale).sum() + norm.logpdf(p["sigma"]) + np.log(2),
        lambda p, d: norm.logpdf(d["y"], jnp.vander(d["x"], terms) @ p["beta"], p["sigma"]),
        {"x": x, "y": y},
        observed="y",
    )


# %% [markdown]
# Every result holds its evidence already. `compare_evidence` checks that the priors are proper and
# the observations the same, and makes a table. Its errors are Monte Carlo standard errors.

# %%
sizes = {"line": 2, "curve": 3, "cubic": 4}
fits = {name: jaxrs.sample(n, polynomial(n), log_likelihood=True) for name, n in sizes.items()}
table = jaxrs.compare_evidence(fits)
print(table[["log_bayes_factor", "log_bayes_factor_se", "probability"]].round(3))

figure, axes = plt.subplots(1, 3, figsize=(8, 2.8), sharey=True, layout="constrained")
grid = np.linspace(-2, 2, 100)
for ax, (name, terms) in zip(axes, sizes.items(), strict=True):
    curves = np.vander(grid, terms) @ fits[name].posterior["beta"].values[0, :40].T
    ax.plot(grid, curves, "C0", alpha=0.15)
    ax.plot(x, y, "k.", markersize=4)
    ax.set(title=f"{name}: probability {table.probability[name]:.2f}", xlabel="x")
axes[0].set(ylabel="y")
figure.savefig("polynomials.png")  # The data under forty draws from each model

# %% [markdown]
# A Bayes factor depends on the width of the prior, since a model pays for each parameter that it
# does not need. So try other widths. Only a number in the prior changes, and nothing is compiled
# again. Leave-one-out cross-validation asks another question, which model predicts best, and it
# hardly depends on that width.

# %%
for scale in (0.5, 2.0, 8.0):
    pair = {name: jaxrs.sample(0, polynomial(sizes[name], scale)) for name in ("curve", "cubic")}
    logs = jaxrs.compare_evidence(pair).log_evidence
    print(f"prior sd {scale}: the curve is favoured {np.exp(logs.curve - logs.cubic):.0f} to 1")
print("LOO ranks", list(az.compare(fits).index))

# %% [markdown]
# The line is ruled out. Under each of these priors the data favour the parabola over the cubic,
# and the more so the wider the prior is.
