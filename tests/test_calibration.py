"""A smaller run of benchmarks/calibration.py, and the same checks of the single fit."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxrs
from benchmarks import calibration
from benchmarks.calibration import THRESHOLD, Trial, ranks_p_value, score, tails_p_value
from jaxrs.runtime.devices import Devices
from jaxrs.runtime.streams import Stream
from jaxrs.sampling.verdicts import Judge
from models import classic, simulated

pytestmark = pytest.mark.slow
DRAWS = 4000


def assert_calibrated(scores, controls):
    assert ranks_p_value(scores) > THRESHOLD
    assert tails_p_value(scores) > THRESHOLD > tails_p_value(controls)
    # The ranks that draws of a third of the right spread would give.
    narrow = [s._replace(ranks=stats.norm.cdf(3 * stats.norm.ppf(s.ranks))) for s in scores]
    assert ranks_p_value(narrow) < THRESHOLD


@pytest.mark.parametrize("name", ["logistic", "signed_root"])
def test_many_data_sets_are_calibrated_and_their_bounds_hold(name):
    trial = Trial(name, 512)
    with calibration.under_a_low_bound():
        control = Trial(name, 256)
    assert trial.idata.sample_stats["succeeded"].all()
    assert_calibrated(trial.scores(), control.scores())
    excesses = trial.excesses(trial.audited(30))
    assert excesses.max() < 0 < np.median(excesses) + 0.2  # so it would see a bound 0.2 lower


def test_a_maximum_far_out_along_a_ridge_is_covered():
    """Four counts in all leave a funnel between the intercept and the shape."""
    trial = Trial("negative_binomial", 1024)
    assert trial.excesses(np.array([996]), starts=24)[0] < 0


def scored(rows, lp, truth, state, stream):
    # One batch of proposals places the cut, and another weighs what is below it.
    placing, weighing = (state.ratio.pilot(stream.child(i), 8192) for i in range(2))
    weights = special.softmax(np.fmax(placing.log_ratios, -np.inf))
    cut = np.quantile(np.fmax(placing.lp, -1e300), 0.05, weights=weights, method="inverted_cdf")
    return score(np.column_stack([rows, lp]), truth, cut, weighing.lp, weighing.log_ratios)


@pytest.mark.parametrize(("index", "build"), [(4, simulated.signed_root)])
def test_single_fits_are_calibrated(index, build):
    (base, simulate), scores, controls = build(), [], []
    for seed in range(100):
        truth, data = simulate(np.random.default_rng([index, seed]))
        model, key = base.with_data(data), jax.random.key(seed)
        envelope = jaxrs.fit_envelope(key, model, draws=DRAWS)
        idata = jaxrs.sample(key, envelope, draws=DRAWS, chains=1)
        with jax.enable_x64():
            lp = model.log_prior(truth) + model.log_likelihood(truth, model.data).sum()
        state, stream = envelope._bound.latest, Stream((index, seed))
        known = np.hstack([*truth.values(), np.asarray(lp)]), state, stream
        rows = np.column_stack([idata.posterior[name][0] for name in truth])
        scores.append(scored(rows, idata.sample_stats["lp"].values[0], *known))
        low = replace(state, log_bound=state.log_bound - 1)
        judge = Judge(low, Devices.default(), stream.child("control").key_data(), 10**9)
        unchecked = judge(range(1))[0].accepted.take(slice(DRAWS))
        controls.append(scored(unchecked.rows, unchecked.lp, *known))
    assert_calibrated(scores, controls)


def single_evidence_hits(count):
    base = classic.normal_mean(np.zeros(10))
    marginal = stats.multivariate_normal(cov=np.eye(10) + 1)
    hits = 0
    for seed in range(count):
        y = marginal.rvs(random_state=seed)
        attrs = jaxrs.sample(jax.random.key(seed), base.with_data({"y": y})).sample_stats.attrs
        hits += abs(attrs["log_evidence"] - marginal.logpdf(y)) < 1.96 * attrs["log_evidence_se"]
    return int(hits)


@pytest.mark.parametrize("count_hits", [calibration.evidence_hits, single_evidence_hits])
def test_the_evidence_interval_covers_the_truth(count_hits):
    hits = count_hits(300)
    assert stats.binomtest(hits, 300, 0.95).pvalue > THRESHOLD
    assert stats.binomtest(hits, 300, 0.75).pvalue < THRESHOLD
