"""Each rule, on random boxes: the true value (by mpmath) and XLA's must both lie inside."""

import functools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from jax.scipy import special, stats

import jaxrs
from jaxrs.intervals import elementary
from jaxrs.intervals.interpreter import enclose
from jaxrs.runtime.compilation import Program

mp.mp.dps = 450
BOXES = 24
DATA = np.array([0.3, -1.7, 2.5])
MATRIX = np.array([[2.0, 0.5], [0.5, 1.0]])


def each(function, truth):
    """A function of one argument, given one that mixes both coordinates."""
    return lambda v: function(v[0] + v[1] / 4), lambda x, y: truth(x + y / 4)


def normal(x, mean=0, sd=1):
    return -(((x - mean) / sd) ** 2 + mp.log(2 * mp.pi * sd**2)) / 2


def recurrence(v):
    def step(carry, datum):
        count, level = carry
        level = jnp.tanh(level * v[0] + datum) + count
        return (count + 1, level), level * v[1]

    (_, last), outputs = lax.scan(step, (0, 0.5), DATA, reverse=True)
    return last + outputs[0] - outputs[2]


def true_recurrence(x, y):
    levels = [mp.mpf(0.5)]
    for count, datum in enumerate(DATA[::-1]):
        levels.append(mp.tanh(levels[-1] * x + datum) + count)
    return levels[3] + (levels[3] - levels[1]) * y


def true_mvn(x, y):
    determinant = (1 + x**2) * 2 - 0.25
    form = (2 * y**2 - y + (1 + x**2)) / determinant
    return -(form + mp.log(determinant)) / 2 - mp.log(2 * mp.pi)


