"""The same model under jaxrs and under `pm.sample`. test_groups.py compares names and labels."""

import pytest

import jaxrs
from models import in_pymc
from tests.checks import KEY, assert_matches_reference, scalars
from tests.references import by_nuts, untied


@pytest.mark.slow
@pytest.mark.parametrize("name", in_pymc.MODELS)
def test_draws(name):
    draws = jaxrs.draw(KEY, jaxrs.from_pymc(in_pymc.MODELS[name]()), 10_000)
    assert_matches_reference(untied(scalars(draws)), by_nuts(f"pymc_{name}"))
