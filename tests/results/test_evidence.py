"""`compare_evidence`, and what a result records of its prior."""

import warnings

import arviz as az
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pymc as pm
import pytest
from jax.scipy.stats import cauchy, expon, norm
from scipy import special, stats

import jaxrs
from jaxrs.model.prior_mass import check_prior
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


def test_a_prior_that_is_not_normalised_is_warned_of(results):
    other = jaxrs.sample(KEY, normal_mean(1.0, shift=2.0))
    with pytest.warns(UserWarning, match="In 'shifted', the log of the prior's integral is 2.0"):
        jaxrs.compare_evidence(results | {"shifted": other})


def test_an_improper_prior_is_refused_unless_every_model_has_it(results):
    model = normal_mean(1.0)
    flat = jaxrs.Model(model.params, lambda p: 0.0, model.log_likelihood, model.data)
    idata = jaxrs.sample(KEY, flat)
    with pytest.raises(jaxrs.ModelError, match="In 'flat'.*improper"):
        jaxrs.compare_evidence(results | {"flat": idata})
    with pytest.warns(UserWarning, match="cancels only"):
        jaxrs.compare_evidence({"one": idata, "other": idata})


@pytest.mark.parametrize("given", [{}, [1], {"a": 1.5}, {"a": {"mu": Y}}])
def test_what_is_no_dict_of_results_is_refused(given):
    with pytest.raises(jaxrs.ModelError, match="result"):
        jaxrs.compare_evidence(given)


REAL, POSITIVE = jaxrs.real(), jaxrs.positive()


@pytest.mark.parametrize(
    ("support", "log_prior", "status"),
    [
        (REAL, lambda x: cauchy.logpdf(x, 3, 100), "normalized"),
        (POSITIVE, expon.logpdf, "normalized"),
        (POSITIVE, lambda x: norm.logpdf(x) + np.log(2), "normalized"),
        (jaxrs.interval(0, 5), lambda x: -np.log(5), "normalized"),
        (POSITIVE, norm.logpdf, "unnormalized"),
        (jaxrs.interval(0, 5), lambda x: 0.0, "unnormalized"),
        (jaxrs.ordered(2), lambda x: norm.logpdf(x).sum(), "unnormalized"),
        (POSITIVE, lambda x: -jnp.log(x), "improper"),
        (POSITIVE, lambda x: 0.0, "improper"),
        (jaxrs.real(2), lambda x: norm.logpdf(x[0]), "improper"),
        (jaxrs.real(2), lambda x: norm.logpdf(x[0]) + norm.logpdf(x[1], x[0]), "unchecked"),
        (REAL, lambda x: norm.logpdf(np.arange(10.0**5), x).sum(), "unchecked"),
    ],
)
def test_a_prior_written_by_hand(support, log_prior, status):
    density = jaxrs.Model({"x": support}, lambda p: log_prior(p["x"]))._density()
    assert check_prior(density, 0.5 + np.arange(support.size)).status == status


def in_numpyro(prior, factor=False):
    def model():
        x = numpyro.sample("x", prior)
        if factor:
            numpyro.factor("extra", -(x**2))
        numpyro.sample("y", dist.Normal(x.sum()), obs=Y)

    return jaxrs.from_numpyro(model)


def in_pymc(prior, potential=False):
    with pm.Model():
        x = prior()
        if potential:
            pm.Potential("extra", -(x**2))
        pm.Normal("y", x.sum(), observed=Y)
        return jaxrs.from_pymc()


@pytest.mark.versions
@pytest.mark.parametrize(
    ("build", "status"),
    [
        (lambda: in_numpyro(dist.HalfNormal()), "normalized"),
        (lambda: in_numpyro(dist.Normal(), factor=True), "unnormalized"),
        (lambda: in_numpyro(dist.ImproperUniform(dist.constraints.real, (), ())), "improper"),
        (lambda: in_pymc(lambda: pm.HalfNormal("x")), "normalized"),
        (lambda: in_pymc(lambda: pm.Normal("x"), potential=True), "unnormalized"),
        (lambda: in_pymc(lambda: pm.Flat("x")), "improper"),
        (
            lambda: in_pymc(
                lambda: pm.Normal("x", shape=2, transform=pm.distributions.transforms.ordered)
            ),
            "unnormalized",
        ),
    ],
)
def test_a_librarys_prior(build, status):
    assert build()._check_prior(None, None).status == status
