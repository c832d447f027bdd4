import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrs.compilation import Program
from jaxrs.density.logarithms import with_vector_logs

RNG = np.random.default_rng(0)
SIZES = np.concatenate([10 ** RNG.uniform(-307, 308, 10**5), 10 ** RNG.uniform(-20, 1, 10**5)])
SPECIAL = [0.0, -0.0, 1.0, -1.0, -2.0, np.inf, -np.inf, np.nan, 0.5**0.5, 2**0.5, 1.7e308]
VALUES = np.concatenate([SIZES, -SIZES, 1 + SIZES, 1 - SIZES, SIZES - 1, SPECIAL])


@pytest.mark.parametrize("name", ["log", "log1p"])
def test_within_two_units_in_the_last_place(name):
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(VALUES.astype(np.longdouble)).astype(float)
    computed = Program(with_vector_logs(getattr(jnp, name)), hot=True)(VALUES)
    finite = np.isfinite(expected)
    np.testing.assert_array_equal(computed[~finite], expected[~finite])
    np.testing.assert_array_max_ulp(computed[finite], expected[finite], 2)


def test_nested_calls_are_rewritten(x64):
    rewritten = with_vector_logs(lambda x: {"a": jax.nn.softplus(x) + jax.jit(jnp.log)(x)})
    assert " log" not in str(jax.make_jaxpr(rewritten)(2.0))
    assert rewritten(2.0)["a"] == pytest.approx(np.log(2 + 2 * np.exp(2)), rel=1e-15)
