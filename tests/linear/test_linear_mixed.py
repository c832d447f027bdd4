"""Linear mixed models, against the normal marginal of the data on a grid of the scales."""

import pickle
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm, t
from scipy import special, stats

import jaxrs
from jaxrs.errors import UnreadableError
from jaxrs.linear.target import LinearTarget
from jaxrs.runtime.host import host_numerics
from jaxrs.structure.structure import Structure
from jaxrs.target.target import build_posterior_target
from tests import audits, checks
from tests.checks import KEY, assert_evidence, assert_follows

slow, lengthy = pytest.mark.slow, pytest.mark.lengthy
ROWS, FIRST, SECOND = 60, 12, 5
RNG = np.random.default_rng(0)
DATA = {"i": RNG.integers(FIRST, size=ROWS), "j": RNG.integers(SECOND, size=ROWS)}
DATA["x"] = RNG.normal(size=ROWS)
# The first factor has no effect, so its scale's posterior reaches down to zero.
DATA["y"] = RNG.normal(2 + RNG.normal(size=SECOND)[DATA["j"]])
MASKED = np.where(np.arange(ROWS) % 7, DATA["y"], np.nan)
PARAMS = {"scales": jaxrs.positive(2), "mu": jaxrs.real()}
PARAMS |= {"a": jaxrs.real(FIRST), "b": jaxrs.real(SECOND)}


def centred(p):
    effects = norm.logpdf(p["a"], p["mu"], p["scales"][0]), norm.logpdf(p["b"], 0, p["scales"][1])
    return norm.logpdf(p["scales"]).sum() + norm.logpdf(p["mu"], 0, 3) + sum(map(jnp.sum, effects))


def standard(p):
    return sum(norm.logpdf(x).sum() for x in p.values())


def nested(p):
    means = p["mu"], p["b"][np.arange(FIRST) % SECOND]
    pairs = zip("ba", means, p["scales"], strict=True)
    return norm.logpdf(p["mu"]) + sum(norm.logpdf(p[x], y, z).sum() for x, y, z in pairs)


def crossed(p, d):
    return norm.logpdf(d["y"], p["a"][d["i"]] + p["b"][d["j"]])


def scaled(p, d):
    return p["scales"][0] * p["a"][d["i"]] + (p["b"] * p["scales"][1])[d["j"]] * d["x"] - p["mu"]


