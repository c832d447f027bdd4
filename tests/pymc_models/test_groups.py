"""A result is what `pm.sample` would have returned, so PyMC's own functions read it rightly."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import jaxrs
from jaxrs.frontends.pymc_models import operations
from jaxrs.results.report import Report
from models import in_pymc
from tests.checks import KEY, assert_follows
from tests.pymc_models.results import assert_same_groups, groups

pytestmark = [pytest.mark.versions, pytest.mark.usefixtures("pymc_in_python")]
Y = np.linspace(4, 6, 50)


def scalar_data():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu", 0, pm.Data("s", 10.0)), 1, observed=Y)
    return model


def observations_in_the_prior():
    with pm.Model() as model:
        seen = pm.Data("seen", Y)
        pm.Normal("y", pm.Normal("mu", seen.mean(), 10), 1, observed=seen)
    return model


def a_constant_equal_to_the_observations():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu", pm.Data("earlier", Y).mean(), 10), 1, observed=Y)
    return model


def every_kind_of_data():
    coords = {"day": pd.date_range("2020-01-01", periods=3), "site": [3, 7], "kind": ["a", "b"]}
    with pm.Model(coords=coords) as model:
        site = pm.Data("which", [0, 1, 1], dims="day")
        pm.Data("unused", np.ones((2, 2)), dims=("site", "kind"))
        is_open = pm.Data("is_open", np.array([True, False, True]), dims="row")
        rate = pm.Gamma("rate", pm.Data("shape", 2), 1, dims="site")
        pm.Deterministic("is_high", rate > 1, dims="site")
        pm.Poisson("y", rate[site] + is_open, observed=pm.Data("counts", [1, 0, 4]), dims="day")
        pm.Poisson("floats", rate[0], observed=pm.Data("as_floats", [1.0, 2.0]))
        pm.Bernoulli("one", 1 / (1 + rate[1]), observed=1)
        pm.Binomial("k", 3, 0.5)
    return model


def nested():
    with pm.Model() as model:
        with pm.Model("inner"):
            mu = pm.Normal("mu", pm.Data("centre", 1.0))
        pm.Normal("y", mu, observed=Y)
        pm.Potential("pull", -(mu**2))
    return model


WITH_CONSTANTS = scalar_data, observations_in_the_prior, a_constant_equal_to_the_observations
MODELS = in_pymc.MODELS | {f.__name__: f for f in (*WITH_CONSTANTS, every_kind_of_data, nested)}


def by_pymc(model):
    options = {"progressbar": False, "compute_convergence_checks": False, "random_seed": 0}
    idata = pm.sample(2, tune=0, chains=1, model=model, step=pm.Metropolis(model=model), **options)
    model.rvs_to_initial_values = dict.fromkeys(model.free_RVs)  # PyMC cannot copy others
    pm.compute_log_likelihood(idata, model=model, progressbar=False)
    return idata


@pytest.mark.lengthy
@pytest.mark.parametrize("name", MODELS)
def test_every_group_is_what_pymc_makes_of_the_same_draws(name):
    model = MODELS[name]()
    theirs, translated = by_pymc(model), jaxrs.from_pymc(model)
    rows = np.hstack([theirs.posterior[k].values.reshape(2, -1) for k in translated.params])
    report = Report(translated, KEY, log_likelihood=True)
    ours = report.to_arviz(rows[None].astype(float), {"lp": np.zeros((1, 2))}, {})
    assert_same_groups(ours, theirs)
    for group in ("posterior", "log_likelihood"):
        for variable, expected in groups(theirs)[group].data_vars.items():
            np.testing.assert_allclose(1.0 * ours[group][variable], expected, 1e-6, 1e-9)


def test_the_comparison_of_groups_can_fail():
    theirs, ours = by_pymc(scalar_data()), by_pymc(scalar_data())
    ours.constant_data["s"] = ours.constant_data["s"].expand_dims("s_dim_0")
    with pytest.raises(AssertionError):
        assert_same_groups(ours, theirs)


@pytest.mark.lengthy
@pytest.mark.parametrize("build", WITH_CONSTANTS)
def test_pymc_predicts_from_the_posterior_and_not_from_the_prior(build):
    model = build()
    idata = jaxrs.sample(KEY, jaxrs.from_pymc(model), draws=200)
    new = pm.sample_posterior_predictive(idata, model, random_seed=0, progressbar=False)
    assert_follows(new.posterior_predictive["y"] - idata.posterior["mu"], stats.norm.cdf)


def test_a_mask_picks_rows_and_not_columns():
    mask = np.array([False, True])
    with pm.Model():
        x = pm.Normal("x", shape=(2, 2))
        pm.Deterministic("row", x[mask].set(0))
        pm.Deterministic("column", x[:, mask].inc(1))
        pm.Deterministic("total", x[mask].sum())
        pm.Deterministic("moving", x[x[:, 0] > 0].sum())
        draws = jaxrs.draw(KEY, jaxrs.from_pymc(), 50)
    x = draws["x"]
    np.testing.assert_allclose(draws["row"], x * ~mask[:, None])
    np.testing.assert_allclose(draws["column"], x + mask)
    np.testing.assert_allclose(draws["total"], x[:, 1].sum(axis=1))
    np.testing.assert_allclose(draws["moving"], (x * (x[:, :, :1] > 0)).sum(axis=(1, 2)))


def test_a_wrong_deterministic_is_caught_by_pymcs_own(monkeypatch):
    monkeypatch.setitem(operations._ENTRYWISE, "Softplus", lambda x: abs(x))
    with pm.Model():
        pm.Deterministic("bend", pt.softplus(pm.Normal("x")))
        with pytest.raises(jaxrs.ModelError, match="another value of 'bend'.*the model itself"):
            jaxrs.draw(KEY, jaxrs.from_pymc(), 100)
