import os
import subprocess
import sys
import warnings

import arviz as az
import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.distributions import transforms
from pytensor.graph import Apply, Op
from scipy import integrate, special, stats

import jaxrs
from jaxrs.frontends.pymc_models import operations
from tests.checks import KEY, assert_evidence, assert_follows, assert_mean, assert_moments

pytestmark = pytest.mark.versions
X, Y = np.linspace(-1, 1, 5), np.array([-1.5, -0.2, 0.3, 0.6, 2.0])


def line():
    with pm.Model(coords={"day": pd.date_range("2020-01-01", periods=5)}) as model:
        x, y = pm.Data("x", X, dims="day"), pm.Data("y", Y, dims="day")
        mean = pm.Deterministic("mean", pm.Normal("slope", 0, 2) * x, dims="day")
        pm.Normal("seen", mean, 1, observed=y, dims="day")
    return model


def assert_is_the_lines(idata, x, y):
    precision = x @ x + 0.25
    assert_moments(idata.posterior["slope"], x @ y / precision, precision**-0.5)
    assert_evidence(
        idata, stats.multivariate_normal(cov=4 * np.outer(x, x) + np.eye(len(x))).logpdf(y)
    )


@pytest.fixture(scope="module")
def model():
    with line():
        return jaxrs.from_pymc()


def test_a_line_fills_every_group(model, tmp_path):
    idata = jaxrs.sample(KEY, model, log_likelihood=True, posterior_predictive=True)
    assert_is_the_lines(idata, X, Y)
    mean = idata.posterior["mean"]
    assert mean.dims == ("chain", "draw", "day") and mean["day"][1] == np.datetime64("2020-01-02")
    np.testing.assert_allclose(mean, idata.posterior["slope"].values[..., None] * X)
    np.testing.assert_allclose(idata.log_likelihood["seen"], stats.norm.logpdf(Y, mean))
    assert_follows(idata.posterior_predictive["seen"] - mean, stats.norm.cdf)
    assert list(idata.observed_data.data_vars) == ["seen"]
    assert list(idata.constant_data.data_vars) == ["x"]
    assert idata.constant_data["x"].dims == ("day",)
    again = jaxrs.sample(KEY, model, posterior_predictive=True)
    assert again.posterior_predictive.equals(idata.posterior_predictive)
    idata.to_netcdf(tmp_path / "line.nc")
    assert az.from_netcdf(tmp_path / "line.nc").posterior.equals(idata.posterior)


def test_new_data_share_the_programs_or_change_the_shapes(model):
    flipped = model.with_data({"y": pd.Series(-Y)})
    assert flipped._density().definition is model._density().definition
    assert_is_the_lines(jaxrs.sample(KEY, flipped), X, -Y)
    fewer = jaxrs.sample(KEY, model.with_data({"x": X[:3], "y": Y[:3]}), posterior_predictive=True)
    assert_is_the_lines(fewer, X[:3], Y[:3])
    assert fewer.posterior_predictive["seen"].shape == (4, 1000, 3)
    for data, message in [({"z": Y}, "keys"), ({"y": [Y]}, "1 axes"), ({"y": Y * np.nan}, "nan")]:
        with pytest.raises(jaxrs.ModelError, match=message):
            model.with_data(data)


def test_it_is_a_snapshot_that_can_be_pickled():
    with line() as theirs:
        ours = jaxrs.from_pymc()
        pm.set_data({"y": 0 * Y})
    assert ours.with_data({"x": 2 * X}).data["y"].tolist() == Y.tolist()
    assert theirs["x"].get_value().tolist() == X.tolist()
    loaded, params = cloudpickle.loads(cloudpickle.dumps(ours)), {"slope": 1.0}
    expected = stats.norm.logpdf(Y, X).sum()
    assert loaded.log_likelihood(params, loaded.data) == pytest.approx(expected)
    assert loaded.log_likelihood(params, {"y": X}) == pytest.approx(5 * stats.norm.logpdf(0))


@pytest.mark.lengthy
def test_many_data_sets(model):
    idata = jaxrs.sample_many(KEY, model, {"y": [Y, -Y]}, draws=500, posterior_predictive=True)
    assert not idata.sample_stats["fitted_alone"].any()
    assert_follows(
        (idata.posterior["slope"] - [X @ Y / 2.75, -X @ Y / 2.75]) * 2.75**0.5, stats.norm.cdf
    )
    assert_follows(idata.posterior_predictive["seen"] - idata.posterior["mean"], stats.norm.cdf)
    np.testing.assert_array_equal(idata.observed_data["seen"], [Y, -Y])


