"""Starting from a bound that is too low, as if the search had missed the top."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import jax
import numpy as np
import pytest

import jaxrs
from jaxrs.envelope.state import EnvelopeState
from jaxrs.sampling import job
from tests.checks import KEY, assert_evidence, assert_moments, with_bound


def lowered(envelope, by, **changes):
    return with_bound(envelope, envelope.log_bound - by, **changes)


@pytest.mark.parametrize("by", [0.0205, 0.1, 3.0])
def test_a_raise_leaves_just_the_draws_of_the_final_bound(bioassay_envelope, by):
    low = lowered(bioassay_envelope, by, is_automatic=False)
    raised = jaxrs.sample(KEY, low, draws=100_000)
    attrs = raised.sample_stats.attrs
    assert attrs["bound_raises"] >= 1
    assert attrs["log_bound"] == low.log_bound > bioassay_envelope.log_bound - 0.02
    direct = jaxrs.sample(KEY, with_bound(bioassay_envelope, attrs["log_bound"]), draws=100_000)
    assert direct.sample_stats.attrs["bound_raises"] == 0
    np.testing.assert_array_equal(raised.posterior["beta"], direct.posterior["beta"])


def test_earlier_draws_are_judged_again(bioassay_envelope, monkeypatch):
    """The offence is made to show only in the fifth block, when many draws are in hand."""
    exceeded_by, calls = EnvelopeState.exceeded_by, []

    def late(self, log_ratios, lp):
        calls.append(None)
        return exceeded_by(self, log_ratios, lp) & (len(calls) >= 5)

    monkeypatch.setattr(EnvelopeState, "exceeded_by", late)
    low = lowered(bioassay_envelope, 1.0, is_automatic=False)
    raised = jaxrs.draw(KEY, low, 400_000)
    direct = jaxrs.draw(KEY, with_bound(bioassay_envelope, low.log_bound), 400_000)
    np.testing.assert_array_equal(raised["beta"], direct["beta"])


def test_a_ruinous_raise_refits_and_starts_again(bioassay_envelope):
    low = lowered(bioassay_envelope, 3.0)
    idata = jaxrs.sample(KEY, low, draws=25_000)
    assert low._bound.latest.ratio is not bioassay_envelope._bound.latest.ratio
    assert idata.sample_stats.attrs["bound_raises"] == 1
    assert idata.sample_stats.attrs["acceptance"] > 0.6
    assert_moments(idata.posterior["beta"], 8.893, 3.933)
    assert_evidence(idata, -5.8851)
    again = jaxrs.sample(KEY, low, draws=25_000)
    np.testing.assert_array_equal(again.posterior["beta"], idata.posterior["beta"])


def test_an_exceeded_given_bound_stays_an_error(bioassay_envelope):
    low = lowered(bioassay_envelope, 0.5, guarantee="given")
    for seed in range(2):
        with pytest.raises(jaxrs.EnvelopeError, match=r"exceeded: at alpha = "):
            jaxrs.draw(jax.random.key(seed), low, 1)


def test_no_draws_are_handed_over_while_a_raise_is_unfinished(bioassay_envelope, monkeypatch):
    def interrupt(self, offenders):
        raise KeyboardInterrupt

    low = lowered(bioassay_envelope, 0.2)
    with monkeypatch.context() as patch:
        patch.setattr(EnvelopeState, "raise_bound", interrupt)
        with pytest.raises(KeyboardInterrupt) as caught:
            jaxrs.draw(KEY, low, 100_000)
    assert len(caught.value.partial["beta"]) == 0
    assert jaxrs.sample(KEY, low, draws=1).sample_stats.attrs["bound_raises"] >= 1


@pytest.mark.parametrize("moment", ["last block", "closing"])
def test_a_raise_by_another_thread_as_a_call_ends_loses_no_draws(
    bioassay_envelope, monkeypatch, moment
):
    shared = lowered(bioassay_envelope, 0.0, is_automatic=False)
    bound = shared._bound

    def raise_bound():
        block = bound.latest.ratio.pilot(bound.latest.stream, 1)
        bound.report(bound.latest, block._replace(log_ratios=np.array([shared.log_bound + 2])))
        bound.sound()

    def once_on_another_thread():
        if shared.log_bound == bioassay_envelope.log_bound:
            with ThreadPoolExecutor(1) as pool:
                pool.submit(np.errstate(all="ignore")(raise_bound)).result()

    @contextmanager
    def bar(total, show, **__):
        yield lambda count: moment == "last block" and count >= total and once_on_another_thread()
        once_on_another_thread()

    monkeypatch.setattr(job, "progress_bar", bar)
    beta = jaxrs.draw(KEY, shared, 20_000)["beta"]
    assert shared.log_bound > bioassay_envelope.log_bound + 2
    expected = jaxrs.draw(KEY, shared if moment == "last block" else bioassay_envelope, 20_000)
    np.testing.assert_array_equal(beta, expected["beta"])
