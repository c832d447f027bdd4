"""A factor with many levels that is written as columns of a design matrix."""

import bambi as bmb
import cloudpickle
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm, poisson, t
from scipy import special, stats

import jaxrs
from tests.checks import KEY

LEVELS, ROWS = 111, 888
rng = np.random.default_rng(0)
LEVEL, X = np.arange(ROWS) % LEVELS, rng.normal(size=ROWS)
Y = rng.poisson(np.exp(3 + 0.3 * X + rng.normal(0, 0.4, LEVELS)[LEVEL]))
COLUMNS = np.column_stack([X, np.eye(LEVELS)[LEVEL, 1:], np.cos(X)])
CENTRED = COLUMNS - COLUMNS.mean(axis=0)
# The prior of the intercept is about as narrow as its likelihood, and lies to one side of that.
MEAN, SD = np.linalg.lstsq(np.c_[np.ones(ROWS), CENTRED], np.log(Y + 0.5))[0][0] + 0.01, 0.008


def regression(columns, log_prior=lambda a: norm.logpdf(a, MEAN, SD)):
    return jaxrs.Model(
        {"a": jaxrs.real(), "b": jaxrs.real(columns.shape[1])},
        lambda p: log_prior(p["a"]) + norm.logpdf(p["b"]).sum(),
        lambda p, data: poisson.logpmf(data["y"], jnp.exp(p["a"] + data["x"] @ p["b"])),
        {"x": columns, "y": Y},
    )


def weigh_laplace_draws(columns, count=100_000):
    """The means, deviations and effective size by importance sampling; and the log evidence."""
    design = np.c_[np.ones(ROWS), columns]
    means, sds = np.r_[MEAN, np.zeros(LEVELS + 1)], np.r_[SD, np.ones(LEVELS + 1)]
    mode = np.linalg.lstsq(design, np.log(Y + 0.5))[0]
    for _ in range(30):
        rates = np.exp(design @ mode)
        precision = design.T * rates @ design + np.diag(sds**-2)
        mode += np.linalg.solve(precision, (Y - rates) @ design - (mode - means) / sds**2)
    laplace = stats.multivariate_normal(mode, np.linalg.inv(precision))
    points = laplace.rvs(count, np.random.default_rng(1))
    sums = [np.exp(x @ design.T).sum(axis=1) for x in np.split(points, 100)]
    logs = points @ (Y @ design) - np.concatenate(sums) - special.gammaln(Y + 1).sum()
    logs += stats.norm.logpdf(points, means, sds).sum(axis=1) - laplace.logpdf(points)
    weights = special.softmax(logs)
    mean = weights @ points
    spread = np.sqrt(weights @ (points - mean) ** 2)
    return mean, spread, 1 / (weights @ weights), special.logsumexp(logs) - np.log(count)


@pytest.mark.parametrize("columns", [COLUMNS, CENTRED], ids=["plain", "centred"])
def test_dummies_among_other_columns_are_read_as_groups(columns):
    explanation = jaxrs.explain(regression(columns))
    assert explanation.route == "quadrature"
    assert "110 groups in `b`" in explanation


def test_centred_dummies_need_a_normal_prior_on_the_intercept():
    explanation = jaxrs.explain(regression(CENTRED, lambda a: t.logpdf(a, 3)))
    assert explanation.route == "plain"
    assert "its intercept's prior is no fixed normal" in explanation


def test_columns_that_overlap_are_no_groups():
    columns = np.eye(LEVELS)[LEVEL] + np.eye(LEVELS)[(LEVEL + 1) % LEVELS]
    assert jaxrs.explain(regression(columns)).route == "plain"


@pytest.mark.slow
@pytest.mark.parametrize("columns", [COLUMNS, CENTRED], ids=["plain", "centred"])
def test_the_draws_and_the_evidence_match_importance_sampling(columns):
    idata = jaxrs.sample(KEY, regression(columns))
    attrs, (means, sds, size, log_evidence) = idata.sample_stats.attrs, weigh_laplace_draws(columns)
    assert attrs["route"] == "quadrature"
    draws = np.dstack([idata.posterior["a"], idata.posterior["b"]]).reshape(4000, -1)
    error = np.sqrt(1 / size + 1 / 4000)
    assert np.abs((draws.mean(axis=0) - means) / sds).max() < 5.2 * error
    assert np.abs(np.log(draws.std(axis=0) / sds)).max() < 5.2 * error / np.sqrt(2)
    allowed = 4.5 * np.hypot(attrs["log_evidence_se"], size**-0.5)
    assert attrs["log_evidence"] == pytest.approx(log_evidence, abs=allowed)


@pytest.mark.slow
def test_an_envelope_for_centred_dummies_serves_every_use():
    model = regression(CENTRED)
    envelope = jaxrs.fit_envelope(KEY, model)
    draws = jaxrs.draw(KEY, envelope, 200)
    again = jaxrs.draw(KEY, cloudpickle.loads(cloudpickle.dumps(envelope)), 200)
    np.testing.assert_allclose(again["b"], draws["b"])
    assert (
        envelope.log_bound - 10
        < envelope.log_ratio({k: x[0] for k, x in draws.items()})
        < envelope.log_bound
    )
    chains = jaxrs.sample_mcmc(KEY, envelope).posterior
    assert abs(chains["a"].mean() - draws["a"].mean()) < SD / 2


@pytest.mark.slow
@pytest.mark.parametrize("family", ["poisson", "bernoulli"])
def test_bambi_s_factor_has_the_same_posterior_centred_or_not(family):
    """Under a flat prior on the intercept, centring changes nothing that is reported."""
    frame = pd.DataFrame(
        {"x": X, "store": LEVEL.astype(str), "y": Y if family == "poisson" else Y % 2}
    )
    priors = {"Intercept": bmb.Prior("Flat"), "store": bmb.Prior("Normal", mu=0, sigma=1)}
    centred, plain = (
        jaxrs.sample(
            key,
            bmb.Model(
                "y ~ x + store", frame, family=family, priors=priors, center_predictors=bool(key)
            ),
        )
        for key in (1, 0)
    )
    assert centred.sample_stats.attrs["route"] == "quadrature"
    for name, values in plain.posterior.items():
        ours, theirs = (np.concatenate(x.values) for x in (centred.posterior[name], values))
        assert np.min(stats.ks_2samp(ours, theirs).pvalue) > 1e-7, name
