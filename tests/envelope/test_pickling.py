import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor

import cloudpickle
import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.scipy.stats import norm

import jaxrs
from jaxrs.fit import driver
from models import classic, hard, multilevel, textbook
from models.textbook import target
from tests import checks
from tests.checks import KEY, THREE_KEYS

lengthy = pytest.mark.lengthy


def assert_same_draws(first, second, keys=THREE_KEYS):
    for key in keys:
        np.testing.assert_equal(jaxrs.draw(key, first, 500), jaxrs.draw(key, second, 500))


@pytest.fixture(scope="module")
def bell():
    """Its function is one that plain pickle can name."""
    return jaxrs.fit_envelope(KEY, jaxrs.Model({"x": jaxrs.real()}, textbook.bell))


def test_an_envelope_draws_the_same_with_no_new_fit(bell, monkeypatch):
    monkeypatch.setattr(driver, "fit", None)
    loaded = pickle.loads(pickle.dumps(bell))
    assert repr(loaded) == repr(bell)
    assert_same_draws(loaded, bell)


def test_a_model_that_has_been_fitted(bioassay_envelope):
    model = bioassay_envelope.model
    loaded = pickle.loads(cloudpickle.dumps(model, protocol=4))
    assert_same_draws(loaded, model, [KEY])
    assert not any(array.flags.writeable for array in loaded.data.values())


def test_a_loaded_envelope_can_still_mend_its_bound(bell):
    loaded = pickle.loads(pickle.dumps(checks.with_bound(bell, bell.log_bound - 1)))
    assert jaxrs.sample(KEY, loaded).sample_stats.attrs["bound_raises"] > 0
    assert loaded.acceptance > 0.8


@lengthy
def test_in_a_spawned_process(bell):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        for key in THREE_KEYS:
            theirs = pool.submit(jaxrs.draw, key, bell, 500).result(timeout=300)
            np.testing.assert_equal(theirs, jaxrs.draw(key, bell, 500))


def in_numpyro():
    function, arguments = multilevel.poisson_groups(20)
    return jaxrs.from_numpyro(function, **arguments)


WIDE = jaxrs.Proposal.from_distributions({"x": dist.Cauchy()})
KINDS = {
    "normal groups": lambda: (hard.groups(np.array([-1.0, 0, 1])), {}),
    "groups, from NumPyro": lambda: (in_numpyro(), {}),
    "integers": lambda: (classic.change_point(), {}),
    "your own": lambda: (target(norm.logpdf), {"proposal": jaxrs.Proposal.mixture([1], [WIDE])}),
    "certified": lambda: (target(norm.logpdf), {"certify": True}),
    "NumPy": lambda: (jaxrs.Model({"x": jaxrs.real()}, jaxrs.numpy_function(textbook.bell)), {}),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_envelope(kind):
    model, options = KINDS[kind]()
    envelope = jaxrs.fit_envelope(KEY, model, **options)
    assert_same_draws(pickle.loads(cloudpickle.dumps(envelope)), envelope)


def test_another_version_is_refused(bell, monkeypatch):
    stored = pickle.dumps(bell), pickle.dumps(bell.model)
    monkeypatch.setattr(jaxrs, "__version__", "9.0")
    for pickled in stored:
        with pytest.raises(jaxrs.ModelError, match=r"pickle is from jaxrs .* this is 9\.0"):
            pickle.loads(pickled)


def test_a_function_that_has_changed_is_refused(bell, monkeypatch):
    stored = pickle.dumps(bell)
    monkeypatch.setattr(textbook, "bell", lambda p: -jax.numpy.square(p["x"]))
    with pytest.raises(jaxrs.ModelError, match="another density"):
        pickle.loads(stored)
