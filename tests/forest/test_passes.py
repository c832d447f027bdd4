"""The pass over a forest at fixed values of the shared parameters, against dense grids."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import factor, sample
from scipy import signal, special, stats

import jaxrs
from jaxrs.fit.routes import Outline
from jaxrs.forest import conditional, draws
from jaxrs.forest.accuracy import Integrals
from jaxrs.forest.ratio import draw_states
from jaxrs.forest.rules import HERMITE
from jaxrs.forest.target import ForestTarget
from jaxrs.runtime.host import host_numerics
from jaxrs.target.target import build_posterior_target
from models import series, spellings
from tests import checks
from tests.references.filters import ForwardPass, build_step, measure_levels

lengthy = pytest.mark.lengthy
RNG, STEPS = np.random.default_rng(0), 60
PATH = signal.lfilter([0.3], [1, -0.9], RNG.normal(size=STEPS))


def read(model):
    density = model._density()
    with host_numerics():
        return ForestTarget.over(build_posterior_target(density), Outline(density).forest)


def draw(target, point, level=1, count=1024):
    with host_numerics():
        points, rng = np.tile(point, (count, 1)), np.random.default_rng(0)
        lp, rows, is_above = draw_states(target, level, points, rng)
        np.testing.assert_allclose(
            lp[:4], target.reference.evaluate(rows[:4]), rtol=1e-9, atol=1e-5
        )
    return target.plain.layout.from_rows(rows), is_above


def assert_integrates(target, point, expected):
    """Within its bracket, which is narrow; and with the slopes of its own values."""
    with host_numerics():
        integrals = Integrals(target, 1, point[None])
        assert abs(integrals.values[0] - expected) < integrals.errors[0] + 1e-6 < 0.1
        target, steps = replace(target, level=2), 1e-5 * np.eye(len(point))
        rises = (target.values(point + steps) - target.values(point - steps)) / 2e-5
        np.testing.assert_allclose(target.gradients(point[None])[1][0], rises, atol=0.02, rtol=1e-3)


def assert_paths_follow(paths, passed):
    """Given the next state, each has a known distribution, so their levels are independent."""
    levels = [measure_levels(passed.grid, passed.filtered[-1:], paths[:, -1:])[:, 0]]
    for time, step in enumerate(passed.steps):
        masses = passed.filtered[time] * step(paths[:, time + 1, None])
        masses /= masses.sum(axis=1, keepdims=True)
        levels.append(measure_levels(passed.grid, masses, paths[None, :, time])[0])
    scores = special.ndtri(np.clip(levels, 1e-12, 1 - 1e-12))
    checks.assert_follows(scores, stats.norm.cdf)
    checks.assert_moments(scores, 0, 1)


def run_forward(grid, terms, first, slopes, sds):
    """With its steps as functions of the next state."""
    pairs = list(zip(*np.broadcast_arrays(slopes, sds, np.arange(len(terms) - 1))[:2], strict=True))
    matrices = {x: build_step(grid, x[0], 0, x[1]) for x in set(pairs)}
    passed = ForwardPass.run(grid, terms, first, [matrices[x] for x in pairs])
    steps = [lambda x, a=a, sd=sd: np.exp(-(((x - a * grid) / sd) ** 2) / 2) for a, sd in pairs]
    return passed._replace(steps=steps)


def chain(likelihood, y, slope=0.9):
    def model():
        s, z = sample("s", dist.LogNormal(0, 10)), sample("z", dist.Normal().expand([len(y)]))
        x = jax.lax.scan(lambda x, z: (slope * x + s * z,) * 2, 0.0, z)[1]
        sample("y", likelihood(x), obs=y)

    return jaxrs.from_numpyro(model)


def volatility_with_an_outlier():
    y = RNG.normal(0, np.exp(PATH / 2))
    y[30] = 10 * np.exp(PATH[30] / 2)
    return lambda x: dist.Normal(0, jnp.exp(x / 2)), y


COUNTS = lambda x: dist.Poisson(jnp.exp(1 + x)), RNG.poisson(np.exp(1 + PATH))
CHAINS = {  # each with its slope, its scale, and the limits of a grid
    "counts": (*COUNTS, 0.9, 0.3, (-4, 3)),
    "a scale near zero": (*COUNTS, 0.9, 1e-8, (-2e-7, 2e-7)),
    "a correlation near one": (*COUNTS, 0.99999, 0.03, (-3, 3)),
    "a negative correlation": (*COUNTS, -0.8, 0.3, (-3.5, 3)),
    "large counts": (COUNTS[0], RNG.poisson(np.exp(6 + PATH)), 1, 1.0, (2, 8)),
    "an outlier": (*volatility_with_an_outlier(), 0.9, 0.3, (-5, 6)),
    "binary": (lambda x: dist.Bernoulli(logits=x), RNG.random(STEPS) < 0.4, 0.9, 1.5, (-22, 22)),
    "a run of zeros": (COUNTS[0], COUNTS[1] * (np.arange(STEPS) < 15), 1, 0.7, (-40, 4)),
}


def set_up(name):
    likelihood, y, slope, scale, limits = CHAINS[name]
    grid, point = np.linspace(*limits, 500), np.log([scale])
    with jax.enable_x64():
        terms = np.asarray(likelihood(grid).log_prob(1.0 * y[:, None]))
    passed = run_forward(grid, terms, (0, scale), slope, scale)

    def accumulate(drawn):
        return signal.lfilter([scale], [1, -slope], drawn["z"])

    return read(chain(likelihood, 1.0 * y, slope)), point, passed, accumulate


@pytest.mark.versions
@pytest.mark.parametrize(
    "name", [x if x == "counts" else pytest.param(x, marks=lengthy) for x in CHAINS]
)
def test_a_chain(name):
    target, point, passed, accumulate = set_up(name)
    assert_integrates(target, point, passed.log_likelihood + stats.norm.logpdf(point[0], 0, 10))
    drawn, is_above = draw(target, point, count=256)
    assert_paths_follow(accumulate(drawn), passed)
    assert not is_above.any()


@lengthy
def test_paths_that_stop_at_open_decisions_go_on_rightly(monkeypatch):
    target, point, passed, accumulate = set_up("a run of zeros")
    right, stops = target.passes.draw, []

    def watched(*arguments):
        stops.append(np.mean((paths := right(*arguments)).stop != draws.NONE))
        return paths

    monkeypatch.setattr(target.passes, "draw", watched)
    monkeypatch.setattr(conditional, "_WORTH_A_TRY", np.inf)
    assert_paths_follow(accumulate(draw(target, point, 0, 256)[0]), passed)
    assert max(stops) > 0.2


@lengthy
def test_the_grids_agree_with_the_polynomials():
    target, point, passed, accumulate = set_up("counts")
    assert_paths_follow(accumulate(draw(target, point, len(HERMITE), 256)[0]), passed)


@lengthy
def test_an_envelope_that_is_too_low_is_seen_and_would_show(monkeypatch):
    monkeypatch.setattr(draws, "_MARGIN", -2.0)
    target, point, passed, accumulate = set_up("counts")
    drawn, is_above = draw(replace(target, concave_axes=()), point, count=256)
    assert is_above.all()
    with pytest.raises(AssertionError):
        assert_paths_follow(accumulate(drawn), passed)
    with pytest.raises(jaxrs.EnvelopeError, match=r"cannot resolve the states near z\["):
        draw(target, point, count=16)


@lengthy
def test_uneven_times_gaps_and_several_rows_at_a_time():
    rng = np.random.default_rng(1)
    gaps, times = rng.uniform(0.3, 2, STEPS - 1), rng.integers(STEPS - 10, size=70)
    x, y = rng.normal(size=70), rng.binomial(20, special.expit(PATH[times]))

    def model():
        rate, b = sample("rate", dist.LogNormal()), sample("b", dist.Normal())
        u, slopes = (
            sample("u", dist.ImproperUniform(dist.constraints.real, (), (STEPS,))),
            jnp.exp(-rate * gaps),
        )
        factor("steps", dist.Normal(slopes * u[:-1], jnp.sqrt(1 - slopes**2)).log_prob(u[1:]))
        sample("known", dist.Normal(u[-1], 0.5), obs=0.3)
        factor("first", dist.Normal().log_prob(u[0]))
        sample("y", dist.Binomial(20, logits=u[times] + b * x), obs=y)

    grid, point, terms = np.linspace(-5, 5, 300), np.array([-2, 0.2]), np.zeros((STEPS, 300))
    np.add.at(
        terms, times, stats.binom.logpmf(y[:, None], 20, special.expit(grid + 0.2 * x[:, None]))
    )
    terms[-1] += stats.norm.logpdf(0.3, grid, 0.5)
    slopes, target = np.exp(-np.exp(-2) * gaps), read(jaxrs.from_numpyro(model))
    passed = run_forward(grid, terms, (0, 1), slopes, np.sqrt(1 - slopes**2))
    assert_integrates(target, point, passed.log_likelihood + stats.norm.logpdf(point).sum())
    assert_paths_follow(draw(target, point, count=256)[0]["u"], passed)


@lengthy
@pytest.mark.parametrize("spelling", spellings.WALKS)
def test_every_spelling_of_a_walk(spelling):
    model = spellings.WALKS[spelling](data := spellings.simulate_counts(STEPS))
    assert jaxrs.explain(model).route == "forest"
    grid, scale = np.linspace(-3, 4, 400), 0.2
    is_standard = spelling.startswith("by hand") or spelling in (
        "PyMC, GaussianRandomWalk",
        "PyMC, AR",
    )
    terms = stats.poisson.logpmf(data["y"][:, None], np.exp(grid))
    first = 0, 1e6 if "factor" in spelling else 1 if is_standard else scale
    expected = run_forward(grid, terms, first, 1, scale).log_likelihood - scale + np.log(scale)
    expected += np.log(1e6 * np.sqrt(2 * np.pi)) * ("factor" in spelling)
    with host_numerics():
        value = replace(read(model), level=1).values(np.log([[scale]]))
    np.testing.assert_allclose(value, expected, atol=1e-6)


def nest(spelling, sizes, y):
    """Three levels below an intercept, with so many children to a parent."""

    def model():
        scales, level = sample("s", dist.LogNormal().expand([3])), sample("a", dist.Normal())[None]
        for depth, size in enumerate(sizes):
            parents, name = level[np.arange(len(level) * size) // size], f"u{depth}"
            if spelling == "centred":
                level = sample(name, dist.Normal(parents, scales[depth]))
            elif spelling == "about zero":
                level = parents + sample(name, dist.Normal(0, scales[depth]).expand(parents.shape))
            else:
                level = parents + scales[depth] * sample(name, dist.Normal().expand(parents.shape))
        sample("y", dist.Binomial(2, logits=level), obs=y)

    return jaxrs.from_numpyro(model)


@lengthy
@pytest.mark.parametrize(
    ("spelling", "sizes"),
    [("centred", (3, 4, 3)), ("about zero", (8, 1, 4)), ("not centred", (2, 2, 150))],
)
def test_nested_groups(spelling, sizes):
    y, scales = np.random.default_rng(2).binomial(2, 0.2, np.prod(sizes)), np.array([0.5, 0.7, 1.5])
    grid, total = np.linspace(-14, 14, 700), stats.norm.logpdf(np.log(scales)).sum()
    logs = stats.binom.logpmf(y[:, None], 2, special.expit(grid))
    for size, scale in zip(sizes[::-1], scales[::-1], strict=True):
        total += (tops := logs.max(axis=1, keepdims=True)).sum()
        messages = np.exp(logs - tops) @ build_step(grid, 1, 0, scale).T
        logs = np.log(messages + 1e-300).reshape(-1, size, len(grid)).sum(axis=1)
    logs = logs[0] + stats.norm.logpdf(grid)
    target = read(nest(spelling, sizes, y))
    assert_integrates(
        target, np.log(scales), total + special.logsumexp(logs) + np.log(np.diff(grid)[0])
    )
    checks.assert_matches_quadrature(draw(target, np.log(scales))[0]["a"], grid, logs)


@lengthy
def test_a_rule_that_is_far_too_coarse_makes_no_false_mode(needs_mixed):
    target = replace(read(series.build("immunisation")), level=1)
    points = np.tile([1.66, -0.06, -1.15, 0.17, 0.83], (64, 1))
    points[1:, 3:] = np.random.default_rng(0).uniform([1.5, -3], [5, 1], (63, 2))
    with host_numerics():
        mode, *others = target.values(points)
    assert np.nanmax(others) < mode - 30
