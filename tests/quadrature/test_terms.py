"""Reading a density as the terms of each group and the rest, which must add up to it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special
from jax.scipy.stats import multivariate_normal, norm

import jaxrs
from jaxrs.errors import UnreadableError
from jaxrs.quadrature.factor import part_factor
from jaxrs.structure.structure import Structure
from models import mixed
from tests.checks import evaluate_parts

pytestmark = pytest.mark.versions
RNG = np.random.default_rng(0)
GROUP = np.append(RNG.integers(1, 9, 60), np.full(90, 9))  # the first has no rows, the last many
ITEM, X, Y = RNG.integers(10, size=150), RNG.normal(size=150), RNG.poisson(2, 150)
TABLE, MISSING = RNG.normal(size=(150, 3)), np.arange(10) * 7


def counts(eta):
    return (Y * eta - jnp.exp(eta)).sum()


def prior(p):
    return norm.logpdf(p["u"], p["mu"], p["tau"]).sum()


def correlated(p):
    covariance = p["tau"] * jnp.array([[1, 0.5], [0.5, 2]])
    return multivariate_normal.logpdf(p["u"], jnp.zeros(2) + p["mu"], covariance).sum()


def filled(p):
    return jnp.asarray(TABLE).at[MISSING, 1].set(p["u"]) @ (p["mu"] * jnp.arange(3.0))


def categories(p):
    logits = p["u"][GROUP] + p["mu"] * X[:, None]
    return (logits[np.arange(150), Y % 3] - special.logsumexp(logits, axis=1)).sum()


# The shapes of the effects, the log-density, how many effects a group has, and if it is normal.
READABLE = {
    "indexed": (10, lambda p: prior(p) + counts(p["u"][GROUP] + p["mu"] * X), 1, False),
    "scaled by rows": (10, lambda p: counts(p["u"][GROUP] * p["tau"]) - p["u"] @ p["u"], 1, False),
    "a design matrix": (10, lambda p: prior(p) + counts(np.eye(10)[GROUP] @ p["u"]), 1, False),
    "a table": (10, lambda p: prior(p) + counts(jnp.tile(p["u"], (15, 1)).T.ravel()), 1, False),
    "missing": (10, lambda p: prior(p) + counts(filled(p)), 1, False),
    "masked": (10, lambda p: prior(p) + counts(jnp.where(X > 0, p["u"][GROUP], X)), 1, False),
    "a scaled sum": (10, lambda p: prior(p) - ((X - p["u"][GROUP]) ** 2).sum() / p["tau"], 1, True),
    "slopes": (
        (10, 2),
        lambda p: correlated(p) + norm.logpdf(Y, p["u"][GROUP, 0] + p["u"][GROUP, 1] * X).sum(),
        2,
        True,
    ),
    "checked": (10, lambda p: jnp.where((p["u"] > -3).all(), prior(p), -jnp.inf), 1, False),
    "summed by group": (
        10,
        lambda p: prior(p) + jax.ops.segment_sum(jnp.cos(X + p["u"][GROUP]), GROUP, 10).sum(),
        1,
        False,
    ),
    "mapped": (10, lambda p: prior(p) + counts(jax.lax.map(lambda g: p["u"][g], GROUP)), 1, False),
    "categories": ((10, 3), lambda p: prior(p) + categories(p), 3, False),
    "cumulative": (
        (10, 2),
        lambda p: prior(p) + counts(jnp.cumsum(p["u"], axis=1)[GROUP, Y % 2]),
        2,
        False,
    ),
}
UNREADABLE = {
    "a walk": lambda p: norm.logpdf(jnp.diff(p["u"])).sum() + counts(p["u"][GROUP]),
    "centred on their mean": lambda p: prior(p) + counts((p["u"] - p["u"].mean())[GROUP]),
    "pairs": lambda p: prior(p) + counts(p["u"][GROUP] - p["u"][ITEM]),
    "one check for any": lambda p: jnp.where((p["u"] > -3).any(), prior(p), -jnp.inf),
    "the largest": lambda p: prior(p) - p["u"].max(),
    "a mixture of them all": lambda p: jnp.logaddexp(prior(p), counts(p["u"][GROUP])),
    "sorted": lambda p: prior(p) + counts(jnp.sort(p["u"])[GROUP]),
}


def density_of(log_density, **effects):
    params = {"mu": jaxrs.real()} | {k: jaxrs.real(x) for k, x in effects.items()}
    return jaxrs.Model(params | {"tau": jaxrs.positive()}, log_density)._density()


def assert_adds_up(density, factor):
    point = np.random.default_rng(1).normal(0, 0.5, density.layout.dimension)
    params, log_jacobian = jax.jit(density.layout.constrain)(point)
    rest, terms = evaluate_parts(factor, point)
    whole = jax.jit(density.log_density)(params) + log_jacobian
    np.testing.assert_allclose(rest + terms.sum(), whole, rtol=1e-12)
    point[factor.inner[:, 3]] += 0.3
    assert np.flatnonzero(evaluate_parts(factor, point)[1] != terms).tolist() == [3]


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("name", READABLE)
def test_the_terms_add_up_to_the_density(name):
    shape, log_density, effects, is_normal = READABLE[name]
    factor = part_factor(Structure(density := density_of(log_density, u=shape)))
    assert (factor.inner.shape, factor.terms.is_normal) == ((effects, 10), is_normal)
    assert_adds_up(density, factor)


@pytest.mark.parametrize("name", UNREADABLE)
def test_groups_that_depend_on_each_other_are_not_taken_for_independent(name):
    with pytest.raises(UnreadableError):
        part_factor(Structure(density_of(UNREADABLE[name], u=10)))


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(("index", "effects", "locations"), [(GROUP, 2, 0), (ITEM, 1, 11)])
def test_two_parameters_of_one_length_are_one_factor_or_crossed(index, effects, locations):
    def log_density(p):
        others = norm.logpdf(p["v"], 0, p["tau"]).sum()
        return prior(p) + others + counts(p["u"][GROUP] + p["v"][index] * X)

    factor = part_factor(Structure(density := density_of(log_density, u=10, v=10)))
    assert (len(factor.inner), len(factor.locations)) == (effects, locations)
    assert_adds_up(density, factor)


@pytest.mark.lengthy
def test_a_check_within_a_branch_leaves_the_groups_of_a_pymc_model_apart():
    """PyMC's negative binomial chooses between two densities, each with a check of all its rows."""
    assert part_factor(Structure(mixed.build("ticks")._density())).inner.shape == (1, 100)


@pytest.mark.lengthy
@pytest.mark.usefixtures("needs_mixed")
def test_a_check_that_must_hold_leaves_censored_groups_apart():
    assert part_factor(Structure(mixed.build("kidney")._density())).inner.shape == (1, 38)


@pytest.mark.usefixtures("x64")
def test_a_check_of_all_the_groups_within_a_branch_is_not_read():
    def log_density(p):
        checked = jnp.where((p["u"] > -3).all(), -jnp.exp(p["u"]), -jnp.inf)
        return prior(p) + jnp.logaddexp(checked, X[:10]).sum()

    with pytest.raises(UnreadableError, match="reads (all the|several) groups"):
        part_factor(Structure(density_of(log_density, u=10)))
