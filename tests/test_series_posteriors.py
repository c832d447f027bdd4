"""Series, fields and nested groups by the default call, against filters or long runs of NUTS."""

import pickle

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import sample
from numpyro.contrib.control_flow import scan
from numpyro.infer import Predictive
from scipy import special, stats

import jaxrs
from benchmarks import series as benchmark
from benchmarks import series_calibration
from benchmarks.calibration import THRESHOLD
from models import out_of_reach, series
from tests import checks
from tests.checks import KEY
from tests.references import by_nuts
from tests.references.filters import ForwardPass, build_step

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("needs_series", "needs_mixed")]
Y = np.random.default_rng(0).poisson(np.exp(1.5 + 0.5 * np.sin(np.arange(40) / 5)))


@pytest.mark.parametrize("name", ["nile", "gas", "field", "noisy_ar2"])
def test_a_normal_series_or_field(name):
    benchmark.check(name, jaxrs.sample(KEY, series.build(name)))


@pytest.mark.parametrize(
    "name", ["discoveries", "polls", "returns", "poisson_walk", "monthly", "returns_centred"]
)
def test_a_chain(name):
    benchmark.check(name, jaxrs.sample(KEY, series.build(name)))


@pytest.mark.parametrize("name", ["three_levels", "subjects", "immunisation"])
def test_a_forest(name):
    benchmark.check(name, jaxrs.sample(KEY, series.build(name)))


def test_volatility_with_heavy_tails():
    function, arguments = out_of_reach.CASES["volatility"]()
    draws = jaxrs.draw(KEY, jaxrs.from_numpyro(function, **arguments), 4000)
    checks.assert_matches_reference(checks.scalars(draws), by_nuts("beyond_volatility"))


def test_other_data_would_show():
    function, arguments = series.nile()
    with pytest.raises(AssertionError):
        benchmark.check(
            "nile", jaxrs.sample(KEY, jaxrs.from_numpyro(function, arguments["y"] + 20))
        )


def test_calibration_of_a_volatility_model():
    values, controls, _ = series_calibration.calibrate("volatility", 24)
    assert min(values) > THRESHOLD > max(controls[1:])


def assert_forecast_follows(counts, steps, first_sd, slope=1.0):
    """Of `Y`, under a half-normal scale of 0.3. The counts are so many steps after the last."""
    grid, scales, masses, logs = np.linspace(-9, 10, 700), np.linspace(0.02, 1, 80), [], []
    terms = stats.poisson.logpmf(Y[:, None], np.exp(grid))
    for scale in scales:
        step = build_step(grid, slope, 0, scale)
        passed = ForwardPass.run(grid, terms, (0, np.hypot(first_sd, scale)), step)
        masses.append(passed.filtered[-1] @ np.linalg.matrix_power(step, steps))
        logs.append(passed.log_likelihood + stats.norm.logpdf(scale, 0, 0.3))
    mass = special.softmax(logs) @ masses
    counts = np.ravel(counts).astype(int)
    checks.assert_counts_follow(
        counts, lambda k: stats.poisson.pmf(k[:, None], np.exp(grid)) @ mass
    )


def test_a_forecast_in_numpyro():
    def model(y, future=0):
        scale = sample("scale", dist.HalfNormal(0.3))

        def step(x, _):
            x = sample("x", dist.Normal(x, scale))
            return x, sample("y", dist.Poisson(jax.numpy.exp(x)))

        with numpyro.handlers.condition(data={"y": y}):
            scan(step, sample("start", dist.Normal(0, 2)), None, len(y) + future)

    draws = jaxrs.draw(KEY, jaxrs.from_numpyro(model, Y), 4000)
    forecast = Predictive(model, draws)(KEY, Y, future=10)["y"]
    assert_forecast_follows(forecast[:, -1], 10, 2)
    with pytest.raises(AssertionError):
        assert_forecast_follows(forecast[:, -1], 3, 2)


@pytest.mark.filterwarnings("ignore:Data in y contains missing")
def test_a_forecast_in_pymc():
    import pymc as pm

    def build(y):
        with pm.Model() as model:
            scale = pm.HalfNormal("scale", 0.3)
            x = pm.Normal("start", 0, 2) + pm.math.cumsum(scale * pm.Normal("z", shape=len(y)))
            pm.Poisson("y", pm.math.exp(pm.Deterministic("x", x)), observed=y)
        return model

    idata = jaxrs.sample(KEY, build(np.append(Y, np.full(10, np.nan))))
    assert idata.sample_stats.attrs["route"] == "forest"
    assert_forecast_follows(idata.posterior["y"][..., -1], 10, 2)
    idata = jaxrs.sample(KEY, model := build(Y))
    with model:
        first = pm.DiracDelta.dist(model["x"][-1])
        later = pm.GaussianRandomWalk("later", sigma=model["scale"], init_dist=first, steps=10)
        pm.Poisson("ahead", pm.math.exp(later[-1]))
        drawn = pm.sample_posterior_predictive(idata, var_names=["ahead"], random_seed=0)
    assert_forecast_follows(drawn.posterior_predictive["ahead"], 10, 2)


def count_on_a_walk(y):
    path = sample("path", dist.GaussianRandomWalk(sample("spread", dist.HalfNormal(0.3)), len(y)))
    sample("y", dist.Poisson(jax.numpy.exp(1.5 + path)), obs=y)


def test_an_envelope_is_pickled_and_starts_chains():
    envelope = jaxrs.fit_envelope(KEY, jaxrs.from_numpyro(count_on_a_walk, Y))
    exact = jaxrs.draw(KEY, envelope, 4000)["spread"]
    restored = pickle.loads(pickle.dumps(envelope))
    np.testing.assert_array_equal(jaxrs.draw(KEY, restored, 50)["spread"], exact[:50])
    idata = jaxrs.sample_mcmc(KEY, envelope, draws=4, chains=200)
    checks.assert_mean(idata.posterior["spread"][:, -1], exact.mean(), rounding=0.01)


def test_a_season_with_a_learned_scale_in_either_form():
    _, arguments = series.monthly(96)

    def model(month, x, y, centred):
        trend = sample("trend", dist.GaussianRandomWalk(sample("s", dist.HalfNormal(0.2)), len(y)))
        scale = sample("scale", dist.HalfNormal(0.5))
        season = sample("season", dist.Normal(0, scale if centred else 1).expand([12]))
        logs = sample("a", dist.Normal(2, 2)) + trend + (1 if centred else scale) * season[month]
        sample("y", dist.Poisson(jax.numpy.exp(logs)), obs=y)

    first, second = (
        jaxrs.sample(KEY, jaxrs.from_numpyro(model, **arguments, centred=x)) for x in (True, False)
    )
    assert {x.sample_stats.attrs["route"] for x in (first, second)} == {"forest"}
    for name in "s", "scale", "a":
        each = (x.posterior[name].values.ravel() for x in (first, second))
        assert stats.ks_2samp(*each).pvalue > checks.P_VALUE