@pytest.mark.lengthy
def test_the_users_settings_stay_as_they_were():
    script = """
import os, sys, jax, jaxrs
assert not {"pymc", "numpyro"} & set(sys.modules)
import pymc as pm, pytensor
def settings():
    return jax.config.jax_enable_x64, dict(os.environ), pytensor.config.cxx, pytensor.config.mode
before = settings()
with pm.Model(), jax.enable_x64():
    pm.Normal("x")
    jaxrs.from_pymc()
assert settings() == before and not before[0]
"""
    environment = os.environ | {"JAX_ENABLE_X64": "0"}
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120, env=environment)


@pytest.mark.lengthy
def test_censored_data_beside_quadrature():
    y = np.array([-1, -1, 0.2, 0.7, 1.5, 1.5, 1.5])
    with pm.Model():
        mu = pm.Normal("mu", 0, 20)
        pm.Censored("y", pm.Normal.dist(mu, 0.1), lower=-1, upper=1.5, observed=y)
        idata = jaxrs.sample(KEY, jaxrs.from_pymc())
    grid = np.linspace(-1, 2, 30_001)
    heights = stats.norm.logpdf(grid, 0, 20) + stats.norm.logpdf(y[2:4, None], grid, 0.1).sum(
        axis=0
    )
    heights += 2 * stats.norm.logcdf(-1, grid, 0.1) + 3 * stats.norm.logsf(1.5, grid, 0.1)
    assert_mean(idata.posterior["mu"], special.softmax(heights) @ grid)
    assert_evidence(idata, special.logsumexp(heights) + np.log(1e-4))


@pytest.mark.lengthy
def test_categories_beside_their_closed_form_and_their_predictions():
    y, counts = [0, 0, 0, 0, 0, 0, 1, 2, 2], np.array([7, 2, 3])
    with pm.Model():
        pm.Categorical("y", pm.Dirichlet("p", np.ones(3)), observed=y)
        idata = jaxrs.sample(KEY, jaxrs.from_pymc(), posterior_predictive=True)
    assert_follows(idata.posterior["p"][..., 0], stats.beta(7, 5).cdf)
    assert_evidence(idata, special.gammaln(counts).sum() - special.gammaln(12) + np.log(2))
    assert_mean(idata.posterior_predictive["y"][..., 0] == 0, 7 / 12)


def sticks():
    long = pm.Uniform("long")
    pm.Uniform("x", 0, long, shape=1)


def two(kind, transform, *arguments):
    return lambda: kind("x", *arguments, shape=2, transform=transform, initval=[0.3, 0.6])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "cdf", "mass"),
    [
        (sticks, lambda x: x - x * np.log(x), 1),
        (two(pm.Normal, transforms.ordered), lambda x: stats.norm.cdf(x) ** 2, 0.5),
        (two(pm.Exponential, transforms.ordered, 1), lambda x: stats.expon.cdf(x) ** 2, 0.5),
        (two(pm.Uniform, transforms.ordered), lambda x: x**2, 0.5),
        (two(pm.Normal, transforms.log), stats.halfnorm.cdf, 0.25),
        (lambda: pm.ZeroSumNormal("x", shape=4), stats.norm(0, 0.75**0.5).cdf, 1),
        (lambda: pm.VonMises("x", 0, 2, shape=1), stats.vonmises(2).cdf, 1),
        (lambda: pm.Gamma("x", 0.5, 1, shape=1, default_transform=None), stats.gamma(0.5).cdf, 1),
        (
            lambda: pm.Truncated("x", pm.Exponential.dist(1), upper=2, shape=1),
            stats.truncexpon(2).cdf,
            1,
        ),
    ],
    ids="moving ordered positive-ordered unit-ordered log zero-sum circle none truncated".split(),
)
def test_a_transform_keeps_its_meaning(build, cdf, mass):
    with pm.Model():
        build()
        idata = jaxrs.sample(KEY, jaxrs.from_pymc())
    assert_follows(idata.posterior["x"][..., -1], cdf)
    assert_evidence(idata, np.log(mass))


