import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.infer.reparam import LocScaleReparam
from numpyro.infer.util import log_density
from scipy import stats

import jaxrs
from models.in_numpyro import DOSES, SCHOOLS, bioassay, schools
from tests.checks import KEY, assert_evidence, assert_follows, assert_mean, assert_moments

pytestmark = pytest.mark.versions
sample = numpyro.sample


@pytest.fixture(scope="module")
def model():
    return jaxrs.from_numpyro(bioassay, DOSES["log_dose"], deaths=DOSES["deaths"])


def test_the_bioassay_fills_every_group(model):
    idata = jaxrs.sample(KEY, model, draws=5000, log_likelihood=True, posterior_predictive=True)
    assert_moments(idata.posterior["beta"], 8.893, 3.933)
    assert_evidence(idata, -5.8851)
    assert list(idata.observed_data.data_vars) == ["deaths"]
    assert list(idata.constant_data.data_vars) == ["log_dose"]
    alpha, beta = (idata.posterior[name].values[..., None] for name in ("alpha", "beta"))
    chances = stats.logistic.cdf(alpha + beta * DOSES["log_dose"])
    expected = stats.binom.pmf(DOSES["deaths"], 5, chances)
    np.testing.assert_allclose(np.exp(idata.log_likelihood["deaths"]), expected, atol=1e-12)
    simulated = idata.posterior_predictive["deaths"]
    assert simulated.dims == ("chain", "draw", "dose")
    assert_mean((simulated.values - 5 * chances)[..., 1], 0)
    assert len(az.summary(idata)) == 2


def test_new_data_of_the_same_shapes_shares_the_programs(model):
    flipped = model.with_data({"deaths": 5 - DOSES["deaths"]})
    assert flipped._density().definition is model._density().definition
    idata = jaxrs.sample(KEY, flipped)
    assert_moments(idata.posterior["beta"], -8.893, 3.933)
    assert idata.observed_data["deaths"].values.tolist() == [5, 4, 2, 0]
    with pytest.raises(jaxrs.ModelError, match="keys.*log_dose"):
        model.with_data({"dose": [1]})


def test_new_data_may_change_the_shapes_or_the_supports():
    fewer = jaxrs.from_numpyro(schools, **SCHOOLS).with_data({k: x[:3] for k, x in SCHOOLS.items()})
    assert fewer.params["z"].shape == (3,)
    above = jaxrs.from_numpyro(lambda y: sample("x", dist.Uniform(y.max(), 9)), np.arange(3.0))
    assert repr(above.with_data({"y": np.arange(1.0, 4)}).params["x"]) == "interval(3, 9)"


def with_numpy(frame, **options):
    groups = len(np.unique(frame.group))
    effects = sample("effects", dist.Normal(0, options["scale"]).expand([groups]))
    sample("y", dist.Normal(effects[frame.group.values]), obs=frame.y.values)


def masked_and_scaled(y):
    mean = sample("mean", dist.Normal())
    numpyro.factor("penalty", -jnp.abs(mean))
    with numpyro.handlers.mask(mask=~np.isnan(y)), numpyro.handlers.scale(scale=0.5):
        sample("y", dist.Normal(mean), obs=y)


def walk(y):
    spread = sample("spread", dist.HalfNormal())

    def step(last, observed):
        state = sample("state", dist.Normal(last, spread))
        sample("y", dist.Normal(state), obs=observed)
        return state, None

    scan(step, 0.0, y)


@pytest.mark.lengthy
@pytest.mark.parametrize(
    ("function", "arguments"),
    [
        (
            numpyro.handlers.reparam(schools, {"theta": LocScaleReparam(0)}),
            SCHOOLS | {"centred": 1},
        ),
        (with_numpy, {"frame": pd.DataFrame({"group": [0, 1, 1], "y": [1, 2, 3.0]}), "scale": 2}),
        (masked_and_scaled, {"y": np.array([1, np.nan, 2])}),
        (walk, {"y": np.arange(4.0)}),
    ],
    ids=["reparam", "NumPy and pandas", "mask, scale and factor", "scan"],
)
def test_the_density_is_numpyros(function, arguments, x64):
    model, rng = jaxrs.from_numpyro(function, **arguments), np.random.default_rng(0)
    params = {name: rng.uniform(0.1, 2, support.shape) for name, support in model.params.items()}
    theirs = log_density(function, (), arguments, jax.device_put(params))[0]
    expected = pytest.approx(float(theirs), rel=1e-12)
    assert model._density().log_density(params) == expected
    assert model.log_prior(params) + model.log_likelihood(params, model.data) == expected


