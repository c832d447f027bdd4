import signal
from contextlib import contextmanager

import numpy as np
import pytest

import jaxrs
from jaxrs.runtime import deadline
from jaxrs.sampling import job
from models import classic
from tests.checks import KEY


def after_blocks(monkeypatch, blocks, action):
    """Do something on the main thread once that many blocks have been consumed."""
    counts = []

    @contextmanager
    def bar(total, show, **__):
        yield lambda count: (counts.append(count), len(counts) == blocks and action())

    monkeypatch.setattr(job, "progress_bar", bar)
    return counts


def test_a_hopeless_budget_is_refused_before_spending(bioassay_envelope):
    with pytest.raises(jaxrs.BudgetError, match="forecast.*after 0 proposals") as caught:
        jaxrs.sample(KEY, bioassay_envelope, draws=10**6, max_proposals=1000)
    assert caught.value.partial.posterior["beta"].shape == (4, 0)


def test_a_budget_that_runs_out_hands_over_rectangular_chains(bioassay_envelope):
    whole = jaxrs.sample(KEY, bioassay_envelope, draws=10_000, chains=3)
    needed = whole.sample_stats.attrs["proposals"]
    jaxrs.sample(KEY, bioassay_envelope, draws=10_000, chains=3, max_proposals=needed)
    with pytest.raises(jaxrs.BudgetError, match="max_proposals") as caught:
        jaxrs.sample(KEY, bioassay_envelope, draws=10_000, chains=3, max_proposals=needed - 1)
    partial = caught.value.partial
    assert type(partial) is type(whole)
    assert partial.posterior["beta"].shape == partial.sample_stats["lp"].shape == (3, 9999)
    np.testing.assert_array_equal(
        partial.posterior["beta"].values.ravel(), whole.posterior["beta"].values.ravel()[:-3]
    )


@pytest.mark.parametrize(
    ("action", "error"),
    [
        (lambda: signal.raise_signal(signal.SIGINT), KeyboardInterrupt),
        (lambda: deadline._deadline.set(0.0), jaxrs.BudgetError),
    ],
    ids=["ctrl-c", "max_seconds"],
)
def test_a_stop_comes_within_a_block_and_loses_nothing(
    bioassay_envelope, monkeypatch, action, error
):
    counts = after_blocks(monkeypatch, 3, action)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(error, match="of 10,000,000 draws") as caught:
        jaxrs.draw(KEY, bioassay_envelope, 10**7, max_seconds=1000)
    signal.signal(signal.SIGINT, previous)
    assert isinstance(caught.value, Exception) == (error is jaxrs.BudgetError)
    assert len(counts) == 3
    expected = jaxrs.draw(KEY, bioassay_envelope, counts[-1])["beta"]
    np.testing.assert_array_equal(caught.value.partial["beta"], expected)


def test_max_seconds_covers_the_fit():
    with pytest.raises(jaxrs.BudgetError, match="still fitting") as caught:
        jaxrs.draw(KEY, classic.gamma_poisson(), 10, max_seconds=1e-9)
    assert caught.value.partial["rate"].shape == (0,)


def test_sizes_beyond_the_limits_are_refused_before_any_work():
    wide = jaxrs.Model({"x": jaxrs.real(10**5)}, lambda p: -((p["x"] ** 2).sum() ** 2))
    with pytest.raises(jaxrs.ModelError, match="100,000 parameters.*at most 300"):
        jaxrs.sample(KEY, wide)
    with pytest.raises(jaxrs.BudgetError, match="GiB.*batches"):
        jaxrs.draw(KEY, classic.bioassay(), 10**12, max_proposals=10**15)
