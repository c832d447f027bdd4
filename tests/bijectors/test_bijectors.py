"""Every bijector's inverse and Jacobian, and the written-out derivatives of the learned ones."""

import importlib
import pkgutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxrs
from jaxrs import bijectors
from jaxrs.bijectors import learned
from jaxrs.bijectors.bijector import Chain
from jaxrs.bijectors.cells import CellWhitenings
from jaxrs.bijectors.flow import build_untrained_flow
from jaxrs.bijectors.grid import Grid
from jaxrs.bijectors.groups import Grouping, Groups
from jaxrs.bijectors.straightening import Straightening
from jaxrs.regression.straightened import Straightened
from models import richer


def random_flow(rng, dimension):
    basis = np.eye(dimension) + 0.2 * rng.uniform(-1, 1, (dimension, dimension))
    chain = build_untrained_flow(rng.normal(size=dimension), basis)
    columns = np.ones((dimension, 3))
    pullbacks = learned.dissect(chain, rng.normal(size=columns.shape))[2]
    steps = learned.pull_back(pullbacks, rng.normal(size=columns.shape), np.ones(3), True)[1]
    # A step has zeros just where a bijector's numbers must stay zero.
    size = 0.4 / dimension**0.5
    steps = [[size * rng.uniform(-1, 1, x.shape) * (x != 0) for x in step] for step in steps]
    return Chain(tuple(link.moved(step) for link, step in zip(chain.links, steps, strict=True)))


def groups(log_density):
    def log_prior(p):
        return norm.logpdf(p["s"]) + log_density(p["u"], jnp.exp(p["s"]))

    density = jaxrs.Model({"s": jaxrs.real(), "u": jaxrs.real(3)}, log_prior)._density()
    return Groups.of(density, Grouping((0,), ((1, 2), (3,)), False), np.full(4, 0.3))


def awkward(u, scale):
    return norm.logpdf(u, 0, scale).sum() - jnp.log1p((u[0] * u[1] - 3) ** 2) - jnp.exp(u[2])


def cells(rng):
    bases = np.eye(3) + 0.3 * rng.normal(size=(5, 3, 3))
    whitenings = rng.normal(size=(5, 3)), bases, np.linalg.slogdet(bases)[1]
    return CellWhitenings((False, True, False, False), Grid((np.arange(-2.0, 4),)), *whitenings)


BIJECTORS = {
    "sinh-arcsinh": lambda rng: random_flow(rng, 4).links[0],
    "affine": lambda rng: random_flow(rng, 4).links[1],
    "autoregressive": lambda rng: random_flow(rng, 4).links[2],
    "groups": lambda rng: groups(awkward),
    "groups where Newton fails": lambda rng: groups(lambda u, s: jnp.sqrt(u - 5 * s).sum()),
    "cells": cells,
    "flows on groups": lambda rng: Chain((groups(awkward), random_flow(rng, 4))),
}


def assert_is_a_bijector(bijector, columns):
    forward, inverse = jax.jit(type(bijector).forward), jax.jit(type(bijector).inverse)
    beneath, log_jacobian = forward(bijector, columns)
    back, log_jacobian_back = inverse(bijector, beneath)
    np.testing.assert_allclose(back, columns, rtol=1e-8, atol=1e-10)
    np.testing.assert_allclose(log_jacobian_back, -log_jacobian, atol=1e-9)
    jacobian = jax.jacfwd(lambda point: bijector.forward(point[:, None])[0][:, 0])
    jacobians = np.nan_to_num(jax.jit(jax.vmap(jacobian, 1))(columns))
    np.testing.assert_allclose(np.linalg.slogdet(jacobians)[1], log_jacobian, atol=1e-9)


@pytest.mark.parametrize("name", BIJECTORS)
@pytest.mark.lengthy
def test_the_inverse_and_the_jacobian(name, x64):
    rng = np.random.default_rng(0)
    bijector, columns = BIJECTORS[name](rng), rng.normal(0, 1.5, (4, 12))
    assert_is_a_bijector(bijector, columns)


def test_a_wrong_jacobian_would_be_noticed(x64):
    rng = np.random.default_rng(0)
    with pytest.raises(AssertionError):
        assert_is_a_bijector(
            BIJECTORS["affine"](rng)._replace(log_volume=0.0), rng.normal(size=(4, 3))
        )


def test_no_bijector_is_left_out():
    names = (
        f"jaxrs.bijectors.{module.name}" for module in pkgutil.iter_modules(bijectors.__path__)
    )
    members = (item for name in names for item in vars(importlib.import_module(name)).values())
    kinds = {x for x in members if isinstance(x, type) and hasattr(x, "forward")}
    tested = {type(make(np.random.default_rng(0))) for make in BIJECTORS.values()}
    tested.add(Straightening)  # below, through the bijector that gives it a model
    assert {kind for kind in kinds if not getattr(kind, "_is_protocol", False)} == tested


@pytest.mark.lengthy
def test_the_straightening_of_a_spline_is_a_bijector(x64):
    model = richer.by_hand("poisson_spline", richer.simulate_few_rows("poisson_spline"))
    ratio = jaxrs.fit_envelope(0, model, draws=4000)._bound.latest.ratio
    bijector, rng = ratio.of_surrogate.target.operands.bijector, np.random.default_rng(0)
    assert isinstance(bijector, Straightened)
    assert_is_a_bijector(bijector, rng.normal(size=(model._layout.dimension, 6)))


def test_the_host_and_the_kernel_go_the_same_way(x64):
    rng = np.random.default_rng(0)
    chain, columns = random_flow(rng, 9), rng.normal(0, 2, (9, 50))
    for ours, theirs in zip(
        chain.forward(columns), jax.jit(Chain.forward)(chain, columns), strict=True
    ):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9)


@pytest.mark.parametrize("name", ["sinh-arcsinh", "affine", "autoregressive"])
def test_the_derivatives_for_training_are_those_of_differences(name):
    rng = np.random.default_rng(0)
    bijector, columns, weights = BIJECTORS[name](rng), rng.normal(0, 2, (4, 30)), rng.random(30)

    def objective(bijector):
        transformed, log_jacobian = bijector.inverse(columns)
        return weights @ (log_jacobian - np.square(transformed).sum(axis=0) / 2)

    transformed, _, pullback = bijector.dissect(columns)
    gradient = pullback(-transformed * weights, weights, True)[1]
    for place, field in enumerate(gradient):
        slopes = np.zeros(field.shape)
        for index in zip(*np.nonzero(field), strict=True):
            step = [np.zeros(x.shape) for x in gradient]
            step[place][index] = 1e-6
            up, down = (objective(bijector.moved([sign * x for x in step])) for sign in (1, -1))
            slopes[index] = (up - down) / 2e-6
        # Each field has a pace of its own.
        np.testing.assert_allclose(*(x / np.linalg.norm(x) for x in (field, slopes)), atol=1e-6)