@pytest.mark.lengthy
def test_limits_that_depend_on_other_sites():
    def sticks():
        long = sample("long", dist.Uniform(np.array([0.0, 1]), np.array([1.0, 3])))
        short = sample("short", dist.Uniform(0, long[0]))
        numpyro.deterministic("excess", sample("beyond", dist.Pareto(long[1], 3)) / long[1])
        numpyro.deterministic("share", short / long[0])

    idata = jaxrs.sample(KEY, jaxrs.from_numpyro(sticks), draws=5000)
    assert_follows(idata.posterior["short"], lambda x: x - x * np.log(x))
    assert_follows(idata.posterior["share"], stats.uniform.cdf)
    assert_follows(idata.posterior["excess"], stats.pareto(3).cdf)
    assert_evidence(idata, 0)


@pytest.fixture
def no_validation(monkeypatch):
    """NumPyro 0.21's own `validation_enabled` leaves validation on, for every later test."""
    monkeypatch.setattr(dist.Distribution, "_validate_args", False)


def test_an_observation_limits_a_parameter_even_with_validation_off(no_validation):
    def tanks(y):
        sample("y", dist.Uniform(0, sample("most", dist.Pareto(1.0, 2))), obs=y)

    model = jaxrs.from_numpyro(tanks, np.array([1.0, 3, 2]))
    assert_follows(jaxrs.draw(KEY, model, 5000)["most"], stats.pareto(5, scale=3).cdf)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("distribution", "entry", "cdf"),
    [
        (lambda: dist.LKJCholesky(3, 2.0), (2, 0), stats.beta(2.5, 2.5, -1, 2).cdf),
        (lambda: dist.LKJ(3, 2.0), (2, 1), stats.beta(2.5, 2.5, -1, 2).cdf),
        (lambda: dist.Dirichlet(np.array([[1.0, 2], [3, 4]])), (1, 0), stats.beta(3, 4).cdf),
        (lambda: dist.ZeroSumNormal(1.0, (4,)), (3,), stats.norm(0, 0.75**0.5).cdf),
        (lambda: dist.Wishart(6.0, np.eye(2)), (1, 1), stats.chi2(6).cdf),
        (lambda: dist.TruncatedNormal(low=1.0), (), stats.truncnorm(1, np.inf).cdf),
    ],
    ids=["LKJ factor", "LKJ", "simplexes", "zero sum", "Wishart", "truncated"],
)
def test_a_constrained_prior_has_its_own_law_and_a_mass_of_one(distribution, entry, cdf):
    idata = jaxrs.sample(KEY, jaxrs.from_numpyro(lambda: sample("x", distribution())), draws=5000)
    assert_follows(idata.posterior["x"].values[:, :, *entry], cdf)
    assert_evidence(idata, 0)


@pytest.mark.slow
def test_discrete_sites():
    def thinned():
        sample("kept", dist.Binomial(sample("count", dist.DiscreteUniform(1, 9)), 0.5))
        sample("coin", dist.Bernoulli(0.2))

    draws = jaxrs.draw(KEY, jaxrs.from_numpyro(thinned), 20_000)
    assert (draws["kept"] <= draws["count"]).all()
    assert_mean(draws["kept"], 2.5)
    assert_mean(draws["coin"], 0.2)


@pytest.mark.slow
def test_mass_that_numpyros_transform_would_clip_is_refused():
    with pytest.raises(jaxrs.JaxrsError, match="factor"):
        jaxrs.draw(KEY, jaxrs.from_numpyro(lambda: sample("factor", dist.LKJCholesky(2, 0.02))), 9)


def subsampled():
    with numpyro.plate("culprit", 10, subsample_size=3):
        sample("x", dist.Normal())


