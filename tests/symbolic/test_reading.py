"""What is read from a jaxpr has JAX's values, and no release of JAX makes it unreadable."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax import lax
from jax.scipy import special, stats

import jaxrs
from jaxrs.errors import UnreadableError
from jaxrs.quadrature.factor import part_factor
from jaxrs.regression.regression import find_regression
from jaxrs.runtime.host import host_numerics
from jaxrs.structure.structure import Structure

pytestmark = pytest.mark.versions
COUNT = 130
DATA = {"x": np.linspace(0.1, 0.9, COUNT), "k": np.arange(COUNT) % 6, "g": np.arange(COUNT) % 10}


def build(term):
    def log_likelihood(p, d):
        return term(p["b"] * d["x"] + p["u"][d["g"]], d["x"], d["k"])

    params = {"b": jaxrs.real(), "u": jaxrs.real(10)}
    return jaxrs.Model(params, lambda p: -(p["u"] ** 2).sum(), log_likelihood, DATA)


def assert_read_as_written(model):
    row = np.append(0.4, np.linspace(0.05, 0.4, 10))
    with jax.enable_x64(), host_numerics():
        regression = find_regression(Structure(model._density()))
        found = sum(
            x.evaluate(row[:, None]).sum() for x in [*regression.on_rows, regression.shared]
        )
        data = jax.tree.map(jnp.asarray, model.data)
        terms = jax.jit(model.log_likelihood)(model._layout.from_rows(row), data)
    np.testing.assert_allclose(found, np.asarray(terms).sum(), rtol=1e-9)


def undefined(x):
    return jnp.log(x - 0.5)


# Each takes a predictor between 0 and 1, a column of such numbers, and one of small counts.
AWKWARD = {
    "round to even": lambda eta, x, k: eta * jnp.round(k / 2),
    "round away": lambda eta, x, k: eta * lax.round(k / 2 - 1),
    "at least NaN": lambda eta, x, k: eta * (undefined(x) >= -2) + eta**2 * (undefined(x) <= -2),
    "greatest of NaN": lambda eta, x, k: eta * jnp.isnan(jnp.maximum(undefined(x), -1.5)),
    "least of NaN": lambda eta, x, k: eta * jnp.isnan(jnp.minimum(-1.5, undefined(x))),
    "filled": lambda eta, x, k: eta * jnp.arange(3.0).at[k].get(mode="fill", fill_value=-7.0),
    "negative base": lambda eta, x, k: eta * (-x) ** k,
    "whole division": lambda eta, x, k: eta * ((k - 3) // 2) + eta**2 * ((k - 3) % 2),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_operations_have_jaxs_values(name):
    assert_read_as_written(build(AWKWARD[name]))


SMOOTH = {
    **{
        x: getattr(jnp, x)
        for x in "cosh exp exp2 expm1 log log10 log1p log2 sinh sqrt tanh".split()
    },
    **{x: getattr(special, x) for x in "erf erfc expit gammaln log_ndtr logit ndtr".split()},
    **{x: getattr(jax.nn, x) for x in "log_sigmoid sigmoid softplus".split()},
}
OF_DATA = "arccos arcsin arcsinh arctan arctanh cbrt ceil cos floor sign sin tan".split()
COMMON = {
    **{name: lambda eta, x, k, f=f: f(eta) + eta * f(x) for name, f in SMOOTH.items()},
    **{name: lambda eta, x, k, name=name: eta * (2 + getattr(jnp, name)(x)) for name in OF_DATA},
    "probit": lambda eta, x, k: dist.Bernoulli(stats.norm.cdf(eta)).log_prob(k % 2),
    "logit": lambda eta, x, k: dist.Bernoulli(logits=eta).log_prob(k % 2),
    "binomial": lambda eta, x, k: dist.Binomial(9, logits=eta).log_prob(k),
    "poisson": lambda eta, x, k: dist.Poisson(eta).log_prob(k) + stats.poisson.logpmf(k, eta),
    "negative binomial": lambda eta, x, k: dist.NegativeBinomial2(eta, 3.0).log_prob(k),
    "beta": lambda eta, x, k: dist.Beta(eta, 2.0).log_prob(x) + stats.beta.logpdf(x, eta, 2),
    "gamma": lambda eta, x, k: dist.Gamma(2.0, eta).log_prob(x) + stats.gamma.logpdf(x, eta),
    "student": lambda eta, x, k: dist.StudentT(4, eta).log_prob(x) + stats.t.logpdf(x, 4, eta),
    "weibull": lambda eta, x, k: dist.Weibull(eta, 1.5).log_prob(x),
    "log-normal": lambda eta, x, k: dist.LogNormal(eta).log_prob(x),
    "censored": lambda eta, x, k: jnp.where(k > 2, stats.norm.logsf(x, eta), -(eta**2)),
    "truncated": lambda eta, x, k: dist.TruncatedNormal(eta, low=0.0).log_prob(x),
    "mixture": lambda eta, x, k: special.logsumexp(jnp.stack([eta, x - eta]), axis=0),
}


@pytest.mark.parametrize("name", COMMON)
def test_a_common_function_leaves_every_quick_route_open(name):
    assert_read_as_written(model := build(COMMON[name]))
    assert part_factor(Structure(model._density())).inner.shape == (1, 10)


def test_a_function_with_no_rule_is_named():
    with pytest.raises(UnreadableError, match="bessel_i0e"):
        find_regression(Structure(build(lambda eta, x, k: special.i0e(eta))._density()))


def test_the_normal_distribution_function_is_read_with_no_branches():
    model = build(lambda eta, x, k: jnp.log(stats.norm.cdf(eta)))
    with host_numerics():
        assert find_regression(Structure(model._density())).is_concave
