import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrs.frontends.recorded.supports import CovarianceFactor


@pytest.mark.parametrize("rows", [1, 2, 3, 4])
def test_the_map_is_one_to_one_with_the_jacobian_of_autodiff(x64, rows):
    size = rows * (rows + 1) // 2
    support = CovarianceFactor((size,))
    for free in jnp.asarray(np.random.default_rng(rows).normal(0, 1.5, (5, size))):
        value, log_jacobian = support.constrain(free)
        assert support.contains(value)
        assert not support.contains(-value)
        np.testing.assert_allclose(support.unconstrain(value), free, atol=1e-9)
        jacobian = jax.jacfwd(lambda z: support.constrain(z)[0])(free)
        np.testing.assert_allclose(log_jacobian, np.linalg.slogdet(jacobian)[1], atol=1e-8)


def test_the_coordinates_are_the_log_sds_and_the_artanh_of_the_correlation(x64):
    factor = np.linalg.cholesky([[4, 0.6 * 2 * 3], [0.6 * 2 * 3, 9]])
    free = CovarianceFactor((3,)).unconstrain(jnp.asarray(factor[np.tril_indices(2)]))
    np.testing.assert_allclose(free, [np.log(2), np.arctanh(0.6), np.log(3)])
