import pymc as pm
import pytest
from scipy import stats

import jaxrs
from models import latent_classes
from tests.checks import KEY
from tests.recorded.known_classes import assert_mixture_is_right, assert_occupancy_is_right


@pytest.mark.lengthy
def test_occupancy():
    assert_occupancy_is_right(latent_classes.occupancy_in_pymc())


@pytest.mark.lengthy
def test_a_mixture():
    assert_mixture_is_right(latent_classes.mixture_in_pymc())


def test_counts_with_no_limit_are_refused_by_name():
    with pm.Model():
        present = pm.Poisson("present", pm.Exponential("rate", 1), shape=20)
        pm.Binomial("seen", present, 0.5, observed=[2] * 20)
        with pytest.raises(jaxrs.ModelError, match="variable 'present'.*Truncate"):
            jaxrs.sample(KEY, jaxrs.from_pymc())


@pytest.mark.lengthy
def test_truncated_counts_are_summed_out(x64):
    with pm.Model():
        present = pm.Truncated(
            "present", pm.Poisson.dist(pm.Exponential("rate", 1)), upper=40, shape=20
        )
        pm.Binomial("seen", present, 0.5, observed=[2] * 20)
        density = jaxrs.from_pymc()._reduced()._density()
    assert density.log_density({"rate": 3.0}) == pytest.approx(
        20 * stats.poisson.logpmf(2, 1.5) - 3
    )
