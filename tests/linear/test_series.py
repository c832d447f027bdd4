"""Normal series and fields in many spellings, against their covariance matrices.

Each model is y = 1 + u + noise. Its `u` has the scale `s` and perhaps a correlation `phi`.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import deterministic, factor, sample
from numpyro.contrib.control_flow import scan
from scipy import stats

import jaxrs
from jaxrs.linear.target import LinearTarget
from jaxrs.runtime.host import host_numerics
from jaxrs.structure.structure import Structure
from jaxrs.target.target import build_posterior_target
from models import series
from tests import checks

SIZE, RNG = 144, np.random.default_rng(0)
Y, GAPS, IS_SEEN = RNG.normal(1, 1, SIZE), RNG.exponential(1, SIZE), RNG.random(SIZE) < 0.7
FIRST, SECOND = series.list_neighbours(9, 16)
NEIGHBOURS = np.zeros((SIZE, SIZE))
NEIGHBOURS[FIRST, SECOND] = NEIGHBOURS[SECOND, FIRST] = 1
LAPLACIAN, SUMS, LAGS = np.diag(NEIGHBOURS.sum(0)) - NEIGHBOURS, np.tri(SIZE), np.eye(SIZE, k=-1)


def normals(name="z", size=SIZE):
    return sample(name, dist.Normal().expand([size]))


def free(size=SIZE, support=dist.constraints.real):
    return sample("x", dist.ImproperUniform(support, (), (size,)))


def square(root):
    return root @ root.T


def solve_lags(*coefficients):
    lags = sum(k * np.linalg.matrix_power(LAGS, i + 1) for i, k in enumerate(coefficients))
    return np.linalg.inv(np.eye(SIZE) - lags)


def by_differences(s, phi):
    x = free()
    factor(
        "steps", dist.Normal(0, jnp.r_[2, s * np.sqrt(GAPS[1:])]).log_prob(jnp.diff(x, prepend=0))
    )
    return x


def by_samples_in_a_scan(s, phi):
    return scan(lambda x, _: (sample("x", dist.Normal(phi * x, s)),) * 2, 0.0, None, SIZE)[1]


def of_order_two(s, phi):
    def step(last, z):
        return (new := phi * last[0] - 0.3 * last[1] + s * z, last[0]), new

    return jax.lax.scan(step, (0.0, 0.0), normals())[1]


def at_uneven_times(s, phi):
    def step(last, row):
        return (phi ** row[0] * last + s * jnp.sqrt(1 - phi ** (2 * row[0])) * row[1],) * 2

    return jax.lax.scan(step, s * sample("first", dist.Normal()), (GAPS, normals()))[1]


def with_a_season(s, phi):
    def step(last, z):
        return jnp.concatenate([(new := phi * z - last.sum())[None], last[:-1]]), new

    level = jnp.cumsum(jnp.cumsum(0.01 * normals("slope")) + s * normals())
    return level + jax.lax.scan(step, jnp.zeros(3), normals("season"))[1]


def intrinsic(x):
    """Normalised on the plane where the sum is zero."""
    constant = np.log(np.linalg.eigvalsh(LAPLACIAN)[1:] / (2 * np.pi)).sum() / 2
    factor("neighbours", constant - jnp.sum((x[FIRST] - x[SECOND]) ** 2) / 2)
    return x


def with_a_soft_sum(s, phi):
    x = intrinsic(free())
    factor("sum", dist.Normal(0, 0.1).log_prob(x.sum() / np.sqrt(SIZE)))
    return s * x


def with_the_last_left_over(s, phi):
    x = free(SIZE - 1)
    factor("volume", np.log(SIZE) / 2)
    return s * intrinsic(jnp.append(x, -x.sum()))


def on_the_plane(s, phi):
    return s * intrinsic(free(support=dist.constraints.zero_sum(1)))


def of_an_intrinsic_field(s, phi):
    return s**2 * np.linalg.pinv(LAPLACIAN)


CASES = {  # each with the covariance of u
    "a walk": (
        lambda s, phi: sample("x", dist.GaussianRandomWalk(s, SIZE)),
        lambda s, phi: s**2 * square(SUMS),
    ),
    "a running sum": (lambda s, phi: s * jnp.cumsum(normals()), lambda s, phi: s**2 * square(SUMS)),
    "one less its mean": (
        lambda s, phi: (x := jnp.cumsum(s * normals())) - x.mean(),
        lambda s, phi: s**2 * square(SUMS - SUMS.mean(axis=0)),
    ),
    "differences": (by_differences, lambda s, phi: square(SUMS * np.r_[2, s * GAPS[1:] ** 0.5])),
    "samples in a scan": (by_samples_in_a_scan, lambda s, phi: s**2 * square(solve_lags(phi))),
    "order two": (of_order_two, lambda s, phi: s**2 * square(solve_lags(phi, -0.3))),
    "uneven times": (
        at_uneven_times,
        lambda s, phi: s**2 * phi ** np.abs(np.subtract.outer(*[GAPS.cumsum()] * 2)),
    ),
    "a smooth trend": (
        lambda s, phi: jnp.cumsum(jnp.cumsum(0.1 * s * normals())),
        lambda s, phi: square(0.1 * s * SUMS @ SUMS),
    ),
    "level, slope and season": (
        with_a_season,
        lambda s, phi: sum(
            map(square, (s * SUMS, 0.01 * SUMS @ SUMS, phi * solve_lags(-1, -1, -1)))
        ),
    ),
    "a soft sum": (with_a_soft_sum, lambda s, phi: of_an_intrinsic_field(s, phi) + (s / 120) ** 2),
    "the last left over": (with_the_last_left_over, of_an_intrinsic_field),
    "on the plane": (on_the_plane, of_an_intrinsic_field),
    "a proper field": (
        lambda s, phi: s * sample("x", dist.CAR(0.0, phi, 1.0, NEIGHBOURS)),
        lambda s, phi: s**2 * np.linalg.inv(LAPLACIAN + (1 - phi) * NEIGHBOURS),
    ),
}
QUICK = "order two", "a soft sum"


def build(latent):
    def model():
        s, noise = (sample(name, dist.LogNormal(0, 10)) for name in ("s", "noise"))
        u = latent(s, sample("phi", dist.Uniform()))
        sample("y", dist.Normal(1 + deterministic("u", u), noise).mask(IS_SEEN), obs=Y)

    return jaxrs.from_numpyro(model)


def condition(name, point):
    """The marginal log-density, and the mean and the covariance of u."""
    (s, noise), phi = np.exp(point[:2]), stats.logistic.cdf(point[2])
    prior = stats.norm.logpdf(point[:2], 0, 10).sum() + stats.logistic.logpdf(point[2])
    across = (covariance := CASES[name][1](s, phi))[IS_SEEN]
    total, errors = across[:, IS_SEEN] + noise**2 * np.eye(len(across)), Y[IS_SEEN] - 1
    gain = np.linalg.solve(total, across).T
    value = np.linalg.slogdet(2 * np.pi * total)[1] + errors @ np.linalg.solve(total, errors)
    return prior - value / 2, gain @ errors, covariance - gain @ across


def compute_paths(latent, layout, rows):
    from numpyro.handlers import substitute

    def compute(params):
        return substitute(latent, data=params)(params["s"], params["phi"])

    with jax.enable_x64():
        return np.asarray(jax.jit(jax.vmap(compute))(layout.from_rows(rows)))


def assert_normal_about(paths, mean, covariance):
    """In each direction that the covariance leaves some room for."""
    values, vectors = np.linalg.eigh(covariance)
    is_wide = values > 1e-9 * values.max()
    checks.assert_follows(
        (paths - mean) @ vectors[:, is_wide] / np.sqrt(values[is_wide]), stats.norm.cdf
    )


@pytest.mark.parametrize(
    "name", [x if x in QUICK else pytest.param(x, marks=pytest.mark.lengthy) for x in CASES]
)
def test_the_marginal_its_gradient_and_the_draws(name):
    density, rng = build(latent := CASES[name][0])._density(), np.random.default_rng(1)
    target = LinearTarget.read(build_posterior_target(density), Structure(density))
    assert target.elimination.crossed < 100 and target.elimination.entries < 40 * len(target.inner)
    points = np.array([[-1, 0, 0.5], [0.5, -1, 5], [-17, 0, 1], [-1, -9, 0], [-1, -17, 0]])
    with host_numerics():
        values, gradients = target.gradients(points)
        for point, value, gradient in zip(points, values, gradients, strict=True):
            expected, mean, covariance = condition(name, point)
            np.testing.assert_allclose(value, expected, rtol=1e-8, atol=1e-5)
            rises = [
                condition(name, point + x)[0] - condition(name, point - x)[0]
                for x in 1e-3 * np.eye(3)
            ]
            np.testing.assert_allclose(
                gradient, np.divide(rises, 2e-3), atol=1e-2 + 1e-5 * abs(value)
            )
            lp, rows = target.join(many := np.tile(point, (100, 1)), target.draw(many, rng))
            np.testing.assert_allclose(lp[:4], target.reference.evaluate(rows[:4]), atol=1e-4)
            assert point.min() < -10 or target.reference.agrees_closely(rows[:4], lp[:4])
            assert_normal_about(
                paths := compute_paths(latent, density.layout, rows), mean, covariance
            )
    with pytest.raises(AssertionError):
        assert_normal_about(paths, mean, 1.5 * covariance)


def test_a_series_with_known_scales_has_nothing_to_propose():
    def model():
        u = sample("u", dist.GaussianRandomWalk(0.3, SIZE))
        sample("y", dist.Normal(1 + u, 0.8).mask(IS_SEEN), obs=Y)

    idata, point = jaxrs.sample(0, jaxrs.from_numpyro(model), draws=50), np.log([0.3, 0.8, 1])
    value, *moments = condition("a walk", point)
    assert_normal_about(np.concatenate(idata.posterior["u"].values), *moments)
    prior = stats.norm.logpdf(point[:2], 0, 10).sum() + stats.logistic.logpdf(0)
    checks.assert_evidence(idata, value - prior)
