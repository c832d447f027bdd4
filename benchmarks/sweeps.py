"""Longer runs of some tests: more models, keys and programs. They take about half an hour.

pytest benchmarks/sweeps.py
"""

import pytest

import jaxrs
from models import mixed, multimodal, simulated
from tests import (
    test_calibration,
    test_hostile_models,
    test_mixed_posteriors,
    test_numpyro_posteriors,
)
from tests.checks import KEY, THREE_KEYS, assert_mean
from tests.fit import test_modes, test_multilevel
from tests.intervals import test_programs


@pytest.mark.parametrize(("name", "acceptance"), [("chimps_noncentred", 0.1), ("islands", 0.1)])
def test_textbook_models(name, acceptance):
    test_multilevel.test_textbook_models_match_their_references(name, acceptance)


@pytest.mark.parametrize(
    ("index", "build"),
    [
        (0, simulated.logistic_regression),
        (1, simulated.student_t_regression),
        (2, simulated.growth_curve),
        (3, simulated.binomial_hierarchy),
    ],
)
def test_calibration_of_single_fits(index, build):
    test_calibration.test_single_fits_are_calibrated(index, build)


def test_ten_thousand_ordinal_responses():
    test_numpyro_posteriors.test_a_textbook_model_matches_its_reference("trolley", 0.2)


def test_a_thousand_groups():
    test_multilevel.test_many_groups_match_quadrature("binomial", 1000)


@pytest.mark.parametrize("key", THREE_KEYS)
@pytest.mark.parametrize("name", mixed.NAMES)
def test_mixed_models(name, key):
    test_mixed_posteriors.assert_matches_nuts(name, key)


def test_collapsed_components():
    test_modes.test_the_bound_holds_where_a_component_collapses_on_an_observation(keys=12)


def test_many_data_sets(caplog):
    test_hostile_models.test_many_data_sets_compile_once(caplog, count=200)


def test_random_programs():
    steps = list(test_programs.STEPS)
    assert not any(test_programs.first_escape(seed, steps) for seed in range(1500))


def test_a_group_with_two_narrow_modes_gets_both():
    model = multimodal.paired_readings(8)
    is_upper = jaxrs.draw(KEY, model, 4000)["theta"][:, 0] > 100
    assert_mean(is_upper, multimodal.share_of_upper_reading(model))
