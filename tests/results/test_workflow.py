"""Labels, derived quantities, LOO and predictive draws, under either generation of ArviZ."""

import arviz as az
import jax
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import jaxrs
from tests.checks import KEY, assert_follows

pytestmark = pytest.mark.versions
Y = np.random.default_rng(0).normal(1, 1, 30)
CITIES = [f"city {i}" for i in range(30)]


def simulate(key, p, d):
    return {"y": p["mu"][0] + d["noise"] * jax.random.normal(key, d["y"].shape)}


EVERYTHING = {
    "coords": {"city": CITIES, "part": ["only"]},
    "dims": {"y": ["city"], "residual": "city", "mu": ["part"]},
    "derived": lambda p, d: {"residual": d["y"] - p["mu"], "positive": p["mu"][0] > 0},
    "log_likelihood": True,
    "posterior_predictive": simulate,
}


@pytest.fixture(scope="module")
def envelope():
    model = jaxrs.Model(
        {"mu": jaxrs.real(1)},
        lambda p: norm.logpdf(p["mu"]).sum(),
        lambda p, d: norm.logpdf(d["y"], p["mu"], d["noise"]),
        {"y": Y, "noise": 1.0},
        observed="y",
    )
    return jaxrs.fit_envelope(KEY, model)


@pytest.fixture(scope="module")
def idata(envelope):
    return jaxrs.sample(KEY, envelope, draws=1500, **EVERYTHING)


def test_labels_reach_every_group(idata):
    assert idata.posterior["mu"].dims == ("chain", "draw", "part")
    assert idata.observed_data["y"].sel(city="city 3") == Y[3]
    for variable in (idata.log_likelihood["y"], idata.posterior_predictive["y"]):
        assert variable.coords["city"].values.tolist() == CITIES
    assert list(idata.constant_data.data_vars) == ["noise"]


def test_the_extras_leave_the_draws_alone_and_are_computed_from_them(envelope, idata):
    mu = jaxrs.sample(KEY, envelope, draws=1500).posterior["mu"].values
    np.testing.assert_array_equal(idata.posterior["mu"], mu)
    np.testing.assert_allclose(idata.posterior["residual"], Y - mu, atol=1e-14)
    np.testing.assert_allclose(idata.log_likelihood["y"], stats.norm.logpdf(Y, mu), rtol=1e-13)
    assert idata.posterior["positive"].dtype == bool


def test_predictive_draws_follow_the_exact_predictive(idata):
    simulated = idata.posterior_predictive["y"].values
    assert_follows(simulated[..., 0], stats.norm(Y.sum() / 31, np.sqrt(1 + 1 / 31)).cdf)
    noise = simulated - idata.posterior["mu"].values
    assert len(np.unique(noise.round(13))) == noise.size


def test_loo_matches_leaving_each_out_exactly(envelope, idata):
    exact = stats.norm.logpdf(Y, (Y.sum() - Y) / 30, np.sqrt(1 + 1 / 30)).sum()
    loo = az.loo(idata)
    assert (loo.elpd_loo if az.__version__ < "1" else loo.elpd) == pytest.approx(exact, abs=0.15)
    worse = envelope.model.with_data({"y": Y, "noise": 4.0})
    labels = {"coords": {"city": CITIES}, "dims": {"y": ["city"]}}
    others = jaxrs.sample(KEY, worse, draws=1500, log_likelihood=True, **labels)
    assert list(az.compare({"worse": others, "right": idata}).index) == ["right", "worse"]


def test_it_all_survives_netcdf_and_plots(idata, tmp_path):
    idata.to_netcdf(str(tmp_path / "all.nc"))
    loaded = az.from_netcdf(str(tmp_path / "all.nc"))
    for group in ("posterior", "log_likelihood", "posterior_predictive", "observed_data"):
        assert loaded[group].equals(idata[group])
    assert "mu[only]" in az.summary(loaded, var_names=["mu"]).index
    plot_ppc = az.plot_ppc if az.__version__ < "1" else az.plot_ppc_dist
    assert (
        plot_ppc(loaded, **{"num_pp_samples" if az.__version__ < "1" else "num_samples": 5})
        is not None
    )


def test_chains_and_partial_results_have_them_too(envelope):
    chains = jaxrs.sample_mcmc(KEY, envelope, draws=5, kernel="rwm", **EVERYTHING)
    assert chains.log_likelihood["y"].shape == (4, 5, 30)
    with pytest.raises(jaxrs.BudgetError) as caught:
        jaxrs.sample(KEY, envelope, max_proposals=10, **EVERYTHING)
    assert caught.value.partial.posterior_predictive["y"].shape == (4, 0, 30)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"dims": {"y": ["city"]}, "coords": {"city": ["one"]}}, r"shape \(1,\).*length 30"),
        ({"dims": {"y": ["k"], "mu": ["k"]}}, "length 30 in 'y' and 1 in 'mu'"),
        ({"dims": {"mu": ["a", "b"]}}, "each of its 1 axes"),
        ({"dims": {"mu": ["draw"]}}, "cannot name a dimension"),
        ({"coords": ["city"]}, "coords must be a dict"),
        ({"derived": lambda p, d: p["mu"]}, "gave one array"),
        ({"derived": lambda p, d: {"mu": p["mu"]}}, "new names"),
        ({"derived": lambda p, d: None}, "dict of arrays"),
        ({"derived": lambda p, d: {"a": p["nu"]}}, "asked for 'nu'"),
        ({"derived": lambda p: p}, r"derived\(params, data\) raised TypeError"),
        ({"derived": {"a": print}}, "must be a function"),
        ({"log_likelihood": print}, "True or False"),
        ({"posterior_predictive": True}, "Pass a function"),
        ({"log_likelihood": True, "draws": 10**8}, "GiB"),
    ],
)
def test_slips_are_caught_before_any_work(envelope, arguments, message, monkeypatch):
    monkeypatch.delattr(jaxrs.sampling.job.Job, "complete")
    with pytest.raises(jaxrs.JaxrsError, match=message):
        jaxrs.sample(KEY, envelope, **arguments)


def test_a_summed_or_absent_likelihood_has_no_pointwise_values():
    params, prior = {"x": jaxrs.real()}, lambda p: -(p["x"] ** 2)
    with pytest.raises(jaxrs.ModelError, match="has a likelihood"):
        jaxrs.sample(KEY, jaxrs.Model(params, prior), log_likelihood=True)
    summed = jaxrs.Model(params, prior, lambda p, y: norm.logpdf(y, p["x"]).sum(), Y)
    with pytest.raises(jaxrs.ModelError, match=r"Leave the .sum\(\) out"):
        jaxrs.sample(KEY, summed, log_likelihood=True)


def test_dims_for_an_absent_variable_warn(envelope):
    with pytest.warns(UserWarning, match=r"dims names \['nu'\]"):
        jaxrs.sample(KEY, envelope, draws=1, dims={"nu": ["k"]})
