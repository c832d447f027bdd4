"""Discrete sites for each observation, from NumPyro. PyMC's are in its own folder."""

import itertools

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from scipy import special, stats

import jaxrs
from jaxrs.frontends.recorded import reduced, summing
from jaxrs.runtime.compilation import Program, Use
from models import latent_classes
from tests.checks import KEY, assert_follows, assert_mean
from tests.recorded import known_classes

sample = numpyro.sample
ENUMERATED = {"enumerate": "parallel"}
Y = np.array([0.3, -1.2, 2.0])


@pytest.mark.lengthy
def test_occupancy():
    known_classes.assert_occupancy_is_right(latent_classes.occupancy_in_numpyro(ENUMERATED))


@pytest.mark.lengthy
@pytest.mark.versions
def test_a_mixture_and_that_wrong_chances_would_show():
    labels, chances = known_classes.assert_mixture_is_right(latent_classes.mixture_in_numpyro())
    with pytest.raises(AssertionError):
        known_classes.assert_chances(labels, chances**1.1)


def coins(name="z", shape=(3,)):
    return sample(name, dist.Bernoulli(0.3).expand(shape))


def two_for_each(x):
    sample(
        "y",
        dist.Normal(x * coins() + sample("k", dist.Categorical(np.ones(3) / 3).expand([3]))),
        obs=Y,
    )


def long_format(x):
    sample("y", dist.Normal(x * coins()[np.array([2, 0, 2, 2, 1])]), obs=np.resize(Y, 5))


def nested(x):
    visits = sample("visit", dist.Bernoulli(0.2 + 0.5 * coins(shape=(2, 1))).expand([2, 3]))
    sample("y", dist.Normal(x * visits), obs=Y)


def in_a_python_loop(x):
    for i, y in enumerate(Y):
        sample(f"y{i}", dist.Normal(jnp.where(coins(f"z{i}", ()), x, 0)), obs=y)


def uneven_ranges(x):
    most = np.array([1, 3, 2])
    z = sample("z", dist.Binomial(most, 0.4))
    sample("y", dist.Normal(x * jnp.sqrt(most - z)), obs=Y)


def vectors(x):
    z = coins()
    factors = jnp.stack([jnp.eye(2), jnp.array([[1, 0], [x, 2]])])
    rows = dist.MultivariateNormal(jnp.outer(z, jnp.ones(2)), scale_tril=factors[z])
    sample("y", rows, obs=np.resize(Y, (3, 2)))


def partly_seen(x):
    with numpyro.plate("row", 3):
        z = sample("z", dist.Bernoulli(0.3), obs=np.array([0, 1, 0]), obs_mask=np.arange(3) == 1)
        sample("y", dist.Normal(x * z), obs=Y)


def truncated(x):
    sample("y", dist.TruncatedNormal(x * coins(), low=-2.0), obs=Y)


def zero_inflated(x):
    numpyro.factor("y", jax.scipy.stats.poisson.logpmf(np.array([0, 2, 0]), x * coins()))


@pytest.mark.lengthy
@pytest.mark.parametrize(
    "rest",
    [
        two_for_each,
        long_format,
        nested,
        in_a_python_loop,
        uneven_ranges,
        vectors,
        partly_seen,
        pytest.param(truncated, marks=pytest.mark.versions),
        zero_inflated,
    ],
)
def test_the_sum_and_its_slope_are_those_over_all_combinations(rest, monkeypatch):
    monkeypatch.setattr(reduced, "_fits_a_table", lambda layout: not layout.discrete().any())
    whole = jaxrs.from_numpyro(lambda: rest(sample("x", dist.Normal())))
    joint, summed = whole._density(), whole._reduced()._density()
    assert summed.layout.names == ("x",)
    ranges = [range(int(s.high) + 1) for s in joint.layout.supports[1:] for _ in range(s.dimension)]
    cells = np.array(list(itertools.product(*ranges)), float)
    each = Program(
        jax.vmap(lambda point: joint.log_density(joint.layout.constrain(point)[0])), Use.BRIEF
    )
    low, expected, high = (
        special.logsumexp(each(np.insert(cells, 0, x, axis=1))) for x in (0.6999, 0.7, 0.7001)
    )
    value, slope = Program(jax.value_and_grad(lambda x: summed.log_density({"x": x})), Use.BRIEF)(
        0.7
    )
    assert value == pytest.approx(expected, rel=1e-12)
    assert slope == pytest.approx((high - low) / 2e-4, rel=1e-5)
    assert summed.library_density({"x": np.array(0.7)}) == pytest.approx(expected, rel=1e-12)


