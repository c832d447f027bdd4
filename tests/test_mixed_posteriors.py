"""Everyday mixed models by the default call, against long runs of NUTS."""

import pytest

import jaxrs
from models import mixed
from tests.checks import KEY, assert_matches_reference, scalars
from tests.references import by_nuts

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("needs_mixed", "needs_posteriordb")]


def assert_matches_nuts(model, reference, key=KEY):
    """In every parameter, even those that Bambi's results leave out."""
    labels = {f"own {parameter}": parameter for parameter in model.params}
    idata = jaxrs.sample(
        key,
        model,
        draws=4000,
        chains=1,
        derived=lambda p, _: {label: p[parameter] for label, parameter in labels.items()},
        var_names=list(labels),
    )
    draws = {parameter: idata.posterior[label].values[0] for label, parameter in labels.items()}
    assert_matches_reference(scalars(draws), by_nuts(reference))


# Each kind is a test of its own, so that a run of a third of the cases has one of each.
@pytest.mark.parametrize("name", ["penicillin", "pigs", "pupils", "lectures"])
def test_a_linear_mixed_model(name):
    assert_matches_nuts(mixed.build(name), f"mixed_{name}")


def test_thousands_of_nested_groups_in_either_library():
    function, arguments = mixed.districts_in_numpyro()
    assert_matches_nuts(jaxrs.from_numpyro(function, **arguments), "mixed_districts")
    drawn = jaxrs.sample(KEY, mixed.districts()).posterior
    names = {"b": "x", "sigma": "sigma"} | {
        f"sd_{x}": f"1|{x}_sigma" for x in ("district", "school")
    }
    draws = {name: drawn[own].values.ravel() for name, own in names.items()}
    assert_matches_reference(draws, {x: by_nuts("mixed_districts")[x] for x in names})


@pytest.mark.parametrize("name", ["herds", "ticks", "shares", "wine", "imputed", "kidney", "items"])
def test_one_effect_in_each_group(name):
    assert_matches_nuts(mixed.build(name), f"mixed_{name}")


@pytest.mark.parametrize("name", ["epilepsy", "radon_slopes", "slopes_60"])
def test_varying_slopes(name):
    assert_matches_nuts(mixed.build(name), f"mixed_{name}")


@pytest.mark.parametrize("name", ["aggression", "words"])
def test_crossed_factors_that_are_not_normal(name):
    assert_matches_nuts(mixed.build(name), f"mixed_{name}")


@pytest.mark.parametrize(
    "name", ["survey_100", "survey_1000", "survey_5000", "slopes_250", "uneven", "fixed_factor"]
)
def test_many_rows(name):
    assert_matches_nuts(mixed.build(name), f"mixed_{name}")
