import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import multivariate_normal, norm
from scipy import special, stats

import jaxrs
from jaxrs import Model, positive, real
from jaxrs.bijectors.groups import Grouping, Groups
from jaxrs.optimize.hierarchy import find_hierarchy, has_funnel
from jaxrs.target.target import build_posterior_target, transform_target
from models import classic, hard
from tests import audits
from tests.checks import KEY, assert_evidence, assert_follows, assert_mean

pytestmark = pytest.mark.lengthy

RNG = np.random.default_rng(0)
DESIGN, RESPONSE = RNG.normal(size=(30, 6)), RNG.normal(size=30)
ROW, COLUMN = np.indices((6, 5)).reshape(2, -1)


def effects(sizes, mean):
    """Centred sets of effects, each with its own half-normal scale, and unit noise."""
    params = {"tau": positive(len(sizes))} | {name: real(size) for name, size in sizes.items()}

    def log_prior(p):
        terms = (norm.logpdf(p[name], 0, p["tau"][i]).sum() for i, name in enumerate(sizes))
        return sum(terms) + (np.log(2) + norm.logpdf(p["tau"])).sum()

    return Model(params, log_prior, lambda p, y: norm.logpdf(y, mean(p)), RESPONSE)


SHRINKAGE = effects({"a": 6}, lambda p: DESIGN @ p["a"])
SLOPES = effects({"a": 6, "b": 6}, lambda p: p["a"][ROW] + p["b"][ROW] * DESIGN[:, 0])
CROSSED = effects({"a": 6, "b": 5}, lambda p: p["a"][ROW] + p["b"][COLUMN])
WALK = Model(
    {"tau": positive(1), "a": real(30)},
    lambda p: (
        norm.logpdf(jnp.diff(p["a"], prepend=0), 0, p["tau"]).sum()
        + (np.log(2) + norm.logpdf(p["tau"])).sum()
    ),
    lambda p, y: norm.logpdf(y, p["a"]),
    RESPONSE,
)


def conditional_target(density, grouping, start):
    return transform_target(build_posterior_target(density), Groups.of(density, grouping, start))


def hierarchy_of(model):
    with np.errstate(all="ignore"):
        return find_hierarchy(build_posterior_target(model._density()), np.random.default_rng(0))


@pytest.fixture(scope="module")
def three_groups():
    return jaxrs.fit_envelope(KEY, hard.groups(np.array([-1.0, 0, 1])))


@pytest.mark.parametrize(
    ("model", "outer", "sizes"),
    [
        (hard.funnel(), (0,), [1] * 9),
        (SHRINKAGE, (0,), [6]),
        (SLOPES, (0, 1), [2] * 6),
        (CROSSED, (0, 1), [11]),
        (WALK, (0,), [30]),
    ],
    ids=["funnel", "shrinkage", "slopes", "crossed", "walk"],
)
def test_the_split_is_read_from_the_model(model, outer, sizes):
    hierarchy = hierarchy_of(model)
    assert (hierarchy.split.outer, list(map(len, hierarchy.split.groups))) == (outer, sizes)
    with np.errstate(all="ignore"):
        assert has_funnel(build_posterior_target(model._density()), hierarchy)


@pytest.mark.parametrize("power", [1, -2], ids=["decay", "length"])
def test_a_remote_site_belongs_to_its_field(power):
    sites = np.append(np.linspace(0, 1, 9), 12)

    def log_prior(p):
        kernel = jnp.exp(-(p["range"] ** power) * (sites[:, None] - sites) ** 2)
        covariance = p["variance"] * (kernel + 0.01 * np.eye(10))
        field = multivariate_normal.logpdf(p["field"], np.zeros(10), covariance)
        return field - p["range"] - p["variance"]

    model = Model({"range": positive(), "variance": positive(), "field": real(10)}, log_prior)
    assert hierarchy_of(model).split.groups == (tuple(range(2, 12)),)


