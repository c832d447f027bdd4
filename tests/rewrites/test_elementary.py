import jax
import mpmath
import numpy as np
import pytest
from scipy import special

from jaxrs.rewrites import elementary
from jaxrs.runtime.compilation import Program, Use

RNG = np.random.default_rng(0)
SIZES = np.concatenate([10 ** RNG.uniform(-307, 308, 10**5), 10 ** RNG.uniform(-20, 1, 10**5)])
SPECIAL = [0.0, -0.0, 1.0, -1.0, -2.0, np.inf, -np.inf, np.nan, 0.5**0.5, 2**0.5, 1.7e308]
VALUES = np.concatenate([SIZES, -SIZES, 1 + SIZES, 1 - SIZES, SIZES - 1, SPECIAL])


@pytest.mark.parametrize("name", ["log", "log1p", "expm1"])
def test_logs_are_within_three_units_in_the_last_place(name):
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(VALUES.astype(np.longdouble)).astype(float)
    computed = Program(getattr(elementary, name), Use.SAMPLING)(VALUES)
    finite = np.isfinite(expected)
    np.testing.assert_array_equal(computed[~finite], expected[~finite])
    np.testing.assert_array_max_ulp(computed[finite], expected[finite], 3)


def test_the_cosine():
    turns = np.append(RNG.uniform(0, 1.25, 2000), np.arange(11) / 8)
    with mpmath.workdps(30):
        expected = [float(mpmath.cospi(2 * turn)) for turn in turns]
    computed = Program(elementary.cos_of_turns, Use.SAMPLING)(turns)
    np.testing.assert_allclose(computed, expected, rtol=0, atol=6e-16)


@pytest.mark.parametrize(("name", "exact"), [("lgamma", special.gammaln), ("digamma", special.psi)])
def test_gamma_functions(x64, name, exact):
    rng = np.random.default_rng(0)
    x = np.hstack([10 ** rng.uniform(-300, 300, 2000), rng.uniform(-30, 30, 5000), range(1, 20)])
    np.testing.assert_allclose(getattr(elementary, name)(x), exact(x), rtol=1e-13, atol=2e-14)
    edges = np.array([0.0, -1, -7, -1e300, np.inf, -np.inf, np.nan])
    np.testing.assert_array_equal(getattr(elementary, name)(edges), getattr(jax.lax, name)(edges))


def test_the_derivatives_of_the_log_gamma_function(x64):
    rng = np.random.default_rng(0)
    x = np.hstack([10 ** rng.uniform(-30, 30, 200), rng.uniform(-30, 30, 200), range(1, 20)])
    derivative = elementary.lgamma
    for order in range(2):
        derivative = jax.grad(derivative)
        with mpmath.workdps(30):
            expected = [float(mpmath.psi(order, value)) for value in x]
        np.testing.assert_allclose(jax.vmap(derivative)(x), expected, rtol=1e-12, atol=2e-14)
    third = jax.vmap(jax.grad(derivative))(x[x > 0])
    np.testing.assert_allclose(third, special.polygamma(2, x[x > 0]), rtol=1e-10)
    edges = elementary.trigamma(np.array([0.0, -3, np.inf, np.nan]))
    np.testing.assert_array_equal(edges, [np.inf, np.inf, 0, np.nan])


def test_powers():
    edges = [*SPECIAL[:-1], 2.0, 3.0, -3.0, 0.5, -0.5]
    x, y = np.meshgrid(
        np.append(edges, 10 ** RNG.uniform(-9, 9, 99)), np.append(edges, RNG.normal(0, 9, 99))
    )
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(Program(elementary.power, Use.SAMPLING)(x, y), x**y, rtol=3e-13)
