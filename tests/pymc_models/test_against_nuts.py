"""The same model under jaxrs and under `pm.sample`."""

import arviz as az
import numpy as np
import pymc as pm
import pytest

import jaxrs
from models import in_pymc
from tests.checks import KEY, assert_matches_reference, scalars


def pooled(posterior):
    draws = {name: np.concatenate(x.values) for name, x in posterior.items()}
    return {name: x for name, x in scalars(draws).items() if x.std() > 1e-9}


def summary(chain):
    quantiles = {p: np.quantile(chain, p / 100) for p in (5, 25, 50, 75, 95)}
    tested = [chain, *(1.0 * (chain < q) for q in quantiles.values())]
    ess = min(float(az.ess(series.reshape(2, -1), method="mean")) for series in tested)
    found = {"mean": chain.mean(), "sd": chain.std(), "ess": ess}
    return found | {f"q{p:02}": q for p, q in quantiles.items()}


def untied(draws, rng):
    """Ties would make the quantiles of a count no test."""
    return {k: x + rng.random(len(x)) if (x % 1 == 0).all() else x for k, x in draws.items()}


@pytest.mark.slow
@pytest.mark.parametrize("name", in_pymc.MODELS)
def test_names_labels_and_draws(name):
    model, rng = in_pymc.MODELS[name](), np.random.default_rng(0)
    theirs = pm.sample(
        5000,
        tune=700,
        chains=1,
        model=model,
        random_seed=0,
        nuts_sampler="pymc",
        target_accept=0.9,
        progressbar=False,
        compute_convergence_checks=False,
    ).posterior
    ours = jaxrs.sample(KEY, jaxrs.from_pymc(model), draws=2500).posterior
    assert set(ours.data_vars) == set(theirs.data_vars)
    for variable, values in theirs.items():
        assert (ours[variable].dims, ours[variable].dtype) == (values.dims, values.dtype)
        assert all(ours[dim].equals(theirs[dim]) for dim in values.dims[2:])
    reference = {k: summary(x) for k, x in untied(pooled(theirs), rng).items()}
    assert_matches_reference(untied(pooled(ours), rng), reference)
