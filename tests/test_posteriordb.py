"""Real posteriors, with default arguments."""

import jax
import pytest

import jaxrs
from models import posteriordb
from tests.audits import assert_bound_holds
from tests.checks import KEY, assert_matches_reference

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("needs_posteriordb")]


def test_the_ten_match_their_references_and_their_bounds_hold(subtests):
    raised = []
    for name, build in posteriordb.TEN.items():
        with subtests.test(name):
            envelope = jaxrs.fit_envelope(KEY, build(), draws=20_000)
            assert_bound_holds(envelope, 120)
            draws = int(1.1e6 * envelope.acceptance)
            idata = jaxrs.sample(jax.random.key(1), envelope, draws=draws, chains=1)
            attrs = idata.sample_stats.attrs
            assert attrs["proposals"] >= 1e6
            assert attrs["acceptance"] >= 0.6
            raised += [name] * attrs["bound_raises"]
            first = {key: x.values[0, :20_000] for key, x in idata.posterior.items()}
            scalars = posteriordb.reference_scalars(first)
            assert_matches_reference(scalars, posteriordb.reference(name))
    assert len(set(raised)) <= 1, "a million more proposals raise at most one bound"


@pytest.mark.parametrize(
    ("name", "acceptance"), [("schools_centred", 0.3), ("radon", 0.2), ("surgical", 0.05)]
)
def test_centred_hierarchical_models(name, acceptance):
    envelope = jaxrs.fit_envelope(KEY, posteriordb.HIERARCHICAL[name]())
    assert envelope.acceptance >= acceptance
    assert_bound_holds(envelope, 18)
    scalars = posteriordb.reference_scalars(jaxrs.draw(KEY, envelope, 20_000))
    assert_matches_reference(scalars, posteriordb.reference(name))