def test_a_scale_that_the_data_hold_up_makes_no_neck():
    model = Model(
        {"sigma": positive(), "a": real(6)},
        lambda p: norm.logpdf(p["a"]).sum() - p["sigma"],
        lambda p, y: norm.logpdf(y, DESIGN @ p["a"], p["sigma"]),
        RESPONSE,
    )
    with np.errstate(all="ignore"):
        assert not has_funnel(build_posterior_target(model._density()), hierarchy_of(model))


def test_a_model_with_no_scale_has_no_split():
    assert hierarchy_of(classic.bioassay()) is None


def test_centred_groups(three_groups):
    assert "for tau, then 3 normal parameters" in repr(three_groups)
    assert three_groups.acceptance >= 0.3
    draws = jaxrs.draw(KEY, three_groups, 100_000)
    tau = draws["tau"][:, None]
    assert_mean(tau, 0.5756, rounding=1e-4)
    shrink = tau**2 / (1 + tau**2)
    assert_follows((draws["theta"] - shrink * [-1, 0, 1]) / np.sqrt(shrink), stats.norm.cdf)


def test_the_bound_holds_down_the_neck(three_groups):
    tau = np.geomspace(1e-12, 10, 5000)
    theta = tau[:, None] * RNG.normal(size=(5000, 3)) * RNG.uniform(0, 4, (5000, 1))
    with jax.enable_x64():
        ratios = np.asarray(jax.vmap(three_groups.log_ratio)({"tau": tau, "theta": theta}))
    assert three_groups.log_bound - 0.2 < ratios.max() <= three_groups.log_bound


def test_chains_run_in_the_straightened_coordinates(three_groups):
    idata = jaxrs.sample_mcmc(KEY, three_groups, draws=11, chains=2000, kernel="mala")
    assert_mean(idata.posterior["tau"][:, 10], 0.5756)


def test_neals_funnel():
    idata = jaxrs.sample(KEY, hard.funnel(), draws=10_000)
    assert idata.sample_stats.attrs["acceptance"] >= 0.3
    v, x = idata.posterior["v"].values, idata.posterior["x"].values
    assert_follows(v, stats.norm(0, 3).cdf)
    assert_follows(x / np.exp(v[..., None] / 2), stats.norm.cdf)
    assert_evidence(idata, 0.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "designs"),
    [
        (SHRINKAGE, [DESIGN]),
        (SLOPES, [np.eye(6)[ROW], np.eye(6)[ROW] * DESIGN[:, :1]]),
        (CROSSED, [np.eye(6)[ROW], np.eye(5)[COLUMN]]),
        (WALK, [np.tri(30)]),
    ],
    ids=["shrinkage", "slopes", "crossed", "walk"],
)
def test_groups_of_several_effects(model, designs):
    step = 0.02
    grid = np.stack(np.meshgrid(*[np.arange(step / 2, 4, step)] * len(designs)), -1).reshape(
        -1, len(designs)
    )
    covariances = np.eye(30) + np.tensordot(grid**2, [Z @ Z.T for Z in designs], 1)
    heights = (
        np.linalg.slogdet(2 * np.pi * covariances)[1]
        + np.linalg.inv(covariances) @ RESPONSE @ RESPONSE
    )
    heights = stats.halfnorm.logpdf(grid).sum(axis=1) - heights / 2
    idata = jaxrs.sample(KEY, model, draws=5000)
    assert idata.sample_stats.attrs["acceptance"] >= 0.3
    assert_mean(
        idata.posterior["tau"][..., 0], special.softmax(heights) @ grid[:, 0], rounding=3e-4
    )
    assert_evidence(idata, special.logsumexp(heights) + len(designs) * np.log(step))


