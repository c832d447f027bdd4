import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax import random
from jax.scipy import stats as jstats
from jax.scipy.stats import norm
from scipy import stats

import jaxrs
from jaxrs import Proposal
from models import classic, textbook
from models.textbook import normal, proposal, target, uniform
from tests import checks
from tests.checks import KEY, assert_counts_follow, assert_evidence, assert_follows, assert_mean

UNIT = jaxrs.interval(0, 1)
COUNTS = jaxrs.integer(0, np.inf)
CAUCHY = proposal(random.cauchy, jstats.cauchy.logpdf)


@pytest.mark.lengthy
@pytest.mark.parametrize("name", textbook.CASES)
def test_textbook_case(name):
    case = textbook.CASES[name]()
    envelope = jaxrs.fit_envelope(KEY, case.model, proposal=case.proposal)
    assert envelope.guarantee == "searched"
    assert case.bound <= np.exp(envelope.log_bound) <= 1.01 * case.bound
    idata = jaxrs.sample(KEY, envelope, draws=10_000)
    attrs, x = idata.sample_stats.attrs, idata.posterior["x"].values
    expected = case.acceptance * case.bound / np.exp(envelope.log_bound)
    assert_mean(np.arange(attrs["proposals"]) < 40_000, expected, rounding=1e-4)
    assert attrs["bound_raises"] == 0
    assert ("log_evidence" in attrs) == case.proposal.normalized
    if case.model.params["x"].discrete:
        assert x.dtype == np.int64
        assert_counts_follow(x, lambda k: case.cdf(k) - case.cdf(k - 1))
    else:
        assert_follows(x, case.cdf)


@pytest.mark.parametrize("name", ["normal above -0.5 under a normal", "Beta(5,5) under a uniform"])
def test_an_exact_given_bound_is_not_mistaken_for_a_low_one(name):
    case = textbook.CASES[name]()
    envelope = jaxrs.fit_envelope(
        KEY, case.model, proposal=case.proposal, log_bound=np.log(case.bound)
    )
    assert (envelope.guarantee, envelope.log_bound) == ("given", np.log(case.bound))
    assert_follows(jaxrs.draw(KEY, envelope, 40_000)["x"], case.cdf)


def test_a_loose_given_bound_is_kept():
    envelope = jaxrs.fit_envelope(
        KEY, textbook.sine_squared(), proposal=textbook.beta_2_2(), log_bound=0
    )
    assert envelope.acceptance == pytest.approx(0.5, abs=0.02)


@pytest.mark.lengthy
def test_the_prior_as_the_proposal():
    prior = Proposal.from_distributions({"theta": dist.Cauchy(0, 1)})
    envelope = jaxrs.fit_envelope(KEY, classic.cauchy_normal(), proposal=prior)
    assert -0.9189 <= envelope.log_bound <= -0.9189 + 0.01
    assert float(envelope.log_ratio({"theta": 0.0})) == pytest.approx(stats.norm.logpdf(1))
    idata = jaxrs.sample(KEY, envelope, draws=10_000)
    checks.assert_moments(idata.posterior["theta"], 0.5542, 0.7828)
    assert_evidence(idata, -1.7970)


@pytest.mark.lengthy
@pytest.mark.parametrize(
    ("model", "given", "log_bound"),
    [
        (target(lambda x: norm.logpdf(x) - jnp.logaddexp(0, -x)), normal(0, 1), 0.0),
        (target(lambda x: jstats.cauchy.logpdf(x, 0, 3)), CAUCHY, np.log(3)),
        (
            target(lambda x: x - 1, UNIT),
            proposal(
                lambda key: (
                    random.uniform(key) / (1 + random.bernoulli(random.fold_in(key, 1), 0.1))
                ),
                lambda x: jnp.log(jnp.where(x < 0.5, 1.1, 0.9)),
            ),
            -np.log(0.9),
        ),
        (
            target(lambda x: -x[0] - (x[1] - x[0]) ** 2, jaxrs.interval(0, 1, 2)),
            proposal(
                lambda key: (
                    random.uniform(key, (2,))
                    * jnp.array([0.3 + 0.7 * random.bernoulli(random.fold_in(key, 1)), 1])
                ),
                lambda x: jnp.log(jnp.where(x[0] < 0.3, 0.5 + 0.5 / 0.3, 0.5)),
            ),
            np.log(2) - 0.3,
        ),
        (
            target(norm.logpdf),
            proposal(lambda key: 2 * random.normal(key), lambda x: jnp.log(norm.pdf(x, 0, 2))),
            np.log(2),
        ),
    ],
    ids=["at infinity", "slowly at infinity", "on a boundary", "on a step", "density underflows"],
)
def test_awkward_maxima(model, given, log_bound):
    assert log_bound <= jaxrs.fit_envelope(KEY, model, proposal=given).log_bound <= log_bound + 0.01


def test_points_outside_the_support_are_rejected_whatever_the_density_says():
    model = target(lambda x: jnp.where(x < 0, jnp.nan, jnp.where(x > 1, 1e3, 0.0)), UNIT)
    envelope = jaxrs.fit_envelope(KEY, model, proposal=normal(0.5, 1))
    assert_follows(jaxrs.draw(KEY, envelope, 20_000)["x"], stats.uniform.cdf)


