"""`explain` says what was read, and names what blocked a quicker route."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxrs
from models import classic, latent_classes, richer, routes, spellings, tall
from tests.checks import KEY


def test_a_mixed_model_is_described_in_the_users_names():
    model = spellings.SCHOOLS["by hand, not centred"](spellings.simulate_schools(20_000, 100))
    explanation = jaxrs.explain(model)
    words = "logistic regression, 20,000 rows; 100 groups by `school`, with one effect each"
    assert words in explanation and repr(explanation) == str(explanation)
    assert "takes the quadrature route" in explanation and explanation.route == "quadrature"
    assert "cannot take the linear mixed route, since 103 of its parameters" in explanation


@pytest.mark.parametrize(
    ("family", "words"),
    [
        ("linear", "linear regression, 300 rows"),
        ("poisson", "Poisson regression, 300 rows"),
        ("probit", "probit regression, 300 rows"),
        ("student_t", "Student-t regression, 300 rows"),
        ("softmax", "softmax regression, 300 rows"),
        ("poisson_spline", "Poisson regression, 300 rows; 22 parameters"),
        ("censored_weibull", "as: 300 rows"),
        ("log_scale", "as: 300 rows"),
    ],
)
def test_a_family_is_named_only_if_it_is_that(family, words):
    module = richer if family in richer.FAMILIES else tall
    assert words in jaxrs.explain(module.by_hand(family, module.simulate(family, 300, 3)))


def test_a_gamma_regression_is_not_taken_for_a_poisson():
    import pymc as pm

    rng = np.random.default_rng(0)
    group, x = rng.integers(30, size=300), rng.uniform(size=300)
    with pm.Model() as model:
        shape, level = pm.Gamma("shape", 2, 0.3), pm.Normal("level", shape=30)
        mean = pm.math.exp(level[group] + pm.Normal("slope") * x)
        pm.Gamma("y", alpha=shape, beta=shape / mean, observed=rng.gamma(4, 2, 300))
    assert "as: 300 rows" in jaxrs.explain(model)


def test_an_unreadable_model_takes_the_plain_route_and_its_line_is_named():
    def log_likelihood(p, d):
        ranked = jnp.sort(d["x"] @ p["beta"])
        return norm.logpdf(np.sort(data["y"]), ranked, 30)

    data, line = tall.simulate("linear", 1000, 2), inspect.getsourcelines(log_likelihood)[1] + 1
    log_prior = lambda p: norm.logpdf(p["beta"], 1, 0.1).sum()  # noqa: E731
    model = jaxrs.Model({"beta": jaxrs.real(2)}, log_prior, log_likelihood, data)
    explanation = jaxrs.explain(model)
    reason = f"since it applies `sort` to its parameters, at test_explanation.py:{line}."
    assert f"cannot take the regression route, {reason}" in explanation
    assert (
        explanation.route
        == jaxrs.sample(KEY, model, draws=100).sample_stats.attrs["route"]
        == "plain"
    )


def test_it_says_what_is_drawn_afterwards_and_what_is_out_of_reach():
    assert "leaves out `" in jaxrs.explain(latent_classes.occupancy_in_numpyro())
    wide = jaxrs.Model({"x": jaxrs.real(400)}, lambda p: -((p["x"] ** 2).sum() ** 2))
    assert 'fallback="mcmc"' in jaxrs.explain(wide)
    assert jaxrs.explain(classic.change_point()).route == "table"
    with pytest.raises(jaxrs.ModelError, match="from_numpyro"):
        jaxrs.explain(routes.rate)


@pytest.mark.lengthy
@pytest.mark.parametrize("name", [x for x in routes.CASES if "proved" not in x])
def test_a_result_records_the_route_that_was_foretold(name):
    function, data, *_ = routes.CASES[name](1)
    model = jaxrs.from_numpyro(function, **data)
    idata = jaxrs.sample(jax.random.key(0), model)
    assert idata.sample_stats.attrs["route"] == jaxrs.explain(model).route
