"""Must I write a hierarchical model non-centred? No. The eight schools of Rubin (1981)."""

import jax
from jax.scipy.stats import cauchy, norm

import jaxrs

model = jaxrs.Model(
    params={"mu": jaxrs.real(), "tau": jaxrs.positive(), "theta": jaxrs.real(8)},
    log_prior=lambda p: (
        norm.logpdf(p["mu"], 0, 5)
        + cauchy.logpdf(p["tau"], 0, 5)
        + norm.logpdf(p["theta"], p["mu"], p["tau"]).sum()
    ),
    log_likelihood=lambda p, data: norm.logpdf(data["y"], p["theta"], data["se"]),
    data={"y": [28, 8, -3, 7, -1, 1, 18, 12], "se": [15, 10, 16, 11, 9, 11, 10, 18]},
)
envelope = jaxrs.fit_envelope(jax.random.key(0), model)
tau = jaxrs.draw(jax.random.key(1), envelope, 100_000)["tau"]
print(envelope)
print(f"tau: mean {tau.mean():.1f}; the draws go down the funnel as far as {tau.min():.1g}")
