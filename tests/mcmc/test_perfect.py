import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats as jstats
from scipy import stats

import jaxrs
from jaxrs.mcmc.walkers import ChainsSoFar
from jaxrs.runtime import deadline
from jaxrs.sampling.run import Run
from models import textbook
from tests.checks import KEY, assert_counts_follow, assert_follows

pytestmark = pytest.mark.lengthy

SHAPE = 1.5


def metropolis(key, params, log_density):
    step_key, accept_key = jax.random.split(key)
    moved = {"x": params["x"] + jax.random.normal(step_key)}
    accept = jnp.log(jax.random.uniform(accept_key)) < log_density(moved) - log_density(params)
    return {"x": jnp.where(accept, moved["x"], params["x"])}


KERNELS = ["nuts", "hmc", "mala", "rwm", metropolis]


@pytest.fixture(scope="module")
def skewed():
    model = textbook.target(lambda x: jstats.gamma.logpdf(x, SHAPE), jaxrs.positive())
    return jaxrs.fit_envelope(KEY, model)


def assert_stationary(idata):
    for step in (0, 1, 10):
        assert_follows(idata.posterior["x"][:, step], stats.gamma(SHAPE).cdf)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.versions
def test_every_step_has_the_posteriors_law(skewed, kernel):
    idata = jaxrs.sample_mcmc(KEY, skewed, draws=11, chains=2000, kernel=kernel)
    assert_stationary(idata)
    x = idata.posterior["x"].values
    np.testing.assert_array_equal(x[:, 0], jaxrs.draw(KEY, skewed, 2000)["x"])
    assert np.mean(~np.isclose(x[:, 0], x[:, 10])) > 0.8
    assert len(np.unique(x[:, 10])) == 2000
    np.testing.assert_allclose(idata.sample_stats["lp"], stats.gamma(SHAPE).logpdf(x), atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("kernel", KERNELS)
def test_chains_started_at_the_mode_fail_the_same_test(skewed, kernel, monkeypatch):
    outcome = Run.outcome

    def at_the_mode(self):
        result = outcome(self)
        result.draws.rows[:] = SHAPE - 1
        return result

    monkeypatch.setattr(Run, "outcome", at_the_mode)
    idata = jaxrs.sample_mcmc(KEY, skewed, draws=11, chains=2000, kernel=kernel)
    for step in (0, 1):
        with pytest.raises(AssertionError):
            assert_follows(idata.posterior["x"][:, step], stats.gamma(SHAPE).cdf)


def test_fifty_dimensions_under_a_poor_envelope():
    case = textbook.wider_normal(50)
    envelope = jaxrs.fit_envelope(KEY, case.model, proposal=case.proposal)
    with pytest.raises(jaxrs.BudgetError, match="sample_mcmc"):
        jaxrs.sample(KEY, envelope, draws=10**6)
    idata = jaxrs.sample_mcmc(KEY, envelope, draws=2000)
    assert idata.posterior["x"].shape == (4, 2000, 50)
    assert az.rhat(idata)["x"].max() < 1.01
    assert_follows(idata.posterior["x"][:, ::50], stats.norm.cdf)
    names = {"lp", "acceptance_rate", "step_size", "n_steps", "tree_depth", "diverging", "energy"}
    assert set(idata.sample_stats.data_vars) == names
    assert idata.sample_stats["diverging"].dtype == bool
    assert len(np.unique(idata.sample_stats["step_size"])) == 1


def test_integers_move_under_rwm_and_are_refused_by_gradient_kernels():
    case = textbook.CASES["Poisson(4) under a geometric"]()
    envelope = jaxrs.fit_envelope(KEY, case.model, proposal=case.proposal)
    with pytest.raises(jaxrs.ModelError, match=r"integer parameters \['x'\].*rwm"):
        jaxrs.sample_mcmc(KEY, envelope)
    k = jaxrs.sample_mcmc(KEY, envelope, draws=11, chains=4000, kernel="rwm").posterior["x"].values
    assert np.mean(k[:, 0] != k[:, 10]) > 0.6
    for step in (1, 10):
        assert_counts_follow(k[:, step], stats.poisson(4).pmf)


def test_a_stop_hands_over_the_chains_so_far(skewed, monkeypatch):
    whole = jaxrs.sample_mcmc(KEY, skewed, draws=100, kernel=metropolis)
    add = ChainsSoFar.add

    def add_then_expire(self, rows, stats):
        add(self, rows, stats)
        if self.length > 1:
            deadline._deadline.set(0.0)

    monkeypatch.setattr(ChainsSoFar, "add", add_then_expire)
    with pytest.raises(jaxrs.BudgetError, match="33 of 100") as caught:
        jaxrs.sample_mcmc(KEY, skewed, draws=100, kernel=metropolis, max_seconds=1000)
    np.testing.assert_array_equal(caught.value.partial.posterior["x"], whole.posterior["x"][:, :33])


@pytest.mark.parametrize(
    ("kernel", "message"),
    [
        ("gibbs", "one of"),
        (lambda key, params: params, "log_density"),
        (lambda key, params, log_density: params["x"], "dict with keys"),
        (lambda key, params, log_density: {"x": -params["x"]}, "density is zero"),
    ],
)
def test_bad_kernels(skewed, kernel, message):
    with pytest.raises(jaxrs.ModelError, match=message):
        jaxrs.sample_mcmc(KEY, skewed, kernel=kernel)


def test_hmc_reports_the_energy_of_the_state_that_it_keeps():
    """Above the potential by a momentum's energy, which is half a chi-square."""
    model = jaxrs.Model({"x": jaxrs.real(3)}, lambda p: -(p["x"] ** 4).sum())
    stats_ = jaxrs.sample_mcmc(KEY, model, draws=4, chains=20_000, kernel="hmc").sample_stats
    assert_follows((stats_["energy"] + stats_["lp"])[:, -1], stats.gamma(1.5).cdf)
