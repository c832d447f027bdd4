"""The mixture's two forms: the host's, on which the bound is searched, and the kernel's."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

from jaxrs.optimize.types import Whitening
from jaxrs.proposals import training
from jaxrs.proposals.mixture import Mixture
from jaxrs.proposals.packed import Packed
from jaxrs.proposals.product import Product
from jaxrs.runtime.compilation import Program, Use
from tests.bijectors.test_bijectors import random_flow
from tests.checks import P_VALUE, assert_follows, assert_mean

propose = Program(Packed.propose, Use.SAMPLING)
DEGREES = st.lists(st.floats(0.8, 1000), min_size=2, max_size=2).map(np.array)
SEEDS = st.integers(0, 2**32)
COUNT = 40_000
SHAPES = pytest.mark.parametrize(("dimension", "diagonal"), [(2, False), (9, False), (3, True)])


def random_mixture(rng, degrees, dimension, diagonal=False, width=1):
    shape = (dimension, dimension)
    whitenings = [
        Whitening(rng.normal(size=dimension), np.eye(dimension) + 0.2 * rng.uniform(-1, 1, shape))
        for _ in range(3)
    ]
    defensive = Whitening(whitenings[2].centre, width * whitenings[2].basis)
    return Mixture.build(rng.dirichlet([3, 3, 1]), whitenings[:2], degrees, defensive, diagonal)


def mixture_under_a_flow(rng, dimension):
    mixture = random_mixture(rng, np.array([1.5, 30.0]), dimension)
    return replace(mixture, bijector=random_flow(rng, dimension))


def by_kernel(mixture, rng):
    packed = Packed.of(Product((mixture,), (tuple(range(len(mixture.defensive_scale))),)))
    points, log_q = propose(packed, rng.random((packed.uniforms_needed, COUNT)))
    np.testing.assert_allclose(
        log_q,
        mixture.log_prob(points),
        rtol=1e-12 if not mixture.bijector.links else 1e-9,
        atol=1e-12,
    )
    return points


def cdf_by_quadrature(mixture):
    grid = np.sinh(np.linspace(-25, 25, 100_001))
    cdf = integrate.cumulative_trapezoid(np.exp(mixture.log_prob(grid[:, None])), grid, initial=0)
    assert cdf[-1] == pytest.approx(1, abs=1e-5)
    return lambda x: np.interp(x, grid, cdf)


@settings(max_examples=20)
@given(degrees=DEGREES, seed=SEEDS)
def test_draws_follow_log_prob_in_one_dimension(degrees, seed):
    rng = np.random.default_rng(seed)
    mixture = random_mixture(rng, degrees, 1)
    assert_follows(by_kernel(mixture, rng), cdf_by_quadrature(mixture))
    assert_follows(mixture.draw(rng, COUNT), cdf_by_quadrature(mixture))


@settings(max_examples=20)
@given(degrees=DEGREES, seed=SEEDS)
def test_importance_weights_integrate_a_known_density(degrees, seed):
    rng = np.random.default_rng(seed)
    mixture = random_mixture(rng, degrees, 3)
    points = by_kernel(mixture, rng)
    known = stats.multivariate_normal(mixture.locations[0], 0.5).logpdf(points)
    assert_mean(np.exp(known - mixture.log_prob(points)), 1.0)


@SHAPES
def test_the_kernel_draws_what_numpys_generators_do(dimension, diagonal):
    """With few degrees many gamma trials fail, which must not bias the wide draws that stand in."""
    rng = np.random.default_rng(0)
    mixture = random_mixture(rng, np.array([0.8, 5.0]), dimension, diagonal, width=30)
    summaries = (
        np.column_stack([points, points[:, 0] * points[:, -1], mixture.log_prob(points)])
        for points in (by_kernel(mixture, rng), mixture.draw(rng, COUNT))
    )
    assert stats.ks_2samp(*summaries).pvalue.min() > P_VALUE


def test_ignoring_failed_gamma_trials_would_be_noticed():
    right, wrong = (
        random_mixture(np.random.default_rng(0), np.array([0.8, 0.8]), 1, width=30) for _ in "ab"
    )
    vars(wrong)["successes"] = np.ones(2)
    points = by_kernel(right, np.random.default_rng(1))
    assert_follows(points, cdf_by_quadrature(right))
    with pytest.raises(AssertionError):
        assert_follows(points, cdf_by_quadrature(wrong))


@SHAPES
def test_the_gradient_in_the_points_is_jaxs(dimension, diagonal, x64):
    rng = np.random.default_rng(0)
    mixture = random_mixture(rng, np.array([1.5, 30.0]), dimension, diagonal)
    points = mixture.draw(rng, 100)
    expected = jax.jit(jax.grad(lambda x: mixture.log_prob(x).sum()))(points)
    np.testing.assert_allclose(mixture.gradients(points)[1], expected, rtol=1e-10, atol=1e-13)


@SHAPES
def test_the_gradient_in_training_is_that_of_differences(dimension, diagonal):
    rng = np.random.default_rng(0)
    mixture = random_mixture(rng, np.array([1.5, 30.0]), dimension, diagonal)
    points, weights = rng.normal(0, 2, (50, dimension)), rng.dirichlet(np.ones(50))
    gradient = training.find_steepest_change(mixture, mixture.dissect(points.T), weights)
    still = training.Change(*map(np.zeros_like, gradient))

    def slope(name, index):
        step = np.zeros_like(getattr(still, name))
        step[index] = 1e-6
        up, down = (training.changed(mixture, still._replace(**{name: x})) for x in (step, -step))
        return weights @ (up.log_prob(points) - down.log_prob(points)) / 2e-6

    for name, field in gradient._asdict().items():
        entries = list(zip(*np.nonzero(field), strict=True))
        assert entries or (diagonal and name == "shears")
        if entries:
            slopes = np.array([slope(name, index) for index in entries])
            np.testing.assert_allclose(
                field[field != 0] / np.linalg.norm(field),
                slopes / np.linalg.norm(slopes),
                atol=1e-6,
            )


@pytest.mark.lengthy
@pytest.mark.parametrize("dimension", [1, 3, 9])
def test_under_a_flow_the_draws_follow_log_prob_and_the_gradient_is_jaxs(dimension, x64):
    rng = np.random.default_rng(0)
    mixture = mixture_under_a_flow(rng, dimension)
    for points in (by_kernel(mixture, rng), mixture.draw(rng, COUNT)):
        # A known density, that of the same mixture with other weights, must integrate to one.
        known = replace(mixture, shares=np.array([0.1, 0.1, 0.8]))
        assert_mean(np.exp(known.log_prob(points) - mixture.log_prob(points)), 1.0)
    if dimension == 1:
        assert_follows(by_kernel(mixture, rng), cdf_by_quadrature(mixture))
    expected = jax.jit(jax.grad(lambda x: mixture.log_prob(x).sum()))(points[:100])
    np.testing.assert_allclose(mixture.gradients(points[:100])[1], expected, rtol=1e-7, atol=1e-10)


def test_flows_leave_the_density_finite_however_far_out():
    rng = np.random.default_rng(0)
    points = rng.normal(size=(300, 3)) * 10.0 ** np.arange(300)[:, None]
    with np.errstate(all="ignore"):
        assert np.isfinite(mixture_under_a_flow(rng, 3).log_prob(points)).all()
