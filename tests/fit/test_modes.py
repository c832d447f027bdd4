from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import integrate, stats

import jaxrs
from jaxrs.fit import survey
from jaxrs.fit.request import Request
from jaxrs.optimize.mode_search import find_modes
from jaxrs.target.target import build_posterior_target
from models import classic, hard, textbook
from tests.checks import KEY, assert_counts_follow, assert_evidence, assert_follows, assert_mean


def sampled(model, acceptance):
    idata = jaxrs.sample(KEY, model, draws=10_000)
    assert idata.sample_stats.attrs["acceptance"] >= acceptance
    return idata


@pytest.mark.lengthy
@pytest.mark.parametrize(
    ("model", "cut", "share"),
    [(hard.clutter(), 0, 0.7005), (classic.spike(), 5, 0.1)],
    ids=["clutter", "spike"],
)
def test_each_mode_gets_its_mass(model, cut, share):
    assert_mean(sampled(model, 0.6).posterior["theta"] > cut, share, rounding=1e-4)


def test_two_humps():
    envelope = jaxrs.fit_envelope(KEY, textbook.two_humps())
    assert "2 modes" in repr(envelope)
    assert_follows(sampled(envelope, 0.6).posterior["x"], textbook.two_humps_cdf)


@pytest.mark.lengthy
@pytest.mark.parametrize("power", [1, 20])
def test_a_mode_on_the_boundary(power):
    grid = np.append(0, np.geomspace(1e-6, 60, 20_000))
    mass = integrate.cumulative_trapezoid(np.exp(-grid) / (1 + grid) ** power, grid, initial=0)
    x = sampled(hard.boundary_mode(power), 0.6).posterior["x"]
    assert_follows(x, lambda x: np.interp(x, grid, mass / mass[-1]))


@pytest.mark.parametrize(("dimension", "acceptance"), [(1, 0.7), (2, 0.5), (3, 0.35), (4, 0.2)])
@pytest.mark.lengthy
def test_many_equal_modes(dimension, acceptance):
    idata = sampled(hard.egg_box(dimension), acceptance)
    x = idata.posterior["x"].values
    assert_follows(x, lambda x: x - np.sin(4 * np.pi * x) / (4 * np.pi))
    assert_counts_follow((x > 0.5) @ 2 ** np.arange(dimension), stats.randint(0, 2**dimension).pmf)
    assert_evidence(idata, 0.0)


@pytest.mark.lengthy
def test_both_labellings_of_a_mixture_come_equally_often():
    mu = sampled(hard.unordered_mixture(), 0.3).posterior["mu"]
    assert_mean(mu[..., 0] < mu[..., 1], 0.5)


@pytest.mark.slow
def test_the_bound_holds_where_a_component_collapses_on_an_observation(keys=4):
    """Each observation has a needle of no mass, which is neither improper nor easy to find."""
    model = hard.unordered_mixture()
    needles = [
        ([y, model.data.mean()][::order], [width, model.data.std()][::order], 0.5 - 0.485 * order)
        for y in model.data
        for width in (1e-2, 1e-4, 1e-8, 1e-13)
        for order in (1, -1)
    ]
    params = dict(zip(model.params, map(np.array, zip(*needles, strict=True)), strict=True))
    for seed in range(keys):
        envelope = jaxrs.fit_envelope(jax.random.key(seed), model, draws=4000)
        assert envelope.acceptance >= 0.3
        with jax.enable_x64():
            assert jax.vmap(envelope.log_ratio)(params).max() < envelope.log_bound


def test_a_mode_that_turns_up_while_sampling_leads_to_a_refit(monkeypatch):
    """The search for modes is kept blind to it, so the refit has only the offenders to go by."""
    model = textbook.target(lambda x: jnp.logaddexp(norm.logpdf(x), norm.logpdf(x, 12, 0.3)))
    one_hump = textbook.target(norm.logpdf)
    blind, state = (jaxrs.fit_envelope(KEY, x)._bound.latest for x in (one_hump, model))
    target = build_posterior_target(one_hump._density())
    monkeypatch.setattr(survey, "find_modes", lambda _, *rest: find_modes(target, *rest))
    ratio = replace(state.ratio, proposal=blind.ratio.proposal)
    envelope = jaxrs.Envelope(
        model,
        replace(state, ratio=ratio, log_bound=blind.log_bound, pilot=blind.pilot),
        Request(state.stream, draws=1),
    )
    idata = jaxrs.sample(KEY, envelope, draws=250_000)
    assert idata.sample_stats.attrs["bound_raises"] == 1
    assert idata.sample_stats.attrs["acceptance"] > 0.6
    assert "2 modes" in repr(envelope)
    assert_mean(idata.posterior["x"] > 6, 0.5)


@pytest.mark.lengthy
def test_a_curve_is_followed_by_a_flow_however_few_draws_are_wanted():
    model = hard.banana()
    few, many = (jaxrs.fit_envelope(KEY, model, draws=draws) for draws in (100, 10**6))
    assert "a learned flow" in repr(few)
    assert many.acceptance >= few.acceptance > 0.45
    assert many.acceptance > 0.55
    x = jaxrs.draw(KEY, many, 40_000)["x"]
    assert_follows(x[:, 0], stats.norm(0, 10).cdf)
    assert_follows(x[:, 1] + 0.03 * x[:, 0] ** 2, stats.norm(3).cdf)