def chained(x):
    def step(last, y):
        state = sample("z", dist.Bernoulli(0.2 + 0.6 * last))
        sample("y", dist.Normal(x * state), obs=y)
        return state, None

    scan(step, 0, np.zeros(40))


@pytest.mark.parametrize(
    ("rest", "cause"),
    [
        (chained, "depend on each other"),
        (lambda x: sample("y", dist.Normal(x * coins(shape=(40,)).sum()), obs=1.0), "through 'y'"),
        (lambda x: sample("y", dist.Normal(jnp.diff(coins(shape=(40,)))), obs=x), "each other"),
        (lambda x: sample("y", dist.Normal(np.tri(40) @ coins(shape=(40,))), obs=x), "each other"),
        (lambda x: sample("z", dist.Poisson(jnp.exp(x)).expand([40])), "Truncate"),
        (lambda x: sample("u", dist.Uniform(0, 1 + coins(shape=(40,)))), "limits"),
    ],
    ids=["a chain", "a total", "neighbours", "a product", "no limit", "a limit"],
)
def test_what_cannot_be_summed_out_is_refused_by_name(rest, cause):
    model = jaxrs.from_numpyro(lambda: rest(sample("x", dist.Normal())))
    with pytest.raises(jaxrs.ModelError, match=f"site 'z'.*{cause}"):
        jaxrs.sample(KEY, model)


def screening(positives):
    """Misclassification, by one of two tests; which is a discrete site that all rows share."""
    share, better = sample("share", dist.Uniform()), sample("better", dist.Bernoulli(0.5))
    ill = sample("ill", dist.Bernoulli(share).expand([len(positives)]))
    error = jnp.where(better, 0.05, 0.3)
    sample("y", dist.Bernoulli(jnp.where(ill, 1 - error, error)), obs=positives)


@pytest.mark.lengthy
def test_a_shared_discrete_site_stays_in_the_table():
    model, grid = jaxrs.from_numpyro(screening, np.arange(40) < 12), np.arange(0.5, 2000) / 2000
    envelope = cloudpickle.loads(cloudpickle.dumps(jaxrs.fit_envelope(KEY, model, draws=4000)))
    assert list(envelope.model.params) == ["share", "better", "ill"]
    assert envelope.log_ratio({"share": 0.3, "better": 1}) <= envelope.log_bound
    draws = jaxrs.draw(KEY, envelope, 4000)
    errors = np.array([[0.3], [0.05]])
    masses = stats.binom.pmf(12, 40, errors + grid * (1 - 2 * errors))
    assert_mean(draws["better"], masses[1].sum() / masses.sum())
    assert draws["ill"].shape == (4000, 40)


def flagged(y):
    share = sample("share", dist.Uniform())
    sample("y", dist.Normal(20.0 * sample("z", dist.Bernoulli(share).expand([30]))), obs=y)


@pytest.mark.lengthy
def test_many_data_sets_and_markov_chains():
    truths = np.arange(30) < np.array([[3], [20]])
    model = jaxrs.from_numpyro(flagged, 20.0 * truths[0])
    idata = jaxrs.sample_many(KEY, model, {"y": 20.0 * truths}, draws=500)
    assert not idata.sample_stats["fitted_alone"].any()
    assert (idata.posterior["z"] == truths).all()
    assert_follows(idata.posterior["share"][..., 1], stats.beta(21, 11).cdf)
    assert (jaxrs.sample_mcmc(KEY, model, draws=5, kernel="rwm").posterior["z"] == truths[0]).all()


def test_units_that_were_wrongly_parted_are_caught_at_the_draws(monkeypatch):
    def blind(self, reached, counts):
        return np.arange(len(counts)), [x - 1 for x in reached(np.arange(len(counts)) + 1)]

    def neighbours():
        x = sample("x", dist.Normal())
        sample("y", dist.Normal(x + jnp.diff(coins(shape=(40,)))), obs=np.ones(39))

    monkeypatch.setattr(summing.Summing, "_parted", blind)
    with pytest.raises(jaxrs.ModelError, match="another density"):
        jaxrs.draw(KEY, jaxrs.from_numpyro(neighbours), 100)