@pytest.mark.lengthy
def test_integers_beside_continuous_parameters():
    given = Proposal.from_distributions(
        {"k": dist.DiscreteUniform(0, 24), "rates": dist.Gamma(4.0, np.array([1.5, 4.0]))}
    )
    wide = Proposal.from_distributions(
        {"k": dist.DiscreteUniform(0, 24), "rates": dist.Exponential(np.array([0.5, 0.5]))}
    )
    mixed = Proposal.mixture([3, 1], [given, wide])
    envelope = jaxrs.fit_envelope(KEY, classic.change_point(), proposal=mixed)
    idata = jaxrs.sample(KEY, envelope, draws=2500)
    pmf, log_evidence = checks.change_point_pmf()
    assert pmf(12) == pytest.approx(0.4483, abs=1e-4)
    assert idata.posterior["k"].dtype == np.int64
    assert idata.sample_stats.attrs["bound_raises"] == 0
    assert_counts_follow(idata.posterior["k"].values, pmf)
    assert_evidence(idata, log_evidence)


def test_a_missing_constant_withholds_the_evidence_and_not_the_draws():
    forgetful = proposal(random.cauchy, lambda x: -jnp.log1p(x**2))
    with pytest.warns(UserWarning, match=r"integrates to about [23]\."):
        envelope = jaxrs.fit_envelope(KEY, target(norm.logpdf), proposal=forgetful)
    idata = jaxrs.sample(KEY, envelope)
    assert "log_evidence" not in idata.sample_stats.attrs
    assert_follows(idata.posterior["x"], stats.norm.cdf)


@pytest.mark.lengthy
@pytest.mark.parametrize(
    ("model", "given", "message"),
    [
        (
            target(lambda x: -x, jaxrs.positive()),
            proposal(lambda key: random.exponential(key, (2,)).sum(), lambda x: jnp.log(x) - x),
            "unbounded.*x decreases towards 0",
        ),
        (target(jstats.cauchy.logpdf), normal(0, 1), "unbounded.*towards [+-]inf"),
        (target(lambda x: norm.logpdf(x, 0.01)), normal(0, 1), r"unbounded.*towards \+inf"),
        (target(lambda x: jstats.t.logpdf(x, 0.9)), CAUCHY, "unbounded"),
        (
            target(lambda k: -2 * jnp.log(k + 1), COUNTS),
            textbook.geometric(),
            "unbounded.*x increases",
        ),
        (
            target(lambda k: jnp.log(k + 1) + k * np.log(0.8), COUNTS),
            textbook.geometric(),
            "unbounded",
        ),
        (target(norm.logpdf), uniform(-1, 1), "does not cover"),
        (target(norm.logpdf), uniform(-5, 5), "does not cover"),
        (
            target(norm.logpdf),
            Proposal.from_distributions({"x": dist.Uniform(-1, 1, validate_args=False)}),
            "does not cover",
        ),
        (
            target(norm.logpdf),
            proposal(lambda key: 2 * random.uniform(key) - 1, lambda x: -np.log(2)),
            "disagree.*does not cover",
        ),
        (target(norm.logpdf), Proposal(normal(0, 2).sample, normal(0, 3).log_prob), "disagree"),
        (target(norm.logpdf), Proposal(normal(0, 2).sample, normal(0.3, 2).log_prob), "disagree"),
        (
            target(lambda k: -1.0 * k, COUNTS),
            Proposal(textbook.geometric(0.3).sample, textbook.geometric().log_prob),
            "disagree",
        ),
        (
            textbook.two_humps(),
            Proposal(
                *(
                    getattr(Proposal.mixture(weights, [normal(-4, 0.6), normal(3, 1.2)]), part)
                    for weights, part in (([1, 1], "sample"), ([2, 3], "log_prob"))
                )
            ),
            "disagree",
        ),
    ],
    ids=[
        "pole",
        "light tails",
        "shifted tails",
        "barely lighter",
        "count",
        "count, slowly",
        "narrow",
        "nearly wide",
        "numpyro narrow",
        "narrow, unsaid",
        "scale",
        "location",
        "discrete",
        "weights",
    ],
)
def test_unfit_proposals_are_refused(model, given, message):
    with pytest.raises(jaxrs.EnvelopeError, match=message):
        jaxrs.fit_envelope(KEY, model, proposal=given)


@pytest.mark.lengthy
def test_a_given_bound_that_is_too_low_is_refused_with_the_point():
    model = target(lambda x: jstats.beta.logpdf(x, 2, 6), UNIT)
    with pytest.raises(jaxrs.EnvelopeError, match=r"x = 0\.16.*ratio of 2\.813"):
        jaxrs.fit_envelope(KEY, model, proposal=uniform(), log_bound=0.0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"proposal": dist.Normal()}, "from_distributions"),
        ({"log_bound": 0.0}, "belongs to a proposal"),
        ({"proposal": CAUCHY, "log_bound": np.nan}, "finite"),
        ({"proposal": Proposal(random.normal, norm.logpdf)}, r"dict with keys \['x'\]"),
        ({"proposal": proposal(lambda key: random.normal(key, (2,)), norm.logpdf)}, "shape"),
        ({"proposal": proposal(random.normal, lambda x: jnp.ones(2))}, "scalar"),
        ({"proposal": proposal(lambda key: random.normal(key) * np.nan, norm.logpdf)}, "gave NaN"),
        ({"proposal": textbook.geometric()}, "whole numbers"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(jaxrs.ModelError, match=message):
        jaxrs.fit_envelope(KEY, target(norm.logpdf), **arguments)
