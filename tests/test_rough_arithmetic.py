"""What goes wrong far from the mass must not end a call, and what is lost there must be told."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.scipy.special import xlogy
from jax.scipy.stats import norm
from scipy import interpolate, stats

import jaxrs
from jaxrs.model.stable_forms import rewrite_in_stable_forms
from models import rethinking
from tests.checks import KEY, THREE_KEYS, assert_follows, assert_matches_quadrature

slow, lengthy = pytest.mark.slow, pytest.mark.lengthy
TINY = np.finfo(float).tiny


@pytest.mark.parametrize(
    ("function", "slope"),
    [
        (lambda x: jnp.log(1 + x), 1),
        (lambda x: jnp.log((x + 1)[None])[0], 1),
        (lambda x: jax.jit(lambda x: jnp.log(1 - x))(x), -1),
        (lambda x: xlogy(np.full((1, 2), 3.0), 1 + x)[0], 3),
        (lambda x: jnp.exp(x) - 1, 1),
        (lambda x: jax.lax.map(lambda x: 1 - jnp.exp(x), x), -1),
    ],
)
def test_stable_forms_keep_what_is_tiny(function, slope, x64):
    x = np.array([1e-30, 0.3])
    (found,) = jax.extend.core.jaxpr_as_fun(rewrite_in_stable_forms(jax.make_jaxpr(function)(x)))(x)
    assert function(x)[0] == 0
    np.testing.assert_allclose(found, [slope * 1e-30, function(x)[1]], rtol=1e-14)


@lengthy
def test_a_negative_binomial_near_its_poisson_limit():
    y = np.random.default_rng(0).poisson(5, 200)

    def counts():
        shape = numpyro.sample("shape", dist.InverseGamma(0.4, 0.3))
        numpyro.sample("y", dist.NegativeBinomial2(5.0, shape), obs=y)

    logs = np.linspace(0, 60, 6001)
    shape = np.exp(logs)[:, None]
    rising = np.log1p(np.arange(y.max()) / shape).cumsum(axis=1)[:, y[y > 0] - 1].sum(axis=1)
    heights = rising - ((shape + y) * np.log1p(5 / shape)).sum(axis=1)
    heights -= 0.4 * logs + 0.3 / np.exp(logs)
    draws = jaxrs.draw(KEY, jaxrs.from_numpyro(counts), 20_000)
    assert_matches_quadrature(np.log(draws["shape"]), logs, heights)


@slow
def test_a_dispersion_whose_square_underflows(needs_rethinking):
    def tools(cid, P, T):
        a = numpyro.sample("a", dist.Normal(1, 1).expand([2]))
        b = numpyro.sample("b", dist.Exponential(1).expand([2]))
        g, phi = (numpyro.sample(name, dist.Exponential(1)) for name in ("g", "phi"))
        mean = jnp.exp(a[cid]) * P ** b[cid] / g
        numpyro.sample("T", dist.GammaPoisson(mean / phi, 1 / phi), obs=T)

    model = jaxrs.from_numpyro(tools, **rethinking.SINGLE_LEVEL["tools"]()[1])
    first, *others = (jaxrs.draw(key, model, 4000)["phi"] for key in THREE_KEYS)
    assert all(stats.ks_2samp(first, other).pvalue > 1e-6 for other in others)


def shifted_template(end):
    template = interpolate.interp1d([-end, end], [-end, end])

    def log_likelihood(p, y):
        return -((y - template(p["shift"])) ** 2) / 2

    return jaxrs.Model(
        {"shift": jaxrs.real()},
        lambda p: norm.logpdf(p["shift"], 0, 0.4),
        jaxrs.numpy_function(log_likelihood),
        np.array([0.5]),
    )


@lengthy
def test_an_exception_is_ignored_where_the_posterior_has_died_away():
    idata = jaxrs.sample(KEY, shifted_template(10), draws=500)
    assert_follows(idata.posterior["shift"], stats.norm(0.5 / 7.25, 7.25**-0.5).cdf)
    assert idata.sample_stats.attrs["undefined_depth"] > 100


@lengthy
def test_an_exception_beside_the_mass_is_raised_with_its_traceback():
    with pytest.raises(
        jaxrs.ModelError, match="log_likelihood, given.*interpolation range"
    ) as info:
        jaxrs.sample(KEY, shifted_template(1))
    assert isinstance(info.value.__cause__, ValueError) and info.value.__cause__.__traceback__
