"""A sample of the rows may point to a mode, but may not rule one out."""

import numpy as np
import pytest

import jaxrs
from jaxrs.regression.envelope import draft_envelope
from jaxrs.regression.regression import find_regression
from jaxrs.regression.subsample import Design, build_upper_limit
from jaxrs.runtime.host import host_numerics
from jaxrs.structure.structure import Structure
from jaxrs.target.target import build_posterior_target
from models import split_category
from tests.checks import KEY, assert_mean


def assert_has_the_heavier_mode(problem, idata, log_evidence):
    name, index = problem.coefficient
    centre, _ = max(split_category.find_modes(problem), key=lambda mode: mode[1])
    assert_mean(idata.posterior[name].values[..., *index], centre, rounding=0.005)
    assert idata.sample_stats.attrs["log_evidence"] == pytest.approx(log_evidence, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_regression_with_a_split_category(seed):
    problem = split_category.regression()
    assert_has_the_heavier_mode(problem, jaxrs.sample(seed, problem.model), -90637.79)


@pytest.mark.slow
def test_a_mixed_model_with_a_split_category():
    problem = split_category.mixed()
    assert_has_the_heavier_mode(problem, jaxrs.sample(KEY, problem.model), -55419.43)


def measure_limits(samples):
    """Each sample's limit less the log-density, along the coefficient that has two modes."""
    density, rng = split_category.regression(rows=20_000).model._density(), np.random.default_rng(0)
    with host_numerics():
        draft = draft_envelope(regression := find_regression(Structure(density)), rng)
        design = Design.first(regression.on_rows, mode := draft.envelope.whitening, 1024)
        rows = np.tile(mode.centre, (40, 1))
        rows[:, 3] = np.linspace(-8, 10, 40)
        limits = (
            build_upper_limit(density, regression, draft.bracket.of_rows, design, rng)
            for _ in range(samples)
        )
        exact, *others = (
            build_posterior_target(x).evaluate_rows(rows)[1] for x in [density, *limits]
        )
    return np.array(others) - exact


@pytest.mark.lengthy
def test_the_limit_lies_above_the_density():
    assert measure_limits(10).min() > 0


@pytest.mark.lengthy
def test_the_estimate_alone_would_not(monkeypatch):
    monkeypatch.setattr("jaxrs.regression.subsample.STANDARD_ERRORS", 0.0)
    assert measure_limits(10).min() < -20
