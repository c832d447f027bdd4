"""Groups that are far from normal, by the default call and against long runs of NUTS."""

import pytest

import jaxrs
from models import awkward_groups
from tests.test_mixed_posteriors import assert_matches_nuts

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", awkward_groups.CASES)
def test_it_matches_nuts(name):
    assert_matches_nuts(awkward_groups.build(name), f"awkward_{name}")


@pytest.mark.parametrize("family", ["gaussian", "poisson", "bernoulli"])
def test_a_few_groups_that_do_not_differ_are_drawn_on_any_data(family):
    for seed in range(1, 5):
        model = awkward_groups.as_model(awkward_groups.alike_groups(seed, family))
        attrs = jaxrs.sample(seed, model, draws=100).sample_stats.attrs
        assert attrs["route"] != "plain" and attrs["acceptance"] > 0.1
