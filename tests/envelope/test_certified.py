import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats as jstats
from jax.scipy.stats import norm
from scipy import stats

import jaxrs
from jaxrs.certify import branching, region
from jaxrs.certify.box_ratio import BoxRatio
from models import classic, hard, posteriordb, textbook
from models.textbook import target
from tests import audits
from tests.checks import (
    KEY,
    assert_evidence,
    assert_follows,
    assert_mean,
    assert_moments,
    assert_same_without_the_bracket,
    with_bound,
)

pytestmark = pytest.mark.lengthy

CASES = list(textbook.CASES.values())
slow = pytest.mark.slow


def certified(model, acceptance=0.95, log_evidence=None, **options):
    envelope = jaxrs.fit_envelope(KEY, model, certify=True, **options)
    assert envelope.guarantee == "certified"
    assert envelope.acceptance >= acceptance
    if log_evidence is not None:
        low, high = envelope.certificate.log_evidence
        assert low - 5e-5 <= log_evidence <= high + 5e-5 < low + 0.05
    return envelope


@pytest.fixture(scope="module")
def bioassay():
    return certified(classic.bioassay(), 0.8, -5.8851)


@pytest.mark.parametrize(
    "name",
    [
        "Beta(5,5) under a uniform",
        "normal under a Cauchy",
        "the same, at the best rate",
        pytest.param("sin² under a uniform", marks=slow),
        pytest.param("normal above 10 under an exponential", marks=slow),
        pytest.param("two humps under one normal", marks=slow),
    ],
)
def test_boxes_as_the_envelope(name):
    case = textbook.CASES[name]()
    assert_follows(jaxrs.draw(KEY, certified(case.model), 10**6)["x"], case.cdf)


@slow
@pytest.mark.parametrize(
    ("model", "acceptance", "log_evidence", "statistic", "mean"),
    [
        (classic.cauchy_normal(), 0.95, -1.7970, lambda p: p["theta"], 0.5542),
        (classic.gamma_poisson(), 0.95, np.log(12 / 4**5), lambda p: p["rate"], 1.25),
        (hard.clutter(), 0.95, None, lambda p: p["theta"] > 0, 0.7005),
        (hard.egg_box(1), 0.95, 0.0, lambda p: p["x"] > 0.75, 0.25),
        (hard.egg_box(2), 0.8, 0.0, lambda p: (p["x"] > 0.5).all(axis=1), 0.25),
        (hard.boundary_mode(1), 0.95, np.log(0.596347), lambda p: 1 + p["x"], 1 / 0.596347),
        (hard.boundary_mode(20), 0.95, None, lambda p: 20 / (1 + p["x"]) + 1, 20.05233),
        (classic.spike(), 0.95, 0.0, lambda p: p["theta"] > 5, 0.1),
        (
            target(lambda x: jstats.dirichlet.logpdf(x, np.array([2.0, 3, 5])), jaxrs.simplex(3)),
            0.8,
            None,
            lambda p: p["x"][:, 0],
            0.2,
        ),
        (
            target(lambda x: norm.logpdf(x).sum(), jaxrs.ordered(2)),
            0.8,
            np.log(0.5),
            lambda p: p["x"][:, 1],
            np.pi**-0.5,
        ),
    ],
    ids="cauchy gamma clutter eggs_1 eggs_2 boundary_1 boundary_20 spike simplex ordered".split(),
)
def test_posteriors(model, acceptance, log_evidence, statistic, mean):
    draws = jaxrs.draw(KEY, certified(model, acceptance, log_evidence), 200_000)
    assert_mean(statistic(draws), mean, rounding=1e-4)


@slow
def test_three_parameters_and_hundreds_of_observations(needs_posteriordb):
    model = posteriordb.kidiq_small()
    slope = jaxrs.draw(KEY, certified(model, 0.3), 100_000)["beta"][:, 1]
    assert_mean(slope, np.linalg.lstsq(model.data["X"], model.data["y"])[0][1])


def test_a_spike_that_no_search_would_hit():
    theta = jaxrs.draw(KEY, certified(classic.spike(1e-9), log_evidence=0.0), 200_000)["theta"]
    assert_mean(theta > 5, 0.1)
    assert_follows(theta[np.abs(theta - 6) < 1e-7], stats.norm(6, 1e-9).cdf)


def test_the_bracket_changes_no_decision_and_spares_most_evaluations(bioassay):
    idata = jaxrs.sample(KEY, bioassay, draws=100_000)
    draws = jaxrs.draw(KEY, bioassay, 400_000)
    np.testing.assert_allclose(draws["beta"], idata.posterior["beta"].values.ravel(), atol=1e-12)
    assert_moments(draws["beta"], 8.893, 3.933)
    assert_evidence(idata, -5.8851)
    attrs = idata.sample_stats.attrs
    assert attrs["guarantee"] == "certified"
    assert attrs["log_evidence_lower"] < attrs["log_evidence"] < attrs["log_evidence_upper"]
    block = bioassay._bound.latest.bracket(np.zeros(2, np.uint32), 0)
    assert np.mean((block.floors <= block.uniforms) & (block.uniforms <= block.ceilings)) < 0.05
    assert_same_without_the_bracket(bioassay, 20_000)


def test_the_region_reaches_a_million_scales_and_passes_an_audit(bioassay):
    low, high = bioassay.certificate.region["beta"]
    assert low < -1e6 * 3.933 and high > 1e6 * 3.933
    audits.assert_bound_holds(bioassay, 12)


