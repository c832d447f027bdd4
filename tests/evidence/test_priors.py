"""Whatever the prior, a Bayes factor is right or is refused."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pymc as pm
import pytensor.tensor as pt
import pytest
from jax.scipy.stats import cauchy, expon, norm
from pymc.distributions import transforms
from scipy import stats

import jaxrs
from jaxrs.model.prior_mass import check_prior
from tests.checks import KEY, Z

REAL, POSITIVE = jaxrs.real(), jaxrs.positive()


@pytest.mark.parametrize(
    ("support", "log_prior", "status"),
    [
        (REAL, lambda x: cauchy.logpdf(x, 3, 100), "normalized"),
        (POSITIVE, expon.logpdf, "normalized"),
        (POSITIVE, lambda x: norm.logpdf(x) + np.log(2), "normalized"),
        (jaxrs.interval(0, 5), lambda x: -np.log(5), "normalized"),
        (POSITIVE, norm.logpdf, "unnormalized"),
        (jaxrs.interval(0, 5), lambda x: 0.0, "unnormalized"),
        (jaxrs.ordered(2), lambda x: norm.logpdf(x).sum(), "unnormalized"),
        (POSITIVE, lambda x: -jnp.log(x), "improper"),
        (POSITIVE, lambda x: 0.0, "improper"),
        (jaxrs.real(2), lambda x: norm.logpdf(x[0]), "improper"),
        (jaxrs.real(2), lambda x: norm.logpdf(x[0]) + norm.logpdf(x[1], x[0]), "unchecked"),
        (REAL, lambda x: norm.logpdf(np.arange(10.0**5), x).sum(), "unchecked"),
    ],
)
def test_a_prior_written_by_hand(support, log_prior, status):
    density = jaxrs.Model({"x": support}, lambda p: log_prior(p["x"]))._density()
    assert check_prior(density, 0.5 + np.arange(support.size)).status == status


# An observation that no parameter bears on leaves an evidence that is known under any prior.
LOG_EVIDENCE = stats.norm.logpdf(0.3)


def by_hand(support, log_prior):
    return jaxrs.Model(
        {"x": support}, lambda p: log_prior(p["x"]), lambda p, y: norm.logpdf(y), 0.3
    )


def in_numpyro(prior, extra=lambda x: None):
    def model():
        extra(numpyro.sample("x", prior))
        numpyro.sample("y", dist.Normal(), obs=0.3)

    return jaxrs.from_numpyro(model)


def in_pymc(prior):
    with pm.Model():
        prior()
        pm.Normal("y", observed=0.3)
        return jaxrs.from_pymc()


def covariance(n, eta, scales=lambda: pm.Exponential.dist(1)):
    return in_pymc(lambda: pm.LKJCholeskyCov("x", n=n, eta=eta, sd_dist=scales()))


NORMALISABLE = {
    "LKJ covariance of 2": lambda: covariance(2, 1),
    "LKJ covariance of 3": lambda: covariance(3, 1),
    "LKJ correlation": lambda: in_pymc(lambda: pm.LKJCorr("x", n=3, eta=2)),
    "LKJ with normal scales": lambda: covariance(2, 2, lambda: pm.Normal.dist(1, 1)),
    "LKJ in NumPyro": lambda: in_numpyro(dist.LKJCholesky(3, 2.0)),
    "custom": lambda: in_pymc(lambda: pm.CustomDist("x", logp=lambda x: -(x**2) / 2)),
    "cut by its transform": lambda: in_pymc(
        lambda: pm.Uniform("x", 0, 10, default_transform=transforms.Interval(0, 1))
    ),
    "ordered": lambda: in_pymc(lambda: pm.Normal("x", shape=3, transform=transforms.ordered)),
    "cut by a potential": lambda: in_pymc(
        lambda: pm.Potential("cut", pt.switch(pm.Normal("x") > 0.5, 0, -np.inf))
    ),
    "cut by a factor": lambda: in_numpyro(
        dist.Normal(), lambda x: numpyro.factor("cut", jnp.where(x < 1, 0, -jnp.inf))
    ),
    "a half-normal that lacks its 2": lambda: by_hand(POSITIVE, norm.logpdf),
    "an ordering by hand": lambda: by_hand(jaxrs.ordered(3), lambda x: norm.logpdf(x).sum()),
    "a dependent prior by hand": lambda: by_hand(
        jaxrs.real(2), lambda x: -(x[0] ** 2) - (x[1] - x[0]) ** 2
    ),
}


@pytest.mark.lengthy
@pytest.mark.versions
@pytest.mark.parametrize("name", NORMALISABLE)
def test_a_prior_is_normalised(name):
    (row,) = jaxrs.compare_evidence({name: jaxrs.sample(KEY, NORMALISABLE[name]())}).itertuples()
    assert abs(row.log_evidence - LOG_EVIDENCE) < Z * row.log_evidence_se < 0.15


def with_a_flat_density():
    with pm.Model():
        pm.Normal("y", pm.DensityDist("x", logp=lambda x: 0 * x), observed=0.3)
        return jaxrs.from_pymc()


def with_an_improper_prior():
    def model():
        x = numpyro.sample("x", dist.ImproperUniform(dist.constraints.real, (), ()))
        numpyro.sample("y", dist.Normal(x), obs=0.3)

    return jaxrs.from_numpyro(model)


PAIR = dist.Normal().expand([2])
REFUSED = {
    "'x' has a density of your own.*improper": with_a_flat_density,
    "'x' has an ImproperUniform": with_an_improper_prior,
    "what 'total' observes depends": lambda: in_numpyro(
        PAIR, lambda x: numpyro.sample("total", dist.Normal(0, 0.1), obs=x.sum())
    ),
    "the factor 'extra'": lambda: in_numpyro(PAIR, lambda x: numpyro.factor("extra", -(x**2))),
    "the Potential 'extra'": lambda: in_pymc(lambda: pm.Potential("extra", -(pm.Normal("x") ** 2))),
}


@pytest.mark.lengthy
@pytest.mark.versions
@pytest.mark.parametrize("message", REFUSED)
def test_or_else_it_is_refused_by_name(message):
    results = {"model": jaxrs.sample(KEY, REFUSED[message]())}
    with pytest.raises(jaxrs.ModelError, match=f"In 'model', {message}.*constants_cancel=True"):
        jaxrs.compare_evidence(results)
    assert len(jaxrs.compare_evidence(results, constants_cancel=True)) == 1


@pytest.mark.lengthy
def test_a_censored_latent_is_not_taken_for_normalised():
    model = in_numpyro(dist.LeftCensoredDistribution(dist.Normal(), jnp.array(False)))
    assert jaxrs.sample(KEY, model).sample_stats.attrs["prior"] == "unnormalized"
