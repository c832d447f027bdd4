"""The tables' code beside automatic derivatives, and their marginal beside that of the rows."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrs
from jaxrs.quadrature.blocks import list_pairs
from jaxrs.quadrature.table_code import REACH, TableCode, list_powers
from jaxrs.runtime.host import host_numerics
from models import mixed, routes
from tests.checks import KEY, assert_evidence, assert_follows


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(("effects", "groups"), [(1, 20), (2, 20), (2, 3000), (3, 20)])
def test_the_code_has_the_derivatives_of_a_polynomial_and_its_tangent(effects, groups):
    rng, powers = np.random.default_rng(0), list_powers(effects, 6)
    code, at = TableCode(effects, 6), rng.normal(0, 4, (effects, 1, 1, groups))
    maps = rng.normal(size=(effects, effects + 1, 1, groups))
    coefficients = rng.normal(size=(len(powers), 1, groups))

    def term(at, maps, coefficients):
        def polynomial(levels):
            return coefficients @ jnp.prod(levels**powers, axis=1)

        levels = maps @ jnp.append(at, 1)
        inside = jnp.clip(levels, -REACH, REACH)
        return sum(jax.jvp(polynomial, (inside,), (levels - inside,)))

    def map_groups(function):
        return jax.jit(jax.vmap(function, -1, -1))(at[:, 0, 0], maps[:, :, 0], coefficients[:, 0])

    known = dict(zip([*code.effects, *code.leaves], [*at, maps, coefficients], strict=True))
    hessian = map_groups(jax.hessian(term))
    expected = [map_groups(term), *map_groups(jax.grad(term))]
    expected += [hessian[pair] for pair in list_pairs(effects)]
    np.testing.assert_allclose(np.array(code.expansion(known))[:, 0, 0], expected, 1e-7, 1e-6)
    _, *by_leaves = code.slopes[0].varying(known)
    for own, slopes in zip(by_leaves, map_groups(jax.grad(term, (1, 2))), strict=True):
        np.testing.assert_allclose(own(np.ones((1, 1, groups)))[..., 0, :], slopes, 1e-7, 1e-6)


@pytest.mark.lengthy
def test_effects_that_are_a_whole_predictor_have_tables():
    case = routes.CASES["large groups"](2)
    envelope = jaxrs.fit_envelope(KEY, jaxrs.from_numpyro(case.function, **case.data), draws=4000)
    assert "on tables," in repr(envelope)
    idata, answer = jaxrs.sample(KEY, envelope), case.solve()
    assert_follows(idata.posterior["x"].values.ravel(), answer.cdf)
    assert_evidence(idata, answer.log_evidence)


@pytest.mark.slow
def test_tables_in_two_effects_have_the_marginal_of_the_rows():
    function, data = mixed.sloped(12_000, 30)
    envelope = jaxrs.fit_envelope(KEY, jaxrs.from_numpyro(function, **data), draws=4000)
    ratio = envelope._bound.latest.ratio
    points, tables = ratio.proposal.draw(np.random.default_rng(0), 60), ratio.first
    with host_numerics():
        below, above = ratio.table_errors.widen(given := tables.condition(points)[0])
        own = given.add_up(given.integrate(tables.rule).sums)
        misses = replace(tables.on_rows, finer=None).values(points) - own
    is_left_to_rows = np.isnan(own) & (below == np.inf)
    assert np.median(below) < 0.01 and is_left_to_rows.mean() < 0.1
    assert (is_left_to_rows | ((-below < misses) & (misses < above))).all()
