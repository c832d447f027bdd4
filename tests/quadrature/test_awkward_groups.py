"""Groups that are far from normal, by the default call and against long runs of NUTS."""

import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxrs
from models import awkward_groups
from tests.checks import KEY, assert_follows, assert_mean
from tests.test_mixed_posteriors import assert_matches_nuts

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", [x for x in awkward_groups.CASES if x != "equal_outcomes"])
def test_it_matches_nuts(name):
    assert_matches_nuts(awkward_groups.build(name), f"awkward_{name}")


def test_groups_of_equal_outcomes_match_a_grid():
    """NUTS misses the upper tail of their scale. Three ones are seen where a + τz is above the
    greatest of three logistic variables, so the integral is taken over that."""
    logs, a, x = np.linspace(0, 8, 161), np.sinh(np.linspace(-6, 6, 241)), np.linspace(-8, 25, 133)
    greatest = special.softmax(3 * special.log_expit(x) + special.log_expit(-x))
    ones, zeros = (
        special.ndtr((k * a[:, None] - x) / np.exp(logs)[:, None, None]) @ greatest for k in (1, -1)
    )
    prior = stats.t(3, scale=2.5).pdf
    masses = (
        (ones**15 * zeros**25) @ (prior(a) * np.hypot(1, a)) * prior(np.exp(logs)) * np.exp(logs)
    )
    cumulative = integrate.cumulative_trapezoid(masses, initial=0)
    drawn = np.log(jaxrs.draw(KEY, awkward_groups.build("equal_outcomes"), 4000)["tau"])
    assert_follows(drawn, lambda at: np.interp(at, logs, cumulative / cumulative[-1]))
    assert_mean(drawn > 4.5, 1 - np.interp(4.5, logs, cumulative) / cumulative[-1])


@pytest.mark.parametrize("family", ["gaussian", "poisson", "bernoulli"])
def test_a_few_groups_that_do_not_differ_are_drawn_on_any_data(family):
    for seed in range(1, 5):
        model = awkward_groups.as_model(awkward_groups.alike_groups(seed, family))
        attrs = jaxrs.sample(seed, model, draws=100).sample_stats.attrs
        assert attrs["route"] != "plain" and attrs["acceptance"] > 0.1
