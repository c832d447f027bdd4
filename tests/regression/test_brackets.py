"""Taylor brackets and radial envelopes, against the user's own functions."""

import functools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.scipy import special, stats
from jax.scipy.stats import norm

import jaxrs
from jaxrs.errors import UnreadableError
from jaxrs.optimize.types import Whitening
from jaxrs.regression.envelope import draft_envelope
from jaxrs.regression.expansion import expand_cases, split_shared
from jaxrs.regression.regression import find_regression
from jaxrs.structure.structure import Structure
from jaxrs.symbolic.functions import FUNCTIONS
from models import tall

pytestmark = [pytest.mark.filterwarnings("ignore::RuntimeWarning"), pytest.mark.versions]

EXACT = {
    "exp": mpmath.exp,
    "expm1": mpmath.expm1,
    "log": mpmath.log,
    "log1p": mpmath.log1p,
    "log1mexp": lambda x: mpmath.log(-mpmath.expm1(-x)),
    "softplus": lambda x: mpmath.log1p(mpmath.exp(x)),
    "sigmoid": lambda x: 1 / (1 + mpmath.exp(-x)),
    "ndtr": mpmath.ncdf,
    "log_ndtr": lambda x: mpmath.log(mpmath.ncdf(x)),
    "lgamma": mpmath.loggamma,
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_series_are_right_and_their_limits_hold(name):
    function = FUNCTIONS[name]
    places = np.array([-15, -4, -0.3, 0.02, 1.7, 6, 15])
    with mpmath.workdps(40):
        for x in places[places > function.domain]:
            exact = np.array(mpmath.taylor(EXACT[name], x, 8), float)
            ours = [function.value(x), *function.series(x, 8)]
            np.testing.assert_allclose(ours, exact, rtol=1e-9, atol=1e-10)
    lows = np.maximum(np.linspace(-16, 16, 97), function.domain + 0.01)
    for order in range(4, 9):
        for width in (0.1, 1, 30):
            inside = lows + width * np.linspace(0, 1, 301)[:, None]
            sizes = np.abs(function.series(inside, order)[-1]).max(axis=0)
            limits = function.limit_coefficient(lows, lows + width, order)
            assert (sizes <= limits + 1e-10).all() and (limits < 1.3 * sizes + 1e-10).all()


# Each takes an expression, a second predictor, a shared positive number and a row's own.
STEPS = [
    lambda x, u, s, y: jax.nn.softplus(x),
    lambda x, u, s, y: jax.nn.log_sigmoid((2 * y - 1) * x),
    lambda x, u, s, y: jnp.tanh(x) * u,
    lambda x, u, s, y: jnp.exp(x / 3) - y * x,
    lambda x, u, s, y: jnp.log1p(x * x / s),
    lambda x, u, s, y: special.log_ndtr(x),
    lambda x, u, s, y: special.erf(x + u),
    lambda x, u, s, y: special.gammaln(s + jnp.exp(x / 4) + y),
    lambda x, u, s, y: jnp.logaddexp(x, u),
    lambda x, u, s, y: (x - y) / s,
    lambda x, u, s, y: jnp.where(y > 0, x, u - x),
    lambda x, u, s, y: jnp.maximum(x, 0) + jnp.log1p(jnp.exp(-jnp.abs(x))),
    lambda x, u, s, y: jnp.where(x > u, x - u, jnp.expm1(x - u)),
    lambda x, u, s, y: jnp.sqrt(s + x**2),
    lambda x, u, s, y: (1 + jnp.exp(x / 2)) ** -s,
    lambda x, u, s, y: jnp.log(jax.nn.sigmoid(x + s) - jax.nn.sigmoid(x)),
    lambda x, u, s, y: jnp.log(jnp.clip(norm.cdf(x), 0.3, 0.99)),
    lambda x, u, s, y: x**3 / 9 - jnp.abs(u),
    lambda x, u, s, y: jax.nn.logsumexp(jnp.stack([x, u, x * u, y * 1.0]), axis=0),
    lambda x, u, s, y: jnp.log(special.gammaincc(2.0, jnp.exp(x / 3)) * special.gamma(s)),
    lambda x, u, s, y: jnp.logaddexp(jnp.log(y), x),
    lambda x, u, s, y: jnp.log(-jnp.expm1(-jnp.exp(x / 2))),
    lambda x, u, s, y: jax.nn.logsumexp(jnp.stack([x, u, s - 2 * x, y * 1.0]), axis=0),
]


def log_densities(model, rows):
    """By the user's functions, with nothing of jaxrs between."""

    def log_density(row):
        params = model._layout.from_rows(row)
        return model.log_prior(params) + model.log_likelihood(params, model.data).sum()

    with jax.enable_x64():
        return np.asarray(jax.jit(jax.vmap(log_density))(rows))


def errors_and_limits(steps, seed, degree):
    rng, reach = np.random.default_rng(seed), 3.0
    x = rng.standard_t(rng.choice([3, 30]), (200, 2)).clip(-8, 8) * [1, rng.integers(2)]
    data = {"x": x, "y": rng.integers(2, size=200), "g": rng.integers(3, size=200)}
    data |= {"w": rng.uniform(0, 2, 200)}

    def row(p, d):
        eta, other = d["x"] @ p["b"] + p["a"][d["g"]], p["b"][0] * d["w"] - p["a"][0]
        return d["w"] * functools.reduce(
            lambda x, i: STEPS[i](x, other, p["s"], d["y"]), steps, eta
        )

    params = {"b": jaxrs.real(2), "a": jaxrs.real(3), "s": jaxrs.positive()}
    model = jaxrs.Model(params, lambda p: 0.0, row, data)
    basis = rng.normal(size=(6, 6)) * rng.choice([0.002, 0.02])
    whitening = Whitening(np.append(rng.normal(0, 0.5, 5), 2), basis)
    regression = find_regression(Structure(model._density()))
    cases = [*regression.on_rows, *split_shared(regression.shared)]
    expansion = expand_cases(cases, whitening, reach, degree)
    # At random, and along the rows that move most; at the reach, and within it.
    along = np.pad(x[np.argsort(-np.abs(x).sum(1))[:16]], [(0, 0), (0, 4)]) @ basis
    whitened = np.vstack([rng.normal(size=(96, 6)), along, -along])
    whitened *= (
        reach * rng.choice([1, 1, 0.3], (128, 1)) / np.linalg.norm(whitened, axis=1)[:, None]
    )
    polynomial, remainder = expansion.evaluate(whitened.T)
    errors = np.abs(log_densities(model, whitening.place(whitened)) - polynomial)
    return errors, remainder + expansion.rounding + 1e-11


@pytest.mark.lengthy
@settings(max_examples=60)
@given(
    st.lists(st.integers(0, len(STEPS) - 1), min_size=1, max_size=3),
    st.integers(0, 10**6),
    st.integers(3, 4),
)
def test_brackets_hold_on_random_row_functions_and_designs(steps, seed, degree):
    errors, limits = errors_and_limits(steps, seed, degree)
    assert not (errors > limits).any()


@pytest.mark.parametrize("step", [0, 3, 5, 22])
def test_a_narrowed_bracket_fails(step):
    errors, limits = errors_and_limits([step], 1, 3)
    assert (errors <= limits).all() and (errors > limits / 100).any()


@pytest.mark.parametrize("step", range(18, len(STEPS)))
def test_softmaxes_and_mixtures_with_a_point_have_finite_brackets_that_hold(step):
    errors, limits = errors_and_limits([step], 1, 3)
    assert (errors <= limits).all() and np.isfinite(limits).all()


@pytest.mark.parametrize("seed", range(8))
def test_the_bracket_of_a_softmax_holds_on_any_design(seed):
    errors, limits = errors_and_limits([22], seed, 3)
    assert (errors <= limits).all()


def heights_over_the_density(family, seed):
    """The envelope and the bracket, from the mode out to a million posterior scales."""
    rng = np.random.default_rng(seed)
    data = tall.simulate(family, 3000, int(rng.integers(1, 5)), seed)
    data["x"] = data["x"] * 10.0 ** rng.integers(3, size=data["x"].shape[1])
    model = tall.by_hand(family, data)
    draft = draft_envelope(find_regression(Structure(model._density())), rng)
    whitening, reach = draft.envelope.whitening, draft.bracket.reach
    radii = np.append(np.linspace(0.1, 3 * reach, 400), np.geomspace(reach, 1e6, 112))
    whitened = rng.normal(size=(len(radii), len(whitening.centre)))
    whitened *= (radii / np.linalg.norm(whitened, axis=1))[:, None]
    rows = whitening.place(whitened)
    truth = np.where(draft.bracket.limits.contain(rows.T), log_densities(model, rows), -np.inf)
    middles, errors = draft.bracket.evaluate(rows.T, whitened.T, radii)
    assert draft.is_proved and not (np.abs(truth - middles) > errors).any()
    return draft.envelope.log_height(rows) - truth


@pytest.mark.lengthy
@settings(max_examples=12)
@given(
    st.sampled_from(["logistic", "poisson", "linear", "probit", "ordinal"]), st.integers(0, 10**6)
)
def test_proved_envelopes_hold_far_out_and_are_close_in_the_bulk(family, seed):
    assert 0 < np.nanmin(heights_over_the_density(family, seed)) < 0.3


def read(row, shared=None):
    data = tall.simulate("logistic", 200, 2)
    params = {"b": jaxrs.real(2)} | (shared or {})
    model = jaxrs.Model(params, lambda p: 0.0, lambda p, d: row(d["x"] @ p["b"], p, d["y"]), data)
    return find_regression(Structure(model._density()))


@pytest.mark.parametrize("family", tall.FAMILIES)
def test_every_family_is_read_from_numpyro_and_by_hand(family):
    data = tall.simulate(family, 200, 2)
    for model in (tall.by_hand(family, data), jaxrs.from_numpyro(tall.in_numpyro(family), **data)):
        assert find_regression(Structure(model._density())).rows == 200


SCALE = {"s": jaxrs.positive()}


@pytest.mark.parametrize(
    ("row", "shared", "is_concave"),
    [
        (lambda eta, p, y: stats.bernoulli.logpmf(y, 1 / (1 + jnp.exp(-eta))), None, True),
        (
            lambda eta, p, y: jnp.where(y, jnp.log(jax.nn.sigmoid(eta)), -jnp.logaddexp(0, eta)),
            None,
            True,
        ),
        (lambda eta, p, y: dist.Binomial(y + 2, logits=eta).log_prob(y), None, True),
        (lambda eta, p, y: stats.expon.logpdf(y + 1.0, scale=jnp.exp(eta)), None, True),
        (lambda eta, p, y: norm.logpdf(y, eta, p["s"]), SCALE, True),
        (lambda eta, p, y: stats.laplace.logpdf(y, eta, p["s"]), SCALE, True),
        (lambda eta, p, y: stats.t.logpdf(y, 4, eta), None, False),
        (lambda eta, p, y: (2 * y - 1) * jnp.exp(eta), None, False),
        (lambda eta, p, y: -jnp.exp(eta**2 - eta), None, False),
        (lambda eta, p, y: -((y - eta) ** 2) / p["s"] ** 2 + jnp.log(p["s"]), SCALE, False),
        (lambda eta, p, y: norm.logpdf(y, eta, p["s"]) + y * eta, SCALE, False),
        (lambda eta, p, y: jnp.log(jnp.clip(jax.nn.sigmoid(eta), 0.01)), None, False),
    ],
)
def test_concavity_is_seen_however_it_is_written_and_only_where_it_holds(row, shared, is_concave):
    assert read(row, shared).is_concave == is_concave


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        (lambda eta, p, y: -(jnp.cumsum(eta - y) ** 2), "a long series"),
        (lambda eta, p, y: -jnp.log(jnp.sum((eta - y) ** 2)), "`reduce_sum` adds up many"),
        (lambda eta, p, y: -((y - eta + jnp.tile(eta, 3).mean()) ** 2), "over 1,024 entries"),
        (lambda eta, p, y: y * eta - jnp.exp(eta).max(), "`reduce_max` combines many"),
        (lambda eta, p, y: y * jnp.where((eta > -9).all(), eta, 0), "`reduce_and`"),
        (lambda eta, p, y: y * jnp.sin(eta), "sin"),
        (lambda eta, p, y: -((y - eta.astype(np.float32)) ** 2), "float32"),
    ],
)
def test_what_is_no_regression_is_not_read_as_one(row, cause):
    with pytest.raises(UnreadableError, match=cause):
        read(row)
