"""Series that are not covered are refused by name, or go to the fallback."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import deterministic, sample

import jaxrs
from jaxrs.forest.accuracy import find_further_modes
from jaxrs.runtime.host import host_numerics
from tests import checks
from tests.forest.test_passes import read

RNG, STEPS = np.random.default_rng(0), 400
COUNTS = RNG.poisson(8, STEPS)


def build(
    accumulate, noise=dist.Normal, likelihood=lambda x: dist.Poisson(8 * jnp.exp(x)), y=COUNTS
):
    def model():
        steps = sample("s", dist.LogNormal(-3, 0.5)) * sample("z", noise().expand(y.shape))
        sample("y", likelihood(deterministic("x", accumulate(steps))), obs=y)

    return jaxrs.from_numpyro(model)


def saturate(steps):
    return jax.lax.scan(lambda x, z: (jnp.tanh(x) + z,) * 2, 0.0, steps)[1]


def integrate_twice(steps):
    return jnp.cumsum(jnp.cumsum(0.02 * steps))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([saturate], "`scan` is not linear"),
        ([integrate_twice], "several dimensions"),
        ([jnp.cumsum, lambda: dist.StudentT(4)], "not linear and normal"),
    ],
)
def test_a_long_series_that_has_no_route(arguments, cause):
    model = build(*arguments)
    assert cause in jaxrs.explain(model)
    with pytest.raises(jaxrs.EnvelopeError, match=f'has a series.*{cause}.*fallback="mcmc"'):
        jaxrs.sample(0, model)


@pytest.mark.lengthy
def test_states_whose_sign_is_unknown():
    model = build(
        lambda x: 3 + jnp.cumsum(x), likelihood=lambda x: dist.Normal(x**2, 2), y=1.0 * COUNTS
    )
    with pytest.raises(jaxrs.EnvelopeError, match=r"several modes: the likelihood of z\[\d+\]"):
        jaxrs.sample(0, model)


@pytest.mark.lengthy
def test_a_run_of_outliers_that_the_states_may_follow_or_ignore():
    y = np.where(np.abs(np.arange(80) - 40) < 6, 3.0, 0)
    target = read(build(jnp.cumsum, likelihood=lambda x: dist.StudentT(3, x, 0.05), y=y))
    with host_numerics():
        signs = [find_further_modes(target, np.log([[x]])) for x in (0.1, 0.15, 0.3)]
    assert signs == ["", *["a grid finds mass away from the mode"] * 2]


@pytest.mark.slow
def test_the_fallback_serves_a_smooth_trend_under_counts():
    """A normal likelihood for the log of large counts is near enough to test against."""
    y = RNG.poisson(4000 * np.exp(0.3 * np.sin(np.arange(STEPS) / 60)))
    counted = build(integrate_twice, likelihood=lambda x: dist.Poisson(4000 * jnp.exp(x)), y=y)
    with pytest.warns(UserWarning, match="independence chains.*several dimensions"):
        idata = jaxrs.sample(0, counted, fallback="mcmc")
    logs = np.log((y + 0.5) / 4000)
    exact = jaxrs.sample(
        0, build(integrate_twice, likelihood=lambda x: dist.Normal(x, y**-0.5), y=logs)
    )
    for name, place in ("s", ()), ("x", (200,)):
        own, known = (x.posterior[name].values[..., *place] for x in (idata, exact))
        checks.assert_mean(own[:, ::10], known.mean(), rounding=0.15 * known.std())
