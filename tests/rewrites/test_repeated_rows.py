import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats as jstats
from jax.scipy.stats import norm
from scipy import stats

import jaxrs
from jaxrs.rewrites import repeated_rows
from jaxrs.rewrites.repeated_rows import merge_repeated_rows
from tests.checks import KEY, assert_evidence, assert_follows

pytestmark = pytest.mark.versions
RNG = np.random.default_rng(0)
DATA = {"X": RNG.integers(2, size=(200, 3)) * 1.0, "y": RNG.integers(3, size=200)}
WEIGHTS = RNG.random(200)


def mean(p, d):
    return d["X"] @ p["b"]


def cumulative(p, d):
    chances = jax.nn.sigmoid(np.arange(2.0) - mean(p, d)[:, None])
    chances = jnp.diff(jnp.pad(chances, ((0, 0), (1, 1)), constant_values=((0, 0), (0, 1))))
    return jnp.log(jnp.take_along_axis(chances, d["y"][:, None], 1))


MERGED = {
    "normal": lambda p, d: norm.logpdf(d["y"], mean(p, d)),
    "summed": lambda p, d: jstats.poisson.logpmf(d["y"], jax.nn.softplus(mean(p, d))).sum(),
    "indexed": lambda p, d: -((p["b"][d["y"]] - d["X"][:, 1]) ** 2),
    "softmax": lambda p, d: (jax.nn.log_softmax(d["X"] * p["b"]) * jax.nn.one_hot(d["y"], 3)).sum(
        1
    ),
    "centred": lambda p, d: norm.logpdf(d["y"] - d["y"].mean(), mean(p, d) - mean(p, d).max()),
    "transposed": lambda p, d: -jnp.square(d["X"].T * p["b"][:, None] - d["y"]),
}
LEFT_ALONE = {
    "lagged": lambda p, d: norm.logpdf(d["y"][1:], mean(p, d)[:-1]),
    "running": lambda p, d: -(jnp.cumsum(mean(p, d)) ** 2),
    "reversed": lambda p, d: norm.logpdf(d["y"][::-1], mean(p, d)),
    "rolled": lambda p, d: norm.logpdf(jnp.roll(d["y"], 1), mean(p, d)),
    "by position": lambda p, d: norm.logpdf(d["y"], mean(p, d) * jnp.arange(200)),
    "one row": lambda p, d: norm.logpdf(d["y"], mean(p, d)[7]),
    "rows by index": lambda p, d: norm.logpdf(d["y"], mean(p, d)[d["y"]]),
    "pairs": lambda p, d: (
        -jnp.square(mean(p, d)[:, None] - jnp.broadcast_to(d["y"], (200, 200))).sum()
    ),
    "product": lambda p, d: jnp.prod(1 + mean(p, d) / 100),
    "sorted": lambda p, d: norm.logpdf(d["y"], jnp.sort(mean(p, d))),
    "reshaped": lambda p, d: (d["X"].reshape(3, 200) * d["y"] * p["b"][0]) ** 2,
    "weights closed over": lambda p, d: WEIGHTS * mean(p, d),
    "weights inside a jit": lambda p, d: jax.jit(lambda x: WEIGHTS * x)(mean(p, d)),
    "scan": lambda p, d: jax.lax.scan(lambda c, x: (c / 2 + x,) * 2, 0.0, mean(p, d))[1],
}


@pytest.mark.parametrize("name", [*MERGED, "ordinal", *LEFT_ALONE])
def test_the_density_is_the_same_and_rows_merge_only_where_they_may(name, x64):
    log_likelihood = (MERGED | LEFT_ALONE | {"ordinal": cumulative})[name]
    whole = jaxrs.Model({"b": jaxrs.real(3)}, lambda p: 0.0, log_likelihood, DATA)._density()
    merged, at = whole.rewritten(merge_repeated_rows), {"b": np.array([0.3, -0.8, 1.1])}
    assert merged.log_density(at) == pytest.approx(log_likelihood(at, jax.device_put(DATA)).sum())
    if name != "ordinal":  # how JAX writes that one differs between releases
        assert (max(len(x) for x in merged.operands.arrays if x.ndim) < 200) == (name in MERGED)


def coin(flips):
    return jaxrs.Model(
        {"p": jaxrs.interval(0, 1)},
        lambda p: 0.0,
        lambda p, y: jstats.bernoulli.logpmf(y, p["p"]),
        flips,
    )


def test_the_pointwise_log_likelihood_keeps_every_row():
    idata = jaxrs.sample(KEY, coin(np.arange(300) < 100), log_likelihood=True)
    assert_follows(idata.posterior["p"], stats.beta(101, 201).cdf)
    assert_evidence(
        idata, -np.log(301) - np.log(float(stats.binom.pmf(100, 300, 0.5))) - 300 * np.log(2)
    )
    (terms,) = idata.log_likelihood.values()
    np.testing.assert_allclose(terms[..., 299], np.log1p(-idata.posterior["p"]))


def test_other_data_with_other_numbers_of_distinct_rows_share_their_programs():
    model = jaxrs.Model({"b": jaxrs.real(3)}, lambda p: 0.0, MERGED["normal"], DATA)
    others = [model.with_data(DATA | {"y": DATA["y"] % count}) for count in (1, 2, 3)]
    assert len({m._density().rewritten(merge_repeated_rows).definition for m in others}) == 1


@pytest.mark.lengthy
def test_wrong_counts_are_caught_by_the_reference_density(monkeypatch):
    distinct = repeated_rows._distinct
    monkeypatch.setattr(
        repeated_rows, "_distinct", lambda *x: (distinct(*x)[0], distinct(*x)[1] + 9)
    )
    draws = jaxrs.draw(KEY, coin(np.arange(300) < 100), 10_000)
    assert_follows(draws["p"], stats.beta(101, 201).cdf)
