"""`fallback="nuts"`, and the refusals that offer it."""

import warnings
from dataclasses import replace

import arviz as az
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import jaxrs
from jaxrs.fit import driver
from jaxrs.runtime.deadline import OutOfTimeError
from jaxrs.sampling import job
from models import classic, hard, out_of_reach
from tests.checks import KEY, assert_chains_match_reference, exact_reference
from tests.references import by_nuts

lengthy, slow = pytest.mark.lengthy, pytest.mark.slow
STATS = {"lp", "acceptance_rate", "step_size", "n_steps", "tree_depth", "diverging", "energy"}
GAMMA = {"rate": exact_reference(stats.gamma(5, scale=1 / 4))}


def fall_back(source, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        idata = jaxrs.sample(KEY, source, fallback="nuts", **options)
    (text,) = [str(x.message) for x in caught if x.category is UserWarning]
    assert all(x in text for x in ("not exact", "divergences", "R-hat", "ESS"))
    attrs = idata.sample_stats.attrs
    assert attrs["guarantee"] == "none" and attrs["fallback_reason"] in text
    assert not {"log_evidence", "log_bound"} & set(attrs)
    assert set(idata.sample_stats.data_vars) == STATS
    return idata, text


def autoregression(length=400):
    """Every entry is a standard normal, and none is independent of its neighbours. The absolute
    value hides that the steps are normal."""
    return jaxrs.Model(
        {"x": jaxrs.real(length)},
        lambda p: (
            norm.logpdf(p["x"][0]) + norm.logpdf(abs(p["x"][1:] - 0.6 * p["x"][:-1]), 0, 0.8).sum()
        ),
    )


def test_exact_draws_are_given_where_they_can_be_had():
    with warnings.catch_warnings(action="error", category=UserWarning):
        allowed = jaxrs.sample(KEY, classic.bioassay(), fallback="nuts")
    assert allowed.sample_stats.attrs["guarantee"] == "searched"
    assert allowed.posterior.equals(jaxrs.sample(KEY, classic.bioassay()).posterior)


@pytest.mark.versions
def test_too_few_proposals_give_chains_from_exact_starts(tmp_path):
    options = {"log_likelihood": True, "derived": lambda p, d: {"wait": 1 / p["rate"]}}
    options |= {"coords": {"day": list("abc")}, "dims": {"counts": ["day"]}}
    idata, text = fall_back(classic.gamma_poisson(), max_proposals=500, **options)
    assert idata.sample_stats.attrs["fallback"] == "exact starts"
    assert "max_proposals is 500" in text and "modes" not in text
    assert_chains_match_reference(idata.posterior, GAMMA)
    with pytest.raises(AssertionError):
        wrong = {"rate": exact_reference(stats.gamma(6, scale=1 / 4))}
        assert_chains_match_reference(idata.posterior, wrong)

    exact = jaxrs.sample(KEY, classic.gamma_poisson(), **options)
    for group in ("posterior", "log_likelihood", "observed_data"):
        ours, theirs = ({k: x.sizes for k, x in r[group].items()} for r in (idata, exact))
        assert ours == theirs
    idata.to_netcdf(tmp_path / "chains.nc")
    assert az.from_netcdf(tmp_path / "chains.nc").sample_stats.attrs["guarantee"] == "none"
    with pytest.raises(jaxrs.ModelError, match="no evidence.*fallback to NUTS"):
        jaxrs.compare_evidence({"exact": exact, "chains": idata})


def test_a_fit_that_takes_too_long_gives_chains_after_a_warm_up(monkeypatch):
    def run_out_of_time(*_):
        raise OutOfTimeError

    monkeypatch.setattr("jaxrs.fit.stages.begin", run_out_of_time)
    idata, text = fall_back(classic.gamma_poisson(), max_seconds=600)
    assert idata.sample_stats.attrs["fallback"] == "warm-up" and "max_seconds = 600" in text
    assert_chains_match_reference(idata.posterior, GAMMA)

    with pytest.raises(jaxrs.BudgetError, match='still fitting.*fallback="mcmc"') as caught:
        jaxrs.sample(KEY, classic.gamma_poisson(), max_seconds=600)
    assert "fewer draws" not in str(caught.value) and "sample_mcmc" not in str(caught.value)


def test_draws_that_are_forecast_to_be_late_stop_early(monkeypatch):
    class Run:
        wanted, proposals, acceptance = 1000, 100, 0.1

    run, clock = Run(), iter([10.0, 9.0, 8.0])
    monkeypatch.setattr(job, "seconds_left", lambda: next(clock))
    pace = job._Pace(run, lambda count: None)
    pace(10)
    run.proposals = 2100
    pace(210)  # four more seconds at this pace
    with pytest.raises(OutOfTimeError):
        run.acceptance = 0.01
        pace(210)


@lengthy
@pytest.mark.parametrize("most_in_groups", [25_000, 300], ids=["surveyed", "refused at once"])
def test_it_works_past_the_limits_on_size(most_in_groups, monkeypatch):
    monkeypatch.setattr(driver, "SETTINGS", replace(driver.SETTINGS, max_in_groups=most_in_groups))
    with pytest.raises(jaxrs.JaxrsError, match='(too many|a series).*fallback="mcmc"'):
        jaxrs.sample(KEY, autoregression(), draws=10)
    idata, _ = fall_back(autoregression())
    posterior, normal = idata.posterior.isel(x_dim_0=[0, 200, -1]), exact_reference(stats.norm())
    assert_chains_match_reference(posterior, {f"x[{i}]": normal for i in (1, 2, 3)})


@lengthy
def test_several_modes_are_warned_of():
    _, text = fall_back(hard.clutter(), max_proposals=500)
    assert "several modes" in text and "weights" in text


@lengthy
def test_chains_go_down_a_funnel(monkeypatch):
    def run_out_of_time(*_):
        raise OutOfTimeError

    monkeypatch.setattr("jaxrs.fit.stages.begin", run_out_of_time)
    funnel = jaxrs.Model(
        {"v": jaxrs.real(), "x": jaxrs.real(9)},
        lambda p: norm.logpdf(p["v"], 0, 3) + norm.logpdf(p["x"], 0, jnp.exp(p["v"] / 2)).sum(),
    )
    idata, _ = fall_back(funnel, max_seconds=600)
    assert not idata.sample_stats["diverging"].any()
    assert_chains_match_reference(idata.posterior, {"v": exact_reference(stats.norm(0, 3))})


@pytest.mark.parametrize(
    ("log_prior", "error", "text"),
    [
        (lambda p: 0.0, jaxrs.EnvelopeError, "improper"),
        (lambda p: jnp.log(p["x"]) - p["x"] ** 2, jaxrs.ModelError, "NaN"),
    ],
    ids=["improper", "wrong support"],
)
def test_a_fault_of_the_model_stays_an_error(log_prior, error, text):
    with pytest.raises(error, match=text) as caught:
        jaxrs.sample(KEY, jaxrs.Model({"x": jaxrs.real()}, log_prior), fallback="nuts")
    assert "fallback" not in str(caught.value)


@lengthy
def test_integers_are_refused_with_the_reason():
    with pytest.raises(jaxrs.BudgetError, match=r"cannot move the integers \['k'\]"):
        jaxrs.sample(KEY, classic.change_point(), max_proposals=500, fallback="nuts")


@pytest.mark.parametrize("value", [True, "NUTS", "hmc", ["nuts"]])
def test_no_other_fallback_is_taken(value):
    with pytest.raises(jaxrs.ModelError, match='fallback must be None, "mcmc" or "nuts"'):
        jaxrs.sample(KEY, classic.bioassay(), fallback=value)


@slow
@pytest.mark.parametrize("name", out_of_reach.FOR_NUTS)
def test_what_is_out_of_reach_matches_a_long_run(name, needs_rethinking):
    function, arguments = out_of_reach.CASES[name]()
    idata, text = fall_back(jaxrs.from_numpyro(function, **arguments))
    # Rounding decides whether the network is given up on before its modes are met.
    assert "modes" in text if name == "network" else "several modes" not in text
    assert np.mean(idata.sample_stats["diverging"]) < 0.05
    assert_chains_match_reference(idata.posterior, by_nuts(f"beyond_{name}"))


@lengthy
def test_nuts_is_tuned_as_it_is_told():
    model = classic.gamma_poisson()
    careful, untuned = (
        fall_back(model, max_proposals=500, **x)[0].sample_stats
        for x in ({"target_accept": 0.99, "tune": 1000}, {"tune": 0})
    )
    assert careful["acceptance_rate"].mean() > 0.97
    assert (untuned["step_size"] == 0.1).all()
    rash = jaxrs.sample_mcmc(KEY, model, target_accept=0.5, tune=30).sample_stats
    assert rash["step_size"].mean() > careful["step_size"].mean()


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"tune": -1}, "tune must be a whole number"),
        ({"target_accept": 95}, "between 0 and 1"),
        ({"random_seed": 1}, "Pass the seed first"),
        ({"cores": 2, "progressbar": False}, "all the cores.*progress=False"),
    ],
)
@pytest.mark.parametrize("call", [jaxrs.sample, jaxrs.sample_mcmc])
def test_an_argument_from_another_library_gets_its_remedy(call, options, text):
    with pytest.raises(jaxrs.ModelError, match=text):
        call(KEY, classic.bioassay(), **options)


def test_only_nuts_takes_a_tuning():
    with pytest.raises(jaxrs.ModelError, match='"nuts" alone'):
        jaxrs.sample_mcmc(KEY, classic.bioassay(), kernel="rwm", tune=100)
