"""One hard or bad data set neither spoils nor loses the rest."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import cauchy, nbinom, norm
from scipy import special, stats

import jaxrs
from jaxrs.many.routes import Routes
from models import classic, many
from tests.checks import KEY, Z, assert_follows, assert_matches_quadrature

pytestmark = pytest.mark.lengthy


def assert_matches_grid(model, data, idata, index, grids):
    """The last parameter's law and the evidence, for two parameters on even grids."""
    params = dict(zip(grids, (x.ravel() for x in np.meshgrid(*grids.values())), strict=True))
    with jax.enable_x64():
        values = jax.jit(jax.vmap(model.with_data(data)._density().log_density))(params)
    (_, first), (name, last) = grids.items()
    marginal = special.logsumexp(np.asarray(values).reshape(len(last), -1), axis=1)
    assert_matches_quadrature(idata.posterior[name][..., index], last, marginal)
    known = special.logsumexp(marginal) + np.log(np.diff(first)[0] * np.diff(last)[0])
    found = idata.sample_stats.isel(dataset=index)
    assert abs(found["log_evidence"] - known) < Z * found["log_evidence_se"] + 1e-3


def test_bimodal_separated_improper_and_nan():
    model, _, mixed, places = many.awkward_batch(40)
    with pytest.warns(UserWarning, match="2 of 40 data sets failed") as caught:
        idata = jaxrs.sample_many(KEY, model, mixed)
    assert len([w for w in caught if w.category is UserWarning]) == 1
    failures, failed = idata.sample_stats["failure"].values, [places["improper"], places["NaN"]]
    assert np.flatnonzero(~idata.sample_stats["succeeded"]).tolist() == failed
    assert failures[failed[0]].startswith("EnvelopeError: The posterior looks improper")
    assert failures[failed[1]].startswith("ModelError: data['x'] holds nan at position 4")
    assert np.isnan(idata.posterior["b"][..., failed]).all()
    assert np.isnan(idata.sample_stats["log_evidence"][failed]).all()
    assert 0.3 < (idata.posterior["b"][..., places["bimodal"]] > 0).mean() < 0.7
    grids = {"a": np.linspace(-8, 8, 161), "b": np.linspace(-10, 150, 8001)}
    for index in (0, places["bimodal"], places["separated"], 39):
        assert_matches_grid(model, {k: x[index] for k, x in mixed.items()}, idata, index, grids)


def test_modes_that_come_and_go_with_the_data():
    y = np.random.default_rng(0).standard_cauchy((60, 3)) * 5
    model = jaxrs.Model(
        {"centre": jaxrs.real()},
        lambda p: norm.logpdf(p["centre"], 0, 30),
        lambda p, y: cauchy.logpdf(y, p["centre"], 0.5),
        y[0],
    )
    draws = jaxrs.sample_many(KEY, model, y).posterior["centre"].values.reshape(-1, len(y)).T
    grid = np.linspace(-200, 200, 80_001)
    for row, own in zip(y, draws, strict=True):
        heights = stats.cauchy.logpdf(row[:, None], grid, 0.5).sum(axis=0) - grid**2 / 1800
        assert_matches_quadrature(own, grid, heights)


def test_a_boundary_that_each_data_set_puts_beside_its_mass():
    y = np.random.default_rng(0).uniform(0, [[2], [5], [40]], (3, 5))
    model = jaxrs.Model(
        {"most": jaxrs.positive()},
        lambda p: -2 * jnp.log(p["most"]),
        lambda p, y: jnp.where(y < p["most"], -jnp.log(p["most"]), -jnp.inf),
        y[0],
    )
    draws = jaxrs.sample_many(KEY, model, y).posterior["most"]
    assert_follows(draws / y.max(axis=1), stats.pareto(6).cdf)


def test_an_index_past_the_end_fails_that_data_set_alone():
    places = np.array([[0, 1], [2, 2], [1, 3], [1, 0]])
    model = jaxrs.Model(
        {"mean": jaxrs.real()},
        lambda p: 0.0,
        lambda p, d: norm.logpdf(d["table"][d["places"]], p["mean"]),
        {"table": np.arange(3.0), "places": places[0]},
    )
    with pytest.warns(UserWarning, match="At position 2, ModelError.*past the end"):
        idata = jaxrs.sample_many(KEY, model, {"places": places})
    assert idata.sample_stats["fitted_alone"].values.tolist() == [False, False, True, False]


@pytest.mark.parametrize("table", [lambda p, d: d["table"] + p["x"][0], lambda p, d: p["x"]])
def test_each_column_of_an_index_has_its_own_end(table):
    places = np.array([[[0, 0], [1, 4]], [[0, 1], [2, 2]], [[1, 3], [0, 4]]])

    def log_likelihood(p, d):
        rows, columns = d["places"].T
        return norm.logpdf(0, table(p, d)[rows] + d["wide"][columns])

    data = {"table": np.arange(2.0), "wide": np.arange(5.0), "places": places[0]}
    model = jaxrs.Model(
        {"x": jaxrs.real(2)}, lambda p: norm.logpdf(p["x"]).sum(), log_likelihood, data
    )
    with pytest.warns(UserWarning, match="At position 1, ModelError.*past the end"):
        idata = jaxrs.sample_many(KEY, model, {"places": places})
    assert idata.sample_stats["fitted_alone"].values.tolist() == [False, True, False]


def test_an_error_of_linear_algebra_sends_one_data_set_to_the_single_fit(monkeypatch, caplog):
    finished_among, y = Routes.finished_among, np.arange(8.0)[:, None]

    def failing(routes, indices, devices):
        if 5 in indices:
            raise np.linalg.LinAlgError("Singular matrix")
        return finished_among(routes, indices, devices)

    monkeypatch.setattr(Routes, "finished_among", failing)
    stats = jaxrs.sample_many(KEY, classic.normal_mean(y[0]), {"y": y}).sample_stats
    assert stats["succeeded"].all()
    assert np.flatnonzero(stats["fitted_alone"]).tolist() == [5]
    assert "positions [5] one by one, which is slower. LinAlgError: Singular" in caplog.text


@pytest.mark.slow
def test_a_likelihood_that_is_lost_to_rounding_far_out():
    y = np.random.default_rng(0).poisson(6, (12, 30))
    model = jaxrs.Model(
        {"level": jaxrs.real(), "log_shape": jaxrs.real()},
        lambda p: norm.logpdf(p["level"], 0, 3) + norm.logpdf(p["log_shape"], 2, 3),
        lambda p, y: nbinom.logpmf(
            y, jnp.exp(p["log_shape"]), jax.nn.sigmoid(p["log_shape"] - p["level"])
        ),
        y[0],
    )
    idata = jaxrs.sample_many(KEY, model, y)
    grids = {"level": np.linspace(1, 2.6, 81), "log_shape": np.linspace(-2, 18, 1001)}
    for index in range(0, 12, 3):
        assert_matches_grid(model, y[index], idata, index, grids)
