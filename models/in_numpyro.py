"""Models as a NumPyro user writes them."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

DOSES = {"log_dose": np.array([-0.86, -0.30, -0.05, 0.73]), "deaths": np.array([0, 1, 3, 5])}
# The eight schools of Rubin (1981).
SCHOOLS = {
    "sigma": np.array([15.0, 10, 16, 11, 9, 11, 10, 18]),
    "y": np.array([28.0, 8, -3, 7, -1, 1, 18, 12]),
}


def bioassay(log_dose: np.ndarray, deaths: np.ndarray | None = None) -> None:
    alpha = numpyro.sample("alpha", dist.Normal(0, 10))
    beta = numpyro.sample("beta", dist.Normal(0, 10))
    with numpyro.plate("dose", len(log_dose)):
        numpyro.sample("deaths", dist.Binomial(5, logits=alpha + beta * log_dose), obs=deaths)


def schools(sigma: np.ndarray, y: np.ndarray | None = None, centred: bool = False) -> None:
    mu = numpyro.sample("mu", dist.Normal(0, 5))
    tau = numpyro.sample("tau", dist.HalfCauchy(5))
    with numpyro.plate("school", len(sigma)):
        if centred:
            theta = numpyro.sample("theta", dist.Normal(mu, tau))
        else:
            theta = numpyro.deterministic("theta", mu + tau * numpyro.sample("z", dist.Normal()))
        numpyro.sample("y", dist.Normal(theta, sigma), obs=y)


def correlated(y: np.ndarray) -> None:
    """Rows of `y` are normal about zero, with an LKJ prior on their correlations."""
    count, width = y.shape
    scales = numpyro.sample("scales", dist.LogNormal(jnp.zeros(width), 1))
    factor = numpyro.sample("factor", dist.LKJCholesky(width, 2.0))
    with numpyro.plate("row", count):
        rows = dist.MultivariateNormal(jnp.zeros(width), scale_tril=scales[:, None] * factor)
        numpyro.sample("y", rows, obs=y)


_ROWS = np.random.default_rng(0).normal(size=(40, 3)) @ [[1, 0.6, 0], [0, 0.8, -0.5], [0, 0, 2]]
CASES = {
    "bioassay": lambda: (bioassay, DOSES),
    "schools": lambda: (schools, SCHOOLS),
    "correlated": lambda: (correlated, {"y": _ROWS}),
}
