import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import random
from jax.scipy import stats as jstats
from jax.scipy.stats import norm
from scipy import stats

from jaxrs import ModelError, Proposal
from jaxrs.kernels import Split, Status, acceptance_complement, draw_one
from jaxrs.kernels.status import log_uniform
from models import textbook
from tests.checks import KEY, assert_counts_follow, assert_follows, assert_mean

CAUCHY = Proposal(random.cauchy, jstats.cauchy.logpdf)
UNIFORM = Proposal(random.uniform, jstats.uniform.logpdf)
LOG_BOUND = np.log(2 * np.pi / np.e) / 2


@pytest.fixture(autouse=True, params=[False, True], ids=["float32", "float64"])
def precision(request):
    with jax.enable_x64(request.param):
        yield


def many(kernel, *arguments, count=40_000, **options):
    keys = random.split(KEY, count)
    return jax.device_get(jax.jit(jax.vmap(lambda key: kernel(key, *arguments, **options)))(keys))


def folded_cauchy(x):
    return jnp.log(2 / np.pi / (1 + x**2))


@pytest.mark.lengthy
def test_draw_one_under_vmap():
    x, info = many(draw_one, norm.logpdf, CAUCHY, LOG_BOUND)
    assert info.ok.all()
    assert_follows(x, stats.norm.cdf)
    assert_mean(info.proposals, 1 / 0.6577, rounding=1e-3)


@pytest.mark.lengthy
def test_draw_one_under_scan_with_a_moving_target():
    def step(last, key):
        around = Proposal(lambda k: last + random.cauchy(k), lambda x: CAUCHY.log_prob(x - last))
        x, info = draw_one(key, lambda x: norm.logpdf(x, last), around, LOG_BOUND + 1e-3)
        return jnp.tanh(x), (x - last, info.ok)

    _, (steps, ok) = jax.lax.scan(step, jnp.zeros(()), random.split(random.PRNGKey(0), 20_000))
    assert ok.all()
    assert_follows(steps, stats.norm.cdf)


@pytest.mark.lengthy
def test_draw_one_gives_what_the_proposal_gives():
    draws, _ = many(
        draw_one, lambda p: jstats.poisson.logpmf(p["x"], 4.0), textbook.geometric(), 0.87
    )
    assert_counts_follow(draws["x"], stats.poisson(4).pmf)


@pytest.mark.parametrize(
    ("log_density", "log_bound", "status"),
    [
        (lambda x: 0.0, -0.01, Status.BOUND_EXCEEDED),
        (lambda x: jnp.inf, 0.0, Status.BOUND_EXCEEDED),
        (lambda x: -jnp.inf, 0.0, Status.BUDGET_SPENT),
        (lambda x: 0.0, jnp.inf, Status.BUDGET_SPENT),
        (lambda x: jnp.log(-1 - x), 0.0, Status.NAN),
        (lambda x: 0.0, jnp.nan, Status.NAN),
    ],
)
def test_draw_one_reports_failure_and_stops(log_density, log_bound, status):
    x, info = draw_one(KEY, log_density, UNIFORM, log_bound, max_proposals=50)
    assert (info.status, info.ok) == (status, False)
    assert info.proposals == (50 if status == Status.BUDGET_SPENT else 1)
    assert np.isnan(x)


def test_uniforms_are_finer_than_float32_steps():
    uniforms = np.exp(many(log_uniform, count=10**6).astype(float))
    assert_follows(uniforms[uniforms < 1e-3] * 2**23 % 1, stats.uniform.cdf)


@pytest.mark.lengthy
def test_almost_flat_split():
    x, info = many(acceptance_complement, Split.almost_flat(folded_cauchy, 2 / np.pi))
    assert info.ok.all()
    assert_follows(x, lambda x: 0.5 + 2 * np.arctan(x) / np.pi)
    assert_mean(info.used_complement, 4 / np.pi - 1)
    assert_follows(np.where(np.arange(len(x)) % 2, x, 1 / x), stats.cauchy.cdf)


@pytest.mark.lengthy
@pytest.mark.parametrize(
    "remainder",
    [(lambda key: 0.5 + jnp.sqrt(random.uniform(key)) / 2,), (UNIFORM, 0.0)],
    ids=["exact", "by rejection"],
)
def test_minimum_split(remainder):
    x, info = many(
        acceptance_complement, Split.minimum(lambda x: jnp.log(2 * x), UNIFORM, *remainder)
    )
    assert info.ok.all()
    assert_follows(x, stats.beta(2, 1).cdf)
    assert_mean(info.used_complement, 0.25)


@pytest.mark.lengthy
@pytest.mark.parametrize(
    ("split", "status"),
    [
        (lambda: Split(UNIFORM, lambda x: jnp.log(2 * x), random.uniform), Status.F1_ABOVE_G),
        (lambda: Split(UNIFORM, lambda x: jnp.log(x - 0.5), random.uniform), Status.NAN),
        (lambda: Split.almost_flat(lambda x: jnp.log1p(-jnp.abs(x)), 1.0), Status.NOT_FLAT),
        (lambda: Split.almost_flat(folded_cauchy, 0.6), Status.NOT_FLAT),
        (lambda: Split.almost_flat(jstats.cauchy.logpdf, 0.6), Status.NOT_NORMALIZED),
        (
            lambda: Split.minimum(lambda x: jnp.log(2 * x), UNIFORM, UNIFORM, -1.0),
            Status.BOUND_EXCEEDED,
        ),
        (
            lambda: Split.minimum(lambda x: -1.0, UNIFORM, UNIFORM, 0.0, max_proposals=9),
            Status.BUDGET_SPENT,
        ),
    ],
)
def test_a_broken_split_is_reported(split, status):
    x, info = many(acceptance_complement, split(), count=500)
    assert set(info.status) - {Status.OK} == {status}
    np.testing.assert_array_equal(np.isnan(x), ~info.ok)


def test_slips():
    with pytest.raises(ModelError, match="not an int"):
        draw_one(0, norm.logpdf, CAUCHY, 1.0)
    with pytest.raises(ModelError, match="scalar"):
        draw_one(KEY, lambda x: jnp.ones(2), CAUCHY, 1.0)
    with pytest.raises(ModelError, match="log_bound"):
        Split.minimum(norm.logpdf, CAUCHY, CAUCHY)
