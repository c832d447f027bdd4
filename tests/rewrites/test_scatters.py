import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrs.rewrites.scatters import replace_scatter_adds
from jaxrs.runtime.compilation import Program, Use

OWNERS = np.array([3, 0, 3, 7, 1, 3])  # 2 has no term, and 7 is out of range


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jax.ops.segment_sum(x, OWNERS, 4),
        lambda x: jnp.ones((2, 4)).at[:, OWNERS].add(x.T),
        lambda x: jax.lax.map(lambda column: jax.ops.segment_sum(column, OWNERS, 4), x.T),
    ],
    ids=["rows", "columns", "in a loop"],
)
def test_the_sums_are_the_same_and_keep_their_infinities_apart(function, x64):
    x = np.random.default_rng(0).normal(size=(6, 2))
    x[1] = -np.inf, np.nan
    closed = replace_scatter_adds(jax.make_jaxpr(function)(x))
    assert "scatter" not in str(closed)
    (found,) = Program(jax.extend.core.jaxpr_as_fun(closed), Use.BRIEF)(x)
    np.testing.assert_allclose(found, function(x))