RULES = {
    "add": (lambda v: v[0] + v[1], lambda x, y: x + y),
    "sub neg": (lambda v: -v[0] - v[1], lambda x, y: -x - y),
    "mul": (lambda v: v[0] * v[1], lambda x, y: x * y),
    "scale": (lambda v: 0.1 * v[0] / -3 + 0 * v[1], lambda x, y: 0.1 * x / -3),
    "div": (lambda v: v[0] / v[1], lambda x, y: x / y),
    "square": each(jnp.square, lambda x: x**2),
    "cube": each(lambda x: x**3, lambda x: x**3),
    "negative power": each(lambda x: x**-2 + x**0, lambda x: x**-2 + 1),
    "pow": (lambda v: v[0] ** v[1], lambda x, y: mp.exp(y * mp.log(x)) if x > 0 else None),
    "whole pow": each(lambda x: x**3.0, lambda x: x**3),
    "abs": each(jnp.abs, abs),
    "max": (lambda v: jnp.maximum(v[0], v[1]), max),
    "min": (lambda v: jnp.minimum(v[0], v[1]), min),
    "clamp": each(lambda x: lax.clamp(-1.0, x, 2.0), lambda x: min(max(x, -1), 2)),
    "exp2": each(jnp.exp2, lambda x: mp.exp(x * mp.log(2))),
    "rsqrt": each(lax.rsqrt, lambda x: 1 / mp.sqrt(x)),
    "logistic": each(lax.logistic, mp.sigmoid),
    "erf": each(special.erf, mp.erf),
    "erfc": each(special.erfc, lambda x: mp.erfc(x) if abs(x) < 1e6 else None),
    "lgamma": each(special.gammaln, lambda x: mp.loggamma(x) if x > 0 else None),
    **{
        name: each(getattr(lax, name), getattr(mp, name))
        for name in """exp expm1 log log1p sqrt sin cos tan tanh atan asinh sinh cosh asin acos
        atanh floor ceil sign""".split()
    },
    "round": each(jnp.round, mp.nint),
    "comparisons": (
        lambda v: (
            1.0 * (v[0] < v[1])
            + 2.0 * ((v[0] >= 1) & (v[1] <= 2))
            + 4.0 * (~(v[0] > 0) | (v[1] == 0))
        ),
        lambda x, y: (x < y) + 2 * (x >= 1 and y <= 2) + 4 * (not x > 0 or y == 0),
    ),
    "any all": (
        lambda v: 1.0 * jnp.all(v > 0) + 2.0 * jnp.any(v.astype(bool)),
        lambda x, y: (x > 0 and y > 0) + 2 * (x != 0 or y != 0),
    ),
    "select": (
        lambda v: jnp.where(v[0] > 0, jnp.log(v[0]), v[1]),
        lambda x, y: mp.log(x) if x > 0 else y,
    ),
    "first true": (
        lambda v: jnp.select([v[0] < 0, v[1] < 1], [v[1], 2.0], v[0]) + jnp.argmin(v),
        lambda x, y: (y if x < 0 else 2 if y < 1 else x) + (y < x),
    ),
    "last bits cleared": (
        lambda v: lax.bitcast_convert_type(lax.bitcast_convert_type(v[0], int) & -(2**27), float),
        lambda x, y: mp.mpf(float((np.float64(x).view(int) & -(2**27)).view(float))),
    ),
    "isnan": (
        lambda v: (
            jnp.where(jnp.isnan(root := jnp.sqrt(v[0])), 7.0, root) + jnp.isfinite(jnp.log(v[1]))
        ),
        lambda x, y: (7 if x < 0 else mp.sqrt(x)) + (y > 0),
    ),
    "cond": (
        lambda v: lax.cond(v[0] > v[1], jnp.sin, jnp.square, v[1]),
        lambda x, y: mp.sin(y) if x > y else y**2,
    ),
    "sum": (
        lambda v: ((DATA - v[0]) * v[1]).sum(),
        lambda x, y: sum((datum - x) * y for datum in map(mp.mpf, DATA)),
    ),
    "running": (
        lambda v: (
            jnp.cumsum(v)[1] + jnp.cumprod(v)[1] + lax.cummax(v)[1] - lax.cummin(v, reverse=True)[0]
        ),
        lambda x, y: x + y + x * y + abs(x - y),
    ),
    "reductions": (
        lambda v: (v[0] * DATA).max() - v.min() + v.prod(),
        lambda x, y: max(x * datum for datum in DATA) - min(x, y) + x * y,
    ),
    "dot": (lambda v: v @ MATRIX @ v, lambda x, y: 2 * x**2 + x * y + y**2),
    "batched dot": (
        lambda v: jnp.einsum("bij,bj->bi", jnp.stack([MATRIX, MATRIX**2]), jnp.stack([v, -v]))[
            1, 0
        ],
        lambda x, y: -4 * x - y / 4,
    ),
    "moves": (
        lambda v: (
            jnp.split(jnp.pad(jnp.tile(v, 2)[::-1], 1).reshape(2, 3).T, 3)[1][0, 1]
            + jnp.append(v, 2.0)[2]
        ),
        lambda x, y: x + 2,
    ),
    "indexing": (
        lambda v: (
            v[np.array([1, 1, 0])].at[0].set(3.0).at[np.array([2, 2])].add(v) @ np.array([1, 2, 4])
        ),
        lambda x, y: 3 + 2 * y + 4 * (2 * x + y),
    ),
    "varying index": (
        lambda v: (
            jnp.asarray(DATA)[jnp.clip(v[0], 0, 2).astype(int)]
            + v.at[(v[1] > 0).astype(int)].set(5.0)[0]
        ),
        lambda x, y: DATA[int(min(max(x, 0), 2))] + (x if y > 0 else 5),
    ),
    "scan": (recurrence, true_recurrence),
    "fori_loop": (
        lambda v: lax.fori_loop(0, 2, lambda i, total: total * v[i] + i, 1.0),
        lambda x, y: x * y + 1,
    ),
    "checkpoint": each(jax.checkpoint(jax.jit(jnp.sin)), mp.sin),
    "relu": each(jax.nn.relu, lambda x: max(x, 0)),
    "softplus": each(jax.nn.softplus, lambda x: mp.log1p(mp.exp(x))),
    "logsumexp": (jax.nn.logsumexp, lambda x, y: mp.log(mp.exp(x) + mp.exp(y))),
    "cumlogsumexp": (lambda v: lax.cumlogsumexp(v)[1], lambda x, y: mp.log(mp.exp(x) + mp.exp(y))),
    "normal": (
        lambda v: stats.norm.logpdf(DATA, v[0], v[1]).sum(),
        lambda x, y: sum(normal(mp.mpf(datum), x, y) for datum in DATA),
    ),
    "gamma": (
        lambda v: stats.gamma.logpdf(v[0], v[1]),
        lambda x, y: (y - 1) * mp.log(x) - x - mp.loggamma(y) if x > 0 and y > 0 else None,
    ),
    "multivariate normal": (
        lambda v: stats.multivariate_normal.logpdf(
            jnp.array([v[1], 1.0]), np.zeros(2), jnp.array([[1 + v[0] ** 2, 0.5], [0.5, 2.0]])
        ),
        true_mvn,
    ),
}


@functools.cache
def compiled(function):
    return Program(jax.vmap(functools.partial(enclose, function))), Program(jax.vmap(function))


