"""Every distribution that NumPyro exports, latent and observed, plain and masked."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.distributions import constraints, transforms

import jaxrs
from jaxrs.runtime.compilation import Program, Use

BATCH, MASK, SCALES = np.array([1.0, 1.5]), np.array([True, False]), (1.0, 1.1, 0.8)
TOTALS, LINKS = np.array([3, 7]), 1 - np.eye(3)


def share(a):
    return a / (1 + a)


def vector(a):
    return a[:, None] ** np.arange(3)


def chances(a):
    return vector(a) / vector(a).sum(axis=1, keepdims=True)


def matrix(a):
    return a[:, None, None] * np.eye(3) + 0.3


def correlation(a):
    return np.eye(3) + LINKS * share(a)[:, None, None] / 2


def normal(a):
    return dist.Normal(a, 2 * a)


def mixing(a):
    return dist.Categorical(chances(a))


# The arguments of each, from a batch of two positive numbers.
GROUPS = {
    "Chi2 Exponential HalfCauchy HalfNormal Poisson": lambda a: (a,),
    "BernoulliLogits GeometricLogits Delta Unit": lambda a: (a,),
    "Bernoulli BernoulliProbs Geometric GeometricProbs": lambda a: (share(a),),
    "Beta Cauchy Gamma GammaPoisson Gompertz Gumbel InverseGamma": lambda a: (a, 2 * a),
    "Kumaraswamy Laplace Levy": lambda a: (a, 2 * a),
    "LogNormal LogUniform Logistic NegativeBinomial2 Normal Pareto SoftLaplace Uniform": lambda a: (
        a,
        2 * a,
    ),
    "VonMises Weibull NegativeBinomialLogits RelaxedBernoulliLogits": lambda a: (a, 2 * a),
    "AsymmetricLaplace BetaNegativeBinomial Dagum StudentT": lambda a: (3 * a, a, 2 * a),
    "AsymmetricLaplaceQuantile": lambda a: (a, a, share(a)),
    "BetaBinomial": lambda a: (a, 2 * a, TOTALS),
    "BetaProportion HurdlePoisson ZeroInflatedPoisson": lambda a: (share(a), 3 * a),
    "Binomial": lambda a: (TOTALS, share(a)),
    "BinomialLogits BinomialProbs": lambda a: (share(a), TOTALS),
    "NegativeBinomial NegativeBinomialProbs RelaxedBernoulli": lambda a: (a, share(a)),
    "HurdleGamma HurdleLogNormal HurdleNegativeBinomial2": lambda a: (share(a), a, 2 * a),
    "HurdleLogits HurdleProbs ZeroInflatedLogits ZeroInflatedProbs": lambda a: (
        dist.Poisson(a),
        share(a),
    ),
    "DiscreteUniform": lambda a: (1, TOTALS),
    "Categorical CategoricalLogits CategoricalProbs": lambda a: (chances(a),),
    "Dirichlet ProjectedNormal": lambda a: (vector(a),),
    "OrderedLogistic": lambda a: (a, np.arange(3.0)),
    "Multinomial": lambda a: (TOTALS, chances(a)),
    "DirichletMultinomial MultinomialLogits MultinomialProbs": lambda a: (chances(a), TOTALS),
    "DoublyTruncatedPowerLaw": lambda a: (-a - 1, a, 3 * a),
    "LowerTruncatedPowerLaw": lambda a: (-a - 1, a),
    "LeftTruncatedDistribution RightTruncatedDistribution": lambda a: (normal(a), a),
    "LeftTruncatedGamma RightTruncatedGamma": lambda a: (dist.Gamma(a), a),
    "TwoSidedTruncatedDistribution": lambda a: (normal(a), a, 2 * a),
    "TwoSidedTruncatedGamma": lambda a: (dist.Gamma(a), a, 2 * a),
    "TruncatedPolyaGamma": lambda a: ((2,),),
    "LeftCensoredDistribution RightCensoredDistribution": lambda a: (normal(a), MASK),
    "FoldedDistribution": lambda a: (normal(a),),
    "ExpandedDistribution": lambda a: (dist.Uniform(0, a[0]), (2,)),
    "Independent": lambda a: (dist.Uniform(0, vector(a)), 1),
    "MaskedDistribution": lambda a: (dist.Uniform(0, a), np.array([True, True])),
    "TransformedDistribution": lambda a: (normal(a), transforms.ExpTransform()),
    "ImproperUniform": lambda a: (constraints.greater_than(a / 2), (2,), ()),
    "Mixture MixtureSameFamily": lambda a: (mixing(a), dist.Normal(vector(a))),
    "MixtureGeneral": lambda a: (mixing(a), [normal(a), dist.Cauchy(a), dist.Laplace(a)]),
    "MultivariateNormal": lambda a: (vector(a), matrix(a)),
    "MultivariateStudentT": lambda a: (4 * a, vector(a), jnp.tril(matrix(a))),
    "LowRankMultivariateNormal": lambda a: (vector(a), matrix(a)[..., :1], vector(a)),
    "MatrixNormal": lambda a: (matrix(a), jnp.tril(matrix(a)), np.eye(3)),
    "CirculantNormal": lambda a: (vector(a), a[:, None] * np.array([1, 0.2, 0.2])),
    "CAR": lambda a: (vector(a), share(a), a, LINKS),
    "ZeroSumNormal": lambda a: (a[0], (3,)),
    "GaussianRandomWalk": lambda a: (a, 3),
    "GaussianStateSpace": lambda a: (2, np.eye(3) / 2, matrix(a)),
    "EulerMaruyama": lambda a: (np.arange(3.0), lambda x, t: (-x, 1.0), normal(a)),
    "GaussianCopula": lambda a: (dist.Laplace(vector(a)), correlation(a)),
    "GaussianCopulaBeta": lambda a: (vector(a), vector(a), correlation(a)),
    "LKJ LKJCholesky": lambda a: (3, a),
    "InverseWishart InverseWishartCholesky Wishart WishartCholesky": lambda a: (6 * a, matrix(a)),
    "SineBivariateVonMises": lambda a: (a, a, a, a, a / 4),
    "SineSkewed": lambda a: (dist.VonMises(vector(a), 1).to_event(1), chances(a) / 2),
}
BUILDERS = {
    name: lambda a, name=name, arguments=arguments: getattr(dist, name)(*arguments(a))
    for names, arguments in GROUPS.items()
    for name in names.split()
} | {
    "HurdleDistribution": lambda a: dist.HurdleDistribution(dist.Poisson(a), gate=share(a)),
    "ZeroInflatedDistribution": lambda a: dist.ZeroInflatedDistribution(
        dist.Poisson(a), gate=share(a)
    ),
    "ZeroInflatedNegativeBinomial2": lambda a: dist.ZeroInflatedNegativeBinomial2(
        a, a, gate=share(a)
    ),
    "TruncatedCauchy": lambda a: dist.TruncatedCauchy(a, a, low=a),
    "TruncatedNormal": lambda a: dist.TruncatedNormal(a, a, low=a, high=3 * a),
    "TruncatedGamma": lambda a: dist.TruncatedGamma(a, a, high=a),
    "TruncatedDistribution": lambda a: dist.TruncatedDistribution(normal(a), high=a),
    "IntervalCensoredDistribution": lambda a: dist.IntervalCensoredDistribution(
        normal(a), MASK, ~MASK
    ),
}
# For those that cannot draw values of their own.
VALUES = {
    "GaussianCopulaBeta": chances(BATCH),
    "ImproperUniform": BATCH,
    "IntervalCensoredDistribution": np.array([[0.0, 1], [1, 2]]),
}
# As latent sites, these are refused by name.
REFUSED = set(
    """Delta DirichletMultinomial Multinomial MultinomialLogits MultinomialProbs ProjectedNormal
    HurdleGamma HurdleLogNormal""".split()
)


@pytest.mark.versions
def test_no_distribution_is_new_to_this_file():
    exported = {name for name in dir(dist) if name[0].isupper() and callable(getattr(dist, name))}
    assert exported - {"Distribution"} <= set(BUILDERS)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in sorted(BUILDERS) if hasattr(dist, name)])
def test_the_density_is_numpyros_own_or_the_site_is_refused(name, x64):
    def built(scale, masked=False):
        distribution = BUILDERS[name](scale * BATCH)
        return distribution.mask(MASK) if masked else distribution

    def model(masked, value):
        numpyro.sample("site", built(numpyro.sample("s", dist.LogNormal()), masked), obs=value)

    draw = Program(lambda scale, key: built(scale).sample(key), Use.BRIEF)
    values = [
        VALUES[name] if name in VALUES else draw(s, jax.random.key(i)) for i, s in enumerate(SCALES)
    ]
    for masked in (False, True):
        theirs = Program(
            lambda s, x, masked=masked: (
                built(s, masked).log_prob(x).sum() + dist.LogNormal().log_prob(s)
            ),
            Use.BRIEF,
        )
        assert np.isfinite(theirs(SCALES[0], values[0]))
        observed = jaxrs.from_numpyro(model, masked, values[0])._density()
        ours = Program(observed.log_density, Use.BRIEF)
        for s in SCALES:
            np.testing.assert_allclose(ours({"s": s}), theirs(s, values[0]), rtol=1e-9)

        if name in REFUSED:
            with pytest.raises(jaxrs.ModelError, match="site 'site'"):
                jaxrs.from_numpyro(model, masked, None)
            continue
        latent = jaxrs.from_numpyro(model, masked, None)._density()

        def by_way_of_a_point(params, latent=latent):
            return latent.log_density(latent.layout.constrain(latent.layout.unconstrain(params))[0])

        ours = Program(by_way_of_a_point, Use.BRIEF)
        for s, value in zip(SCALES, values, strict=True):
            params = {"s": s}
            if name != "Unit":  # it has no value, so it is a factor even without obs
                params["site"] = value = np.broadcast_to(value, latent.layout.supports[1].shape)
            np.testing.assert_allclose(ours(params), theirs(s, value), rtol=1e-7)
