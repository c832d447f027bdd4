"""One result comes from one model, whatever becomes of the globals that its functions read."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.scipy.stats import norm
from scipy import stats

import jaxrs
from tests.checks import KEY, assert_follows

pytestmark = pytest.mark.versions


def aligned(values):
    """JAX reads such an array where it lies, and takes no copy."""
    buffer = np.empty(len(values) + 8)
    start = -buffer.ctypes.data % 64 // 8
    buffer[start : start + len(values)] = values
    return buffer[start : start + len(values)]


@pytest.mark.parametrize("hold", [np.array, aligned])
def test_an_envelope_keeps_the_arrays_that_its_functions_read(hold):
    y = hold(before := np.linspace(0, 2, 16))
    model = jaxrs.Model({"mu": jaxrs.real()}, lambda p: 0.0, lambda p, _: norm.logpdf(y, p["mu"]))
    envelope = jaxrs.fit_envelope(KEY, model)
    y += 100
    idata = jaxrs.sample(KEY, envelope, log_likelihood=True)
    assert_follows(mu := idata.posterior["mu"].values, stats.norm(1, 0.25).cdf)
    np.testing.assert_allclose(idata.log_likelihood["y"], stats.norm.logpdf(before, mu[..., None]))


def test_predictions_are_of_the_numpyro_model_that_was_fitted():
    settings = {"scale": 1.0}

    def model():
        mu = numpyro.sample("mu", dist.Normal(0, 1))
        numpyro.sample("y", dist.Normal(mu, settings["scale"]), obs=2.0)

    translated = jaxrs.from_numpyro(model)
    settings["scale"] = 5.0
    idata = jaxrs.sample(KEY, translated, posterior_predictive=True)
    assert_follows(idata.posterior["mu"], stats.norm(1, 0.5**0.5).cdf)
    assert_follows(idata.posterior_predictive["y"], stats.norm(1, 1.5**0.5).cdf)


@pytest.mark.lengthy
def test_an_envelope_is_refused_once_its_numpy_function_has_changed():
    y = np.array([1.0])
    log_likelihood = jaxrs.numpy_function(lambda p, _: -((y - p["mu"]) ** 2).sum())
    model = jaxrs.Model({"mu": jaxrs.real()}, lambda p: 0.0, log_likelihood)
    envelope = jaxrs.fit_envelope(KEY, model)
    y += 0.01
    with pytest.raises(jaxrs.ModelError, match="has changed since. Fit it again"):
        jaxrs.draw(KEY, envelope, 10)
