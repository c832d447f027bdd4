"""The time limit on packaging, and settings that calls share."""

import threading

import jax
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import jaxrs
from jaxrs.fit.strategies import quadrature
from jaxrs.runtime import deadline
from jaxrs.runtime.compilation import Program
from jaxrs.runtime.host import host_numerics
from models import classic, hard, latent_classes
from tests.checks import KEY

pytestmark = pytest.mark.versions


@pytest.fixture
def wide_results_take_a_minute(monkeypatch):
    """On a clock of the test's own, each batch with over 150 numbers to a draw does."""
    now, call = [0.0], Program.__call__

    def timed(*arguments):
        results = call(*arguments)
        now[0] += 60 * any(x.ndim > 1 and x.shape[1] > 150 for x in jax.tree.leaves(results))
        return results

    monkeypatch.setattr(deadline.time, "monotonic", lambda: now[0])
    monkeypatch.setattr(Program, "__call__", timed)
    return now


def wide(*arguments):
    return {"wide": arguments[-2]["beta"] * np.ones(200)}


@pytest.mark.lengthy
def test_the_time_limit_covers_labels(request):
    envelope = jaxrs.fit_envelope(KEY, latent_classes.occupancy_in_numpyro(), draws=4000)
    whole = jaxrs.draw(KEY, envelope, 4000)
    now = request.getfixturevalue("wide_results_take_a_minute")
    with pytest.raises(jaxrs.BudgetError, match=r"later draws of \['z', 'occupied'\]") as caught:
        jaxrs.draw(KEY, envelope, 4000, max_seconds=5)
    assert now == [60]
    partial = caught.value.partial
    np.testing.assert_array_equal(partial["psi"], whole["psi"])
    reached = ~np.isnan(partial["occupied"])
    assert 0 < reached.sum() < 4000
    np.testing.assert_array_equal(partial["z"][reached], whole["z"][reached])


@pytest.mark.lengthy
@pytest.mark.parametrize("sample", [jaxrs.sample, jaxrs.sample_mcmc])
@pytest.mark.parametrize("option", ["derived", "posterior_predictive"])
def test_it_covers_functions_of_the_draws(
    bioassay_envelope, wide_results_take_a_minute, sample, option
):
    with pytest.raises(jaxrs.BudgetError, match=r"later draws of \['wide'\]") as caught:
        sample(KEY, bioassay_envelope, max_seconds=5, **{option: wide})
    assert wide_results_take_a_minute == [60]
    assert np.isfinite(caught.value.partial.posterior["beta"]).sum() == 4000


@pytest.mark.lengthy
def test_it_covers_those_of_many_data_sets(wide_results_take_a_minute):
    deaths = np.array([[0, 1, 3, 5], [1, 1, 3, 4], [0, 2, 2, 5]])
    with pytest.raises(jaxrs.BudgetError, match=r"later draws of \['wide'\]") as caught:
        jaxrs.sample_many(
            KEY, classic.bioassay(), {"deaths": deaths}, draws=10, max_seconds=5, derived=wide
        )
    posterior = caught.value.partial.posterior
    assert np.isfinite(posterior["beta"]).all()
    assert np.isfinite(posterior["wide"]).all(["chain", "draw", "wide_dim_0"]).sum() == 1


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_overlapping_calls_leave_the_blas_threads_as_they_were():
    has_begun, may_end = threading.Event(), threading.Event()

    def later_call():
        with host_numerics():
            has_begun.set()
            may_end.wait(60)

    with threadpool_limits(2, "blas"):
        before, thread = blas_threads(), threading.Thread(target=later_call)
        with host_numerics():
            thread.start()
            has_begun.wait(60)
        during = blas_threads()
        may_end.set()
        thread.join()
        assert (during, blas_threads()) == ({1}, before)


@pytest.mark.lengthy
def test_an_error_in_a_grouped_fit_is_raised_as_it_is(monkeypatch):
    def failing(*_):
        raise ValueError("shapes differ")

    monkeypatch.setattr(quadrature, "_plan", failing)
    with pytest.raises(ValueError, match="^shapes differ"):
        jaxrs.fit_envelope(KEY, hard.funnel(3), draw_first="v")
