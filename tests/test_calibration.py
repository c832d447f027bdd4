"""A smaller, seeded run of benchmarks/calibration.py."""

import pytest
from scipy import stats

from benchmarks import calibration
from benchmarks.calibration import THRESHOLD, ranks_p_value, tails_p_value

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    "index", range(len(calibration.MODELS)), ids=lambda index: calibration.MODELS[index].__name__
)
def test_draws_are_calibrated_and_the_controls_are_not(index):
    refusals, scores, controls = calibration.calibrate(index, range(100))
    assert refusals == 0
    assert ranks_p_value(scores) > THRESHOLD
    assert tails_p_value(scores) > THRESHOLD > tails_p_value(controls)
    # The ranks that draws of a third of the right spread would give.
    narrow = [s._replace(ranks=stats.norm.cdf(3 * stats.norm.ppf(s.ranks))) for s in scores]
    assert ranks_p_value(narrow) < THRESHOLD


def test_the_evidence_interval_covers_the_truth():
    hits = int(sum(calibration.evidence_hits(range(300))))
    assert stats.binomtest(hits, 300, 0.95).pvalue > THRESHOLD
    assert stats.binomtest(hits, 300, 0.75).pvalue < THRESHOLD
