"""The same function under jaxrs and under NumPyro's NUTS."""

import pytest
from numpyro import handlers

import jaxrs
from models import in_numpyro
from tests.checks import KEY, assert_matches_reference, scalars
from tests.references import by_nuts

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", in_numpyro.CASES)
def test_names_shapes_and_draws(name):
    function, arguments = in_numpyro.CASES[name]()
    sites = handlers.trace(handlers.seed(function, 0)).get_trace(**arguments).values()
    unknown = [s for s in sites if s["type"] != "plate" and not s.get("is_observed")]
    draws = jaxrs.draw(KEY, jaxrs.from_numpyro(function, **arguments), 20_000)
    shapes = {site: values.shape[1:] for site, values in draws.items()}
    assert shapes == {site["name"]: site["value"].shape for site in unknown}
    assert_matches_reference(scalars(draws), by_nuts(name))


def test_the_centred_schools_match_nuts_on_the_other_form():
    """NUTS is biased on the centred form, so it is not asked."""
    model = jaxrs.from_numpyro(in_numpyro.schools, **in_numpyro.SCHOOLS, centred=True)
    shared = {name: known for name, known in by_nuts("schools").items() if name[0] != "z"}
    assert_matches_reference(scalars(jaxrs.draw(KEY, model, 20_000)), shared)