def random_boxes(rng):
    """Boxes of every size and place, some with an end at zero, and a point in each."""
    magnitude = rng.choice([1e-200, 1e-8, 0.3, 1, 1, 3, 3, 30, 800, 1e9], (BOXES, 2))
    low = rng.normal(0.5, 1, (BOXES, 2)) * magnitude * (rng.random((BOXES, 2)) > 0.1)
    high = low + magnitude * 10 ** rng.uniform(-14, 1, (BOXES, 1)) * rng.random((BOXES, 2))
    wide = rng.random((BOXES, 1)) < 0.5
    high = np.where(wide, low + magnitude * rng.exponential(0.7, (BOXES, 2)), high)
    share = np.clip(rng.uniform(-0.3, 1.3, (BOXES, 2)), 0, 1)
    return low, high, np.clip(low + share * (high - low), low, high)


def escapes(function, truth, seed, shrink=0.0):
    low, high, points = random_boxes(np.random.default_rng(seed))
    enclosures, evaluate = compiled(function)
    form, found = enclosures(low, high), []
    for i, computed in enumerate(evaluate(points)):
        point = [mp.mpf(x) for x in points[i]]
        try:
            exact = truth(*point)
        except ZeroDivisionError:
            continue  # the one place that no enclosure claims
        values = [] if np.isnan(computed) else [mp.mpf(computed)]
        values += [] if exact is None or isinstance(exact, mp.mpc) else [mp.mpf(exact)]
        ends = [(mp.mpf(a), mp.mpf(b)) for a, b in zip(low[i], high[i], strict=True)]
        places = [
            (2 * x - a - b) / (b - a) if b > a else 0 for x, (a, b) in zip(point, ends, strict=True)
        ]
        tilt = sum(slope[i] * place for slope, place in zip(form.slopes, places, strict=True))
        fits = all(
            form.low[i] <= value <= form.high[i]
            and form.below[i] <= value - tilt <= form.above[i] - shrink
            for value in values
        )
        if not fits or (np.isnan(computed) and not form.nan[i]):
            found.append(
                (low[i], high[i], points[i], computed, exact, [leaf[i] for leaf in form[:5]])
            )
    return found


@pytest.mark.parametrize("name", RULES)
@settings(max_examples=15)
@given(seed=st.integers(0, 2**32))
@pytest.mark.lengthy
def test_values_lie_inside_their_enclosures(name, seed):
    assert not escapes(*RULES[name], seed)


def test_an_enclosure_that_is_too_tight_would_be_noticed():
    assert escapes(*RULES["exp"], seed=0, shrink=1e-9)


@pytest.mark.parametrize("name", elementary.CURVES)
def test_xla_is_well_within_its_allowance(name):
    curve, rng = elementary.CURVES[name], np.random.default_rng(0)
    x = rng.choice([-1, 1], 600) * 10 ** np.append(
        rng.uniform(-1, 1, 400), rng.uniform(-12, 2.5, 200)
    )
    x = x[(x > curve.domain[0]) & (x < curve.domain[1])]
    special_names = {"logistic": mp.sigmoid, "lgamma": mp.loggamma, "rsqrt": lambda x: x**-0.5}
    truth = special_names.get(name) or getattr(mp, name)
    for point, computed in zip(x, Program(curve.function)(x), strict=True):
        exact = truth(mp.mpf(point))
        assert abs(computed - exact) <= curve.error / 20 * max(abs(exact), curve.floor) + 1e-307


def test_the_gap_over_many_observations_shrinks_as_the_square_of_the_width():
    y = np.random.default_rng(0).normal(size=1000)
    enclosures, _ = compiled(lambda v: stats.norm.logpdf(y, v[0], v[1]).sum())
    half = np.array([[1e-2], [1e-3]])
    form = enclosures(np.array([0, 1]) - half, np.array([0, 1]) + half)
    wide, narrow = form.above - form.below
    assert narrow < wide / 80
    assert narrow < 0.02


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda v: jnp.sort(v)[0], "'sort'"),
        (lambda v: special.digamma(v[0]), "'digamma'"),
        (lambda v: lax.while_loop(lambda x: x < 1, jnp.exp, v[0]), "'while'"),
        (lambda v: v.astype(jnp.float32).sum(), "float32"),
    ],
)
def test_an_unsupported_primitive_is_named(function, message):
    with pytest.raises(jaxrs.EnvelopeError, match=message):
        compiled(function)[0](np.zeros((1, 2)), np.ones((1, 2)))
