"""The rearranged programs against the function as it was written."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln
from jax.scipy.stats import multivariate_normal

import jaxrs
from jaxrs.rewrites.vectorising import vectorise
from jaxrs.target.target import build_posterior_target

RNG = np.random.default_rng(0)
DATA = {
    "X": RNG.normal(size=(40, 3)),
    "cube": RNG.normal(size=(5, 3, 4)),
    "y": RNG.poisson(2, 40),
    "group": RNG.integers(3, size=40),
}
LIKELIHOODS = {
    "matrix first": lambda x, d: d["y"] * (d["X"] @ x) - gammaln(d["y"] + 1),
    "matrix last": lambda x, d: -jax.nn.softplus(x @ d["X"].T),
    "middle axis": lambda x, d: jnp.sin(jnp.einsum("ikj,k->ij", d["cube"], x)) * np.arange(4),
    "two vectors": lambda x, d: jnp.log(1 + (x @ x) + (d["X"][0] @ x) ** 2),
    "integer matrix": lambda x, d: jnp.cos(jnp.tile(d["y"], (3, 1)).T @ x),
    "float32": lambda x, d: jnp.log(jnp.float32(2) + (x > 0)) + x,
    "indexed": lambda x, d: -jnp.log1p(x[d["group"]] ** 2),
    "scanned": lambda x, d: jax.lax.scan(lambda s, y: (s * jnp.tanh(x[0]) + y, s), x[1], d["y"])[1],
    "sorted": lambda x, d: jnp.sort(x) * np.arange(3),
    "normal": lambda x, d: multivariate_normal.logpdf(d["X"], x, jnp.outer(x, x) + np.eye(3)),
    "data alone": lambda x, d: jnp.log(d["y"] + 1.0),
}


@pytest.mark.lengthy
@pytest.mark.parametrize("name", LIKELIHOODS)
def test_values_and_gradients(name, x64):
    def log_likelihood(p, d):
        return LIKELIHOODS[name](p["x"], d)

    target = build_posterior_target(
        jaxrs.Model({"x": jaxrs.real(3)}, lambda p: 0.0, log_likelihood, DATA)._density()
    )
    points = np.random.default_rng(1).normal(size=(700, 3))
    direct = jax.value_and_grad(lambda x: log_likelihood({"x": x}, DATA).sum())
    values, gradients = jax.jit(jax.vmap(direct))(points)
    tolerance = {"rtol": 1e-6 if name == "float32" else 1e-12, "atol": 1e-12}
    np.testing.assert_allclose(target.values(points), values, **tolerance)
    for computed, expected in zip(target.gradients(points), (values, gradients), strict=True):
        np.testing.assert_allclose(computed, expected, **tolerance)


def test_logarithms_are_rewritten_within_calls_and_the_data_is_worked_on_once(x64):
    jaxpr = jax.make_jaxpr(lambda x, y: jax.nn.softplus(x) + jax.jit(jnp.log)(x) + gammaln(y))(
        1.0, 1.0
    )
    rewritten, exact = (
        str(jax.make_jaxpr(vectorise(jaxpr, [3.0], exact))(2.0)) for exact in (False, True)
    )
    assert "= log" in exact
    assert "= log" not in rewritten
    assert "lgamma" not in rewritten + exact


def test_with_integers_the_last_bit_is_kept(x64):
    model = jaxrs.Model({"k": jaxrs.integer(1, 5000)}, lambda p: jnp.log(p["k"] * 1.0))
    points = np.arange(1.0, 5001)[:, None]
    np.testing.assert_array_equal(
        build_posterior_target(model._density()).values(points), jnp.log(points[:, 0])
    )
