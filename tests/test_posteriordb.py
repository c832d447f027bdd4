"""Real posteriors, with default arguments."""

import functools

import jax
import numpy as np
import pytest

import jaxrs
from models import posteriordb
from tests.checks import KEY, assert_matches_reference, highest_ratio_by_scipy

pytestmark = [
    pytest.mark.slow,
    pytest.mark.usefixtures("needs_posteriordb"),
    pytest.mark.xdist_group("posteriordb"),
]


@functools.cache
def fitted(name):
    """An envelope, and its bound before any sampling could have raised it."""
    envelope = jaxrs.fit_envelope(KEY, posteriordb.TEN[name]())
    return envelope, envelope.log_bound


@pytest.mark.parametrize("name", posteriordb.TEN)
def test_draws_match_the_reference(name):
    idata = jaxrs.sample(jax.random.key(1), posteriordb.TEN[name](), draws=5000)
    draws = {key: np.concatenate(chains.values) for key, chains in idata.posterior.items()}
    assert_matches_reference(posteriordb.reference_scalars(draws), posteriordb.reference(name))
    assert idata.sample_stats.attrs["acceptance"] >= 0.6


@pytest.mark.parametrize("name", posteriordb.TEN)
def test_scipy_finds_no_ratio_above_the_bound(name):
    envelope, log_bound = fitted(name)
    assert highest_ratio_by_scipy(envelope, 120) <= log_bound


def test_a_million_more_proposals_raise_at_most_one_bound():
    raised = []
    for name in posteriordb.TEN:
        envelope, log_bound = fitted(name)
        draws = int(1.1e6 * envelope.acceptance)
        attrs = jaxrs.sample(jax.random.key(2), envelope, draws=draws, chains=1).sample_stats.attrs
        assert attrs["proposals"] >= 1e6
        if attrs["log_bound"] != log_bound:
            raised.append(name)
    assert len(raised) <= 1, raised


@pytest.mark.parametrize(
    ("name", "acceptance"), [("schools_centred", 0.3), ("radon", 0.2), ("surgical", 0.05)]
)
def test_centred_hierarchical_models(name, acceptance):
    envelope = jaxrs.fit_envelope(KEY, posteriordb.HIERARCHICAL[name]())
    assert envelope.acceptance >= acceptance
    assert highest_ratio_by_scipy(envelope, 18) <= envelope.log_bound
    scalars = posteriordb.reference_scalars(jaxrs.draw(KEY, envelope, 20_000))
    assert_matches_reference(scalars, posteriordb.reference(name))
