"""Models from McElreath's Statistical Rethinking (2nd edition), as NumPyro's users write them.

The data and reference summaries are not part of this repository. They are read from the folder
that JAXRS_RETHINKING names, by default `../shared/textbook`.
"""

import json
import os
from collections.abc import Callable
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import sample

_BESIDE_REPOSITORY = Path(__file__).resolve().parents[2] / "shared" / "textbook"
FOLDER = Path(os.environ.get("JAXRS_RETHINKING", _BESIDE_REPOSITORY))


def tools(cid, P, T):
    a = sample("a", dist.Normal(1, 1).expand([2]))
    b = sample("b", dist.Exponential(1).expand([2]))
    g = sample("g", dist.Exponential(1))
    sample("T", dist.Poisson(jnp.exp(a[cid]) * P ** b[cid] / g), obs=T)


def trolley(action, intention, contact, E, alpha, R):
    gaps = dist.Normal(0, 1.5).expand([6])
    kappa = sample("kappa", dist.TransformedDistribution(gaps, dist.transforms.OrderedTransform()))
    bA, bI, bC, bE = (sample(name, dist.Normal(0, 1)) for name in ("bA", "bI", "bC", "bE"))
    steps = jnp.cumsum(jnp.pad(sample("delta", dist.Dirichlet(alpha)), (1, 0)))
    phi = bE * steps[E] + bA * action + bI * intention + bC * contact
    sample("R", dist.OrderedLogistic(phi, kappa), obs=R)


def frogs(tank, N, S):
    a_bar, sigma = sample("a_bar", dist.Normal(0, 1.5)), sample("sigma", dist.Exponential(1))
    a = sample("a", dist.Normal(a_bar, sigma).expand([len(tank)]))
    sample("S", dist.Binomial(N, logits=a[tank]), obs=S)


def _chimps(actor, block_id, treatment, pulled_left, centred):
    a_bar = sample("a_bar", dist.Normal(0, 1.5))
    sigma_a, sigma_g = (sample(name, dist.Exponential(1)) for name in ("sigma_a", "sigma_g"))
    if centred:
        a = sample("a", dist.Normal(a_bar, sigma_a).expand([7]))
        g = sample("g", dist.Normal(0, sigma_g).expand([6]))
    else:
        a = a_bar + sigma_a * sample("z", dist.Normal().expand([7]))
        g = sigma_g * sample("x", dist.Normal().expand([6]))
    b = sample("b", dist.Normal(0, 0.5).expand([4]))
    logits = a[actor] + g[block_id] + b[treatment]
    sample("pulled_left", dist.Bernoulli(logits=logits), obs=pulled_left)


def chimps(**data):
    _chimps(**data, centred=True)


def chimps_noncentred(**data):
    _chimps(**data, centred=False)


def chimps_slopes(actor, block_id, treatment, pulled_left):
    def effects(name, count):
        scales = sample(f"sigma_{name}", dist.Exponential(1).expand([4]))
        factor = sample(f"L_Rho_{name}", dist.LKJCholesky(4, 2))
        return scales[:, None] * factor @ sample(f"z_{name}", dist.Normal().expand([4, count]))

    logits = sample("g", dist.Normal().expand([4]))[treatment]
    logits += effects("actor", 7)[treatment, actor] + effects("block", 6)[treatment, block_id]
    sample("pulled_left", dist.Bernoulli(logits=logits), obs=pulled_left)


def cafes(cafe, afternoon, wait):
    means = jnp.stack([sample("a", dist.Normal(5, 2)), sample("b", dist.Normal(-1, 0.5))])
    scales = sample("sigma_cafe", dist.Exponential(1).expand([2]))
    covariance = jnp.outer(scales, scales) * sample("Rho", dist.LKJ(2, 2))
    effects = sample("effects", dist.MultivariateNormal(means, covariance).expand([20]))
    mean = effects[cafe, 0] + effects[cafe, 1] * afternoon
    sample("wait", dist.Normal(mean, sample("sigma", dist.Exponential(1))), obs=wait)


def islands(Dmat, P, society, T):
    a, b, g = (sample(name, dist.Exponential(1)) for name in "abg")
    etasq, rhosq = sample("etasq", dist.Exponential(2)), sample("rhosq", dist.Exponential(0.5))
    covariance = etasq * jnp.exp(-rhosq * Dmat**2) + 0.01 * jnp.eye(len(Dmat))
    k = sample("k", dist.MultivariateNormal(0, covariance))
    sample("T", dist.Poisson(a * P**b / g * jnp.exp(k[society])), obs=T)


def _with_data(function: Callable[..., None]) -> Callable[[], tuple[Callable[..., None], dict]]:
    def load() -> tuple[Callable[..., None], dict]:
        path = FOLDER / "data" / f"{function.__name__.split('_')[0]}.json"
        return function, {key: np.asarray(x) for key, x in json.loads(path.read_text()).items()}

    return load


# Each gives a model function and its arguments.
SINGLE_LEVEL = {function.__name__: _with_data(function) for function in (tools, trolley)}
MULTILEVEL = {
    function.__name__: _with_data(function)
    for function in (frogs, chimps, chimps_noncentred, cafes, islands, chimps_slopes)
}


def reference(name: str) -> dict[str, dict[str, float]]:
    """In the form of `posteriordb.reference`."""
    return json.loads((FOLDER / "reference" / f"{name}.json").read_text())
