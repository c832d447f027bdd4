"""Likelihoods that are written for one row and mapped over the rest, by the default call."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import logsumexp, xlogy
from jax.scipy.stats import norm, poisson
from scipy import special, stats

import jaxrs
from tests.checks import KEY, assert_follows, assert_matches_quadrature

pytestmark = pytest.mark.versions


@pytest.mark.parametrize("rows", [4, pytest.param(5, marks=pytest.mark.lengthy)])
def test_a_table_of_answers(rows):
    ones = np.array([4, 3, 1, 0])

    def log_likelihood(p, table):
        return jax.vmap(lambda y: (xlogy(y, p["p"]) + xlogy(1 - y, 1 - p["p"])).sum())(table)

    table = 1.0 * (np.arange(rows)[:, None] < ones)
    model = jaxrs.Model({"p": jaxrs.interval(0, 1, 4)}, lambda p: 0.0, log_likelihood, table)
    for draws, count in zip(jaxrs.draw(KEY, model, 4000)["p"].T, ones, strict=True):
        assert_follows(draws, stats.beta(1 + count, 1 + rows - count).cdf)


@pytest.mark.lengthy
def test_a_mixture_of_two_poissons():
    rng = np.random.default_rng(0)
    y, grid = rng.poisson(rng.choice([2, 9], 300)), np.linspace(1.8, 2.6, 801)

    def of_row(x, count):
        return logsumexp(poisson.logpmf(count, jnp.array([2, jnp.exp(x)])) - np.log(2))

    model = jaxrs.Model(
        {"x": jaxrs.real()},
        lambda p: norm.logpdf(p["x"], 2),
        lambda p, y: jax.vmap(of_row, (None, 0))(p["x"], y),
        y,
    )
    terms = np.broadcast_arrays(*(stats.poisson.logpmf(y[:, None], x) for x in (2, np.exp(grid))))
    heights = special.logsumexp(terms, axis=0).sum(axis=0) + stats.norm.logpdf(grid, 2)
    assert_matches_quadrature(jaxrs.draw(KEY, model, 4000)["x"], grid, heights)
