"""Textbook targets with their proposals, exact bounds, acceptance rates and distributions."""

from collections.abc import Callable
from math import e, inf, log, pi, sqrt
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import random
from jax.scipy import stats as jstats
from jax.scipy.stats import norm
from scipy import stats

import jaxrs


class Case(NamedTuple):
    model: jaxrs.Model
    proposal: jaxrs.Proposal
    bound: float  # M̃, not its log
    acceptance: float
    cdf: Callable[..., Any]  # of each entry of x


def target(log_density: Callable[..., Any], support: Any = None) -> jaxrs.Model:
    """A bare density of one parameter, x."""
    return jaxrs.Model({"x": support or jaxrs.real()}, lambda p: log_density(p["x"]))


def proposal(
    sample: Callable[..., Any], log_prob: Callable[..., Any], normalized: bool = True
) -> jaxrs.Proposal:
    """A proposal for one parameter, x."""
    return jaxrs.Proposal(
        lambda key: {"x": sample(key)}, lambda p: log_prob(p["x"]), normalized=normalized
    )


def normal(mean: Any, sd: Any) -> jaxrs.Proposal:
    return proposal(lambda key: mean + sd * random.normal(key), lambda x: norm.logpdf(x, mean, sd))


def uniform(low: float = 0.0, high: float = 1.0) -> jaxrs.Proposal:
    return proposal(
        lambda key: random.uniform(key, minval=low, maxval=high),
        lambda x: jstats.uniform.logpdf(x, low, high - low),
    )


def beta_2_2() -> jaxrs.Proposal:
    """Drawn as the median of three uniforms."""
    return proposal(
        lambda key: jnp.median(random.uniform(key, (3,))), lambda x: jnp.log(6 * x * (1 - x))
    )


def gamma_3(rate: Any, normalized: bool = True) -> jaxrs.Proposal:
    return proposal(
        lambda key: random.exponential(key, (3,)).sum() / rate,
        lambda x: 2 * jnp.log(x) - rate * x + (3 * jnp.log(rate) - log(2)) * normalized,
        normalized,
    )


def shifted_exponential(start: float, rate: Any) -> jaxrs.Proposal:
    return proposal(
        lambda key: start + random.exponential(key) / rate,
        lambda x: jstats.expon.logpdf(x, start, 1 / rate),
    )


def sine_squared() -> jaxrs.Model:
    return target(lambda x: jnp.log(jnp.sin(pi * x) ** 2), jaxrs.interval(0, 1))


def gamma_kernel() -> jaxrs.Model:
    return target(lambda x: 2.7 * jnp.log(x) - 2 * x, jaxrs.positive())


def normal_tail(start: float) -> jaxrs.Model:
    return target(lambda x: -(x**2) / 2, jaxrs.interval(start, inf))


def two_humps() -> jaxrs.Model:
    return target(
        lambda x: jnp.logaddexp(log(0.3) + norm.logpdf(x, -4, 0.5), log(0.7) + norm.logpdf(x, 3))
    )


def sine_squared_cdf(x: Any) -> Any:
    return x - np.sin(2 * pi * x) / (2 * pi)


def two_humps_cdf(x: Any) -> Any:
    return 0.3 * stats.norm.cdf(x, -4, 0.5) + 0.7 * stats.norm.cdf(x, 3)


def wider_normal(dimension: int, sd: float = 1.2) -> Case:
    return Case(
        target(lambda x: -(x @ x) / 2, jaxrs.real(dimension)),
        proposal(
            lambda key: sd * random.normal(key, (dimension,)), lambda x: -(x @ x) / 2 / sd**2, False
        ),
        1.0,
        sd**-dimension,
        stats.norm.cdf,
    )


def _tail(start: float, acceptance: float) -> Case:
    rate = (start + sqrt(start**2 + 4)) / 2
    bound = np.exp(rate**2 / 2 - rate * start) / rate
    cdf = stats.truncnorm(start, inf).cdf
    return Case(normal_tail(start), shifted_exponential(start, rate), bound, acceptance, cdf)


