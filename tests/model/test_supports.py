import jax
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxrs

SUPPORTS = [
    jaxrs.real((2, 2)),
    jaxrs.positive(3),
    jaxrs.interval(-2, 5, 2),
    jaxrs.interval(3, np.inf),
    jaxrs.interval(-np.inf, -1, 2),
    jaxrs.ordered(1),
    jaxrs.ordered(4),
    jaxrs.simplex(2),
    jaxrs.simplex(5),
]
COORDINATES = st.lists(st.floats(-8, 8), min_size=4, max_size=4).map(np.array)


@pytest.mark.parametrize("support", SUPPORTS, ids=repr)
@given(free=COORDINATES)
def test_round_trip(support, free):
    free = free[: support.dimension]
    with jax.enable_x64():
        value, _ = support.constrain(jax.numpy.asarray(free))
        assert value.shape == support.shape
        assert support.contains(value)
        np.testing.assert_allclose(support.unconstrain(value), free, atol=1e-7)


@pytest.mark.parametrize("support", SUPPORTS, ids=repr)
@given(free=COORDINATES)
def test_jacobian_agrees_with_autodiff(support, free):
    free, count = free[: support.dimension], support.dimension
    with jax.enable_x64():
        jacobian = jax.jacfwd(lambda z: support.constrain(z)[0].ravel()[:count])(free)
        log_jacobian = support.constrain(jax.numpy.asarray(free))[1]
    np.testing.assert_allclose(log_jacobian, np.log(np.abs(np.diag(jacobian))).sum(), atol=1e-9)
    assert not np.triu(jacobian, 1).any()


@pytest.mark.parametrize("free", [-700.0, -40.0, 40.0, 700.0])
def test_far_tails_keep_their_precision(free, x64):
    small = 1 / (1 + mpmath.exp(abs(free)))
    log_jacobian = float(mpmath.log(small) + mpmath.log1p(-small))
    near_zero = jaxrs.interval(0, 1) if free < 0 else jaxrs.interval(-1, 0)
    for support in (near_zero, jaxrs.simplex(2)):
        value, computed = support.constrain(jax.numpy.array([free]))
        np.testing.assert_allclose(np.abs(value).min(), float(small), rtol=1e-12)
        np.testing.assert_allclose(computed, log_jacobian, rtol=1e-14)


def test_a_value_rounded_onto_an_edge_is_outside(x64):
    for support, free in [(jaxrs.interval(0, 1), [40.0]), (jaxrs.ordered(2), [1.0, -50.0])]:
        assert not support.contains(support.constrain(jax.numpy.array(free))[0])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jaxrs.interval(1, 1), "empty"),
        (lambda: jaxrs.interval(2, 1), "empty"),
        (lambda: jaxrs.interval(np.nan, 1), "empty"),
        (lambda: jaxrs.interval([0, 1], 2), "one number"),
        (lambda: jaxrs.real(0), "at least 1"),
        (lambda: jaxrs.positive((2, 1.5)), "whole number"),
        (lambda: jaxrs.simplex(1), "at least 2"),
        (lambda: jaxrs.ordered(-1), "at least 1"),
    ],
)
def test_bad_supports(build, message):
    with pytest.raises(jaxrs.ModelError, match=message):
        build()
