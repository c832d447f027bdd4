import numpy as np
import pytest
from jax.scipy import stats as jstats

import jaxrs
from models import textbook
from tests.checks import KEY


@pytest.mark.lengthy
@pytest.mark.parametrize("init", [0.3, 1, 2.5], ids=["wide", "an int", "unbounded"])
def test_the_rate_of_a_gamma(init):
    rate = jaxrs.tune_proposal(KEY, textbook.gamma_kernel(), textbook.gamma_3, init)
    assert type(rate) is float
    assert rate == pytest.approx(6 / 3.7, rel=0.02)


@pytest.mark.lengthy
@pytest.mark.parametrize("start", [2, 10])
def test_the_rate_of_an_exponential_over_a_tail(start):
    def family(knobs):
        return textbook.shifted_exponential(start, knobs["rate"])

    knobs = jaxrs.tune_proposal(KEY, textbook.normal_tail(start), family, {"rate": 1.0})
    assert knobs["rate"] == pytest.approx((start + np.sqrt(start**2 + 4)) / 2, rel=0.02)


@pytest.mark.lengthy
def test_a_best_setting_on_the_brink_stays_bounded():
    model = textbook.target(lambda x: jstats.norm.logpdf(x, 1, 2))
    knobs = jaxrs.tune_proposal(KEY, model, lambda k: textbook.normal(*k), np.array([0.0, 4.0]))
    np.testing.assert_allclose(knobs, [1, 2], rtol=0.02)
    assert jaxrs.fit_envelope(KEY, model, proposal=textbook.normal(*knobs)).acceptance > 0.95


@pytest.mark.lengthy
def test_a_family_that_never_bounds_is_refused():
    model = textbook.target(jstats.cauchy.logpdf)
    with pytest.raises(jaxrs.EnvelopeError, match="No member"):
        jaxrs.tune_proposal(KEY, model, lambda mean: textbook.normal(mean, 1), 0.0)


def test_an_unnormalised_family_is_refused():
    with pytest.raises(jaxrs.ModelError, match="normalised"):
        jaxrs.tune_proposal(KEY, textbook.gamma_kernel(), lambda b: textbook.gamma_3(b, False), 1.0)
