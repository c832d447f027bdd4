"""Regressions with several predictors in a row, with censored rows, or with a learned scale."""

import functools

import cloudpickle
import numpy as np
import pytest

import jaxrs
from models import richer
from tests import references
from tests.checks import KEY, Z, assert_matches_reference, assert_same_without_the_bracket, scalars

pytestmark = pytest.mark.lengthy


@functools.cache
def fitted(family, library):
    model = richer.build(family, library, richer.simulate_few_rows(family))
    return jaxrs.fit_envelope(KEY, model, draws=4000)


def draws_of(idata):
    return scalars({name: np.concatenate(x.values) for name, x in idata.posterior.items()})


@pytest.mark.parametrize("library", ["hand", "numpyro", "pymc"])
@pytest.mark.parametrize("family", richer.FAMILIES)
def test_each_library_matches_nuts_by_the_regression_route(family, library):
    idata, by_hand = (jaxrs.sample(KEY, fitted(family, x)) for x in (library, "hand"))
    ours, theirs = idata.sample_stats.attrs, by_hand.sample_stats.attrs
    assert ours["route"] == "regression"
    assert ours["guarantee"] == ("certified" if family == "softmax" else "searched")
    assert_matches_reference(draws_of(idata), references.by_nuts(f"richer_{family}"))
    error = np.hypot(ours["log_evidence_se"], theirs["log_evidence_se"])
    assert abs(ours["log_evidence"] - theirs["log_evidence"]) < Z * error + 0.005


def test_the_draws_of_another_data_set_would_be_noticed():
    model = richer.by_hand("softmax", richer.simulate("softmax", 10_000, 4, seed=1))
    with pytest.raises(AssertionError):
        idata = jaxrs.sample(KEY, model)
        assert_matches_reference(draws_of(idata), references.by_nuts("richer_softmax"))


@pytest.mark.versions
@pytest.mark.parametrize("family", [x for x in richer.FAMILIES if "spline" not in x])
def test_bambi_is_read_alike(family):
    """Its priors are its own, but so many rows leave the fit all but the same."""
    data = richer.simulate_few_rows(family)
    idata = jaxrs.sample(KEY, richer.build(family, "bambi", data))
    assert idata.sample_stats.attrs["route"] == "regression"
    slope = idata.posterior["x0"].values.reshape(4000, -1)[:, 0]
    known = references.by_nuts(f"richer_{family}")[
        "beta[2,1]" if family == "softmax" else "beta[2]"
    ]
    assert abs(slope.mean() - known["mean"]) < Z * known["sd"] * np.hypot(
        4000**-0.5, known["ess"] ** -0.5
    )


@pytest.mark.parametrize("family", ["softmax", "poisson_spline", "zero_inflated"])
def test_the_bracket_changes_no_decision_and_survives_a_pickle(family):
    envelope = fitted(family, "hand")
    assert_same_without_the_bracket(envelope, 300)
    ours, theirs = (
        jaxrs.draw(KEY, x, 50) for x in (envelope, cloudpickle.loads(cloudpickle.dumps(envelope)))
    )
    np.testing.assert_allclose(ours["beta"], theirs["beta"], rtol=1e-9)


@pytest.mark.parametrize("seed", range(1, 5))
def test_a_softmax_of_four_classes_is_proved_whatever_its_data(seed):
    model = richer.by_hand("softmax", richer.simulate("softmax", 50_000, 8, seed))
    envelope = jaxrs.fit_envelope(KEY, model, draws=4000)
    assert envelope.guarantee == "certified" and envelope.acceptance > 0.3


def test_a_spline_on_too_few_rows_for_a_ceiling_is_straightened():
    model = richer.by_hand("poisson_spline", richer.simulate("poisson_spline", 2000, 4))
    idata = jaxrs.sample(KEY, model)
    assert idata.sample_stats.attrs["route"] == "straightened"
    assert_matches_reference(draws_of(idata), references.by_nuts("richer_short_spline"))


def test_a_spline_has_a_ceiling_though_few_rows_lie_at_its_ends():
    data = richer.simulate("logistic_spline", 50_000, 2)
    ends = data["basis"][:, [0, 1, -2, -1]].any(axis=1)
    kept = ~ends | (np.arange(50_000) % 500 == 0)
    model = richer.by_hand("logistic_spline", {name: x[kept] for name, x in data.items()})
    attrs = jaxrs.sample(KEY, model, draws=100).sample_stats.attrs
    assert attrs["route"] == "regression" and attrs["acceptance"] > 0.1