def test_the_bijector_has_the_jacobian_that_it_claims_even_where_newton_does_poorly(x64):
    model = Model(
        {"s": real(), "u": real(3)},
        lambda p: (
            norm.logpdf(p["s"])
            + norm.logpdf(p["u"], 0, jnp.exp(p["s"])).sum()
            - jnp.log1p((p["u"][0] * p["u"][1] - 3) ** 2)
            - jnp.exp(p["u"][2])
        ),
    )
    bijector = conditional_target(
        model._density(),
        Grouping((0,), ((1, 2), (3,)), False),
        np.full(4, 0.3),
    )
    point = np.array([0.4, -1.0, 0.5, 2.0])
    value, lp, row = bijector.batched.function(point, bijector.operands)
    jacobian = jax.jacfwd(lambda at: bijector.batched.function(at, bijector.operands).row)(point)
    assert value - lp == pytest.approx(np.linalg.slogdet(jacobian)[1])
    np.testing.assert_allclose(bijector.locate(np.asarray(row)[None])[0], point)


def test_a_proposal_costs_work_linear_in_the_groups():
    def work(count):
        model = hard.groups(np.zeros(count))
        split, start, _ = hierarchy_of(model)
        return conditional_target(model._density(), split, start).batched.cost.work

    assert work(200) < 10.5 * work(20)


def test_a_hint_overrides_the_split():
    model = hard.funnel(2)
    envelope = jaxrs.fit_envelope(KEY, model, draw_first=["v"])
    assert "for v, then 1 group" in repr(envelope)
    audits.assert_bound_holds(envelope, 6)
    for names, message in ((["w"], "parameters are"), (["v", "x"], "must exist")):
        with pytest.raises(jaxrs.ModelError, match=message):
            jaxrs.fit_envelope(KEY, model, draw_first=names)


def test_a_funnel_with_no_split_is_refused(three_groups):
    with pytest.raises(jaxrs.EnvelopeError, match="keeps rising"):
        jaxrs.fit_envelope(KEY, three_groups.model, draw_first=())


@pytest.mark.parametrize("guarded", [False, True], ids=["NaN gradient", "zero gradient"])
@pytest.mark.slow
def test_mass_is_kept_where_the_bijectors_own_arithmetic_fails(guarded):
    """Newton's steps start where the density is zero, for some values of the shared parameters."""
    y = np.array([1.3, 0.6, 2.1])

    def log_prior(p):
        z = (p["theta"] - p["mu"]) / p["tau"]
        bend = 0.01 * jnp.tanh((jnp.maximum(z + 5, 1e-9) if guarded else z + 5) ** 2.5 / 100)
        groups = jnp.where(z > -5, norm.logpdf(z) + bend - jnp.log(p["tau"]), -jnp.inf).sum()
        return (
            groups
            + norm.logpdf(p["mu"])
            + norm.logpdf(jnp.log(p["tau"]), -2, 0.3)
            - jnp.log(p["tau"])
        )

    params = {"mu": real(), "tau": positive(), "theta": real(3)}
    model = Model(params, log_prior, lambda p, y: norm.logpdf(y, p["theta"]), y)
    mu, log_tau, z = np.meshgrid(
        np.arange(-2, 4, 0.02) + 0.01,
        np.linspace(-3.5, -0.5, 31),
        np.linspace(-4.95, 5, 60),
        indexing="ij",
    )
    groups = stats.norm.pdf(z) * np.exp(0.01 * np.tanh((z + 5) ** 2.5 / 100))
    terms = [(groups * stats.norm.pdf(one, mu + np.exp(log_tau) * z)).sum(axis=2) for one in y]
    mass = np.prod(terms, axis=0) * (stats.norm.pdf(mu) * stats.norm.pdf(log_tau, -2, 0.3))[..., 0]
    for seed in range(2):
        envelope = jaxrs.fit_envelope(jax.random.key(seed), model, draw_first=["mu", "tau"])
        assert envelope.acceptance > 0.1
        high = jaxrs.draw(KEY, envelope, 40_000)["mu"] > 2
        assert_mean(high, mass[mu[..., 0] > 2].sum() / mass.sum(), rounding=1e-4)
