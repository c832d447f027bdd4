"""Negative controls: each shared check passes on the truth and fails on a near miss."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import jaxrs
from tests import checks

NORMALS = np.random.default_rng(0).standard_normal(20_000)
QUANTILES = {f"q{percent:02}": stats.norm.ppf(percent / 100) for percent in (5, 25, 50, 75, 95)}
REFERENCE = {"x": {"mean": 0, "sd": 1, "ess": 10_000, **QUANTILES}}


@pytest.mark.parametrize("wrong", [NORMALS + 0.1, NORMALS * 1.15], ids=["shifted", "wider"])
@pytest.mark.parametrize(
    "check",
    [
        lambda values: checks.assert_moments(values, 0, 1),
        lambda values: checks.assert_follows(values, stats.norm.cdf),
        lambda values: checks.assert_matches_reference({"x": values}, REFERENCE),
    ],
    ids=["moments", "distribution", "reference"],
)
def test_continuous_checks_can_fail(check, wrong):
    check(NORMALS)
    with pytest.raises(AssertionError):
        check(wrong)


def test_count_check_can_fail():
    counts = np.random.default_rng(0).poisson(4, 20_000)
    checks.assert_counts_follow(counts, stats.poisson(4).pmf)
    with pytest.raises(AssertionError):
        checks.assert_counts_follow(counts, stats.poisson(4.2).pmf)


def test_evidence_check_can_fail():
    attrs = {"log_evidence": -1.0, "log_evidence_se": 0.01}
    idata = SimpleNamespace(sample_stats=SimpleNamespace(attrs=attrs))
    checks.assert_evidence(idata, -1.02)
    with pytest.raises(AssertionError):
        checks.assert_evidence(idata, -1.06)


def test_draws_under_an_unchecked_low_bound_fail_the_moments(bioassay_envelope, monkeypatch):
    state = bioassay_envelope._bound.latest
    monkeypatch.setattr(type(state), "exceeded_by", lambda self, ratios, lp: ratios > np.inf)
    low = checks.with_bound(bioassay_envelope, state.log_bound - 30)
    with pytest.raises(AssertionError):
        checks.assert_moments(jaxrs.draw(checks.KEY, low, 200_000)["beta"], 8.893, 3.933)
