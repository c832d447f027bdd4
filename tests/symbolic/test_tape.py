"""A tape's values and derivatives, on the host and in a program, against JAX's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special

from jaxrs.symbolic.entrywise import Opaque
from jaxrs.symbolic.routines import Routine
from jaxrs.symbolic.tape import Level, Tape

IN_JAX = {
    **{name: getattr(jnp, name) for name in ("abs", "exp", "expm1", "log", "log1p", "sqrt")},
    "log1mexp": lambda x: jnp.log(-jnp.expm1(-x)),
    "softplus": jax.nn.softplus,
    "sigmoid": jax.nn.sigmoid,
    "ndtr": special.ndtr,
    "log_ndtr": special.log_ndtr,
    "lgamma": special.gammaln,
    Opaque(jnp.sin): jnp.sin,
}


def is_fixed(x):
    return x.level < Level.EFFECTS


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("name", IN_JAX, ids=lambda x: x if isinstance(x, str) else "opaque")
def test_a_function_and_two_derivatives(name):
    tape, at = Tape(), np.array([1e-3, 0.4, 3.0, 25.0])
    x = tape.given("x", Level.EFFECTS)
    formulas = [tape.call(name, tape.multiply(0.5, x))]
    formulas += [first := tape.differentiate(formulas[0], x), tape.differentiate(first, x)]
    routine, functions = Routine(formulas, is_fixed), [lambda x: IN_JAX[name](x / 2)]
    functions += [jax.grad(functions[0]), jax.grad(jax.grad(functions[0]))]
    expected = jax.jit(jax.vmap(lambda x: [f(x) for f in functions]))(at)
    for results in (routine({x: at}), jax.jit(lambda y: routine({x: y}, jnp))(at)):
        for result, value in zip(results, expected, strict=True):
            np.testing.assert_allclose(result + 0 * at, value, rtol=1e-8, atol=1e-13)


def test_work_that_no_effect_moves_is_left_outside_the_loop():
    tape = Tape()
    x, (a, b) = tape.given("x", Level.EFFECTS), (tape.given(k, Level.SHARED) for k in "ab")
    term = tape.multiply(a, tape.multiply(tape.call("exp", tape.add(tape.add(x, a), b)), b))
    assert Routine([term], is_fixed).length == 3


def test_a_branch_that_is_not_taken_spreads_no_nan():
    tape = Tape()
    x = tape.given("x", Level.EFFECTS)
    slope = tape.differentiate(tape.select(tape.call("is_positive", x), x, tape.call("sqrt", x)), x)
    with np.errstate(all="ignore"):
        assert Routine([slope], is_fixed)({x: np.array([-4.0, 4.0])})[0].tolist() == [1, 0.25]


def test_the_rounding_of_a_difference_grows_with_its_terms():
    tape = Tape()
    x = tape.given("x", Level.EFFECTS)
    change = tape.subtract(tape.call("lgamma", tape.add(x, 1.0)), tape.call("lgamma", x))
    at = np.geomspace(10, 1e15, 30)
    values, limits = Routine([change, tape.bound_rounding(change)], is_fixed)({x: at})
    errors, limits = np.abs(values - np.log(at)), np.finfo(float).eps * limits
    assert (errors < limits).all() and limits[0] < 1e-13 and errors.max() > limits.max() / 1000
