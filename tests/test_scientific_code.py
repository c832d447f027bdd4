"""Solvers, callbacks and formulas with rough edges, against quadrature or a closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax import lax
from jax.scipy.stats import norm, uniform
from numpyro.infer.reparam import CircularReparam
from scipy import special, stats

import jaxrs
from jaxrs import Model, interval, positive, real
from models import scientific
from models.textbook import target
from tests import checks
from tests.checks import KEY, THREE_KEYS, assert_follows, assert_matches_quadrature, assert_mean
from tests.references import by_nuts

slow, lengthy = pytest.mark.slow, pytest.mark.lengthy


def on_three_keys(model):
    return (jaxrs.sample(key, model, max_seconds=300) for key in THREE_KEYS)


@jax.custom_vjp
def half_square(x):
    return x**2 / 2


half_square.defvjp(lambda x: (x**2 / 2, x), lambda x, cotangent: (cotangent * x,))


def on_the_host(function, x):
    def checked(x):
        assert x.dtype == np.float64
        return function(x)

    return jax.pure_callback(checked, jax.ShapeDtypeStruct(x.shape, x.dtype), x)


@jax.custom_jvp
def half_square_in_numpy(x):
    return on_the_host(lambda x: np.square(x) / 2, x)


half_square_in_numpy.defjvps(lambda tangent, _, x: tangent * on_the_host(np.copy, x))


def cube_root_by_bisection(y):
    """Autodiff takes this for a constant."""

    def halve(_, ends):
        middle = ends.mean()
        return jnp.where((middle**3 < y) == np.array([True, False]), middle, ends)

    return lax.fori_loop(0, 60, halve, np.array([-1e3, 1e3])).mean()


def counted_to(limit):
    return lax.while_loop(lambda count: count < limit, lambda count: count + 1, 0)


def by_optimistix(y):
    import optimistix

    newton = optimistix.Newton(rtol=1e-10, atol=1e-10)
    return optimistix.root_find(lambda x, y: jnp.sinh(x) - y, newton, 0.0, y).value


NORMALS = {
    "custom_vjp": lambda x: -half_square(x),
    "callback": lambda x: -half_square_in_numpy(x),
    "callback with no gradient": lambda x: -on_the_host(np.square, x) / 2,
    "bisection": lambda x: -(cube_root_by_bisection(x) ** 6) / 2 - 1e-9 * x**2,
    "long loop": lambda x: -(x**2) / 2 * counted_to(2000 + 0 * x) / 2000,
    "endless far out": lambda x: -(x**2) / 2 + 0 * counted_to(jnp.where(x > 8, np.inf, 3)),
    "root finder": lambda x: -(jnp.sinh(by_optimistix(x)) ** 2) / 2,
}


MARKS = {"long loop": slow, "bisection": slow, "endless far out": lengthy, "root finder": lengthy}


@pytest.mark.lengthy
@pytest.mark.parametrize("name", [pytest.param(x, marks=MARKS.get(x, ())) for x in NORMALS])
@pytest.mark.versions
def test_any_function_that_jax_can_run(name):
    for idata in on_three_keys(target(NORMALS[name])):
        assert_follows(idata.posterior["x"], stats.norm.cdf)
        checks.assert_evidence(idata, np.log(2 * np.pi) / 2)


@slow
def test_a_loop_that_never_ends_beside_the_mass_is_an_error():
    model = target(lambda x: -(x**2) / 2 + 0 * counted_to(jnp.where(x > 1, np.inf, 3)))
    with pytest.raises(jaxrs.ModelError, match="never ends, at x = 1.*has mass"):
        jaxrs.sample(KEY, model)


@pytest.mark.versions
def test_an_exception_in_a_callback_keeps_its_cause():
    with pytest.raises(jaxrs.ModelError, match="A callback, given .*KeyError") as caught:
        jaxrs.sample(KEY, target(lambda x: on_the_host(lambda x: {}["lost"], x)))
    assert isinstance(caught.value.__cause__, KeyError)


@lengthy
@pytest.mark.parametrize("solve", [scientific.by_odeint, scientific.by_diffrax])
def test_decay_by_an_adaptive_solver(solve):
    times, grid = np.arange(5.0), np.linspace(0.2, 1.2, 2001)
    y = np.exp(-0.6 * times) + np.random.default_rng(0).normal(0, 0.05, 5)

    def log_likelihood(p, y):
        return norm.logpdf(y, solve(lambda z, t, k: -k * z, 1.0, times, p["k"]), 0.05)

    model = Model({"k": positive()}, lambda p: -p["k"], log_likelihood, y)
    heights = stats.norm.logpdf(y, np.exp(-grid[:, None] * times), 0.05).sum(axis=1) - grid
    for key in THREE_KEYS:
        idata = jaxrs.sample(key, model, max_seconds=300, log_likelihood=True)
        assert_matches_quadrature(idata.posterior["k"], grid, heights)
        assert np.isfinite(idata.log_likelihood["data"]).all()
        assert idata.sample_stats.attrs["undefined_depth"] > 15


@slow
def test_a_path_that_goes_negative_far_from_the_mass():
    for idata in on_three_keys(scientific.lotka_volterra(scientific.by_fixed_steps)):
        draws = {k: np.concatenate(x.values) for k, x in idata.posterior.items()}
        checks.assert_matches_reference(checks.scalars(draws), by_nuts("lotka_volterra"))
        assert idata.sample_stats.attrs["undefined_depth"] > 15


SKEWED = np.random.default_rng(0).lognormal(0, 1, 30)


def box_cox(k, xp):
    transformed = (SKEWED ** xp.asarray(k)[..., None] - 1) / xp.asarray(k)[..., None]
    return -(transformed**2).sum(axis=-1) / 2 + (k - 1) * np.log(SKEWED).sum()


def sinc(k, xp):
    return -(((0.9 - xp.sin(k) / k) / 0.1) ** 2) / 2 - k**2 / 2


@pytest.mark.lengthy
@pytest.mark.parametrize(("formula", "support"), [(box_cox, interval(-2, 2)), (sinc, real())])
def test_zero_over_zero_has_no_volume(formula, support):
    grid = np.linspace(-2, 2, 4000)
    for idata in on_three_keys(target(lambda k: formula(k, jnp), support)):
        assert_matches_quadrature(idata.posterior["x"], grid, formula(grid, np))
        assert idata.sample_stats.attrs["undefined_depth"] > 15


def test_a_narrow_hole_in_the_mass_is_still_an_error():
    with pytest.raises(jaxrs.ModelError, match="NaN at.*has mass"):
        jaxrs.sample(KEY, target(lambda x: jnp.where(jnp.abs(x) < 1e-3, jnp.nan, -(x**2))))


def test_a_density_that_is_always_defined_records_nothing():
    idata = jaxrs.sample(KEY, target(lambda x: -jnp.abs(x)))
    assert "undefined_depth" not in idata.sample_stats.attrs


@slow
def test_a_step_in_unix_time():
    t = 1.7e9 + 3600 * np.arange(200.0)
    y = np.random.default_rng(0).normal(np.arange(200) >= 120, 1)
    model = Model(
        {"m": real(2), "at": interval(t[0], t[-1])},
        lambda p: norm.logpdf(p["m"], 0, 5).sum(),
        lambda p, d: norm.logpdf(d["y"], jnp.where(d["t"] < p["at"], p["m"][0], p["m"][1])),
        {"t": t, "y": y},
    )
    before, sums = np.arange(1, 200), y.cumsum()[:-1]
    heights = sum(
        total**2 / (count + 0.04) / 2 - np.log(count + 0.04) / 2
        for count, total in ((before, sums), (200 - before, y.sum() - sums))
    )
    cdf = np.append(0, special.softmax(heights).cumsum())
    for idata in on_three_keys(model):
        assert_follows(idata.posterior["at"], lambda x: np.interp(x, t, cdf))


@lengthy
def test_nan_past_a_threshold_that_the_data_rule_out():
    def shifted(y):
        shift = dist.transforms.AffineTransform(numpyro.sample("shift", dist.Uniform()), 1)
        numpyro.sample("y", dist.TransformedDistribution(dist.LogNormal(-1, 0.5), shift), obs=y)

    y, grid = np.array([0.52, 0.61, 0.75, 0.9, 1.3]), (np.arange(5200) + 0.5) / 10_000
    heights = stats.lognorm.logpdf(y, 0.5, grid[:, None], np.exp(-1)).sum(axis=1)
    for idata in on_three_keys(jaxrs.from_numpyro(shifted, y)):
        assert_mean(idata.posterior["shift"], 0.322, rounding=5e-4)
        assert_matches_quadrature(idata.posterior["shift"], grid, heights)


def inside(x, low, high):
    return jnp.where((low < x) & (x < high), 0.0, -jnp.inf)


@pytest.mark.lengthy
@pytest.mark.parametrize(("low", "high"), [(2459000, 2459010), (1e-20, 1e-18)])
def test_a_box_at_any_place_and_scale(low, high):
    for idata in on_three_keys(target(lambda x: inside(x, low, high))):
        assert_follows(idata.posterior["x"], stats.uniform(low, high - low).cdf)


@lengthy
def test_boxes_written_in_several_ways_at_once():
    times = 1.7e9 + np.arange(100.0)

    def log_prior(p):
        return (
            inside(p["epoch"], times.min(), times.max())
            + uniform.logpdf(p["wavelength"], 6562.1, 1.4)
            + inside(jnp.log10(p["flux"]), -17.2, -16.9)
            + jnp.where(jnp.abs(p["period"] + 365.25) < 0.01, 0.0, -jnp.inf)
        )

    params = {"epoch": real(), "wavelength": real(), "flux": positive(), "period": real()}
    draws = jaxrs.draw(KEY, Model(params, log_prior), 4000)
    ends = (1.7e9, 1.7e9 + 99), (6562.1, 6563.5), (10**-17.2, 10**-16.9), (-365.26, -365.24)
    for x, (low, high) in zip(draws.values(), ends, strict=True):
        assert_follows(x, stats.uniform(low, high - low).cdf)


def test_a_box_that_is_not_found_shows_what_to_declare():
    with pytest.raises(jaxrs.ModelError, match=r'"x": jaxrs.interval\(low, high\)'):
        jaxrs.sample(KEY, target(lambda x: inside(x**3 + x, 1e27, 1.000000001e27)))


@lengthy
def test_an_angle_under_circular_reparam():
    @numpyro.handlers.reparam(config={"angle": CircularReparam()})
    def heading():
        numpyro.sample("angle", dist.VonMises(2.8, 3.0))

    for idata in on_three_keys(jaxrs.from_numpyro(heading)):
        turned = (idata.posterior["angle"] - 2.8 + np.pi) % (2 * np.pi) - np.pi
        assert_follows(turned, stats.vonmises(3).cdf)
        checks.assert_evidence(idata, 0.0)
