"""Posteriors with very many peaks, against quadrature."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import jaxrs
from jaxrs.optimize import multistart
from jaxrs.optimize.modes import refine
from jaxrs.optimize.ripples import build_adaptive_grid
from jaxrs.target.target import build_posterior_target
from models import classic, hard, rugged
from tests import audits
from tests.checks import KEY, assert_counts_follow, assert_evidence, assert_follows, assert_mean


@pytest.mark.lengthy
def test_the_period_is_found_and_the_result_says_how():
    problem = rugged.nightly_sinusoid(span=3000)
    idata = jaxrs.sample(KEY, problem.model())
    assert rugged.agrees(problem, idata)
    attrs = idata.sample_stats.attrs
    assert attrs["modes_found"] > 50 and attrs["mode_ascents"] > 1000
    assert attrs["unseen_share"] < 0.02


@pytest.mark.lengthy
def test_without_the_harder_search_the_check_fails(monkeypatch):
    monkeypatch.setattr(multistart, "_run_waves", lambda *_: None)
    problem = rugged.nightly_sinusoid(span=10_000)
    model = problem.model()
    assert not all(rugged.agrees(problem, jaxrs.sample(jax.random.key(k), model)) for k in range(4))


def test_a_smooth_posterior_gets_no_harder_search():
    attrs = jaxrs.sample(KEY, classic.bioassay()).sample_stats.attrs
    assert (attrs["modes_found"], attrs["unseen_share"]) == (1, 0)
    assert attrs["mode_ascents"] < 100


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["nightly_100", "unknown_noise", "two_sinusoids", "eccentric_orbit"]
)
def test_draws_match_quadrature(name):
    problem = rugged.PROBLEMS[name](0)
    assert rugged.agrees(problem, jaxrs.sample(KEY, problem.model()))


def best_fit_at_each_period(problem):
    """On the quadrature's grid, which meets the light peaks that random starts do not."""
    periods = problem.unknowns["P"].cells()[1:-1]
    design = np.stack(problem.curves(np, {"P": periods[:, None]}, problem.t), axis=1)
    gram = design @ design.mT + 1e-9 * np.eye(2)
    a, b = np.linalg.solve(gram, (design @ problem.y)[:, :, None])[:, :, 0].T
    return {"P": periods, "a": a, "b": b}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["weak_sinusoid", "faint_line"])
def test_the_bound_covers_the_peaks_that_have_no_component(name):
    envelope = jaxrs.fit_envelope(KEY, (problem := rugged.PROBLEMS[name](21)).model(), draws=4000)
    suspects = best_fit_at_each_period(problem) if name == "weak_sinusoid" else None
    audits.assert_bound_holds(envelope, 120, suspects=suspects)
    assert jaxrs.sample(KEY, envelope, draws=10_000).sample_stats.attrs["bound_raises"] == 0
    assert rugged.agrees(problem, jaxrs.sample(KEY, envelope))


@pytest.mark.slow
def test_exact_aliases_share_the_draws_by_their_mass():
    """On whole days, frequencies that differ by a whole number fit equally well."""
    problem = rugged.nightly_sinusoid(span=100)
    period = rugged.log_uniform(0.01, 100, 240_000, reciprocal=True)
    problem = replace(problem, t=np.round(problem.t), unknowns={"P": period})
    envelope = jaxrs.fit_envelope(KEY, problem.model(), draws=4000)
    frequencies = 1 / jaxrs.draw(KEY, envelope, 20_000)["P"]
    aliases = np.sort(
        np.add.outer(np.arange(100), [1 / rugged.PERIOD, 1 - 1 / rugged.PERIOD]), None
    )
    pmf = stats.rv_discrete(values=(np.arange(200), 1 / aliases / (1 / aliases).sum())).pmf
    assert_counts_follow((2 * frequencies).astype(int), pmf)


@pytest.mark.slow
def test_modes_that_no_line_shows_are_found_by_the_ascents():
    idata = jaxrs.sample(KEY, hard.egg_box(7), draws=5000)
    assert idata.sample_stats.attrs["modes_found"] == 128
    x = idata.posterior["x"].values
    assert_counts_follow((x > 0.5) @ 2 ** np.arange(7), stats.randint(0, 128).pmf)
    assert_evidence(idata, 0.0)


@pytest.mark.lengthy
def test_an_adaptive_grid_learns_that_ripples_are_even_in_the_frequency():
    target = build_posterior_target(rugged.period_alone().model()._density())
    with np.errstate(all="ignore"):
        whitening = refine(target, np.log([(rugged.PERIOD - 1) / (1000 - rugged.PERIOD)])).whitening
        grid = build_adaptive_grid(target, whitening, 0, 1e5, np.random.default_rng(0))
    periods = target.evaluate(grid.place(np.arange(grid.length))[:, None]).row[:, 0]
    assert grid.unresolved < 1e-6
    assert np.quantile(1 / periods, [0.25, 0.5, 0.75]) == pytest.approx([0.25, 0.5, 0.75], abs=0.06)


@pytest.mark.slow
def test_an_unfinished_search_is_an_error_and_more_effort_finishes_it():
    problem = rugged.period_alone(span=400_000)
    with pytest.raises(
        jaxrs.EnvelopeError, match="rugged in P.*narrower.*search_effort=8.*certify"
    ):
        jaxrs.sample(KEY, problem.model())
    envelope = jaxrs.fit_envelope(KEY, problem.model(), search_effort=8)
    assert abs(jaxrs.draw(KEY, envelope, 1000)["P"] - rugged.PERIOD).max() < 1e-4


@pytest.mark.parametrize("effort", [0, -1, np.nan, "high", 1e9])
def test_a_senseless_effort(effort):
    with pytest.raises(jaxrs.ModelError, match="search_effort"):
        jaxrs.fit_envelope(KEY, classic.bioassay(), search_effort=effort)


@pytest.mark.lengthy
def test_your_own_proposal_is_bounded_at_the_true_period():
    problem = rugged.period_alone(span=3000)
    prior = jaxrs.Proposal(
        lambda key: {"P": 1000 ** jax.random.uniform(key)},
        lambda p: -jnp.log(p["P"] * np.log(1000)),
    )
    periods = rugged.PERIOD + np.linspace(-2e-3, 2e-3, 4001)[:, None]
    top = problem.log_likelihood(np, {"P": periods}, problem.t, problem.y).sum(axis=1).max()
    envelope = jaxrs.fit_envelope(KEY, problem.model(), proposal=prior)
    assert envelope.log_bound == pytest.approx(top + 0.002, abs=1e-3)


@pytest.mark.slow
def test_a_period_beside_an_integer():
    problem = rugged.nightly_sinusoid(span=3000)
    plain = problem.model()
    model = jaxrs.Model(
        plain.params | {"k": jaxrs.integer(0, 1)},
        lambda p: plain.log_prior(p) + norm.logpdf(p["k"]),
        plain.log_likelihood,
        plain.data,
    )
    draws = jaxrs.draw(KEY, model, 4000)
    assert_follows(draws["P"], problem.quadrature().cdf)
    assert_mean(draws["k"], 1 / (1 + np.exp(0.5)))
