"""Models at the edges of what PyMC can say: other floats, infinite data, gaps and sparse links."""

import jax
import jax.numpy as jnp
import numpy as np
import pymc as pm
import pytensor
import pytensor.sparse as ps
import pytensor.tensor as pt
import pytest
import scipy.sparse
from scipy import special, stats

import jaxrs
from tests.checks import KEY, assert_counts_follow, assert_follows, assert_matches_quadrature

pytestmark = pytest.mark.usefixtures("pymc_in_python")
lengthy = pytest.mark.lengthy
Y, GRID = np.linspace(-1, 3, 40), np.linspace(-6, 6, 12_001)


def assert_x_has_the_likelihood(model, log_likelihood):
    """Under a standard normal prior."""
    draws = jaxrs.draw(KEY, jaxrs.from_pymc(model), 4000)
    heights = log_likelihood(GRID[:, None]).sum(axis=1) - GRID**2 / 2
    assert_matches_quadrature(draws["x"], GRID, heights)
    return draws


@lengthy
def test_a_model_in_float32():
    counts = np.arange(40) % 7
    with pytensor.config.change_flags(floatX="float32"), pm.Model() as model:
        rate = pm.Deterministic("rate", pt.exp(pm.Normal("x")))
        pm.Poisson("y", rate * pm.Data("exposure", np.full(40, 1.1)), observed=counts)
        assert_x_has_the_likelihood(model, lambda x: stats.poisson.logpmf(counts, 1.1 * np.exp(x)))
        idata = jaxrs.sample(KEY, jaxrs.from_pymc(), draws=5, posterior_predictive=True)
        pm.sample_posterior_predictive(idata, progressbar=False)
        pm.compute_log_likelihood(idata, progressbar=False)


@lengthy
def test_a_wrapped_jax_function_with_jax_in_float32():
    with jax.enable_x64(False), pm.Model() as model:
        bent = pytensor.wrap_jax(lambda x, a: jnp.sinh(x) * a)(pm.Normal("x"), np.float64(0.5))
        pm.Normal("y", pm.Deterministic("bent", bent), observed=Y)
        assert_x_has_the_likelihood(model, lambda x: stats.norm.logpdf(Y, np.sinh(x) / 2))


@lengthy
def test_infinite_limits_among_the_data():
    ends = np.where(np.arange(40) % 2, np.inf, 1.0)
    with pm.Model() as model:
        upper = pm.Data("upper", ends)
        seen = np.minimum(Y, ends)
        pm.Censored("y", pm.Normal.dist(pm.Normal("x")), lower=None, upper=upper, observed=seen)
    assert_x_has_the_likelihood(
        model, lambda x: np.where(ends > Y, stats.norm.logpdf(Y, x), stats.norm.logsf(1, x))
    )
    with pytest.raises(jaxrs.ModelError, match="holds nan"):
        jaxrs.from_pymc(model).with_data({"upper": ends * np.nan})


@lengthy
def test_a_missing_row_keeps_its_rate_from_going_negative():
    with pm.Model() as model:
        rates = 1 + pm.Normal("x") * np.array([0.1, 0.2, -2])
        pm.Poisson("y", rates, observed=np.array([2, 1, np.nan]))

    def log_likelihood(x):
        seen = stats.poisson.logpmf([2, 1], np.fmax(1 + x * [0.1, 0.2], 0))
        return np.where(x < 0.5, seen, -np.inf)

    assert_x_has_the_likelihood(model, log_likelihood)


@lengthy
def test_gaps_in_a_mixture_are_drawn_afterwards():
    counts = np.array([0, 3, 0, 5, 2])
    with pm.Model() as model:
        pm.ZeroInflatedPoisson("y", 0.7, pt.exp(pm.Normal("x")), observed=[*counts, np.nan, np.nan])

    def pmf(k, x):
        return 0.3 * (k == 0) + 0.7 * stats.poisson.pmf(k, np.exp(x))

    draws = assert_x_has_the_likelihood(model, lambda x: np.log(pmf(counts, x)))
    weights = special.softmax(np.log(pmf(counts, GRID[:, None])).sum(axis=1) - GRID**2 / 2)
    assert_counts_follow(draws["y"][:, -1], lambda k: weights @ pmf(k, GRID[:, None]))