def test_mass_beyond_the_region_is_still_drawn(monkeypatch):
    monkeypatch.setattr(region, "REACH", 3.0)
    envelope = certified(target(jstats.cauchy.logpdf), 0.0)
    assert envelope.certificate.log_evidence[1] < -0.02
    x = jaxrs.draw(KEY, envelope, 100_000)["x"]
    assert_follows(x, stats.cauchy.cdf)
    np.testing.assert_allclose(jaxrs.sample(KEY, envelope, chains=1).posterior["x"][0], x[:1000])


def test_a_false_ceiling_is_an_error_and_never_raised_quietly(bioassay):
    old = bioassay._bound.latest.ratio
    boxes = old.boxes._replace(ceiling=old.boxes.ceiling - 0.5)
    ratio = BoxRatio(old.region, boxes, old.tail, old.log_tail_bound)
    broken = with_bound(bioassay, ratio.log_bound, ratio=ratio, bracket=ratio.bracket)
    with pytest.raises(jaxrs.EnvelopeError, match="certified envelope is exceeded"):
        jaxrs.sample(KEY, broken)


@pytest.mark.parametrize("build", CASES[:4], ids=list(textbook.CASES)[:4])
def test_the_constant_of_your_proposal_is_proved(build):
    case = build()
    envelope = certified(case.model, 0.4, proposal=case.proposal)
    assert case.bound <= np.exp(envelope.log_bound) <= 1.01 * case.bound


def test_a_proof_finds_the_peak_that_a_given_bound_missed():
    model = target(lambda x: jnp.logaddexp(0.0, -(((x - 0.3) / 1e-10) ** 2)), jaxrs.interval(0, 1))
    options = {"proposal": textbook.uniform()}
    assert certified(model, 0.4, **options).log_bound >= np.log(2)
    assert certified(model, 0.3, log_bound=1.0, **options).log_bound == 1.0
    with pytest.raises(jaxrs.EnvelopeError, match="given bound is exceeded"):
        certified(model, log_bound=0.1, **options)


def test_a_proof_that_does_not_close_reports_its_gap(monkeypatch):
    monkeypatch.setattr(branching, "_MOST_ROUNDS", 1)
    case = CASES[1]()
    for proposal in (None, case.proposal):
        with pytest.raises(jaxrs.EnvelopeError, match=r"did not close.*gap of \S+ remains"):
            jaxrs.fit_envelope(KEY, case.model, proposal=proposal, certify=True)


def through_a_matrix(function):
    return target(lambda x: function(jnp.eye(4) * (2 + jnp.tanh(x)) + 0.5) - x**2)


def halve_in_a_loop(matrix):
    return jax.lax.while_loop(
        lambda x: x[0] < 3, lambda x: (x[0] + 1, x[1] / 2), (0, matrix[0, 0])
    )[1]


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (target(lambda x: -(x**2).sum(), jaxrs.real(7)), "at most 6"),
        (classic.change_point(), "continuous"),
        (target(lambda x: jnp.log(jax.scipy.special.i0e(x)) - x**2), "bessel_i0e"),
        (
            through_a_matrix(lambda a: jnp.linalg.solve(a, jnp.ones(4)).sum()),
            "Cannot certify.*primitive",
        ),
        (through_a_matrix(lambda a: jnp.linalg.slogdet(a)[1]), "Cannot certify.*primitive"),
        (through_a_matrix(lambda a: jnp.linalg.eigh(a)[0][0]), "Cannot certify.*primitive"),
        (through_a_matrix(lambda a: a[0, jnp.argsort(a[0])[0]]), "Cannot certify.*primitive"),
        (through_a_matrix(halve_in_a_loop), "Cannot certify.*primitive"),
    ],
)
def test_what_cannot_be_certified_is_refused(model, message):
    with pytest.raises(jaxrs.EnvelopeError, match=message):
        jaxrs.fit_envelope(KEY, model, certify=True)


def test_a_skew_normal_which_needs_the_normal_cdf():
    envelope = certified(target(lambda x: norm.logpdf(x) + norm.logcdf(2 * x)), 0.9)
    low, high = envelope.certificate.log_evidence
    assert low <= np.log(0.5) <= high


def test_logic_on_entries_that_may_be_out_of_range_is_not_taken_for_proof():
    first, second = np.array([False, True, False]), np.zeros(3, bool)

    def log_density(x):
        index = (x > 0.7).astype(int) + (x > 0.7 + 1e-6)
        return norm.logpdf(x) + jnp.where(jnp.take(first, index) | jnp.take(second, index), 15, 0)

    envelope = jaxrs.fit_envelope(KEY, target(log_density), certify=True)
    log_evidence = np.log1p(np.expm1(15) * 1e-6 * stats.norm.pdf(0.7 + 5e-7))
    lower, upper = envelope.certificate.log_evidence
    assert lower < log_evidence < upper < lower + 0.05
    assert_mean(abs(jaxrs.draw(KEY, envelope, 20_000)["x"] - 0.7) < 2e-6, -np.expm1(-log_evidence))


@pytest.mark.parametrize(
    ("log_density", "support", "widest"),
    [
        (lambda x: jax.scipy.stats.gamma.logpdf(x, 0.012), jaxrs.positive(), 0.1),
        (jax.scipy.stats.cauchy.logpdf, jaxrs.real(), 0.01),
        (lambda x: 0 * x, jaxrs.interval(1e9, 1e9 + 1), 1e-5),
    ],
    ids=["mass below the region", "mass far out", "mass past the last float"],
)
def test_the_limits_hold_the_whole_evidence(log_density, support, widest):
    envelope = jaxrs.fit_envelope(KEY, target(log_density, support), certify=True)
    attrs = jaxrs.sample(KEY, envelope, draws=10).sample_stats.attrs
    assert -widest < attrs["log_evidence_lower"] <= 0 <= attrs["log_evidence_upper"] < widest
