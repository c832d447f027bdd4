"""Every distribution that PyMC exports, latent and observed."""

import warnings

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

import jaxrs
from jaxrs.results.report import Report
from jaxrs.runtime.compilation import Program, Use
from tests.checks import KEY

BATCH, SCALES = np.array([1.0, 1.5]), (1.0, 1.1, 0.9)
TOTALS, LINKS = np.array([3, 7]), 1 - np.eye(3)


def share(a):
    return a / (1 + a)


def vector(a):
    return a[:, None] ** np.arange(3)


def chances(a):
    return vector(a) / vector(a).sum(axis=1, keepdims=True)


def matrix(a):
    return a[1] * np.eye(3) + 0.3


def normal(a):
    return pm.Normal.dist(a, 2 * a)


def walk(**options):
    return options | {"steps": 3}


def start():
    return pm.MvNormal.dist(np.zeros(3), np.eye(3))


# The arguments of each, from a batch of two positive numbers.
GROUPS = {
    "ChiSquared Exponential HalfCauchy HalfNormal Poisson": lambda a: (a,),
    "Bernoulli Geometric": lambda a: (share(a),),
    "Beta Cauchy Gamma Gumbel HalfStudentT InverseGamma Kumaraswamy Laplace": lambda a: (a, 2 * a),
    "LogNormal Lognormal Logistic LogitNormal Moyal NegativeBinomial Normal": lambda a: (a, 2 * a),
    "Pareto Rice Uniform VonMises Wald Weibull": lambda a: (a, 2 * a),
    "AsymmetricLaplace": lambda a: (3 * a, a, 2 * a),
    "ExGaussian": lambda a: {"mu": a, "sigma": a, "nu": a},
    "StudentT": lambda a: {"nu": 3 * a, "mu": a, "sigma": a},
    "SkewNormal": lambda a: {"alpha": a, "mu": a, "sigma": a},
    "SkewStudentT": lambda a: {"a": a, "b": 2 * a, "sigma": a},
    "Triangular": lambda a: (-a, 3 * a, a),
    "TruncatedNormal": lambda a: {"mu": a, "sigma": a, "lower": a / 2, "upper": 4 * a},
    "BetaBinomial": lambda a: (a, 2 * a, TOTALS),
    "Binomial": lambda a: (TOTALS, share(a)),
    "DiscreteUniform": lambda a: (1, TOTALS),
    "DiscreteWeibull HurdlePoisson ZeroInflatedPoisson": lambda a: (share(a), a),
    "HyperGeometric": lambda a: (20, 9, TOTALS),
    "ZeroInflatedBinomial": lambda a: (share(a), TOTALS, share(a)),
    "HurdleGamma HurdleLogNormal HurdleNegativeBinomial ZeroInflatedNegativeBinomial": lambda a: (
        share(a),
        a,
        2 * a,
    ),
    "Categorical Dirichlet": lambda a: (chances(a),),
    "Multinomial DirichletMultinomial": lambda a: (TOTALS, chances(a)),
    "OrderedLogistic OrderedProbit": lambda a: (a, np.arange(3.0)),
    "OrderedMultinomial": lambda a: (a, np.arange(3.0), TOTALS),
    "StickBreakingWeights": lambda a: (a, 3),
    "DiracDelta": lambda a: (BATCH,),
    "Flat HalfFlat": lambda a: {"size": 2},
    "Interpolated": lambda a: (np.arange(4.0), np.array([1.0, 3, 2, 1])),
    "Censored": lambda a: (normal(a), 0.5, 1.5),
    "Truncated": lambda a: (pm.Gamma.dist(2 * a, a), a / 2, 5 * a),
    "Mixture": lambda a: (chances(a), [normal(a), pm.Cauchy.dist(a, 1), pm.Laplace.dist(a, 1)]),
    "NormalMixture": lambda a: (chances(a), vector(a), a[0]),
    "MvNormal": lambda a: (vector(a), matrix(a)),
    "MvStudentT": lambda a: {"nu": 4 * a[0], "mu": vector(a), "scale": matrix(a)},
    "MatrixNormal": lambda a: {"mu": matrix(a), "rowcov": matrix(a), "colcov": np.eye(3)},
    "KroneckerNormal": lambda a: {"mu": np.zeros(6), "covs": [matrix(a), np.eye(2)], "sigma": a[0]},
    "CAR": lambda a: (vector(a)[1], LINKS, share(a)[0], a[1]),
    "ICAR": lambda a: (LINKS, a[0]),
    "ZeroSumNormal": lambda a: {"sigma": a[0], "shape": (2, 3), "n_zerosum_axes": 2},
    "LKJCorr": lambda a: (3, 2.0),
    "LKJCholeskyCov": lambda a: (2.0, 3, pm.Exponential.dist(a[0], size=3), False),
    "Wishart": lambda a: (6, matrix(BATCH)),
    "GaussianRandomWalk": lambda a: walk(sigma=a, init_dist=normal(a)),
    "RandomWalk": lambda a: walk(innovation_dist=pm.Laplace.dist(0, a), init_dist=normal(a)),
    "MvGaussianRandomWalk": lambda a: walk(mu=np.zeros(3), cov=matrix(a), init_dist=start()),
    "MvStudentTRandomWalk": lambda a: walk(
        nu=4, mu=np.zeros(3), scale=matrix(a), init_dist=start()
    ),
    "AR": lambda a: walk(rho=share(a) / 2, sigma=a[0], init_dist=pm.Normal.dist(size=2)),
    "GARCH11": lambda a: walk(omega=a[0], alpha_1=0.2, beta_1=0.3, initial_vol=a[1]),
    "EulerMaruyama": lambda a: walk(
        dt=0.1, sde_fn=lambda x, s: (-x, s), sde_pars=(a[0],), init_dist=pm.Normal.dist()
    ),
}
ARGUMENTS = {name: arguments for names, arguments in GROUPS.items() for name in names.split()}
BY_KEYWORD = {"LKJCholeskyCov": ["eta", "n", "sd_dist", "compute_corr"], "ICAR": ["W", "sigma"]}
# For those that cannot draw values of their own.
VALUES = {"Flat": BATCH, "HalfFlat": BATCH, "ICAR": np.array([0.5, -0.2, -0.3])}
# As free variables, these are refused by name.
REFUSED = set(
    """Censored DiracDelta DirichletMultinomial HurdleGamma HurdleLogNormal Multinomial
    OrderedMultinomial""".split()
) | ({"Wishart"} if pm.__version__.startswith("5.") else set())
# Base classes; a helper that makes several variables; and those that test_translation.py covers or
# that need a further package.
ELSEWHERE = set(
    """Continuous Discrete Distribution SymbolicRandomVariable WishartBartlett CustomDist
    DensityDist Simulator PolyaGamma""".split()
)