@lengthy
def test_a_missing_predictor_lives_where_its_distribution_does():
    with pm.Model():
        dose = pm.Weibull("dose", 2, 1, observed=[0.5, np.nan])
        pm.Potential("tilt", -(dose[1] ** 2))
        model = jaxrs.from_pymc()
    assert model.params["dose_unobserved"].low == 0
    assert_follows(jaxrs.draw(KEY, model, 4000)["dose"][:, 1] ** 2, stats.expon(scale=0.5).cdf)


@lengthy
@pytest.mark.parametrize("product", [ps.structured_dot, ps.dot])
@pytest.mark.parametrize("is_uneven", [False, True])
def test_sparse_products(product, is_uneven):
    design = np.zeros((40, 30))
    design[np.arange(1, 40), np.arange(39) % 30] = 1
    design[3] += 0.1 * is_uneven
    with pm.Model() as model:
        effects = pm.Normal("x") * np.linspace(0, 1, 30)[:, None]
        pm.Normal(
            "y", product(ps.as_sparse(scipy.sparse.csr_matrix(design)), effects)[:, 0], observed=Y
        )
    assert not jaxrs.from_pymc(model)._density().definition.has_loops_or_callbacks, (
        "it needs no callback"
    )
    slopes = design @ np.linspace(0, 1, 30)
    assert_x_has_the_likelihood(model, lambda x: stats.norm.logpdf(Y, x * slopes))


@lengthy
def test_a_conditional_autoregression_on_a_sparse_graph():
    links = np.eye(6, k=1) + np.eye(6, k=-1)
    with pm.Model() as model:
        sparse = ps.as_sparse(scipy.sparse.csr_matrix(links))
        pm.CAR("y", np.zeros(6), sparse, 0.5, pt.exp(pm.Normal("x")), observed=Y[:6])
    square = Y[:6] @ (np.diag(links.sum(axis=1)) - links / 2) @ Y[:6]
    assert_x_has_the_likelihood(model, lambda x: 3 * x - np.exp(x) * square / 2)


@lengthy
def test_a_median_and_a_bessel_function():
    with pm.Model() as model:
        x = pm.Normal("x")
        pm.Normal("y", pt.median(pt.stack([x, 2 * x, 1.0])) + pt.jv(2, x), observed=Y)
    assert_x_has_the_likelihood(
        model,
        lambda x: stats.norm.logpdf(Y, np.median([x, 2 * x, 1 + 0 * x], axis=0) + special.jv(2, x)),
    )


def test_a_count_that_pymc_has_wrapped_is_named():
    with (
        pm.Model(),
        pytest.raises(jaxrs.ModelError, match=r"'reads' has the value -\d+ at position 1"),
    ):
        counts = pm.Data("counts", np.array([5, 3 * 10**9]).astype(np.int32))
        pm.Poisson("reads", pt.exp(pm.Normal("x", 20, 5)), observed=counts)
        jaxrs.sample(KEY, jaxrs.from_pymc())


@lengthy
def test_many_data_sets_are_checked_as_one_would_be():
    groups = np.array([[0, 1], [1, 1], [0, 2], [1, 0], [0, 0]])
    doses = np.array([[1, 2], [2, 2], [1, 1], [1.5, 2], [2**32, 1]])
    with pm.Model():
        effect = pm.Normal("x", shape=2)[pm.Data("group", groups[0])]
        pm.Normal("y", effect * pm.Data("dose", [1, 2]), observed=Y[:2])
        model = jaxrs.from_pymc()
    with pytest.warns(UserWarning, match="3 of 5 data sets failed"):
        stats = jaxrs.sample_many(KEY, model, {"group": groups, "dose": doses}).sample_stats
    assert stats["fitted_alone"].values.tolist() == [False, False, True, True, True]
    causes = "out of bounds", "the value 1.5", "the value 4294967296"
    assert all(
        cause in text for cause, text in zip(causes, stats["failure"].values[2:], strict=True)
    )


def test_an_index_past_the_end_is_refused_by_name():
    with pm.Model(), pytest.raises(jaxrs.ModelError, match="variable 'y'.*out of bounds"):
        pm.Normal("y", pm.Normal("x", shape=2)[pm.Data("group", [1, 2])], observed=Y[:2])
        jaxrs.from_pymc()
