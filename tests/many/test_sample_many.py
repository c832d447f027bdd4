from unittest import mock

import arviz as az
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from jax.scipy.stats import norm
from scipy import stats

import jaxrs
from jaxrs.many import driver
from jaxrs.many.routes import Routes
from jaxrs.runtime import deadline
from tests.checks import KEY, Z, assert_follows

ROWS = 6
Y = np.random.default_rng(0).normal(np.linspace(-3, 3, 20)[:, None], 1, (20, ROWS))


@pytest.fixture(scope="module")
def model():
    return jaxrs.Model(
        {"mean": jaxrs.real()},
        lambda p: norm.logpdf(p["mean"]),
        lambda p, d: jnp.where(d["mask"], norm.logpdf(d["y"], p["mean"]), 0.0),
        {"y": Y[0], "mask": np.ones(ROWS, bool)},
        observed="y",
    )


def assert_conjugate(idata, y, lengths=ROWS):
    """Each data set is the first `lengths` of a row of `y`."""
    lengths = np.broadcast_to(lengths, len(y))
    sets = [row[:length] for row, length in zip(y, lengths, strict=True)]
    means = np.array([row.sum() for row in sets]) / (lengths + 1)
    standard = (idata.posterior["mean"].values - means) * np.sqrt(lengths + 1)
    assert_follows(standard, stats.norm.cdf)
    assert np.abs(standard.mean(axis=(0, 1))).max() < (Z + 0.5) / np.sqrt(standard[..., 0].size)
    known = [stats.multivariate_normal(cov=1 + np.eye(len(x))).logpdf(x) for x in sets]
    found = idata.sample_stats
    assert (np.abs(found["log_evidence"] - known) < (Z + 0.5) * found["log_evidence_se"]).all()


@pytest.mark.versions
def test_each_data_set_has_its_own_posterior_and_evidence(model, tmp_path):
    names = [f"star {i}" for i in range(len(Y))]
    idata = jaxrs.sample_many(
        KEY,
        model,
        {"y": Y},
        coords={"dataset": names},
        dims={"y": ["night"]},
        derived=lambda p, d: {"excess": d["y"].max() - p["mean"]},
        log_likelihood=True,
        posterior_predictive=lambda key, p, d: {
            "y": p["mean"] + dist.Normal().sample(key, (ROWS,))
        },
    )
    assert_conjugate(idata, Y)
    mean, found = idata.posterior["mean"], idata.sample_stats
    assert mean.dims == ("chain", "draw", "dataset")
    assert found["succeeded"].all() and not found["fitted_alone"].any()
    np.testing.assert_allclose(idata.posterior["excess"], Y.max(axis=1) - mean)
    terms = stats.norm.logpdf(Y, mean.values[..., None])
    np.testing.assert_allclose(idata.log_likelihood["y"], terms)
    np.testing.assert_allclose(found["lp"], terms.sum(axis=-1) + stats.norm.logpdf(mean))
    noise = idata.posterior_predictive["y"] - mean
    assert noise.dims == ("chain", "draw", "dataset", "night")
    assert_follows(noise, stats.norm.cdf)
    assert len(np.unique(noise.values.round(12))) > 0.99 * noise.size
    assert idata.observed_data["y"].sel(dataset="star 3").values.tolist() == Y[3].tolist()
    assert idata.constant_data["mask"].shape == (ROWS,)
    idata.to_netcdf(tmp_path / "many.nc")
    loaded = az.from_netcdf(tmp_path / "many.nc")
    assert loaded.posterior.equals(idata.posterior) and loaded.sample_stats.equals(found)
    assert len(az.summary(loaded, var_names="mean")) == len(Y)


def test_equal_data_sets_get_independent_draws(model):
    draws = jaxrs.sample_many(KEY, model, {"y": Y[[0, 0]]}).posterior["mean"].values.reshape(-1, 2)
    assert abs(np.corrcoef(draws.T)[0, 1]) < Z / np.sqrt(len(draws))


def test_a_data_sets_draws_do_not_depend_on_those_after_it(model):
    few, more = (jaxrs.sample_many(KEY, model, {"y": y}).posterior["mean"] for y in (Y[:3], Y))
    np.testing.assert_allclose(few, more[..., :3], rtol=1e-9)


@pytest.mark.lengthy
def test_a_mask_gives_data_sets_of_unequal_length(model):
    lengths = 1 + np.arange(len(Y)) % ROWS
    mask = np.arange(ROWS) < lengths[:, None]
    idata = jaxrs.sample_many(KEY, model, {"y": np.where(mask, Y, 99), "mask": mask})
    assert_conjugate(idata, Y, lengths)


@pytest.mark.lengthy
def test_padding_whose_gradient_is_nan():
    mask = np.arange(ROWS) < 1 + np.arange(len(Y))[:, None] % ROWS
    model = jaxrs.Model(
        {"mean": jaxrs.real()},
        lambda p: norm.logpdf(p["mean"]),
        lambda p, d: jnp.where(d["sd"] > 0, norm.logpdf(d["y"], p["mean"], d["sd"]), 0.0),
        {"y": Y[0], "sd": np.ones(ROWS)},
    )
    idata = jaxrs.sample_many(KEY, model, {"y": Y * mask, "sd": 1.0 * mask})
    assert_conjugate(idata, Y, mask.sum(axis=1))
    assert not idata.sample_stats["fitted_alone"].any()