def shrinking():
    scan(lambda last, _: (sample("culprit", dist.Uniform(0, last)), None), 1.0, None, length=3)


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda: numpyro.param("culprit", 1.0), "numpyro.param"),
        (subsampled, "subsamples"),
        (lambda: sample("culprit", dist.ProjectedNormal(np.ones(3))), "Sphere"),
        (lambda: sample("culprit", dist.Multinomial(3, np.ones(2) / 2)), "Multinomial"),
        (lambda: sample("culprit", dist.Delta(1.0)), "deterministic"),
        (lambda: sample("culprit", dist.Normal(sample("x", dist.Normal())), obs=np.nan), "NaN"),
        (shrinking, "own entries"),
    ],
)
def test_what_is_unsupported_is_refused_by_name(function, cause):
    with pytest.raises(jaxrs.ModelError, match=f"site 'culprit'.*{cause}"):
        jaxrs.from_numpyro(function)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((bioassay,), "missing.*log_dose"),
        (("bioassay",), "model function"),
        ((lambda: None,), "no latent site"),
        ((lambda: float(sample("x", dist.Normal())),), "when jaxrs traced it"),
    ],
)
def test_bad_calls(arguments, message):
    with pytest.raises(jaxrs.ModelError, match=message):
        jaxrs.from_numpyro(*arguments)


def test_it_is_a_snapshot_of_its_arguments():
    y = np.array([1, np.nan, 2])
    model = jaxrs.from_numpyro(masked_and_scaled, y)
    before = model.log_likelihood({"mean": 1.0}, model.data)
    y[0] = 100
    assert model.log_likelihood({"mean": 1.0}, model.data) == before
    assert jax.numpy.zeros(1).dtype == np.float32


def test_each_integer_keeps_its_own_limits_even_with_validation_off(x64, no_validation):
    model = jaxrs.from_numpyro(lambda: sample("k", dist.DiscreteUniform(0, np.array([1, 5]))))
    assert model.log_prior({"k": np.array([1, 4])}) == pytest.approx(-np.log(12))
    assert model.log_prior({"k": np.array([4, 1])}) == -np.inf


@pytest.mark.lengthy
def test_obs_mask_adds_no_volume_for_the_entries_that_were_observed():
    def tanks(y, seen):
        sample("y", dist.Uniform(0, sample("t", dist.LogNormal())), obs=y, obs_mask=seen)

    model = jaxrs.from_numpyro(tanks, np.array([0.5, 0.8, 1, 0.7]), np.arange(4) < 3)
    idata = jaxrs.sample(KEY, model, draws=5000)
    # log t is N(−3, 1), cut off below zero.
    assert_follows(np.log(idata.posterior["t"]), stats.truncnorm(3, np.inf, -3).cdf)
    assert_evidence(idata, 4.5 + stats.norm.logsf(3))
    assert_follows(idata.posterior["y"][..., 3] / idata.posterior["t"], stats.uniform.cdf)
    assert (idata.posterior["y"][..., :3] == [0.5, 0.8, 1]).all()


@pytest.mark.lengthy
@pytest.mark.parametrize("gaps", [[], [3, 200]])
def test_nan_under_obs_mask_is_imputed(gaps):
    def measured(y):
        mean = sample("mean", dist.Normal())
        with numpyro.plate("row", len(y)):
            sample("y", dist.Normal(mean), obs=y, obs_mask=~np.isnan(y))

    y = np.random.default_rng(0).normal(1, 1, 400)
    y[gaps] = np.nan
    seen = np.delete(y, gaps)
    idata = jaxrs.sample(KEY, jaxrs.from_numpyro(measured, y), draws=2000, log_likelihood=True)
    assert_moments(idata.posterior["mean"], seen.sum() / (len(seen) + 1), (len(seen) + 1) ** -0.5)
    assert_evidence(idata, stats.multivariate_normal(cov=1 + np.eye(len(seen))).logpdf(seen))
    for gap in gaps:
        assert_follows(idata.posterior["y"][..., gap] - idata.posterior["mean"], stats.norm.cdf)


