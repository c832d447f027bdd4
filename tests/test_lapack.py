import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrs.runtime import lapack
from jaxrs.runtime.jaxprs import equations

pytestmark = pytest.mark.versions
ROOTS = np.random.default_rng(0).normal(size=(15, 20, 6, 6))
MATRICES = ROOTS @ ROOTS.swapaxes(-1, -2) + np.eye(6)


@pytest.mark.parametrize(
    "function",
    [
        jnp.linalg.cholesky,
        jnp.linalg.eigvalsh,
        jnp.linalg.inv,
        jax.grad(lambda a: jnp.linalg.slogdet(a)[1].sum()),
        lambda a: jax.lax.cond(a.sum() > 0, jnp.linalg.cholesky, jnp.sin, a),
        lambda a: jax.lax.fori_loop(0, 2, lambda _, x: x + jnp.linalg.qr(a)[1], a),
    ],
    ids=["cholesky", "eigh", "solve", "gradient", "in a branch", "in a loop"],
)
def test_the_results_are_the_same_and_no_large_batch_is_left(function, x64):
    def large_batches(function):
        jaxpr = jax.make_jaxpr(function)(MATRICES).jaxpr
        return any(lapack._batching(equation) for equation, _ in equations(jaxpr))

    safe = lapack.split_lapack_batches(function, "cpu")
    assert large_batches(function)
    assert not large_batches(safe)
    expected = jax.jit(function)(MATRICES[:2, :2])
    np.testing.assert_allclose(jax.jit(safe)(MATRICES)[:2, :2], expected, atol=1e-12)


@pytest.mark.lengthy
def test_two_independent_factorisations_do_not_hang():
    script = """
import jax, jaxrs, numpy as np
from jax.scipy.stats.multivariate_normal import logpdf
term = lambda x: logpdf(np.ones(9), np.zeros(9), np.eye(9) + x**2) - x**2
model = jaxrs.Model({"x": jaxrs.real(2)}, lambda p: term(p["x"][0]) + term(p["x"][1]))
print(len(jaxrs.draw(jax.random.key(0), model, 200_000)["x"]))
"""
    assert subprocess.check_output([sys.executable, "-c", script], timeout=200).split() == [
        b"200000"
    ]