def correlated(p, d):
    factor = jnp.array([[p["scales"][0], 0], [jnp.tanh(p["mu"]), p["scales"][1]]])
    effects = p["a"].reshape(-1, 2) @ factor.T
    return norm.logpdf(d["y"], effects[d["i"] // 2, 0] + effects[d["i"] // 2, 1] * d["x"])


def with_a_walk(p, d):
    level = jnp.cumsum(p["scales"][0] * p["a"])[d["i"]]
    return norm.logpdf(d["y"], level + jax.nn.one_hot(d["j"], SECOND) @ p["b"], p["scales"][1])


def with_a_mask(p, d):
    return jnp.where(np.isnan(MASKED), 0, norm.logpdf(MASKED, scaled(p, d)))


def with_a_check(p, d):
    return jnp.where(p["scales"][0] > 0, norm.logpdf(d["y"], scaled(p, d)), -np.inf)


def by_groups(p, d):
    return norm.logpdf(d["y"], p["mu"] + p["a"][d["i"]], 1 + p["scales"][d["j"] % 2])


def with_weights(p, d):
    return norm.logpdf(d["y"], scaled(p, d), p["scales"][1] / jnp.sqrt(1 + d["x"] ** 2))


def with_a_heavy_prior(p):
    return standard({k: x for k, x in p.items() if k != "mu"}) + t.logpdf(p["mu"], 3)


FORMS = {
    "centred": (centred, crossed, "mu a b"),
    "nested": (nested, crossed, "mu a b"),
    "slopes": (standard, lambda p, d: norm.logpdf(d["y"], scaled(p, d)), "mu a b"),
    "correlated": (standard, correlated, "a b"),
    "a walk and a design matrix": (standard, with_a_walk, "mu a b"),
    "missing values": (standard, with_a_mask, "mu a b"),
    "a check of the scales": (standard, with_a_check, "mu a b"),
    "a noise for each group": (standard, by_groups, "mu a b"),
    "known weights": (standard, with_weights, "mu a b"),
    "a heavy prior": (with_a_heavy_prior, with_a_check, "a b"),
}


def build(log_prior=centred, log_likelihood=crossed):
    return jaxrs.Model(PARAMS, log_prior, log_likelihood, DATA)


def read(model):
    density = model._density()
    return density, LinearTarget.read(build_posterior_target(density), Structure(density))


@pytest.mark.parametrize(
    "form", [x if x == "centred" else pytest.param(x, marks=lengthy) for x in FORMS]
)
def test_the_marginal_and_the_draws_make_up_the_density(form):
    density, target = read(build(*FORMS[form][:2]))
    assert {density.layout.names[x] for x in Structure(density).normal_parameters} == set(
        FORMS[form][2].split()
    )
    rng = np.random.default_rng(0)
    points = rng.normal(size=(3, len(target.axes))).repeat(4, axis=0)
    points[8:, 0] = -15  # far down a funnel
    with host_numerics():
        lp, rows = target.join(points, target.draw(points, rng))
        np.testing.assert_allclose(lp, target.reference.evaluate(rows), rtol=0, atol=1e-6)
        steps = 1e-5 * np.eye(points.shape[1])
        slopes = (target.values(points[0] + steps) - target.values(points[0] - steps)) / 2e-5
        np.testing.assert_allclose(target.gradients(points[:1])[1][0], slopes, atol=1e-5)


@pytest.mark.parametrize(
    ("log_likelihood", "normal"),
    [
        (lambda p, d: t.logpdf(d["y"], 4, scaled(p, d)), ""),
        (lambda p, d: norm.logpdf(d["y"], p["a"][d["i"]] * p["b"][d["j"]]), "mu a"),
        (lambda p, d: norm.logpdf(d["y"], p["a"][d["i"]], jnp.exp(p["b"])[d["j"]]), "mu a"),
        (lambda p, d: crossed(p, d) + jnp.where(p["a"][0] > 0, 0, -np.inf), "mu b"),
    ],
    ids=["heavy tails", "a product", "a varying noise", "a limit"],
)
def test_parameters_that_are_not_normal_are_left_out(log_likelihood, normal):
    density = build(standard, log_likelihood)._density()
    chosen = Structure(density).normal_parameters
    assert {density.layout.names[x] for x in chosen} == set(normal.split())


@lengthy
def test_a_switch_that_the_scales_decide_is_not_read():
    def log_likelihood(p, d):
        return norm.logpdf(d["y"], jnp.where(d["x"] > p["scales"][0], scaled(p, d), 0))

    with pytest.raises(UnreadableError, match="select_n"):
        read(build(standard, log_likelihood))


def covariances(scales):
    """Of the data, and of those with `a`, once every normal parameter is integrated out."""
    first, second = scales[..., 0, None, None] ** 2, scales[..., 1, None, None] ** 2
    picks, same = np.eye(FIRST)[DATA["i"]], DATA["j"][:, None] == DATA["j"]
    return 9 + first * (picks @ picks.T) + second * same + np.eye(ROWS), 9 + first * picks


def assert_matches_the_grid(idata):
    step = 0.06
    grid = np.stack(np.meshgrid(*[np.arange(step / 2, 4.5, step)] * 2), axis=-1).reshape(-1, 2)
    of_data, y = covariances(grid)[0], DATA["y"]
    heights = np.linalg.slogdet(2 * np.pi * of_data)[1] + np.linalg.inv(of_data) @ y @ y
    heights = stats.norm.logpdf(grid).sum(axis=1) - heights / 2
    assert_evidence(idata, special.logsumexp(heights) + 2 * np.log(step))
    scales, masses = idata.posterior["scales"].values.reshape(-1, 2), special.softmax(heights)
    for draws, x in zip(scales.T, grid.T, strict=True):
        checks.assert_moments(draws, masses @ x, np.sqrt(masses @ x**2 - (masses @ x) ** 2))
    # Given the scales, an effect is normal.
    of_data, with_effects = covariances(scales)
    gains = np.linalg.solve(of_data, with_effects[:, :, :1])[:, :, 0]
    variances = 9 + scales[:, 0] ** 2 - (gains * with_effects[:, :, 0]).sum(axis=1)
    effects = idata.posterior["a"].values[:, :, 0].ravel()
    assert_follows((effects - gains @ y) / np.sqrt(variances), stats.norm.cdf)


@pytest.fixture(scope="module")
def envelope():
    return jaxrs.fit_envelope(KEY, build(), draws=4000)


@pytest.mark.versions
def test_crossed_effects_match_a_grid(envelope):
    assert "for scales, then 18 normal parameters given those" in repr(envelope)
    assert_matches_the_grid(jaxrs.sample(KEY, envelope))
    audits.assert_never_repaired(envelope)


@lengthy
def test_the_grid_would_show_another_prior():
    model = build(lambda p: centred(p) - 2 * p["scales"][0])
    with pytest.raises(AssertionError):
        assert_matches_the_grid(jaxrs.sample(KEY, model))


@slow
def test_statistics_that_are_wrong_fail_the_audit(monkeypatch):
    def misread(*arguments):
        target = right(*arguments)
        return replace(target, statistics=2 * target.statistics)

    right = LinearTarget.read
    monkeypatch.setattr(LinearTarget, "read", misread)
    envelope = jaxrs.fit_envelope(KEY, build(), draws=4000)
    assert "18 normal parameters" not in repr(envelope)
    assert_matches_the_grid(jaxrs.sample(KEY, envelope))


@slow
def test_an_envelope_is_audited_pickled_and_starts_chains(envelope):
    audits.assert_bound_holds(envelope, 6)
    exact = jaxrs.draw(KEY, envelope, 20_000)["b"]
    restored = pickle.loads(pickle.dumps(envelope))
    np.testing.assert_array_equal(jaxrs.draw(KEY, restored, 100)["b"], exact[:100])
    idata = jaxrs.sample_mcmc(KEY, envelope, draws=6, chains=500)
    checks.assert_mean(idata.posterior["b"][:, 5, 0], exact[:, 0].mean(), rounding=0.02)


def one_way(y, group, centre=0.0):
    def log_prior(p):
        effects = norm.logpdf(p["a"], p["mu"], p["scales"][0]).sum()
        return effects + norm.logpdf(p["mu"], centre, 5) + norm.logpdf(p["scales"]).sum()

    def log_likelihood(p, y):
        return norm.logpdf(y, p["a"][group], p["scales"][1])

    params = {"scales": jaxrs.positive(2), "mu": jaxrs.real(), "a": jaxrs.real(group.max() + 1)}
    return jaxrs.Model(params, log_prior, log_likelihood, y)


@lengthy
def test_a_response_far_from_zero_loses_no_digits():
    group, y = np.arange(600) % 12, np.random.default_rng(0).normal(size=600)
    near, far = (jaxrs.sample(KEY, one_way(y + x, group, x)) for x in (0, 1e8))
    assert far.sample_stats.attrs["route"] == "linear mixed"
    attrs = near.sample_stats.attrs
    assert (
        abs(far.sample_stats.attrs["log_evidence"] - attrs["log_evidence"])
        < 6 * attrs["log_evidence_se"]
    )


@lengthy
def test_a_response_that_is_constant_within_groups_is_refused_with_its_cause():
    group = np.arange(60) % 12
    with pytest.raises(jaxrs.EnvelopeError, match=r"rises without limit as scales\[1\]"):
        jaxrs.sample(KEY, one_way(np.random.default_rng(0).normal(size=12)[group], group))