@pytest.mark.slow
def test_obs_mask_on_integers_on_rows_and_in_a_scan():
    def gappy(coins, rows):
        chance = sample("chance", dist.Beta(1, 1))
        sample("coins", dist.Bernoulli(chance), obs=coins, obs_mask=np.arange(4) != 1)
        pairs = dist.MultivariateNormal(np.zeros(2), np.array([[1, 0.5], [0.5, 1]]))
        sample("rows", pairs, obs=rows, obs_mask=np.array([True, False]))

        def step(last, inputs):
            return sample("walk", dist.Normal(last), obs=inputs[0], obs_mask=inputs[1]), None

        scan(step, 0.0, (np.array([1.0, 0, 3]), np.array([True, False, True])))

    model = jaxrs.from_numpyro(gappy, np.array([1, 0, 1, 0]), np.array([[0, 0], [np.nan] * 2]))
    idata = jaxrs.sample(KEY, model, draws=5000)
    assert_mean(idata.posterior["coins"][..., 1], 0.6)
    assert_follows(idata.posterior["rows"][..., 1, :].sum("rows_dim_1"), stats.norm(0, 3**0.5).cdf)
    assert_moments(idata.posterior["walk"][..., 1], 2, 0.5**0.5)
    walk = stats.norm.logpdf(1) + stats.norm.logpdf(2, 0, 2**0.5)
    assert_evidence(idata, -np.log(12) - np.log(2 * np.pi * 0.75**0.5) + walk)


def test_multinomial_rows_have_their_own_totals():
    def shares(rows):
        chances = sample("p", dist.Dirichlet(np.ones(3)))
        sample("rows", dist.Multinomial(rows.sum(axis=1), chances), obs=rows)

    model = jaxrs.from_numpyro(shares, np.array([[1, 0, 1], [9, 5, 6], [2, 2, 2]]))
    for share, count in zip(jaxrs.draw(KEY, model, 10_000)["p"].T, (13, 8, 10), strict=True):
        assert_follows(share, stats.beta(count, 31 - count).cdf)


def test_an_observation_under_a_mask_still_limits_a_parameter(x64, no_validation):
    def tanks(y):
        most = sample("most", dist.Pareto(1.0, 2))
        sample("y", dist.Uniform(0, most).mask(np.array([True, False])), obs=y)

    density = jaxrs.from_numpyro(tanks, np.array([2.0, 9]))._density()
    assert density.log_density({"most": 1.5}) == -np.inf < density.log_density({"most": 2.5})


def test_what_numpyro_cannot_run_is_run_on_arrays(x64):
    def loose(x, table, y):
        shift = table[sample("k", dist.Categorical(np.ones(2) / 2))]
        sample("y", dist.Normal(sample("b", dist.Normal()) * x + shift), obs=y)

    model = jaxrs.from_numpyro(loose, [1.0, 2], np.array([0.0, 3]), pd.Series([4.0, 6]))
    expected = stats.norm.logpdf([0, 1]).sum()
    assert model.log_likelihood({"k": 1, "b": 1.0}, model.data) == pytest.approx(expected)
    other = model.data | {"y": np.array([4.0, 5])}
    assert model.log_likelihood({"k": 1, "b": 1.0}, other) == pytest.approx(expected + 0.5)


def test_an_array_may_take_the_place_of_a_column(x64):
    def plain(y):
        sample("y", dist.Normal(sample("mean", dist.Normal())), obs=jnp.asarray(y))

    model = jaxrs.from_numpyro(plain, pd.Series([4.0, 6]))
    expected = pytest.approx(2 * stats.norm.logpdf(0))
    assert model.log_likelihood({"mean": 1.0}, {"y": np.ones(2)}) == expected


def test_each_predicted_step_of_a_scan_follows_the_predicted_one_before():
    def observed_walk(y):
        def step(last, seen):
            return (sample("y", dist.Normal(last, scale), obs=seen),) * 2

        scale = sample("scale", dist.HalfNormal())
        scan(step, 0.0, y)

    model = jaxrs.from_numpyro(observed_walk, np.random.default_rng(0).normal(size=50).cumsum())
    idata = jaxrs.sample(KEY, model, posterior_predictive=True)
    last = idata.posterior_predictive["y"].values[..., -1] / idata.posterior["scale"].values
    assert_follows(last, stats.norm(0, np.sqrt(50)).cdf)
