"""Models as NumPyro's users write them, with default arguments."""

import jax
import pytest

import jaxrs
from models import applied, rethinking
from tests.audits import assert_bound_holds
from tests.checks import KEY, assert_matches_reference, scalars
from tests.references import by_nuts

pytestmark = pytest.mark.slow


def audited_draws(function, arguments, acceptance=0.3):
    envelope = jaxrs.fit_envelope(KEY, jaxrs.from_numpyro(function, **arguments), draws=4000)
    assert envelope.acceptance >= acceptance
    assert_bound_holds(envelope, 60)
    return scalars(jaxrs.draw(jax.random.key(1), envelope, 10_000))


@pytest.mark.usefixtures("needs_rethinking")
def test_a_textbook_model_matches_its_reference(name="tools", acceptance=0.3):
    draws = audited_draws(*rethinking.SINGLE_LEVEL[name](), acceptance)
    assert_matches_reference(draws, rethinking.reference(name))


@pytest.mark.parametrize("name", applied.SINGLE_LEVEL)
def test_everyday_models_match_nuts(name):
    assert_matches_reference(audited_draws(*applied.SINGLE_LEVEL[name]()), by_nuts(name))


def test_what_is_out_of_reach_gets_a_short_true_verdict(needs_rethinking):
    function, arguments = rethinking.MULTILEVEL["chimps_slopes"]()
    with pytest.raises(jaxrs.EnvelopeError, match='out of reach.*fallback="mcmc"') as caught:
        jaxrs.sample(KEY, jaxrs.from_numpyro(function, **arguments))
    assert "improper" not in str(caught.value)
    assert len(str(caught.value)) < 700
