"""When the metric that fits the gradients gives way to a diagonal one."""

import numpy as np
import pytest
from scipy import signal

from jaxrs.mcmc.metric import Metric
from jaxrs.mcmc.tuning import _is_too_narrow

UNIT = Metric.of(np.zeros(3))


def simulate_pilots(correlation, spread):
    """Only the last coordinate has those."""
    points = np.random.default_rng(0).normal(size=(4, 400, 3))
    gain = spread * np.sqrt(1 - correlation**2)
    points[..., -1] = signal.lfilter([gain], [1, -correlation], points[..., -1])
    return points


@pytest.mark.parametrize(
    ("correlation", "spread", "expected"), [(0.9, 5, True), (0.9, 1, False), (0.2, 5, False)]
)
def test_it_takes_slow_pilots_and_a_narrow_metric(correlation, spread, expected):
    assert _is_too_narrow(UNIT, simulate_pilots(correlation, spread)) == expected


def test_the_diagonal_metric_has_the_pilots_spreads():
    metric = UNIT.refit_diagonal(simulate_pilots(0, 5))
    np.testing.assert_allclose(metric.spreads(), [1, 1, 5], rtol=0.1)
