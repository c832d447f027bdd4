"""Models with a discrete unknown for each observation, in NumPyro and in PyMC.

Each library is imported only by the functions that use it.
"""

from typing import Any

import numpy as np

import jaxrs

_RNG, VISITS = np.random.default_rng(0), 4
DETECTIONS = _RNG.binomial(1, 0.35 * _RNG.binomial(1, 0.6, (200, 1)), (200, VISITS))
POINTS = _RNG.normal(_RNG.choice([-1.2, 1.2], 300, p=[0.3, 0.7]))


def occupancy_in_numpyro(
    infer: dict[str, Any] | None = None, detections: np.ndarray = DETECTIONS
) -> jaxrs.Model:
    import numpyro
    import numpyro.distributions as dist

    def occupancy(y: np.ndarray) -> None:
        psi, p = numpyro.sample("psi", dist.Uniform()), numpyro.sample("p", dist.Uniform())
        with numpyro.plate("site", len(y)):
            z = numpyro.sample("z", dist.Bernoulli(psi), infer=infer)
            with numpyro.plate("visit", VISITS):
                numpyro.sample("y", dist.Bernoulli(z * p), obs=y.T)
        numpyro.deterministic("occupied", z.sum())

    return jaxrs.from_numpyro(occupancy, detections)


def occupancy_in_pymc() -> jaxrs.Model:
    import pymc as pm

    with pm.Model(coords={"site": range(200), "visit": range(VISITS)}):
        psi, p = pm.Uniform("psi"), pm.Uniform("p")
        z = pm.Bernoulli("z", psi, dims="site")
        y = pm.Data("detections", DETECTIONS)
        pm.Bernoulli("y", z[:, None] * p, observed=y, dims=("site", "visit"))
        pm.Deterministic("occupied", z.sum())
        return jaxrs.from_pymc()


def mixture_in_numpyro(infer: dict[str, Any] | None = None) -> jaxrs.Model:
    import numpyro
    import numpyro.distributions as dist

    def mixture(y: np.ndarray) -> None:
        w = numpyro.sample("w", dist.Dirichlet(np.ones(2)))
        mu = numpyro.sample("mu", dist.Normal(np.array([-1.0, 1]), 0.5))
        with numpyro.plate("point", len(y)):
            z = numpyro.sample("z", dist.Categorical(w), infer=infer)
            numpyro.sample("y", dist.Normal(mu[z]), obs=y)

    return jaxrs.from_numpyro(mixture, POINTS)


def mixture_in_pymc() -> jaxrs.Model:
    import pymc as pm

    with pm.Model(coords={"point": range(300)}):
        w, mu = pm.Dirichlet("w", np.ones(2)), pm.Normal("mu", [-1, 1], 0.5)
        z = pm.Categorical("z", w, dims="point")
        pm.Normal("y", mu[z], observed=POINTS, dims="point")
        return jaxrs.from_pymc()
