"""Negative controls: the audits catch a lowered bound on every kind of envelope."""

import jax.numpy as jnp
import pytest

import jaxrs
from models import classic, hard, multilevel, textbook
from tests import audits
from tests.checks import KEY, with_bound


def in_groups():
    function, arguments = multilevel.binomial_groups(30)
    return jaxrs.from_numpyro(function, **arguments)


# What the envelope says of itself, its model, and the arguments of the fit.
KINDS = {
    "on 1 mode": (classic.bioassay, {}),
    "on 2 modes": (hard.clutter, {}),
    "under a learned flow": (hard.banana, {}),
    "table of": (classic.change_point, {}),
    "for v, then 1 group": (lambda: hard.funnel(2), {"draw_first": ["v"]}),
    "30 groups": (in_groups, {}),
    "your proposal": (textbook.two_humps, {"proposal": textbook.normal(0.0, 3.0)}),
    "boxes": (classic.cauchy_normal, {"certify": True}),
}


@pytest.mark.lengthy
@pytest.mark.parametrize("kind", KINDS)
def test_a_lowered_bound_is_caught(kind):
    build, arguments = KINDS[kind]
    envelope = jaxrs.fit_envelope(KEY, build(), **arguments)
    assert kind in repr(envelope)
    audits.assert_bound_holds(envelope, 12)
    with pytest.raises(AssertionError, match="exceeded"):
        audits.assert_bound_holds(with_bound(envelope, envelope.log_bound - 0.1), 12)


def test_an_audit_that_meets_only_nan_fails(bioassay_envelope, monkeypatch):
    monkeypatch.setattr(jaxrs.Envelope, "log_ratio", lambda self, params: jnp.nan * params["beta"])
    with pytest.raises(AssertionError, match="below the bound"):
        audits.assert_bound_holds(bioassay_envelope, 6)


def test_a_bound_that_draws_have_repaired_does_not_pass(bioassay_envelope):
    low = with_bound(bioassay_envelope, bioassay_envelope.log_bound - 0.2)
    jaxrs.draw(KEY, low, 2000)
    assert low.log_bound > bioassay_envelope.log_bound - 0.01
    with pytest.raises(AssertionError, match="repaired"):
        audits.assert_bound_holds(low, 6)
