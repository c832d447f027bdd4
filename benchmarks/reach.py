"""At what size does the automatic proposal's acceptance give out?

python -m benchmarks.reach
"""

import time

import jax
import numpy as np
from jax.scipy.stats import norm
from scipy.special import expit

import jaxrs
from models import hard


def logistic_regression(size: int) -> jaxrs.Model:
    """Ten observations for each coefficient."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(10 * size, size))
    y = rng.binomial(1, expit(X @ rng.normal(0, 1.5 / np.sqrt(size), size)))
    return jaxrs.Model(
        {"beta": jaxrs.real(size)},
        lambda p: norm.logpdf(p["beta"]).sum(),
        lambda p, d: jax.nn.log_sigmoid((2 * d["y"] - 1) * (d["X"] @ p["beta"])),
        {"X": X, "y": y},
    )


def normal_groups(size: int) -> jaxrs.Model:
    return hard.groups(np.random.default_rng(0).normal(0, 1.3, size))


def binomial_groups(size: int) -> jaxrs.Model:
    """Fifty trials in each group, about a fifth of them successes."""
    rng = np.random.default_rng(0)
    return jaxrs.Model(
        {"logit": jaxrs.real(size), "mu": jaxrs.real(), "tau": jaxrs.positive()},
        lambda p: (
            norm.logpdf(p["logit"], p["mu"], p["tau"]).sum()
            + norm.logpdf(p["mu"], 0, 5)
            + norm.logpdf(p["tau"])
        ),
        lambda p, r: r * p["logit"] - 50 * jax.nn.softplus(p["logit"]),
        rng.binomial(50, expit(rng.normal(-1.5, 0.5, size))),
    )


SIZES = {
    logistic_regression: (10, 30, 60, 100),
    normal_groups: (30, 250),
    binomial_groups: (10, 30, 80),
}

if __name__ == "__main__":
    print("| family | size | acceptance | seconds to fit |\n|---|--:|--:|--:|")
    for build, sizes in SIZES.items():
        for size in sizes:
            start = time.perf_counter()
            try:
                envelope = jaxrs.fit_envelope(jax.random.key(0), build(size), draws=4000)
                outcome = f"{envelope.acceptance:.2g}"
            except jaxrs.JaxrsError:
                outcome = "refused"
            seconds = time.perf_counter() - start
            print(f"| {build.__name__} | {size} | {outcome} | {seconds:.0f} |", flush=True)