def _gamma(rate: float, acceptance: float) -> Case:
    bound = (0.7 / (2 - rate) / e) ** 0.7
    cdf = stats.gamma(3.7, scale=0.5).cdf
    return Case(gamma_kernel(), gamma_3(rate, normalized=False), bound, acceptance, cdf)


def _steps() -> jaxrs.Proposal:
    def sample(key: Any) -> Any:
        whole, fraction = random.split(key)
        return random.poisson(whole, 1.0) + random.uniform(fraction)

    return proposal(sample, lambda x: jstats.poisson.logpmf(jnp.floor(x), 1.0))


def geometric(p: float = 0.2) -> jaxrs.Proposal:
    return proposal(lambda key: random.geometric(key, p) - 1, lambda k: log(p) + k * log(1 - p))


CASES: dict[str, Callable[[], Case]] = {
    "Beta(5,5) under a uniform": lambda: Case(
        target(lambda x: log(630) + 4 * jnp.log(x * (1 - x)), jaxrs.interval(0, 1)),
        uniform(),
        630 / 256,
        0.4063,
        stats.beta(5, 5).cdf,
    ),
    "normal under a Cauchy": lambda: Case(
        target(norm.logpdf),
        proposal(random.cauchy, jstats.cauchy.logpdf),
        sqrt(2 * pi / e),
        0.6577,
        stats.norm.cdf,
    ),
    "the same, both unnormalised": lambda: Case(
        target(lambda x: -(x**2) / 2),
        proposal(random.cauchy, lambda x: -jnp.log1p(x**2), normalized=False),
        2 / sqrt(e),
        0.6577,
        stats.norm.cdf,
    ),
    "normal under a Laplace": lambda: Case(
        target(norm.logpdf),
        proposal(random.laplace, jstats.laplace.logpdf),
        sqrt(2 * e / pi),
        0.7602,
        stats.norm.cdf,
    ),
    "half-normal under Poisson steps": lambda: Case(
        target(lambda x: log(2) + norm.logpdf(x), jaxrs.positive()),
        _steps(),
        e * sqrt(2 / pi),
        0.4611,
        stats.halfnorm.cdf,
    ),
    "Gamma(3.7, 2) under Gamma(3, 1)": lambda: _gamma(1.0, 0.4148),
    "the same, at the best rate": lambda: _gamma(6 / 3.7, 0.8958),
    "sin² under a uniform": lambda: Case(sine_squared(), uniform(), 1.0, 0.5, sine_squared_cdf),
    "sin² under Beta(2,2)": lambda: Case(sine_squared(), beta_2_2(), 2 / 3, 0.75, sine_squared_cdf),
    "normal above -0.5 under a normal": lambda: Case(
        normal_tail(-0.5), normal(0, 1), sqrt(2 * pi), 0.6915, stats.truncnorm(-0.5, inf).cdf
    ),
    "normal above 2 under an exponential": lambda: _tail(2, 0.9336),
    "normal above 10 under an exponential": lambda: _tail(10, 0.9952),
    "two humps under one normal": lambda: Case(
        two_humps(), normal(0, 5), 4.2218, 0.2369, two_humps_cdf
    ),
    "two humps under two normals": lambda: Case(
        two_humps(),
        jaxrs.Proposal.mixture([0.5, 0.5], [normal(-4, 0.6), normal(3, 1.2)]),
        1.68,
        0.5952,
        two_humps_cdf,
    ),
    "10 normals under wider ones": lambda: wider_normal(10),
    "Poisson(4) under a geometric": lambda: Case(
        target(lambda k: jstats.poisson.logpmf(k, 4.0), jaxrs.integer(0, inf)),
        geometric(),
        2.38485,
        0.4193,
        stats.poisson(4).cdf,
    ),
}


def bell(p):
    """In NumPy or in JAX, and with a name that another process can import."""
    return -(p["x"] ** 2) / 2
