"""How do I draw a non-conjugate conditional inside my own Gibbs sampler?

y ~ N(mean, 1 / precision), with a Cauchy prior on the mean and a Gamma(2, 1) on the precision.
"""

import jax
import jax.numpy as jnp
from jax.scipy.stats import cauchy, norm

import jaxrs

jax.config.update("jax_enable_x64", True)  # the kernels compute in their caller's precision
y = jnp.array([1.2, 0.4, 2.1, 1.7, 0.9, 1.5])


def sweep(mean, key):
    precision_key, mean_key = jax.random.split(key)
    precision = jax.random.gamma(precision_key, 2 + len(y) / 2) / (1 + ((y - mean) ** 2).sum() / 2)

    # Propose from the likelihood. The ratio is then the prior, which is highest at zero.
    sd = 1 / jnp.sqrt(len(y) * precision)
    likelihood = jaxrs.Proposal(
        lambda key: y.mean() + sd * jax.random.normal(key), lambda x: norm.logpdf(x, y.mean(), sd)
    )
    mean, info = jaxrs.kernels.draw_one(
        mean_key,
        lambda x: cauchy.logpdf(x) + likelihood.log_prob(x),
        likelihood,
        cauchy.logpdf(0.0),
    )
    return mean, (mean, info)


_, (means, info) = jax.lax.scan(sweep, y.mean(), jax.random.split(jax.random.key(0), 50_000))
assert info.ok.all()
print(f"Gibbs: mean {means.mean():.2f}, at {info.proposals.mean():.1f} proposals a sweep")

model = jaxrs.Model(
    {"mean": jaxrs.real(), "precision": jaxrs.positive()},
    lambda p: cauchy.logpdf(p["mean"]) + jax.scipy.stats.gamma.logpdf(p["precision"], 2),
    lambda p, y: norm.logpdf(y, p["mean"], p["precision"] ** -0.5),
    y,
)
print(f"exact: mean {jaxrs.draw(jax.random.key(1), model, 50_000)['mean'].mean():.2f}")
