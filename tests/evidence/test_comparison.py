"""`compare_evidence`: its table, and what it refuses."""

import warnings

import arviz as az
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import special, stats

import jaxrs
from tests.checks import KEY, Z

Y, SCALES = np.array([0.3, 1.1, 2.0]), {"narrow": 0.2, "middling": 1.0, "wide": 10.0}


def normal_mean(scale, y=Y, shift=0.0):
    return jaxrs.Model(
        {"mu": jaxrs.real()},
        lambda p: norm.logpdf(p["mu"], 0, scale) + shift,
        lambda p, d: norm.logpdf(d["y"], p["mu"]),
        {"y": y},
    )


def log_evidence(scale, y=Y):
    return stats.multivariate_normal(cov=np.eye(3) + scale**2).logpdf(y)


@pytest.fixture(scope="module")
def results():
    return {k: jaxrs.sample(i, normal_mean(x)) for i, (k, x) in enumerate(SCALES.items())}


@pytest.mark.versions
def test_the_table_matches_the_closed_form(results, tmp_path):
    results["wide"].to_netcdf(tmp_path / "wide.nc")
    with warnings.catch_warnings(action="error", category=UserWarning):
        table = jaxrs.compare_evidence(results | {"wide": az.from_netcdf(tmp_path / "wide.nc")})
    assert list(table.index) == ["middling", "narrow", "wide"]
    logs = np.array([log_evidence(SCALES[name]) for name in table.index])
    exact = {"log_evidence": logs, "log_bayes_factor": logs - logs[0]}
    for column, values in (exact | {"probability": special.softmax(logs)}).items():
        assert (np.abs(table[column] - values) <= Z * table[f"{column}_se"]).all()
        assert table[f"{column}_se"].max() < 0.02


def test_the_errors_are_those_that_simulation_gives(results):
    table = jaxrs.compare_evidence(results)
    logs = np.random.default_rng(0).normal(table.log_evidence, table.log_evidence_se, (10**5, 3))
    np.testing.assert_allclose(special.softmax(logs, 1).std(0), table.probability_se, rtol=0.02)
    np.testing.assert_allclose((logs - logs[:, :1]).std(0), table.log_bayes_factor_se, rtol=0.02)


@pytest.mark.lengthy
def test_many_data_sets():
    y = np.array([Y, -3 * Y, [0, np.nan, 1]])
    with pytest.warns(UserWarning, match="1 of 3"):
        many = {
            name: jaxrs.sample_many(0, normal_mean(x), {"y": y}, coords={"dataset": list("abc")})
            for name, x in SCALES.items()
        }
    table = jaxrs.compare_evidence(many)
    assert table.index.names == ["dataset", "model"] and table.loc["c"].isna().all(axis=None)
    for (dataset, name), row in table.loc[["a", "b"]].iterrows():
        exact = log_evidence(SCALES[name], y["ab".index(dataset)])
        assert abs(row.log_evidence - exact) < Z * row.log_evidence_se
    assert table.loc["b"].index[0] == "wide"
    with pytest.raises(jaxrs.ModelError, match="not for the same data sets"):
        jaxrs.compare_evidence(many | {"one": jaxrs.sample(0, normal_mean(1.0))})


def test_other_observations_are_refused(results):
    other = jaxrs.sample(KEY, normal_mean(1.0, np.log(Y)))
    with pytest.raises(jaxrs.ModelError, match="'narrow' and 'logs' differ"):
        jaxrs.compare_evidence(results | {"logs": other})


def test_observations_that_differ_in_part_are_refused(results):
    model = normal_mean(1.0)
    other = jaxrs.sample(KEY, model.with_data({"y": Y, "x": np.arange(3.0)}))
    with pytest.raises(jaxrs.ModelError, match=r"differ in \['x'\].*observed"):
        jaxrs.compare_evidence(results | {"more": other})
    del other.observed_data["x"]
    assert len(jaxrs.compare_evidence(results | {"more": other})) == 4


@pytest.mark.versions
def test_a_missing_constant_is_found_and_saved_with_the_result(tmp_path, monkeypatch):
    (shifted := jaxrs.sample(KEY, normal_mean(1.0, shift=2.0))).to_netcdf(tmp_path / "before.nc")
    (row,) = (table := jaxrs.compare_evidence({"shifted": shifted})).itertuples()
    assert abs(row.log_evidence - log_evidence(1.0)) < Z * row.log_evidence_se < 0.1
    shifted.to_netcdf(tmp_path / "after.nc")
    monkeypatch.setattr("jaxrs.model.lone_prior._kept", {})  # as in another process
    assert jaxrs.compare_evidence({"shifted": az.from_netcdf(tmp_path / "after.nc")}).equals(table)
    with pytest.raises(jaxrs.ModelError, match="In 'shifted', the log.*before you save"):
        jaxrs.compare_evidence({"shifted": az.from_netcdf(tmp_path / "before.nc")})


def test_an_improper_prior_is_refused_unless_the_user_vouches_for_it(results):
    model = normal_mean(1.0)
    flat = jaxrs.Model(model.params, lambda p: 0.0, model.log_likelihood, model.data)
    both = {"flat": jaxrs.sample(KEY, flat), "again": jaxrs.sample(1, flat)}
    for given in (results | both, both):
        with pytest.raises(jaxrs.ModelError, match="In 'flat'.*improper.*constants_cancel"):
            jaxrs.compare_evidence(given)
    table = jaxrs.compare_evidence(both, constants_cancel=True)
    assert (abs(table.probability - 0.5) < Z * table.probability_se).all()


@pytest.mark.parametrize("given", [{}, [1], {"a": 1.5}, {"a": {"mu": Y}}])
def test_what_is_no_dict_of_results_is_refused(given):
    with pytest.raises(jaxrs.ModelError, match="result"):
        jaxrs.compare_evidence(given)
