"""What the fit chooses, what it tells the user, and how it stops."""

import logging
import re
import signal

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import jaxrs
from jaxrs.fit.fit_log import FitLog
from jaxrs.runtime import deadline
from models import classic, hard
from models.textbook import target
from tests.audits import assert_bound_holds
from tests.checks import KEY, assert_evidence, assert_follows


@pytest.fixture(scope="module")
def ridge():
    """Straight in b, and so bent in log b."""

    def log_prior(p):
        return norm.logpdf(p["b"], 3, 1) + norm.logpdf(p["a"], -2 * p["b"], 0.1)

    return jaxrs.Model({"a": jaxrs.real(), "b": jaxrs.positive()}, log_prior)


@pytest.mark.lengthy
def test_a_log_that_does_not_suit_is_undone(ridge, caplog):
    with caplog.at_level(logging.INFO, "jaxrs"):
        envelope = jaxrs.fit_envelope(KEY, ridge)
    assert "under a learned flow" in repr(envelope)
    assert envelope.acceptance > 0.5
    assert_bound_holds(envelope, 18)
    idata = jaxrs.sample(KEY, envelope, draws=10_000)
    assert_follows(idata.posterior["b"], stats.truncnorm(-3, np.inf, 3).cdf)
    assert_follows(idata.posterior["a"] + 2 * idata.posterior["b"], stats.norm(0, 0.1).cdf)
    assert_evidence(idata, stats.norm.logcdf(3))

    stages = list(dict.fromkeys(message.split()[0] for message in caplog.messages))
    assert stages == ["surveying", "trying", "training", "searching", "bounded"]
    assert "groups" not in caplog.text


def test_a_few_draws_under_a_flow_are_proposed_on_the_host_and_are_as_exact(ridge):
    envelope = jaxrs.fit_envelope(KEY, ridge, draws=4000)
    assert envelope._bound.latest.ratio.on_host
    idata = jaxrs.sample(KEY, envelope, draws=25_000)
    assert len(np.unique(idata.posterior["b"])) == 100_000
    assert_follows(idata.posterior["b"], stats.truncnorm(-3, np.inf, 3).cdf)
    assert_evidence(idata, stats.norm.logcdf(3))


def test_a_normal_posterior_tries_nothing_else(caplog, capsys):
    with caplog.at_level(logging.INFO, "jaxrs"):
        jaxrs.fit_envelope(KEY, classic.normal_mean(np.zeros(3)), progress=True)
    assert "flow" not in caplog.text
    assert sum(message.startswith("searching") for message in caplog.messages) == 1
    line = r"plain route: searching the bound under plain coordinates; acceptance so far 0\.\d+; "
    assert re.search(line + r"roughly \d s left", capsys.readouterr().err)


@pytest.mark.parametrize("stage", ["surveying", "trying", "training", "searching"])
@pytest.mark.parametrize("stop", ["max_seconds", "ctrl-c"])
@pytest.mark.lengthy
def test_a_stop_ends_the_stage_that_it_comes_in(ridge, stage, stop, monkeypatch):
    begun = []

    def announce(self, doing):
        begun.append(doing)
        if doing.startswith(stage):
            signal.raise_signal(signal.SIGINT) if stop == "ctrl-c" else deadline._deadline.set(0.0)

    monkeypatch.setattr(FitLog, "stage", announce)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt if stop == "ctrl-c" else jaxrs.BudgetError):
        jaxrs.fit_envelope(KEY, ridge, max_seconds=1000)
    signal.signal(signal.SIGINT, previous)
    assert [doing for doing in begun if doing.startswith(stage)] == begun[-1:]


def test_max_seconds_is_checked():
    with pytest.raises(jaxrs.ModelError, match="max_seconds"):
        jaxrs.fit_envelope(KEY, classic.bioassay(), max_seconds=0)


@pytest.mark.lengthy
def test_the_verdict_is_short_and_names_what_costs_the_most():
    def log_prior(p):
        return norm.logpdf(p["easy"]).sum() - 2 * jnp.log1p(p["heavy"] ** 2).sum()

    model = jaxrs.Model({"easy": jaxrs.real(10), "heavy": jaxrs.real(70)}, log_prior)
    with pytest.raises(jaxrs.BudgetError, match=r"along heavy.*fallback=.mcmc") as caught:
        jaxrs.sample(KEY, model)
    assert isinstance(caught.value, jaxrs.EnvelopeError)
    assert len(str(caught.value)) < 700
    assert caught.value.partial.posterior["easy"].shape == (4, 0, 10)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (hard.groups(np.arange(3.0)), {"draw_first": ()}),
        (target(lambda x: -0.55 * jnp.log1p(x**2)), {}),
        (target(lambda x: -((jnp.log(x) / 400) ** 2) - jnp.log(x), jaxrs.positive()), {}),
    ],
    ids=["funnel", "slow tail", "mass at the edge"],
)
@pytest.mark.lengthy
def test_a_proper_posterior_is_never_called_improper(model, options):
    with pytest.raises(jaxrs.EnvelopeError) as caught:
        jaxrs.fit_envelope(KEY, model, **options)
    assert "improper" not in str(caught.value)
    assert len(str(caught.value)) < 700
