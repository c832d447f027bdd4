"""Working in float64 leaves a model with the meaning that it has for a user of float32."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from jax import lax
from jax.scipy.stats import norm
from scipy import stats

import jaxrs
from tests.checks import KEY, assert_matches_quadrature

pytestmark = pytest.mark.versions
Y, GRID = np.array([0.1, 0.1, 0.1, 0.1, 0.5], np.float32), np.linspace(-8, 8, 4001)


def censored(mu, y):
    return jnp.where(y <= 0.1, norm.logcdf(0.1, mu), norm.logpdf(y, mu))


def by_hand(log_likelihood, data):
    return jaxrs.Model(
        {"mu": jaxrs.real()},
        lambda p: norm.logpdf(p["mu"], 0, 3),
        lambda p, data: log_likelihood(p["mu"], data),
        data,
    )


def in_numpyro(log_likelihood, data):
    def model(data):
        numpyro.factor("y", log_likelihood(numpyro.sample("mu", dist.Normal(0, 3)), data))

    return jaxrs.from_numpyro(model, data)


@pytest.mark.parametrize("build", [by_hand, in_numpyro])
def test_float32_data_at_a_limit_are_censored(build):
    heights = stats.norm.logpdf(GRID, 0, 3) + 4 * stats.norm.logcdf(0.1, GRID)
    heights += stats.norm.logpdf(0.5, GRID)
    assert_matches_quadrature(jaxrs.draw(KEY, build(censored, Y), 4000)["mu"], GRID, heights)


def test_a_float32_observation_may_lie_at_its_truncation():
    def model(y):
        mu = numpyro.sample("mu", dist.Normal(0, 3))
        numpyro.sample("y", dist.TruncatedNormal(mu, 1, low=0.7), obs=y)

    y = np.array([0.7, 1.5], np.float32)
    heights = stats.truncnorm.logpdf([[0.7], [1.5]], 0.7 - 2 * GRID, np.inf, 2 * GRID).sum(axis=0)
    draws = jaxrs.draw(KEY, jaxrs.from_numpyro(model, y), 4000)["mu"]
    assert_matches_quadrature(draws, 2 * GRID, heights + stats.norm.logpdf(2 * GRID, 0, 3))


def count_in_a_scan(mu, y):
    return mu * lax.scan(lambda total, x: (total + (x <= 0.1), None), 0.0, jnp.asarray(y))[0]


def random_features(mu, y):
    return mu * jnp.cos(jax.random.normal(jax.random.key(1), (7, 1)) * jnp.asarray(y)[None]).sum()


FUNCTIONS = {
    "censored": censored,
    "equal": lambda mu, y: mu * (y == 0.1),
    "binned": lambda mu, y: mu * jnp.digitize(jnp.asarray(y), jnp.array([0.1, 0.5]), right=True),
    "ceiling": lambda mu, y: mu * jnp.ceil(y * 10),
    "in a scan": count_in_a_scan,
    "in a jit": jax.jit(censored),
    "in a global": lambda mu, _: censored(mu, Y),
    "random features": random_features,
    "a permutation": lambda mu, y: mu * jax.random.permutation(jax.random.key(2), 50)[7],
    "a random mask": lambda mu, y: mu * jax.random.bernoulli(jax.random.key(3), 0.5, (99,)),
    "gamma draws": lambda mu, y: mu * jax.random.gamma(jax.random.key(4), 2.0, (9,)),
}


@pytest.mark.parametrize("build", [by_hand, in_numpyro])
@pytest.mark.parametrize("hold", [np.asarray, jnp.asarray], ids=["numpy", "jax"])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_density_is_that_of_the_users_own_call(name, hold, build):
    expected = float(FUNCTIONS[name](0.7, hold(Y)).sum() + norm.logpdf(0.7, 0, 3))
    density = build(FUNCTIONS[name], hold(Y))._density()
    with jax.enable_x64():
        found = [float(x.log_density({"mu": 0.7})) for x in (density, density.literally())]
    assert found == pytest.approx([expected] * 2, rel=1e-5)


def test_so_it_is_for_a_float32_frame():
    density = by_hand(lambda mu, d: censored(mu, d["y"]), pd.DataFrame({"y": Y}))._density()
    expected = float(censored(0.7, Y).sum() + norm.logpdf(0.7, 0, 3))
    with jax.enable_x64():
        assert float(density.log_density({"mu": 0.7})) == pytest.approx(expected, rel=1e-5)


def test_a_user_of_float64_gets_the_draws_of_float64(x64):
    expected = random_features(0.7, Y.astype(float)) + norm.logpdf(0.7, 0, 3)
    found = by_hand(random_features, Y.astype(float))._density().log_density({"mu": 0.7})
    assert float(found) == pytest.approx(float(expected), rel=1e-12)


def test_a_draw_that_depends_on_a_parameter_is_refused():
    with pytest.raises(jaxrs.ModelError, match="fixed key.*pass them in as data"):
        by_hand(lambda mu, _: -jax.random.gamma(jax.random.key(0), jnp.exp(mu)), Y)
