import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats as jstats
from scipy import stats

import jaxrs
from models import classic
from models.textbook import target
from tests.checks import KEY, assert_evidence, assert_follows, assert_moments

pytestmark = pytest.mark.versions


def test_bioassay(bioassay_envelope):
    idata = jaxrs.sample(KEY, bioassay_envelope, draws=50_000)
    assert_moments(idata.posterior["alpha"], 0.9558, 0.9340)
    assert_moments(idata.posterior["beta"], 8.893, 3.933)
    assert_evidence(idata, -5.8851)


def test_cauchy_prior():
    idata = jaxrs.sample(KEY, classic.cauchy_normal(), draws=50_000)
    assert_moments(idata.posterior["theta"], 0.5542, 0.7828)
    assert_evidence(idata, -1.7970)


def test_jacobian_of_a_positive_rate():
    rates = jaxrs.draw(KEY, classic.gamma_poisson(), 100_000)["rate"]
    assert_moments(rates, 1.25, np.sqrt(5) / 4)
    assert_follows(rates, stats.gamma(5, scale=1 / 4).cdf)


def test_dirichlet_on_a_simplex():
    alpha = np.array([0.7, 2.0, 5.0, 1.0])
    model = target(lambda x: jstats.dirichlet.logpdf(x, alpha), jaxrs.simplex(4))
    idata = jaxrs.sample(KEY, model, draws=10_000)
    for entry, a in enumerate(alpha):
        assert_follows(idata.posterior["x"][..., entry], stats.beta(a, alpha.sum() - a).cdf)
    assert_evidence(idata, 0.0)


def test_ordered_normals_are_order_statistics():
    model = target(lambda x: jstats.norm.logpdf(x).sum(), jaxrs.ordered(3))
    idata = jaxrs.sample(KEY, model, draws=10_000)
    for rank in range(3):
        ranks = stats.norm.cdf(idata.posterior["x"][..., rank])
        assert_follows(ranks, stats.beta(rank + 1, 3 - rank).cdf)
    assert_evidence(idata, -np.log(6))


@pytest.mark.lengthy
def test_tails_heavy_along_separate_axes():
    model = target(lambda x: jstats.cauchy.logpdf(x[:2]).sum() - x[2] ** 2 / 2, jaxrs.real(3))
    x = jaxrs.draw(KEY, model, 40_000)["x"]
    assert_follows(x[:, :2], stats.cauchy.cdf)
    assert_follows(x[:, 2], stats.norm.cdf)


@pytest.mark.lengthy
@pytest.mark.parametrize(
    ("log_density", "support", "distribution"),
    [
        (lambda x: x, jaxrs.interval(-np.inf, 2), stats.weibull_max(1, loc=2)),
        (lambda x: 0.0, jaxrs.interval(2, 5), stats.uniform(2, 3)),
        (lambda x: -jnp.abs(x - 3), jaxrs.real(), stats.laplace(3)),
        (jstats.cauchy.logpdf, jaxrs.real(), stats.cauchy()),
        (lambda x: -(x**4), jaxrs.real(), stats.gennorm(4)),
        (lambda x: jnp.where(x > 1, -x, -jnp.inf), jaxrs.real(), stats.expon(1)),
        (lambda x: jstats.norm.logpdf(x, 3e7, 20), jaxrs.real(), stats.norm(3e7, 20)),
    ],
    ids=["bounded above", "flat", "kink", "cauchy", "flat top", "wall", "far from zero"],
)
def test_shapes_that_are_not_normal(log_density, support, distribution):
    envelope = jaxrs.fit_envelope(KEY, target(log_density, support))
    assert envelope.acceptance > 0.3
    assert_follows(jaxrs.draw(KEY, envelope, 40_000)["x"], distribution.cdf)


def test_a_while_loop_in_the_density():
    def log_density(x):
        halve = lambda state: (state[0] + 1, state[1] / 2)  # noqa: E731
        return jax.lax.while_loop(lambda state: state[0] < 2, halve, (0, -2 * x**2))[1]

    assert_follows(jaxrs.draw(KEY, target(log_density), 20_000)["x"], stats.norm.cdf)