@pytest.mark.lengthy
def test_missing_counts_are_drawn_afterwards_and_add_nothing_to_the_evidence():
    y = np.append([3, 5, 4], np.full(400, np.nan))
    with pm.Model(), warnings.catch_warnings(action="ignore"):
        pm.Poisson("y", pm.Exponential("rate", 1), observed=y)
        idata = jaxrs.sample(KEY, jaxrs.from_pymc(), log_likelihood=True)
    assert_follows(idata.posterior["rate"], stats.gamma(13, scale=0.25).cdf)
    assert_evidence(idata, special.gammaln(13) - 13 * np.log(4) - special.gammaln(y[:3] + 1).sum())
    assert (idata.posterior["y"][..., :3] == y[:3]).all()
    assert (
        idata.posterior["y"][..., 3:].values.tolist()
        == idata.posterior["y_unobserved"].values.tolist()
    )
    assert_moments(idata.posterior["y_unobserved"][..., 7], 13 / 4, (13 / 4 + 13 / 16) ** 0.5)
    assert idata.log_likelihood["y_observed"].shape == (4, 1000, 3)


class BlackBox(Op):
    def make_node(self, x):
        return Apply(self, [pt.as_tensor(x)], [pt.dscalar()])

    def perform(self, node, inputs, outputs):
        outputs[0][0] = np.asarray(-abs(inputs[0] - 1))


@pytest.mark.lengthy
def test_an_operation_with_no_jax_form_and_a_density_of_ones_own():
    with pm.Model():
        x = pm.CustomDist("x", 1.0, logp=lambda value, scale: -((value / scale) ** 2) / 2)
        pm.Potential("pull", BlackBox()(x))
        idata = jaxrs.sample(KEY, jaxrs.from_pymc(), draws=500)
    assert_evidence(
        idata, np.log(integrate.quad(lambda x: np.exp(-x * x / 2 - abs(x - 1)), -9, 9)[0])
    )


def test_a_wrong_translation_is_caught_by_pymcs_own_density(monkeypatch):
    monkeypatch.setitem(operations._ENTRYWISE, "Softplus", lambda x: 1.001 * abs(x))
    with pm.Model():
        pm.Potential("bend", -pt.softplus(pm.Normal("x")))
        with pytest.raises(jaxrs.ModelError, match="another density.*the model itself"):
            jaxrs.draw(KEY, jaxrs.from_pymc(), 100)


def test_a_bad_parameter_in_one_component_fails_the_whole_mixture(x64):
    with pm.Model():
        pm.NormalMixture("y", [0.5, 0.5], 0, pm.Normal("sigma", shape=2), observed=Y)
        density = jaxrs.from_pymc()._density()
    assert density.log_density({"sigma": np.array([1.0, -1])}) == -np.inf


def test_the_scaled_complementary_error_function(x64):
    x = np.array([-30, -25, -3, 0, 2, 24.9, 25.1, 1e3, 1e200])
    np.testing.assert_allclose(operations._erfcx(x), special.erfcx(x), rtol=1e-11)


class Squared(transforms.Transform):
    name, forward, backward = "squared", lambda _, x, *__: x**0.5, lambda _, x, *__: x**2


def subsampled():
    pm.Normal("culprit", pm.Normal("x"), observed=pm.Minibatch(Y, batch_size=2), total_size=5)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: pm.Normal("culprit", transform=Squared()), "Squared"),
        (lambda: pm.Multinomial("culprit", 3, [0.5, 0.5]), "tied"),
        (lambda: pm.Censored("culprit", pm.Normal.dist(), 0, None), "lump"),
        (lambda: pm.Deterministic("culprit", pm.Normal("x") + pm.Normal.dist()), "random"),
        (
            lambda: pm.Simulator("culprit", lambda rng, x, size: x, pm.Normal("x"), observed=Y),
            "random",
        ),
        (lambda: pm.CustomDist("culprit", random=lambda rng, size: 1.0), "NotImplementedError"),
        (lambda: pm.Normal("culprit", pm.Normal("x"), pm.Data("s", -1.0), observed=Y), "sigma > 0"),
        (subsampled, "subsamples"),
    ],
)
def test_what_is_unsupported_is_refused_by_name(build, cause):
    with pm.Model(), pytest.raises(jaxrs.ModelError, match=f"variable 'culprit'.*{cause}"):
        build()
        jaxrs.from_pymc()


@pytest.mark.parametrize(
    ("argument", "message"),
    [(None, "with` block"), (line, "got function"), (pm.Model(), "no free")],
)
def test_bad_calls(argument, message):
    with pytest.raises(jaxrs.ModelError, match=message):
        jaxrs.from_pymc(argument)
