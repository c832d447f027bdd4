"""Boundaries of −inf: those that float64 makes are refused, and the user's own are kept."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats as jstats
from jax.scipy.stats import norm
from scipy import stats

import jaxrs
from models.textbook import target
from tests.checks import KEY, assert_follows

ZEROS = np.zeros(24)
# A CPU flushes subnormal numbers to zero, and a GPU keeps them.
DEPTH = 708.4 if jax.default_backend() == "cpu" else 745.1
OUTLIER, IN_THE_TAIL = (np.append(ZEROS, np.sqrt(2 * DEPTH) + x) for x in (1.56, 0.86))
SIGNS = np.resize([-1.0, 1], 2 * int((DEPTH - 1.5) / 2.838))


def pdf(y, x):
    """As written out. XLA may cancel the log of `norm.pdf`, which is one exp."""
    return jnp.exp(-((y - x) ** 2) / 2) / np.sqrt(2 * np.pi)


def in_a_loop(x):
    return jax.lax.scan(lambda sum_, y: (sum_ + jnp.log(pdf(y, x)), None), 0.0, OUTLIER)[0]


FALSE_BOUNDARIES = {
    "log of a pdf": target(lambda x: jnp.log(pdf(OUTLIER, x)).sum()),
    "in the tail": target(lambda x: jnp.log(pdf(IN_THE_TAIL, x)).sum()),
    "in a loop": target(in_a_loop),
    "product": target(lambda x: jnp.log(jnp.prod(norm.pdf(SIGNS, x)))),
    "overflow": target(lambda x: norm.logpdf(x, 710) - jnp.log(1 + jnp.exp(x))),
    "one less a chance": target(lambda x: norm.logpdf(x, 16) + jnp.log(1 - norm.cdf(x))),
    "integer": target(
        lambda k: jnp.log(jstats.poisson.pmf(k, 1.0) / 2) + 5.1 * k, jaxrs.integer(0, 400)
    ),
    "second parameter": target(
        lambda x: (
            jnp.where(x[0] > 0, norm.logpdf(x[0]), -jnp.inf) + jnp.log(pdf(IN_THE_TAIL, x[1])).sum()
        ),
        jaxrs.real(2),
    ),
}


@pytest.mark.parametrize("name", FALSE_BOUNDARIES)
def test_mass_cut_off_by_float64_is_refused(name):
    with pytest.raises(jaxrs.ModelError, match="logpdf"):
        jaxrs.sample(KEY, FALSE_BOUNDARIES[name])


def test_the_log_of_jaxs_own_pdf_is_right_or_refused():
    try:
        x = jaxrs.draw(KEY, target(lambda x: jnp.log(norm.pdf(OUTLIER, x)).sum()), 10_000)["x"]
    except jaxrs.ModelError as error:
        assert "logpdf" in str(error)
    else:
        assert_follows(x, stats.norm(OUTLIER.mean(), 0.2).cdf)


def test_a_false_boundary_is_refused_under_a_users_proposal():
    proposal = jaxrs.Proposal(
        lambda key: {"x": 1.5 + jax.random.normal(key)}, lambda p: norm.logpdf(p["x"], 1.5)
    )
    with pytest.raises(jaxrs.ModelError, match="logpdf"):
        jaxrs.fit_envelope(KEY, FALSE_BOUNDARIES["log of a pdf"], proposal=proposal)


@pytest.mark.lengthy
@pytest.mark.parametrize(
    ("log_density", "distribution"),
    [
        (lambda x: jnp.log(norm.pdf(ZEROS, x)).sum(), stats.norm(0, 24**-0.5)),
        (lambda x: jnp.log(norm.pdf(x) * (x > 0.5)), stats.truncnorm(0.5, np.inf)),
        (lambda x: jnp.log(jnp.exp(-1e10 * (x < 0)) * norm.pdf(x)), stats.halfnorm()),
        (lambda x: 0.2 * jnp.log(jnp.maximum(x - 1, 0)) - x, stats.gamma(1.2, 1)),
    ],
    ids=["underflow far out", "indicator", "huge penalty", "slow fall to zero"],
)
def test_other_boundaries_are_kept(log_density, distribution):
    assert_follows(jaxrs.draw(KEY, target(log_density), 10_000)["x"], distribution.cdf)
