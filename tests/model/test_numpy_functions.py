import math
import multiprocessing
import time
import traceback

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxrs
from jaxrs import Model, numpy_function, positive, real
from models.textbook import bell
from tests.checks import KEY, assert_evidence, assert_follows

Y = np.random.default_rng(0).normal(1, 1, 12)
POSTERIOR = stats.norm(Y.sum() / 13, 13**-0.5)


def log_prior(p):
    return -(p["mu"] ** 2) / 2 - math.log(2 * math.pi) / 2


def log_likelihood(p, y):
    assert type(y) is np.ndarray and isinstance(p["mu"], np.float64)
    return -((y - p["mu"]) ** 2) / 2 - math.log(2 * math.pi) / 2


def normal_mean(function=log_likelihood, data=Y, **options):
    return Model({"mu": real()}, log_prior, numpy_function(function, **options), data)


def test_draws_evidence_and_pointwise_terms():
    idata = jaxrs.sample(KEY, normal_mean(), log_likelihood=True)
    mu = idata.posterior["mu"].values
    assert_follows(mu, POSTERIOR.cdf)
    assert_evidence(idata, stats.multivariate_normal(cov=np.eye(12) + 1).logpdf(Y))
    np.testing.assert_allclose(idata.log_likelihood["data"], stats.norm.logpdf(Y, mu[..., None]))


def test_a_batch_of_points_and_a_frame():
    sizes = []

    def of_many(p, frame):
        sizes.append(len(p["mu"]))
        return stats.norm.logpdf(frame["y"].to_numpy(), p["mu"][:, None])

    model = normal_mean(of_many, pd.DataFrame({"y": Y}), batched=True)
    assert_follows(jaxrs.draw(KEY, model, 4000)["mu"], POSTERIOR.cdf)
    assert max(sizes) > 100


@pytest.mark.lengthy
def test_a_prior_as_emcees_users_write_it_guards_the_likelihood():
    def box(p):
        if 2459000 < p["epoch"] < 2459010 and 1e-20 < p["flux"] < 1e-18:
            return 0.0
        return -np.inf

    def guarded(p, data):
        assert box(p) == 0
        return -(((p["epoch"] - 2459003) / 0.01) ** 2) / 2

    model = Model({"epoch": real(), "flux": real()}, *map(numpy_function, (box, guarded)))
    draws = jaxrs.draw(KEY, model, 4000)
    assert_follows(draws["epoch"], stats.norm(2459003, 0.01).cdf)
    assert_follows(draws["flux"], stats.uniform(1e-20, 99e-20).cdf)


def test_pythons_overflow_far_out_is_only_undefined():
    def gamma(p):
        return math.log(math.pow(p["x"], 3) * math.exp(-p["x"]))

    idata = jaxrs.sample(KEY, Model({"x": positive()}, numpy_function(gamma)))
    assert_follows(idata.posterior["x"], stats.gamma(4).cdf)
    assert idata.sample_stats.attrs["undefined_depth"] > 100


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize("kind", [RuntimeError, ZeroDivisionError])
def test_an_exception_arrives_with_its_traceback_and_parameters(kind, batched):
    def brittle(p, y):
        if np.any((p["mu"] > 1) & (p["mu"] < 2)):
            raise kind("no table entry")
        return -(p["mu"] ** 2)

    message = r"brittle, given \{'mu': 1\..*no table entry"
    with pytest.raises(jaxrs.ModelError, match=message) as caught:
        jaxrs.sample(KEY, normal_mean(brittle, batched=batched))
    assert traceback.extract_tb(caught.value.__cause__.__traceback__)[-1].name == "brittle"


@pytest.mark.parametrize("result", [None, (0.0, 1.0), "0", 1j])
def test_a_result_that_is_no_log_density_is_refused(result):
    with pytest.raises(jaxrs.ModelError, match="must return log-densities"):
        jaxrs.sample(KEY, normal_mean(lambda p, y: result))


def test_bad_arguments_are_refused():
    for arguments, options in (([3], {}), ([log_prior], {"pool": 4})):
        with pytest.raises(jaxrs.ModelError, match="takes a function|must have a map"):
            numpy_function(*arguments, **options)


def test_a_slow_function_is_stopped_within_a_batch():
    calls = []

    def slow(p, y):
        calls.append(time.sleep(0.1))
        return -(p["mu"] ** 2)

    with pytest.raises(jaxrs.BudgetError, match="max_seconds"):
        jaxrs.sample(KEY, normal_mean(slow), max_seconds=2)
    assert len(calls) < 25


@pytest.mark.lengthy
def test_a_pool_gives_the_same_draws():
    def drawn(pool):
        return jaxrs.draw(KEY, Model({"x": real()}, numpy_function(bell, pool=pool)), 1000)["x"]

    with multiprocessing.get_context("spawn").Pool(2) as pool:
        np.testing.assert_array_equal(drawn(pool), drawn(None))


@pytest.mark.lengthy
def test_inside_a_jax_function_with_an_integer_and_by_chains():
    term = numpy_function(lambda p: -((p["mu"] - int(p["k"])) ** 2) / 2)
    model = Model(
        {"mu": real(), "k": jaxrs.integer(0, 1)}, lambda p: term(p) + jnp.log(1.0 + 2 * p["k"])
    )
    mixed = lambda x: stats.norm.cdf(x) / 4 + 3 * stats.norm.cdf(x, 1) / 4  # noqa: E731
    assert_follows(jaxrs.draw(KEY, model, 4000)["mu"], mixed)
    idata = jaxrs.sample_mcmc(jax.random.key(1), normal_mean(), draws=4, chains=500, kernel="mala")
    assert_follows(idata.posterior["mu"][:, 3], POSTERIOR.cdf)
    assert np.mean(idata.posterior["mu"][:, 3] != idata.posterior["mu"][:, 0]) > 0.5