def in_numpyro(y, mask):
    mean = numpyro.sample("mean", dist.Normal())
    numpyro.deterministic("gap", y[0] - mean)
    with numpyro.plate("row", len(y)), numpyro.handlers.mask(mask=mask):
        numpyro.sample("seen", dist.Normal(mean), obs=y)


@pytest.mark.lengthy
def test_a_numpyro_model():
    mask = np.arange(ROWS) < 1 + np.arange(len(Y))[:, None] % ROWS
    model = jaxrs.from_numpyro(in_numpyro, Y[0], mask[0])
    idata = jaxrs.sample_many(KEY, model, {"y": Y, "mask": mask}, posterior_predictive=True)
    assert_conjugate(idata, Y, mask.sum(axis=1))
    assert not idata.sample_stats["fitted_alone"].any()
    np.testing.assert_allclose(idata.posterior["gap"], Y[:, 0] - idata.posterior["mean"])
    np.testing.assert_array_equal(idata.observed_data["seen"], Y)
    assert idata.posterior_predictive["seen"].dims == ("chain", "draw", "dataset", "row")
    assert_follows(idata.posterior_predictive["seen"] - idata.posterior["mean"], stats.norm.cdf)


@pytest.mark.lengthy
@pytest.mark.parametrize(
    ("log_likelihood", "data"),
    [
        (lambda p, d: norm.logpdf(d["y"], p["mean"]), pd.DataFrame({"y": Y[0], "x": Y[1]})),
        (jaxrs.numpy_function(lambda p, d: stats.norm.logpdf(d["y"], p["mean"])), {"y": Y[0]}),
    ],
    ids=["a frame", "NumPy"],
)
def test_what_cannot_be_traced_for_all_is_still_right_for_each(log_likelihood, data):
    model = jaxrs.Model(
        {"mean": jaxrs.real()}, lambda p: norm.logpdf(p["mean"]), log_likelihood, data
    )
    idata = jaxrs.sample_many(KEY, model, {"y": Y[::9]}, draws=250, log_likelihood=True)
    assert_conjugate(idata, Y[::9])
    terms = stats.norm.logpdf(Y[::9], idata.posterior["mean"].values[..., None])
    np.testing.assert_allclose(idata.log_likelihood["y"], terms)


def test_draws_made_under_an_exceeded_bound_are_dropped(model):
    plain, is_first = driver.climb_in_waves, np.ones(1, bool)

    def too_low_at_first(*arguments):
        waves = plain(*arguments)
        waves.maxima.values[:] -= 0.5 * is_first
        is_first[:] &= not waves.is_settled.any()
        return waves

    with mock.patch.object(driver, "climb_in_waves", too_low_at_first):
        idata = jaxrs.sample_many(KEY, model, {"y": Y})
    assert idata.sample_stats["bound_raises"].sum() >= 10
    assert_conjugate(idata, Y)


def test_the_time_limit_keeps_what_was_finished(model):
    plain = Routes.together

    def then_late(routes, indices, devices):
        plain(routes, indices[:5], devices)
        raise deadline.OutOfTimeError

    with (
        mock.patch.object(Routes, "together", then_late),
        pytest.raises(jaxrs.BudgetError, match="15 of 20 data sets unfinished") as caught,
    ):
        jaxrs.sample_many(KEY, model, {"y": Y}, max_seconds=1000)
    partial = caught.value.partial
    assert partial.sample_stats["succeeded"].values.tolist() == [True] * 5 + [False] * 15
    assert np.isnan(partial.posterior["mean"][..., 5:]).all()
    assert_conjugate(partial.isel(dataset=slice(5)), Y[:5])
    with pytest.raises(jaxrs.BudgetError, match="max_seconds = 1e-09 ran out"):
        jaxrs.sample_many(KEY, model, {"y": Y}, max_seconds=1e-9)


@pytest.mark.parametrize(
    ("datasets", "options", "message"),
    [
        ({"y": Y, "mask": np.ones((3, ROWS), bool)}, {}, "leading axes agree"),
        ({"y": Y[:0]}, {}, "not empty"),
        ({}, {}, "some entries"),
        ({"y": Y[0]}, {}, "needs an axis for the data sets"),
        ({"y": Y.T}, {}, r"shape \(6,\)"),
        ({"y": [[1.0] * 6, [1.0] * 5]}, {}, "add a mask"),
        ({"z": Y}, {}, r"some of the keys \['y', 'mask'\]"),
        ([{"y": Y[0]}], {}, "must be a dict"),
        ({"y": Y.astype(str)}, {}, "Code text"),
        ({"y": Y}, {"coords": {"dataset": ["one"]}}, "length 20"),
        ({"y": Y}, {"dims": {"y": ["dataset"]}}, "adds the dimension"),
        ({"y": Y}, {"draws": 0}, "draws"),
        ({"y": Y}, {"derived": lambda p, d: 1}, "dict"),
    ],
)
def test_a_bad_call_is_refused_before_any_work(model, datasets, options, message):
    with (
        mock.patch.object(Routes, "chunks", side_effect=AssertionError),
        pytest.raises(jaxrs.ModelError, match=message),
    ):
        jaxrs.sample_many(KEY, model, datasets, **options)
