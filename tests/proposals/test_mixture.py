import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

from jaxrs.compilation import Program
from jaxrs.proposals import mixture as mixtures
from jaxrs.search.types import Frame
from tests.checks import assert_follows, assert_mean

sample, log_prob = Program(mixtures.Mixture.sample), Program(mixtures.Mixture.log_prob)
DEGREES = st.lists(st.floats(0.8, 1000), min_size=2, max_size=2).map(np.array)
SEEDS = st.integers(0, 2**32)


def random_mixture(rng, degrees, dimension):
    shape = (dimension, dimension)
    frames = [
        Frame(rng.normal(size=dimension), np.eye(dimension) + 0.2 * rng.uniform(-1, 1, shape))
        for _ in range(3)
    ]
    mixture = mixtures.Mixture.build(rng.dirichlet([3, 3, 1]), frames[:2], degrees, frames[2])
    return mixture, sample(mixture, rng.random((mixture.uniforms_needed, 40_000)))


def cdf_by_quadrature(mixture):
    grid = np.sinh(np.linspace(-25, 25, 100_001))
    cdf = integrate.cumulative_trapezoid(np.exp(log_prob(mixture, grid[:, None])), grid, initial=0)
    assert cdf[-1] == pytest.approx(1, abs=1e-5)
    return lambda x: np.interp(x, grid, cdf)


@settings(max_examples=20)
@given(degrees=DEGREES, seed=SEEDS)
def test_sample_follows_log_prob_in_one_dimension(degrees, seed):
    mixture, points = random_mixture(np.random.default_rng(seed), degrees, 1)
    assert_follows(points, cdf_by_quadrature(mixture))


@settings(max_examples=20)
@given(degrees=DEGREES, seed=SEEDS)
def test_importance_weights_integrate_a_known_density(degrees, seed):
    mixture, points = random_mixture(np.random.default_rng(seed), degrees, 3)
    known = stats.multivariate_normal(mixture.locations[0], 0.5).logpdf(points)
    assert_mean(np.exp(known - log_prob(mixture, points)), 1.0)


def test_ignoring_failed_gamma_trials_would_be_noticed(monkeypatch):
    mixture, points = random_mixture(np.random.default_rng(0), np.array([0.8, 0.8]), 1)
    mixture = mixture._replace(wide_scale=mixture.wide_scale * 30)
    points = sample(mixture, np.random.default_rng(1).random((4, 40_000)))
    assert_follows(points, cdf_by_quadrature(mixture))
    naive = lambda shares, _: (jax.numpy.log(shares[:-1]), jax.numpy.log(shares[-1]))  # noqa: E731
    monkeypatch.setattr(mixtures, "log_weights", naive)
    monkeypatch.setitem(
        globals(), "log_prob", Program(lambda *args: mixtures.Mixture.log_prob(*args))
    )
    wrong = cdf_by_quadrature(mixture)
    with pytest.raises(AssertionError):
        assert_follows(points, wrong)
