"""However a model is written, it has one structure."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.scipy.stats import norm

import jaxrs
from jaxrs.errors import UnreadableError
from jaxrs.regression.families import name_family
from jaxrs.runtime.host import host_numerics
from jaxrs.structure.factors import NO_GROUP
from jaxrs.structure.series import find_series
from jaxrs.structure.structure import Structure
from models import richer, spellings

pytestmark = pytest.mark.versions


@pytest.fixture(autouse=True)
def _as_in_a_fit():
    with host_numerics():
        yield


def slow_beyond_numpyro(names):
    return [pytest.param(x, marks=[pytest.mark.lengthy] * (x[0] in "PB")) for x in names]


def read(model):
    return Structure(model._reduced()._density())


@pytest.mark.parametrize("spelling", slow_beyond_numpyro(spellings.SCHOOLS))
def test_every_spelling_of_a_mixed_model_has_the_same_groups(spelling):
    data = spellings.simulate_schools(2000, 100)
    structure = read(spellings.SCHOOLS[spelling](data))
    assert structure.factor.inner.shape == (1, 100) and not structure.factor.is_normal
    is_seen = (data["x"] < 2) | ("masked" not in spelling)
    expected = np.where(is_seen, data["school"], NO_GROUP)
    np.testing.assert_array_equal(structure.factor.find_row_owners(2000), expected)
    # NumPyro clips probabilities, which makes another function.
    assert name_family(structure) == (2000, "logistic" * ("probabilities" not in spelling))


@pytest.mark.parametrize("spelling", slow_beyond_numpyro(spellings.WALKS))
def test_every_spelling_of_a_walk_is_the_same_series(spelling):
    structure = read(spellings.WALKS[spelling](spellings.simulate_counts(200)))
    place, order = find_series(structure)
    assert (structure.layout.names[place], order) == ("x", 1)
    assert name_family(structure) == (200, "Poisson")
    with pytest.raises(UnreadableError, match="several groups of `x`"):
        _ = structure.factor


def by_a_scan(step, first):
    def log_prior(p):
        path = jax.lax.scan(lambda last, z: step(p, last, z), first, p["z"])[1]
        return norm.logpdf(p["z"]).sum() + norm.logpdf(np.ones(50), path).sum()

    return read(jaxrs.Model({"a": jaxrs.real(2), "z": jaxrs.real(50)}, log_prior))


def with_two_carries(p, last, z):
    new = p["a"][0] * last[0] + p["a"][1] * last[1] + z
    return (new, last[0]), new


def with_a_vector(p, last, z):
    return jnp.stack([new := p["a"] @ last + z, last[0]]), new


def test_the_order_of_a_series_does_not_depend_on_its_spelling():
    def centred(p):
        x, a = p["x"], p["a"]
        return norm.logpdf(x[2:], a[0] * x[1:-1] + a[1] * x[:-2]).sum()

    structures = by_a_scan(with_two_carries, (0.0, 0.0)), by_a_scan(with_a_vector, np.zeros(2))
    structures += (read(jaxrs.Model({"a": jaxrs.real(2), "x": jaxrs.real(50)}, centred)),)
    assert [find_series(x).order for x in structures] == [2, 2, 2]


def test_what_is_no_linear_series_is_not_read_as_one():
    with pytest.raises(UnreadableError, match="`scan` is not linear"):
        find_series(by_a_scan(lambda p, last, z: (jnp.tanh(last) + z,) * 2, 0.0))
    spline = richer.by_hand("poisson_spline", richer.simulate("poisson_spline", 300, 2))
    with pytest.raises(UnreadableError, match="do not tie"):
        find_series(read(spline))


def test_a_gather_is_never_made_a_dense_matrix():
    rows, groups = 100_000, 20_000
    structure = read(spellings.SCHOOLS["by hand, vmap"](spellings.simulate_schools(rows, groups)))
    tracemalloc.start()
    try:
        assert structure.factor.inner.size == groups
        assert tracemalloc.get_traced_memory()[1] < 100 * 8 * rows
    finally:
        tracemalloc.stop()


@pytest.mark.lengthy
def test_effects_that_sum_to_zero_are_read_through():
    import pymc as pm

    def explain(rows, groups, family):
        data = spellings.simulate_schools(rows, groups)
        with pm.Model() as model:
            effects = pm.ZeroSumNormal("a", pm.Exponential("tau", 1), shape=groups)
            eta = pm.Normal("b") * data["x"] + effects[data["school"]]
            getattr(pm, family)(
                "y", pm.math.exp(eta) if family == "Poisson" else eta, observed=data["y"]
            )
        return jaxrs.explain(model).route

    assert explain(600, 60, "Normal") == "linear mixed"
    assert explain(20_000, 20, "Poisson") == "regression"


def test_numpyros_effects_that_sum_to_zero_are_normal():
    def model(x, school, y):
        tau = numpyro.sample("tau", dist.Exponential(1))
        effects = numpyro.sample("a", dist.ZeroSumNormal(tau, (60,)))
        numpyro.sample("y", dist.Normal(effects[school]), obs=y)

    structure = read(jaxrs.from_numpyro(model, **spellings.simulate_schools(600, 60)))
    assert structure.normal_parameters == {1}
