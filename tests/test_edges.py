"""Mass that lies nearer to the edge of a support than float64 can go."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pymc as pm
import pytest
from jax.scipy.stats import gamma, norm, poisson
from scipy import special, stats

import jaxrs
from models.textbook import target
from tests.checks import KEY, THREE_KEYS, assert_evidence, assert_mean

slow, lengthy = pytest.mark.slow, pytest.mark.lengthy
TINY, VAGUE = np.finfo(float).tiny, 0.001


def signal_by_hand():
    return jaxrs.Model(
        {"s": jaxrs.positive()},
        lambda p: gamma.logpdf(p["s"], VAGUE, scale=1 / VAGUE),
        lambda p, count: poisson.logpmf(count, 10 + p["s"]),
        24,
    )


def signal_in_numpyro():
    def model():
        s = numpyro.sample("s", dist.Gamma(VAGUE, VAGUE))
        numpyro.sample("count", dist.Poisson(10 + s), obs=24)

    return jaxrs.from_numpyro(model)


def signal_in_pymc():
    with pm.Model():
        pm.Poisson("count", 10 + pm.Gamma("s", VAGUE, VAGUE), observed=24)
        return jaxrs.from_pymc()


def assert_is_the_signals_posterior(idata):
    """By the binomial theorem it is a mixture of gammas."""
    k = np.arange(25)
    logs = stats.poisson.logpmf(24 - k, 10) + stats.nbinom.logpmf(k, VAGUE, VAGUE / (1 + VAGUE))
    assert_evidence(idata, special.logsumexp(logs))
    for limit in (1e-300, 1e-100, 1, 15):
        above = special.softmax(logs) @ special.gammaincc(k + VAGUE, limit * (1 + VAGUE))
        assert_mean(idata.posterior["s"] > limit, above)
    assert idata.posterior["s"].min() == TINY
    assert idata.sample_stats.attrs["mass_beyond_edges"] == pytest.approx(0.24, abs=0.04)


def test_a_vague_gamma_prior_keeps_its_mass_near_zero():
    assert_is_the_signals_posterior(jaxrs.sample(KEY, signal_by_hand()))


@slow
@pytest.mark.parametrize("key", THREE_KEYS)
@pytest.mark.parametrize("build", [signal_by_hand, signal_in_numpyro, signal_in_pymc])
def test_so_it_does_in_every_library(build, key):
    assert_is_the_signals_posterior(jaxrs.sample(key, build()))


@lengthy
@pytest.mark.parametrize("successes", [5, 0])
def test_a_proportion_may_have_its_mass_beyond_either_end(successes):
    def model():
        p = numpyro.sample("p", dist.Beta(0.01, 0.01))
        numpyro.sample("y", dist.Binomial(5, p), obs=successes)

    idata = jaxrs.sample(KEY, jaxrs.from_numpyro(model))
    assert_evidence(idata, stats.betabinom.logpmf(successes, 5, 0.01, 0.01))
    p = idata.posterior["p"].values
    assert p.min() > 0 and p.max() < 1
    for limit in (1e-15, 1e-6, 0.1):
        assert_mean((1 - p if successes else p) < limit, special.betainc(0.01, 5.01, limit))


@slow
def test_so_may_a_sparse_dirichlet():
    def model():
        p = numpyro.sample("p", dist.Dirichlet(np.full(3, 0.002)))
        numpyro.sample("y", dist.Multinomial(7, p), obs=np.array([4, 0, 3]))

    idata = jaxrs.sample(KEY, jaxrs.from_numpyro(model))
    assert_evidence(idata, stats.dirichlet_multinomial.logpmf([4, 0, 3], np.full(3, 0.002), 7))
    for limit in (1e-300, 1e-30):
        assert_mean(idata.posterior["p"][..., 1] < limit, special.betainc(0.002, 7.004, limit))


def many_rates(log=jnp.log):
    y = np.append(np.zeros(57, int), 1 + np.arange(19) % 4)
    return jaxrs.Model(
        {"exposure": jaxrs.positive(), "rate": jaxrs.positive(76)},
        lambda p: (
            norm.logpdf(p["exposure"], 1, 0.1) - (0.99 * log(p["rate"]) + 0.01 * p["rate"]).sum()
        ),
        lambda p, y: poisson.logpmf(y, p["exposure"] * p["rate"]),
        y,
    )


@slow
def test_many_rates_that_together_have_mass_below_the_smallest_float():
    is_beyond = (jaxrs.draw(KEY, many_rates(), 4000)["rate"] == TINY).any(axis=1)
    assert_mean(is_beyond, 1 - special.gammaincc(0.01, 1.01 * TINY) ** 57, rounding=1e-4)


@slow
def test_groups_whose_terms_underflow_with_mass_left_are_refused():
    with pytest.raises(jaxrs.JaxrsError):
        jaxrs.draw(KEY, many_rates(lambda x: jnp.log(jnp.log1p(x))), 4000)


@lengthy
@pytest.mark.parametrize(
    ("log_density", "message"),
    [
        (lambda x: norm.logpdf(jnp.log(x), 0, 300) - jnp.log(x), "power law"),
        (lambda x: -jnp.log(x) - x, "improper"),
    ],
    ids=["log-normal", "improper"],
)
def test_what_cannot_be_continued_is_refused(log_density, message):
    with pytest.raises(jaxrs.JaxrsError, match=message):
        jaxrs.sample(KEY, target(log_density, jaxrs.positive()))


@lengthy
def test_no_chain_starts_from_a_draw_that_has_been_rounded():
    with pytest.raises(jaxrs.EnvelopeError, match="a chain cannot start there"):
        jaxrs.sample_mcmc(KEY, signal_by_hand(), draws=5)
