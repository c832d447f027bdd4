"""Statistical checks shared by the tests. test_checks.py shows that each can fail.

A correct sampler fails each about once in a million seeds, so a test may make dozens of them.
"""

from dataclasses import replace

import arviz as az
import jax
import numpy as np
from scipy import special, stats

import jaxrs
from jaxrs.fit.request import Request
from jaxrs.runtime.streams import Stream
from models import classic

Z = 5.0
P_VALUE = 1e-6
KEY = jax.random.key(0)
THREE_KEYS = [jax.random.key(seed) for seed in range(3)]


def assert_mean(values, expected, rounding=0.0):
    values = np.ravel(values).astype(float)
    error = values.std() / np.sqrt(len(values))
    assert abs(values.mean() - expected) < Z * error + rounding, (values.mean(), expected, error)


def assert_moments(values, mean, sd):
    assert_mean(values, mean, rounding=1e-4 * sd)
    assert_mean((np.ravel(values) - mean) ** 2, sd**2, rounding=3e-4 * sd**2)


def assert_follows(values, cdf):
    result = stats.kstest(np.ravel(values), cdf)
    assert result.pvalue > P_VALUE, result


def assert_counts_follow(values, pmf):
    """A chi-square test on the integers, with the rare ones pooled."""
    values = np.ravel(values)
    grid = np.arange(values.min(), values.max() + 1)
    expected = len(values) * pmf(grid)
    observed = np.bincount(values - values.min())
    assert not observed[expected == 0].any()
    common = expected >= 50
    observed, expected = observed[common], expected[common]
    if (rest := len(values) - expected.sum()) > 1e-6:
        observed = np.append(observed, len(values) - observed.sum())
        expected = np.append(expected, rest)
        if rest < 50:
            observed = np.append(observed[:-2], observed[-2:].sum())
            expected = np.append(expected[:-2], expected[-2:].sum())
    assert stats.chisquare(observed, expected).pvalue > P_VALUE


def assert_evidence(idata, expected):
    attrs = idata.sample_stats.attrs
    assert attrs["log_evidence_se"] < 0.03
    assert abs(attrs["log_evidence"] - expected) < Z * attrs["log_evidence_se"] + 1e-4


def assert_matches_quadrature(values, grid, log_density):
    """On a fine, even grid."""
    masses = special.softmax(log_density)
    assert_follows(values, lambda x: np.interp(x, grid, masses.cumsum() - masses / 2))


def assert_matches_reference(scalars, reference):
    """Each mean and five quantiles, within five combined standard errors."""
    for name, known in reference.items():
        values = scalars[name]
        variance = 1 / len(values) + 1 / known["ess"]
        assert abs(values.mean() - known["mean"]) < Z * known["sd"] * np.sqrt(variance), name
        for percent in (5, 25, 50, 75, 95):
            # On the scale of ranks, a quantile's standard error needs no estimate of the density.
            level, below = percent / 100, np.mean(values < known[f"q{percent:02}"])
            assert abs(below - level) < Z * np.sqrt(level * (1 - level) * variance), (name, percent)


def assert_chains_match_reference(posterior, reference):
    """Likewise for Markov chains. Their effective sample size is halved, since it is estimated."""
    pooled = scalars({name: np.concatenate(x.values) for name, x in posterior.items()})
    for name, known in reference.items():
        chains = pooled[name].reshape(posterior.sizes["chain"], -1)
        tested = [chains, *(1.0 * (chains < x) for x in np.percentile(chains, [5, 50, 95]))]
        own = min(float(az.ess(x, method="mean")) for x in tested) / 2
        assert own > 25, name
        assert_matches_reference(pooled, {name: known | {"ess": 1 / (1 / known["ess"] + 1 / own)}})


def exact_reference(distribution):
    """A frozen SciPy distribution, in the form of a reference."""
    quantiles = {f"q{x:02}": distribution.ppf(x / 100) for x in (5, 25, 50, 75, 95)}
    return {"mean": distribution.mean(), "sd": distribution.std(), "ess": np.inf} | quantiles


def scalars(draws):
    """Indexed from 1, as the references are."""
    return {
        name + (str([i + 1 for i in index]).replace(" ", "") if index else ""): x[:, *index]
        for name, x in draws.items()
        for index in np.ndindex(x.shape[1:])
    }


def with_bound(envelope, log_bound, **changes):
    """A copy of the envelope, as if its search had ended elsewhere."""
    state = replace(envelope._bound.latest, log_bound=log_bound, **changes)
    return jaxrs.Envelope(envelope.model, state, Request(Stream.from_key(KEY), draws=100_000))


def assert_same_without_the_bracket(envelope, count):
    assert envelope._bound.latest.bracket is not None
    exact = with_bound(envelope, envelope.log_bound, bracket=None)
    with_it, without = (jaxrs.draw(KEY, x, count) for x in (envelope, exact))
    for name, values in with_it.items():
        np.testing.assert_allclose(values, without[name], rtol=0, atol=1e-12)


def change_point_pmf():
    """P(k) and the log evidence for classic.change_point, with the rates integrated out."""
    counts = classic.change_point().data["counts"]
    k = np.arange(1, len(counts))
    before, after = counts.cumsum()[:-1], counts.sum() - counts.cumsum()[:-1]
    terms = special.gammaln(before + 1) - (before + 1) * np.log(k + 1)
    terms += special.gammaln(after + 1) - (after + 1) * np.log(len(counts) - k + 1)
    log_evidence = special.logsumexp(terms) - special.gammaln(counts + 1).sum() - np.log(len(k))
    return stats.rv_discrete(values=(k, special.softmax(terms))).pmf, log_evidence


def evaluate_parts(factor, point):
    """At a point of all the coordinates: the terms of no group, and those of each."""
    with jax.enable_x64(), np.errstate(all="ignore"):
        rest, sources = factor.shared([np.delete(point, factor.inner)], factor.data)
        given = factor.terms.given(np.asarray(sources)[None])
        return float(rest), (given.evaluate(point[factor.inner][:, None]) + given.constants)[0]
