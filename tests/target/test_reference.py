"""The kernel's density beside the user's own functions."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.scipy.stats import norm
from scipy import stats

import jaxrs
from jaxrs.rewrites import elementary
from jaxrs.target.reference import ReferenceDensity
from models.textbook import target
from tests.checks import KEY, assert_follows, assert_moments


def gamma():
    return target(lambda x: 2 * jnp.log(x) - x, jaxrs.positive())


def is_literal(envelope):
    return envelope._bound.latest.ratio.target.density.definition.literal


@pytest.fixture
def broken_log(monkeypatch):
    if jax.default_backend() != "cpu":
        pytest.skip("the logarithm is rewritten for CPUs only")
    monkeypatch.setattr(elementary, "log", lambda x: 1.1 * jnp.log(x))


def test_a_sound_rewrite_is_kept(bioassay_envelope):
    assert not is_literal(bioassay_envelope)


def test_a_broken_rewrite_is_dropped_before_the_fit(broken_log):
    envelope = jaxrs.fit_envelope(KEY, gamma())
    assert is_literal(envelope)
    assert_follows(jaxrs.draw(KEY, envelope, 20_000)["x"], stats.gamma(3).cdf)


def test_a_broken_rewrite_that_the_fit_missed_is_caught_at_the_draws(broken_log, monkeypatch):
    with monkeypatch.context() as blind:
        blind.setattr(ReferenceDensity, "disagreement", lambda *_, **__: None)
        envelope = jaxrs.fit_envelope(KEY, gamma())
        with pytest.raises(AssertionError):  # the control
            assert_follows(jaxrs.draw(KEY, envelope, 20_000)["x"], stats.gamma(3).cdf)
    assert_follows(jaxrs.draw(KEY, envelope, 20_000)["x"], stats.gamma(3).cdf)
    assert is_literal(envelope)


def centre(y):
    """It means one thing for NumPy's arrays, and another for JAX's."""
    return np.median(y) if isinstance(y, np.ndarray) else y.mean()


@pytest.mark.parametrize(
    "build",
    [
        lambda y: jaxrs.Model(
            {"x": jaxrs.real()}, lambda p: 0.0, lambda p, y: norm.logpdf(p["x"], centre(y)), y
        ),
        lambda y: jaxrs.from_numpyro(lambda y: numpyro.sample("x", dist.Normal(centre(y))), y),
    ],
    ids=["Model", "NumPyro"],
)
def test_a_translation_that_changes_the_meaning_is_dropped(build):
    assert_moments(jaxrs.draw(KEY, build(np.array([0.0, 1, 8])), 10_000)["x"], 1, 1)


def test_a_function_that_changes_from_call_to_call_is_refused():
    calls = itertools.count()
    with pytest.raises(jaxrs.ModelError, match=r"another density.*at x = .*called plainly.*state"):
        jaxrs.sample(KEY, target(lambda x: norm.logpdf(x, next(calls))))


def test_a_function_that_vmap_changes_is_refused():
    @jax.custom_jvp
    def square(x):
        like = jax.ShapeDtypeStruct(x.shape, x.dtype)
        host = lambda x: np.full(x.shape, np.square(x).mean(), x.dtype)  # noqa: E731
        return jax.pure_callback(host, like, x, vmap_method="expand_dims")

    square.defjvps(lambda tangent, _, x: 2 * x * tangent)
    with pytest.raises(jaxrs.ModelError, match="another density.*vmap_method"):
        jaxrs.sample(KEY, target(lambda x: -square(x)))