@pytest.mark.versions
def test_no_distribution_is_new_to_this_file():
    assert set(pm.distributions.__all__) <= set(ARGUMENTS) | ELSEWHERE


def built(name, **options):
    with pm.Model() as model:
        given = ARGUMENTS[name](pm.LogNormal("s") * pt.as_tensor(BATCH))
        given = dict(zip(BY_KEYWORD[name], given, strict=True)) if name in BY_KEYWORD else given
        positional, named = ((), given) if isinstance(given, dict) else (given, {})
        getattr(pm, name)("site", *positional, **named, **options)
    return model


def assert_same_density(model, points, up_to_a_constant=False):
    """At values on their own scale, which go to unconstrained coordinates and back."""
    density = jaxrs.from_pymc(model)._density()
    layout = density.layout
    ours = Program(
        lambda x: density.log_density(layout.constrain(layout.unconstrain(x))[0]), Use.BRIEF
    )
    bare = pm.model.transform.conditioning.remove_value_transforms(model)
    theirs = bare.compile_logp()
    # A value can keep a part of its transform's name.
    names = {name: bare.rvs_to_values[bare[name]].name for name in points[0]}
    expected = np.array([theirs({names[k]: x for k, x in point.items()}) for point in points])
    assert np.isfinite(expected).all()
    expected += up_to_a_constant * (ours(points[0]) - expected[0])
    for function in (ours, density.library_density):
        np.testing.assert_allclose(list(map(function, points)), expected, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in sorted(ARGUMENTS) if hasattr(pm, name)])
def test_the_density_is_pymcs_own_or_the_variable_is_refused(name):
    with (
        pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"),
        warnings.catch_warnings(action="ignore"),
    ):
        site = (latent := built(name)).free_RVs[-1]
        if name in VALUES:
            values = [VALUES[name]] * len(SCALES)
        else:
            draw = pm.compile([latent["s"]], site, 0, on_unused_input="ignore")
            values = [draw(scale) for scale in SCALES]
        is_lkj = "LKJ" in name  # PyMC 5 has its constant wrong; test_priors.py checks ours
        points = [{"s": np.array(s)} for s in (1.0, 0.999)]
        assert_same_density(built(name, observed=values[0]), points, is_lkj)
        if name in REFUSED:
            with pytest.raises(jaxrs.ModelError, match="variable 'site'"):
                jaxrs.from_pymc(latent)
        else:
            points = [{"s": np.array(s), site.name: x} for s, x in zip(SCALES, values, strict=True)]
            assert_same_density(latent, points, is_lkj)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in sorted(ARGUMENTS) if hasattr(pm, name)])
def test_missing_values_are_drawn_afterwards(name, pymc_in_python):
    site = (latent := built(name)).free_RVs[-1]
    if name in VALUES or site.type.shape != (2,) or getattr(site.owner.op, "ndim_supp", 0):
        pytest.skip("its entries are not independent, or PyMC cannot draw them")
    values = pm.compile([latent["s"]], site, 0, on_unused_input="ignore")(1.0)
    model = jaxrs.from_pymc(built(name, observed=np.ma.array(values, mask=[False, True])))
    reduced, point = model._reduced(), {"s": np.array(0.999)}
    assert list(reduced.params) == ["s"]
    whole = built(name, observed=values)
    terms = whole.compile_logp(sum=False, jacobian=False)({"s_log__": np.log(0.999)})
    density = reduced._density()
    np.testing.assert_allclose(
        Program(density.log_density, Use.BRIEF)(point), terms[0] + terms[1][0]
    )
    np.testing.assert_allclose(density.library_density(point), terms[0] + terms[1][0])
    filled = Report(reduced, KEY).arrays(np.ones((3, 1)))["posterior"]["site"]
    assert (filled[:, 0] == values[0]).all()
    logp = pm.logp(site, filled).eval({latent["s"]: 1.0}, on_unused_input="ignore")
    assert np.isfinite(logp).all()
