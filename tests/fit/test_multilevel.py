"""Multilevel models by the default call: their draws, their evidence and their bounds."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import cauchy, norm
from scipy import special, stats

import jaxrs
from models import multilevel, rethinking
from tests import audits, checks
from tests.checks import KEY, assert_evidence, assert_matches_reference, assert_mean, scalars
from tests.references import by_nuts

slow, lengthy = pytest.mark.slow, pytest.mark.lengthy


def fitted(case, key=KEY):
    function, arguments = case
    return jaxrs.fit_envelope(key, jaxrs.from_numpyro(function, **arguments), draws=4000)


def marginal_by_quadrature(log_likelihood, mus, taus):
    """Of normal effects under `multilevel`'s priors: the posterior of (mu, tau), and the evidence.

    `log_likelihood` gives a column for each group, at a column of effects.
    """
    effects = np.linspace(-9, 6, 1501)
    mu, tau = np.meshgrid(mus, taus, indexing="ij")
    weights = stats.norm.pdf(effects, mu[..., None], tau[..., None]) * 0.01
    heights = np.log(weights @ np.exp(log_likelihood(effects[:, None]))).sum(axis=2)
    heights += stats.norm.logpdf(mu, 0, 2) + stats.halfnorm.logpdf(tau)
    cell = np.diff(mus)[0] * np.diff(taus)[0]
    return mu, tau, special.softmax(heights), special.logsumexp(heights) + np.log(cell)


@pytest.mark.parametrize(
    ("family", "count"),
    [
        pytest.param("poisson", 100, marks=lengthy),
        pytest.param("binomial", 400, marks=slow),
    ],
)
def test_many_groups_match_quadrature(family, count):
    case = _, data = getattr(multilevel, f"{family}_groups")(count)
    envelope = fitted(case)
    assert f"{count:,} groups" in repr(envelope)
    assert envelope.acceptance > 0.3
    audits.assert_bound_holds_group_by_group(envelope, "effect")
    idata = jaxrs.sample(KEY, envelope)

    def log_likelihood(x):
        if family == "poisson":
            return stats.poisson.logpmf(data["y"], data["exposure"] * np.exp(x))
        return stats.binom.logpmf(data["y"], data["trials"], special.expit(x))

    grids = np.arange(-2, 0.7, 0.02), np.arange(0.2, 1.3, 0.015)
    mu, tau, masses, log_evidence = marginal_by_quadrature(log_likelihood, *grids)
    for name, x in (("mu", mu), ("tau", tau)):
        mean = (masses * x).sum()
        checks.assert_moments(idata.posterior[name], mean, np.sqrt((masses * x**2).sum() - mean**2))
    assert_evidence(idata, log_evidence)

    # Given the shared parameters, each effect has a uniform rank in its own conditional.
    grid, drawn = np.linspace(-9, 6, 6001), {k: x.values[0] for k, x in idata.posterior.items()}
    prior = stats.norm.logpdf(grid, drawn["mu"][:, None], drawn["tau"][:, None])
    for group in np.argsort(data["y"])[[0, count // 2, -1]]:
        chances = special.softmax(prior + log_likelihood(grid[:, None])[:, group], axis=1)
        ranks = (chances * (grid < drawn["effect"][:, group, None])).sum(axis=1)
        checks.assert_follows(ranks, stats.uniform.cdf)


@slow
@pytest.mark.usefixtures("needs_rethinking")
@pytest.mark.parametrize(("name", "acceptance"), [("frogs", 0.4), ("chimps", 0.1), ("cafes", 0.1)])
def test_textbook_models_match_their_references(name, acceptance):
    envelope = fitted(rethinking.MULTILEVEL[name]())
    assert envelope.acceptance >= acceptance
    audits.assert_bound_holds(envelope, 60)
    draws = scalars(jaxrs.draw(KEY, envelope, 10_000))
    reference = {
        k: x for k, x in rethinking.reference(name).items() if k in draws and x["sd"] > 1e-9
    }
    assert len(reference) >= 15
    assert_matches_reference(draws, reference)


@slow
@pytest.mark.parametrize(
    "name", ["heavy_tailed_groups", "noncentred_logistic", "ordinal_raters", "nested_levels"]
)
def test_other_hierarchies_match_nuts(name):
    envelope = fitted(multilevel.VARIED[name]())
    assert envelope.acceptance > 0.3
    audits.assert_bound_holds(envelope, 6)
    assert_matches_reference(scalars(jaxrs.draw(KEY, envelope, 8000)), by_nuts(name))


@slow
def test_groups_with_two_modes_and_no_data_against_a_heavy_tail():
    """A Cauchy prior meets data far from it, and data that are all zeros leave it one tail."""
    y = np.array([0, 0, 0, 1, 3, 2, 30, 0, 1, 2, 0, 12])

    def log_likelihood(x, y):
        return y * x - jnp.exp(x)

    model = jaxrs.Model(
        {"mu": jaxrs.real(), "x": jaxrs.real(len(y))},
        lambda p: norm.logpdf(p["mu"]) + cauchy.logpdf(p["x"], p["mu"], 0.2).sum(),
        lambda p, y: log_likelihood(p["x"], y),
        y,
    )
    envelope = jaxrs.fit_envelope(KEY, model, draws=4000)
    assert "12 groups" in repr(envelope)
    idata = jaxrs.sample(KEY, envelope, draws=5000)
    mu, ranks = np.arange(-3, 3, 0.02), (np.arange(20_000) + 0.5) / 20_000
    x = np.minimum(stats.cauchy.ppf(ranks, mu[:, None], 0.2), 20)
    terms = [np.exp(count * x - np.exp(x)) for count in y]
    joint = stats.norm.pdf(mu) * np.prod([term.mean(axis=1) for term in terms], axis=0)
    far_out = (terms[0] * (x < -5)).mean(axis=1) / terms[0].mean(axis=1)
    assert_mean(idata.posterior["mu"], joint @ mu / joint.sum())
    assert_mean(idata.posterior["x"][..., 0] < -5, joint @ far_out / joint.sum())


@slow
def test_chains_start_from_groups_that_are_integrated_out():
    envelope = fitted(multilevel.binomial_groups(30))
    exact = jaxrs.draw(KEY, envelope, 100_000)["tau"]
    idata = jaxrs.sample_mcmc(KEY, envelope, draws=6, chains=1000)
    assert_mean(idata.posterior["tau"][:, 5], exact.mean(), rounding=0.003)
    assert np.mean(idata.posterior["tau"][:, 5] != idata.posterior["tau"][:, 0]) > 0.9


def test_a_model_past_the_limits_is_refused_with_them():
    tied = jaxrs.Model({"x": jaxrs.real(400)}, lambda p: -((p["x"] ** 2).sum() ** 2))
    vast = jaxrs.Model({"x": jaxrs.real(300_000)}, lambda p: norm.logpdf(p["x"]).sum())
    for model in (tied, vast):
        with pytest.raises(jaxrs.ModelError, match="at most 300; or 250,000 if"):
            jaxrs.sample(KEY, model)
