"""What users have in hand: integer seeds, a library's own model, and `var_names`."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import jaxrs
from models import classic, rerun
from tests.checks import KEY


@pytest.mark.parametrize("seed", [0, 7, np.int64(7), 2**31 - 1])
def test_an_integer_is_the_key_that_jax_makes_of_it(bioassay_envelope, seed):
    ours, theirs = (jaxrs.draw(x, bioassay_envelope, 5) for x in (seed, jax.random.key(seed)))
    np.testing.assert_array_equal(ours["beta"], theirs["beta"])


@pytest.mark.parametrize("seed", [True, 1.0, "1", None, 2**70, np.random.default_rng(0)])
def test_other_seeds_are_refused(bioassay_envelope, seed):
    with pytest.raises(jaxrs.ModelError, match="key"):
        jaxrs.sample(seed, bioassay_envelope)


def test_a_numpyro_function_is_told_what_it_needs():
    with pytest.raises(jaxrs.ModelError, match="from_numpyro"):
        jaxrs.sample(0, lambda: numpyro.sample("x", dist.Normal()))


@pytest.mark.lengthy
@pytest.mark.parametrize(
    ("build", "translate"), [(rerun.in_pymc, jaxrs.from_pymc), (rerun.in_bambi, jaxrs.from_bambi)]
)
def test_a_librarys_model_is_taken_as_it_stands(build, translate):
    model = build(2.0)
    assert jaxrs.sample(0, model).posterior.equals(jaxrs.sample(0, translate(model)).posterior)
    assert jaxrs.draw(0, model, 3)["x"].shape == (3,)
    assert jaxrs.fit_envelope(0, model, draws=10).guarantee == "searched"
    assert jaxrs.sample_mcmc(0, model, draws=5, kernel="rwm").posterior["x"].shape == (4, 5)


def test_var_names_keeps_the_same_draws(bioassay_envelope):
    options = {"derived": lambda p, d: {"ld50": -p["alpha"] / p["beta"]}, "log_likelihood": True}
    whole = jaxrs.sample(KEY, bioassay_envelope, **options)
    for names in ("beta", ["ld50"], ("alpha", "ld50")):
        part = jaxrs.sample(KEY, bioassay_envelope, var_names=names, **options)
        assert set(part.posterior.data_vars) == set(np.ravel(names))
        assert all(x.equals(whole.posterior[name]) for name, x in part.posterior.items())
        assert part.log_likelihood.equals(whole.log_likelihood)


@pytest.mark.parametrize("names", ["gamma", ["beta", "gamma"], [], 3])
def test_unknown_names_are_refused_before_any_work(names):
    with pytest.raises(jaxrs.ModelError, match=r"var_names.*\['alpha', 'beta'\]"):
        jaxrs.sample(KEY, classic.bioassay(), var_names=names, max_proposals=1)


def test_what_is_left_out_is_not_computed():
    def model(grid):
        numpyro.deterministic("curve", numpyro.sample("x", dist.Normal()) * grid[:, None] * grid)

    huge = jaxrs.from_numpyro(model, np.linspace(0, 1, 3000))
    with pytest.raises(jaxrs.BudgetError, match="'curve'.*var_names"):
        jaxrs.sample(KEY, huge)
    assert jaxrs.sample(KEY, huge, var_names="x").posterior["x"].shape == (4, 1000)


@pytest.mark.lengthy
def test_var_names_in_the_other_calls():
    model, datasets = classic.bioassay(), {"deaths": [[0, 1, 3, 5], [1, 1, 2, 4]]}
    many = jaxrs.sample_many(0, model, datasets, draws=5, var_names="beta")
    chains = jaxrs.sample_mcmc(0, model, draws=5, kernel="rwm", var_names=["beta"])
    assert list(many.posterior.data_vars) == list(chains.posterior.data_vars) == ["beta"]
