import subprocess
import sys

import jax
import numpy as np
import pytest
from scipy import stats

import jaxrs
from jaxrs.sampling import pipeline
from models import classic
from tests.checks import KEY, Z, assert_mean


def test_the_same_key_gives_the_same_draws_from_a_new_model():
    first, second = (jaxrs.draw(KEY, classic.gamma_poisson(), 20_000)["rate"] for _ in range(2))
    np.testing.assert_array_equal(first, second)


@pytest.mark.parametrize("threads", [1, 7])
def test_draws_do_not_depend_on_the_threads(bioassay_envelope, monkeypatch, threads):
    expected = jaxrs.sample(KEY, bioassay_envelope, draws=100_000)
    monkeypatch.setattr(pipeline, "count_workers", lambda: threads)
    idata = jaxrs.sample(KEY, bioassay_envelope, draws=100_000)
    np.testing.assert_array_equal(idata.posterior["beta"], expected.posterior["beta"])
    assert idata.sample_stats.attrs == expected.sample_stats.attrs


def test_draw_and_sample_agree_and_so_do_both_kinds_of_key(bioassay_envelope):
    idata = jaxrs.sample(jax.random.key(3), bioassay_envelope, draws=10, chains=3)
    draws = jaxrs.draw(jax.random.PRNGKey(3), bioassay_envelope, 30)
    np.testing.assert_array_equal(idata.posterior["alpha"].values.ravel(), draws["alpha"])
    assert (type(draws["alpha"]), draws["alpha"].dtype) == (np.ndarray, np.float64)


def test_draws_are_independent_within_and_between_keys(bioassay_envelope):
    first, second = (
        jaxrs.draw(jax.random.key(i), bioassay_envelope, 10**5)["beta"] for i in (1, 2)
    )
    assert not np.intersect1d(first, second).size
    for lag in (1, 2, bioassay_envelope._bound.latest.ratio.block_size):
        assert abs(stats.spearmanr(first[lag:], first[:-lag]).statistic) < Z / np.sqrt(9e4)


@pytest.mark.parametrize("count", [1, 2, 8191, 8192, 8193, 300_001])
def test_any_count_comes_back_exactly_and_without_repeats(bioassay_envelope, count):
    beta = jaxrs.draw(KEY, bioassay_envelope, count)["beta"]
    assert beta.shape == np.unique(beta).shape == (count,)


def test_a_small_result_holds_no_more_memory_than_its_own(bioassay_envelope):
    assert jaxrs.draw(KEY, bioassay_envelope, 100)["beta"].base.nbytes == 100 * 2 * 8


def test_counts_of_proposals_agree_with_the_acceptance(bioassay_envelope):
    attrs = jaxrs.sample(KEY, bioassay_envelope, draws=25_000).sample_stats.attrs
    assert_mean(np.arange(attrs["proposals"]) < 100_000, attrs["acceptance"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"key": 0.5}, r"jax.random.key\(0\)"),
        ({"key": "seed"}, "JAX key"),
        ({"key": jax.random.split(KEY)}, "one JAX key"),
        ({"source": print}, "Model or Envelope"),
        ({"draws": 0}, "draws must be"),
        ({"draws": -5}, "draws must be"),
        ({"draws": 2.5}, "draws must be"),
        ({"chains": 0}, "chains must be"),
        ({"max_proposals": 0}, "max_proposals must be"),
        ({"max_seconds": -1}, "max_seconds must be"),
        ({"max_seconds": np.nan}, "max_seconds must be"),
    ],
)
def test_bad_arguments(bioassay_envelope, arguments, message):
    with pytest.raises(jaxrs.ModelError, match=message):
        jaxrs.sample(**({"key": KEY, "source": bioassay_envelope} | arguments))


def test_the_bar_shows_only_when_wanted(bioassay_envelope, capsys):
    jaxrs.draw(KEY, bioassay_envelope, 500)
    assert capsys.readouterr().err == ""
    jaxrs.draw(KEY, bioassay_envelope, 500, progress=True)
    assert "500/500" in capsys.readouterr().err


@pytest.mark.lengthy
def test_nothing_global_changes_and_arviz_waits_until_needed():
    script = """
import sys, jax, numpy as np
before = dict(jax.config.values), np.geterr()
import jaxrs
assert not {"optax", "blackjax", "scipy.special", "tqdm"} & set(sys.modules)
assert not jax._src.xla_bridge.backends_are_initialized()
model = jaxrs.Model({"x": jaxrs.real()}, lambda p: -p["x"] ** 2)
assert jaxrs.draw(jax.random.key(0), model, 10)["x"].dtype == np.float64
assert all(jax.config.values[name] == value for name, value in before[0].items())
assert np.geterr() == before[1] and jax.numpy.zeros(1).dtype == np.float32
assert not {"arviz", "matplotlib"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-W", "error", "-c", script], check=True, timeout=300)
