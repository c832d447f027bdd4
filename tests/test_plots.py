import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import jaxrs
from models import textbook
from tests.checks import KEY

pytestmark = pytest.mark.versions


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def fitted(name):
    case = textbook.CASES[name]()
    return jaxrs.fit_envelope(KEY, case.model, proposal=case.proposal)


def test_points_fall_on_the_right_side_of_the_target():
    ax = jaxrs.plots.envelope(KEY, fitted("normal under a Cauchy"), 500)
    marginal, target = ax.lines
    np.testing.assert_allclose(target.get_ydata(), stats.norm.pdf(target.get_xdata()))
    assert np.all(marginal.get_ydata() >= target.get_ydata())
    accepted, rejected = (points.get_offsets().T for points in ax.collections)
    assert np.all(accepted[1] <= stats.norm.pdf(accepted[0]))
    assert np.all(rejected[1] > stats.norm.pdf(rejected[0]))


@pytest.mark.lengthy
@pytest.mark.parametrize(
    ("name", "density"),
    [
        ("the same, at the best rate", stats.gamma(3.7, scale=0.5).pdf),
        ("Poisson(4) under a geometric", stats.poisson(4).pmf),
    ],
)
def test_the_histograms_target_is_normalised_whatever_the_draws(name, density):
    envelope = fitted(name)
    for draws in (jaxrs.sample(KEY, envelope), jaxrs.draw(KEY, envelope, 10)):
        (line,) = jaxrs.plots.histogram(envelope, draws).lines
        np.testing.assert_allclose(line.get_ydata(), density(line.get_xdata()), rtol=2e-3)


def test_log_ratios_in_several_dimensions(bioassay_envelope):
    _, own = plt.subplots()
    assert jaxrs.plots.log_ratios(KEY, bioassay_envelope, 1000, ax=own) is own
    assert own.lines[0].get_xdata()[0] == bioassay_envelope.log_bound
    assert 950 <= sum(bar.get_height() for bar in own.patches) <= 1000
    with pytest.raises(jaxrs.ModelError, match="one scalar parameter"):
        jaxrs.plots.envelope(KEY, bioassay_envelope)
