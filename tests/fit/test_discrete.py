import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats as jstats
from jax.scipy.stats import norm
from scipy import stats

import jaxrs
from jaxrs import Model, integer, real
from models import classic
from models.textbook import target
from tests import checks
from tests.checks import KEY, assert_counts_follow, assert_evidence, assert_follows

pytestmark = pytest.mark.lengthy

COUNT = integer(0, np.inf)


def test_change_point():
    envelope = jaxrs.fit_envelope(KEY, classic.change_point())
    assert "table of 23 cells" in repr(envelope)
    idata = jaxrs.sample(KEY, envelope, draws=25_000)
    assert idata.sample_stats.attrs["acceptance"] >= 0.4
    k, rates = idata.posterior["k"].values, idata.posterior["rates"].values
    pmf, log_evidence = checks.change_point_pmf()
    assert_counts_follow(k, pmf)
    assert_evidence(idata, log_evidence)
    before = envelope.model.data["counts"].cumsum()[k - 1]
    assert_follows(stats.gamma.cdf(rates[..., 0], before + 1, scale=1 / (k + 1)), "uniform")
    assert envelope.log_ratio({"k": 12, "rates": [3.0, 0.7]}) <= envelope.log_bound

    chains = jaxrs.sample_mcmc(KEY, envelope, draws=11, chains=4000, kernel="rwm")
    assert_counts_follow(chains.posterior["k"].values[:, 10], pmf)


def test_ten_thousand_combinations():
    def log_prior(p):
        return norm.logpdf(p["m"], p["k"][0] / 10, 1 + p["k"][1] / 50) - np.log(10_000)

    idata = jaxrs.sample(KEY, Model({"k": integer(0, 99, 2), "m": real()}, log_prior), draws=25_000)
    k, m = idata.posterior["k"].values, idata.posterior["m"].values
    assert idata.sample_stats.attrs["acceptance"] > 0.6
    assert_counts_follow(k[..., 0] // 10 * 100 + k[..., 1], stats.randint(0, 1000).pmf)
    assert_follows((m - k[..., 0] / 10) / (1 + k[..., 1] / 50), stats.norm.cdf)
    assert_evidence(idata, 0.0)


def test_an_unbounded_count_beside_a_continuous_parameter():
    model = Model(
        {"n": COUNT, "p": jaxrs.interval(0, 1)},
        lambda p: jstats.poisson.logpmf(p["n"], 100.0),
        lambda p, y: jstats.binom.logpmf(y, p["n"], p["p"]),
        30,
    )
    draws = jaxrs.draw(KEY, model, 40_000)
    n = np.arange(30, 300)
    weights = stats.poisson.pmf(n, 100) / (n + 1)
    assert_counts_follow(draws["n"], stats.rv_discrete(values=(n, weights / weights.sum())).pmf)
    assert_follows(stats.beta.cdf(draws["p"], 31, draws["n"] - 29), "uniform")


@pytest.mark.parametrize(
    ("log_mass", "support", "pmf"),
    [
        (lambda k: jstats.poisson.logpmf(k, 5000.0), COUNT, stats.poisson(5000).pmf),
        (lambda k: -3 * jnp.log(k), integer(1, np.inf), stats.zipf(3).pmf),
        (lambda k: -((k - 3) ** 2) / 50, integer(-np.inf, np.inf), stats.norm(3, 5).pdf),
        (
            lambda k: jnp.log(jnp.array([0.2, 0.0, 0.8]))[k],
            integer(0, 2),
            lambda k: np.array([0.2, 0, 0.8])[k],
        ),
    ],
    ids=["far out", "power law", "squares that wrap", "as an index"],
)
def test_integers_alone(log_mass, support, pmf):
    envelope = jaxrs.fit_envelope(KEY, target(log_mass, support))
    assert envelope.acceptance > 0.8
    assert_counts_follow(jaxrs.draw(KEY, envelope, 50_000)["x"], pmf)


def test_refusals():
    with pytest.raises(jaxrs.EnvelopeError, match="improper"):
        jaxrs.sample(KEY, target(lambda k: 0.0, COUNT))
    with pytest.raises(jaxrs.ModelError, match="1,048,576 combinations.*32,768"):
        jaxrs.sample(KEY, target(lambda k: 0.0, integer(0, 1, 20)))
    with pytest.raises(jaxrs.ModelError, match="one unbounded count"):
        jaxrs.sample(KEY, target(lambda k: -1.0 * k.sum(), integer(0, np.inf, 2)))
