"""Models that break samplers: each must come out right, or be refused with its cause."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats as jstats
from jax.scipy.special import gammaln
from jax.scipy.stats import norm
from scipy import special, stats

import jaxrs
from jaxrs import Model, interval, positive, real
from models import classic
from models.textbook import target, uniform
from tests.checks import KEY, assert_evidence, assert_follows, assert_mean, assert_moments

NORMALS = np.random.default_rng(0).normal(size=200)


def flat(p):
    return 0.0


@pytest.mark.lengthy
@pytest.mark.parametrize("proposal", [None, "uniform"])
def test_a_narrow_spike_is_found(proposal):
    if proposal:
        proposal = jaxrs.Proposal(
            lambda key: {"theta": uniform(-10, 10).sample(key)["x"]}, flat, normalized=False
        )
    envelope = jaxrs.fit_envelope(KEY, classic.spike(), proposal=proposal)
    assert envelope.log_ratio({"theta": 6.0}) <= envelope.log_bound
    assert_mean(jaxrs.draw(KEY, envelope, 10_000)["theta"] > 5, 0.1)


@pytest.mark.lengthy
def test_tiny_acceptance_probabilities_are_resolved():
    model = target(lambda x: jnp.where(x < 1e-5, 0.0, np.log(1e-12)), interval(0, 1))
    envelope = jaxrs.fit_envelope(KEY, model, proposal=uniform(), log_bound=0.0)
    x = jaxrs.draw(KEY, envelope, 1000)["x"]
    assert x.max() < 1e-5
    assert_follows(x, stats.uniform(0, 1e-5).cdf)


@pytest.mark.lengthy
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("low", "high", "mean"), [(5.5, 1e6, 5.6714), (10, 11, 10.0981), (100, 101, 100.0100)]
)
def test_far_tails_of_a_normal(low, high, mean, sign):
    x = (
        sign
        * jaxrs.draw(
            KEY, target(norm.logpdf, interval(*sorted([sign * low, sign * high]))), 40_000
        )["x"]
    )
    assert_mean(x, mean, rounding=1e-4)
    assert_follows(x, stats.truncnorm(low, high).cdf)


@pytest.mark.lengthy
def test_data_far_from_the_prior():
    model = Model(
        {"t": interval(-1, 1, 2)}, flat, lambda p, y: norm.logpdf(y, p["t"], 0.1), [50, 50]
    )
    prior = jaxrs.Proposal(
        lambda key: {"t": 2 * jax.random.uniform(key, (2,)) - 1}, lambda p: -np.log(4)
    )
    with pytest.raises(
        jaxrs.BudgetError, match=r"forecast.*Stopped after \d{1,2}(,\d{3}){0,2} proposals"
    ):
        jaxrs.sample(KEY, jaxrs.fit_envelope(KEY, model, proposal=prior))
    assert_follows(jaxrs.draw(KEY, model, 20_000)["t"], stats.truncnorm(-510, -490, 50, 0.1).cdf)


@pytest.mark.lengthy
@pytest.mark.parametrize(
    ("model", "message"),
    [
        (target(lambda x: 0.0), "looks improper.*along x"),
        (target(lambda x: 0.0, positive()), "looks improper.*along x"),
        (target(lambda x: -jnp.log(x) - x, positive()), "looks improper.*along x"),
        (target(lambda x: -0.5 * jnp.log1p(x**2)), "as x .*improper"),
        (
            Model({"a": real(), "unused": real()}, lambda p: -(p["a"] ** 2)),
            "improper.*along unused",
        ),
        (
            Model({"a": real(), "b": real()}, lambda p: -((p["a"] + 3 * p["b"]) ** 2)),
            "improper.*along (a, b|b, a)",
        ),
        (
            Model(
                {"a": real(), "slope": real()},
                flat,
                lambda p, d: jax.nn.log_sigmoid((2 * d["y"] - 1) * (p["a"] + p["slope"] * d["x"])),
                {"x": [-2, -1, 1, 2], "y": [0, 0, 1, 1]},
            ),
            "looks improper.*along.*slope",
        ),
    ],
    ids=["flat", "flat above 0", "1/x", "slow tail", "unused", "sum", "separated"],
)
def test_improper_posteriors_are_refused(model, message):
    with pytest.raises(jaxrs.EnvelopeError, match=message):
        jaxrs.sample(KEY, model)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (
            Model(
                {"s": real()}, flat, lambda p, y: -jnp.log(p["s"]) - (y / p["s"]) ** 2 / 2, NORMALS
            ),
            r"NaN at s = -.*jaxrs.positive\(\)",
        ),
        (
            Model(
                {"v": real()}, flat, lambda p, y: norm.logpdf(y, 0, p["v"] ** 0.5), 100 * NORMALS
            ),
            r"NaN at v = -.*jaxrs.positive\(\)",
        ),
        (target(lambda x: jnp.where(x > 2, jnp.nan, -(x**2))), "NaN at x = 2.*has mass"),
        (target(lambda x: jnp.nan * x), "nowhere finite"),
        (target(lambda x: -jnp.log(jnp.abs(x)) / 2 - x**2), r"\+inf at x = 0"),
        (target(lambda x: x - jnp.inf), "no point of finite density"),
    ],
    ids=["scale", "variance", "in the tail", "everywhere", "pole", "no mass"],
)
def test_undefined_densities_are_named(model, message):
    with pytest.raises(jaxrs.ModelError, match=message):
        jaxrs.sample(KEY, model)


@pytest.mark.lengthy
@pytest.mark.parametrize(
    ("log_density", "support", "distribution"),
    [
        (lambda x: jstats.beta.logpdf(x, 0.5, 0.5), interval(0, 1), stats.beta(0.5, 0.5)),
        (lambda x: jstats.gamma.logpdf(x, 0.1), positive(), stats.gamma(0.1)),
        (lambda x: jnp.log(jnp.exp(x) / (1 + jnp.exp(x)) ** 2), real(), stats.logistic()),
        (lambda x: -jnp.where(x > 0, jnp.sqrt(x) ** 4, x**2) / 2, real(), stats.norm()),
        (lambda x: jnp.log(x) - x + 1e9, positive(), stats.gamma(2)),
        (lambda x: jnp.log(x) - x - 1e9, positive(), stats.gamma(2)),
        (
            lambda x: -jnp.floor(x),
            positive(),
            stats.rv_histogram((np.exp(-np.arange(40.0)), np.arange(41.0))),
        ),
    ],
    ids=["arcsine", "gamma", "overflows to NaN", "NaN gradient", "+1e9", "-1e9", "steps"],
)
def test_awkward_densities_come_out_right(log_density, support, distribution):
    idata = jaxrs.sample(KEY, target(log_density, support), draws=10_000)
    assert idata.sample_stats.attrs["acceptance"] > 0.5
    assert_follows(idata.posterior["x"], distribution.cdf)


def test_scales_twelve_orders_apart_and_nearly_collinear():
    def log_density(p):
        a, b = (p["a"] - 3) / 1e-6, p["b"] / 1e6
        return norm.logpdf(a) + norm.logpdf(b, 0.9999 * a, np.sqrt(1 - 0.9999**2))

    envelope = jaxrs.fit_envelope(KEY, Model({"a": real(), "b": real()}, log_density))
    assert envelope.acceptance > 0.8
    draws = jaxrs.draw(KEY, envelope, 20_000)
    a, b = (draws["a"] - 3) / 1e-6, draws["b"] / 1e6
    assert_follows(a, stats.norm.cdf)
    assert_follows(b - 0.9999 * a, stats.norm(0, np.sqrt(1 - 0.9999**2)).cdf)


@pytest.mark.lengthy
def test_peaks_made_of_rounding_error_are_not_believed():
    """At a + b = 1e17 these gammalns cancel to noise that stands far above the true mode."""
    rng = np.random.default_rng(0)
    y = rng.binomial(20, rng.beta(2, 14, 70))

    def log_likelihood(p, y):
        a, b = p["a"], p["b"]
        before = gammaln(a) + gammaln(b) - gammaln(a + b)
        return gammaln(a + y) + gammaln(b + 20 - y) - gammaln(a + b + 20) - before

    model = Model(
        {"a": positive(), "b": positive()},
        lambda p: -2.5 * jnp.log(p["a"] + p["b"]),
        log_likelihood,
        y,
    )
    idata = jaxrs.sample(KEY, model, draws=5000)
    grid = np.arange(-3, 12, 0.04)
    a, b = np.exp(np.meshgrid(grid, grid))
    heights = sum(special.betaln(a + k, b + 20 - k) - special.betaln(a, b) for k in y)
    heights += np.log(a * b) - 2.5 * np.log(a + b)
    assert_mean(np.log(idata.posterior["a"]), (special.softmax(heights) * np.log(a)).sum())
    assert_evidence(idata, special.logsumexp(heights) + 2 * np.log(0.04))


@pytest.mark.lengthy
def test_a_posterior_with_mass_where_precision_is_lost_is_refused():
    def log_density(x):
        return (
            gammaln(x + 3)
            - gammaln(x)
            - 3 * jnp.log(x)
            + norm.logpdf(jnp.log(x), 30, 3)
            - jnp.log(x)
        )

    with pytest.raises(jaxrs.ModelError, match="lost to rounding"):
        jaxrs.sample(KEY, target(log_density, positive()))


@pytest.mark.parametrize("count", [10**5, pytest.param(10**6, marks=pytest.mark.slow)])
def test_many_observations(count):
    y = np.random.default_rng(0).normal(0.3, 1, count)
    mu = jaxrs.draw(KEY, classic.normal_mean(y), 4000)["mu"]
    assert_moments(mu, y.sum() / (count + 1), (count + 1) ** -0.5)


@pytest.mark.lengthy
def test_many_data_sets_compile_once(caplog, count=8):
    model, rng, scores = classic.normal_mean(np.zeros(10)), np.random.default_rng(0), []
    jaxrs.draw(KEY, model, 1000)
    keys = list(jax.random.split(KEY, count))
    with jax.log_compiles():
        for key in keys:
            y = rng.normal(rng.normal(), 1, 10)
            mu = jaxrs.draw(key, model.with_data({"y": y}), 1000)["mu"]
            scores.append((mu - y.sum() / 11) * np.sqrt(11))
        assert "Compiling" not in caplog.text
        jaxrs.draw(KEY, model.with_data({"y": np.zeros(11)}), 1)
        assert "Compiling" in caplog.text
    assert_follows(scores, stats.norm.cdf)
