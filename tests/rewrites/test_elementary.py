import mpmath
import numpy as np
import pytest

from jaxrs.rewrites import elementary
from jaxrs.runtime.compilation import Program, Use

RNG = np.random.default_rng(0)
SIZES = np.concatenate([10 ** RNG.uniform(-307, 308, 10**5), 10 ** RNG.uniform(-20, 1, 10**5)])
SPECIAL = [0.0, -0.0, 1.0, -1.0, -2.0, np.inf, -np.inf, np.nan, 0.5**0.5, 2**0.5, 1.7e308]
VALUES = np.concatenate([SIZES, -SIZES, 1 + SIZES, 1 - SIZES, SIZES - 1, SPECIAL])


@pytest.mark.parametrize("name", ["log", "log1p"])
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
