"""A simulated model for each way of drawing, with an answer that owes nothing to jaxrs."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro import sample
from numpyro.infer.util import log_density
from scipy import optimize, special, stats


class Answer(NamedTuple):
    cdf: Callable[[np.ndarray], np.ndarray]  # of the site `x`, or of its first entry
    log_evidence: float


class Case(NamedTuple):
    function: Callable[..., None]
    data: dict[str, np.ndarray]
    route: str  # words in the description of its envelope
    solve: Callable[[], Answer]
    options: dict[str, Any] | None = None  # for `fit_envelope`


def _on_a_grid(grid: np.ndarray, heights: np.ndarray) -> Answer:
    masses = special.softmax(heights)
    log_evidence = special.logsumexp(heights) + np.log(grid[1] - grid[0])
    return Answer(lambda x: np.interp(x, grid, masses.cumsum() - masses / 2), log_evidence)


def _by_laplace(function: Callable[..., None], data: dict[str, np.ndarray], size: int) -> Answer:
    """On 20,000 rows or more, its error is far below what 4,000 draws can show."""

    def fall(x: np.ndarray, data: dict[str, np.ndarray]) -> jax.Array:
        return -log_density(function, (), data, {"x": x})[0]

    with jax.enable_x64():
        both, curve = jax.jit(jax.value_and_grad(fall)), jax.jit(jax.hessian(fall))
        found = optimize.minimize(both, np.zeros(size), (data,), "trust-exact", True, curve)
    log_volume = -np.linalg.slogdet(found.hess / (2 * np.pi))[1] / 2
    marginal = stats.norm(found.x[0], np.sqrt(np.linalg.inv(found.hess)[0, 0]))
    return Answer(marginal.cdf, log_volume - float(found.fun))


def rate(y: np.ndarray) -> None:
    sample("y", dist.Poisson(sample("x", dist.Gamma(2, 1))), obs=y)


def one_mode(scale: int) -> Case:
    y, grid = np.random.default_rng(0).poisson(3, 20), np.linspace(0.5, 8, 4001)
    heights = stats.gamma.logpdf(grid, 2) + stats.poisson.logpmf(y[:, None], grid).sum(axis=0)
    return Case(rate, {"y": y}, "Student-t", lambda: _on_a_grid(grid, heights))


def curved(scale: int) -> Case:
    def function() -> None:
        sample("z", dist.Normal(sample("x", dist.Normal().expand([3])) ** 2, 0.5))

    return Case(function, {}, "flow", lambda: Answer(stats.norm.cdf, 0.0))


def two_modes(scale: int, **options: Any) -> Case:
    def function() -> None:
        sample("y", dist.Normal(sample("x", dist.Normal(0.3)) ** 2, 0.3), obs=4.0)

    grid, route = np.linspace(-4, 4, 8001), "certified" if options else "2 modes"
    heights = stats.norm.logpdf(grid, 0.3) + stats.norm.logpdf(4, grid**2, 0.3)
    return Case(function, {}, route, lambda: _on_a_grid(grid, heights), options)


def integers(scale: int) -> Case:
    def function(y: np.ndarray) -> None:
        trials = sample("trials", dist.DiscreteUniform(12, 40))
        sample("y", dist.Binomial(trials, sample("x", dist.Uniform())), obs=y)

    grid = (np.arange(4000) + 0.5) / 4000
    heights = np.log(stats.binom.pmf(12, np.arange(12, 41)[:, None], grid).mean(axis=0))
    return Case(function, {"y": np.array([12])}, "table", lambda: _on_a_grid(grid, heights))


def regression(scale: int, is_robust: bool = False) -> Case:
    def function(design: np.ndarray, y: np.ndarray) -> None:
        eta = design @ sample("x", dist.Normal().expand([6]))
        sample("y", dist.StudentT(4, eta) if is_robust else dist.Bernoulli(logits=eta), obs=y)

    rng = np.random.default_rng(0)
    eta = (design := rng.normal(size=(20_000 * scale, 6))) @ np.linspace(-0.5, 0.5, 6)
    y = eta + rng.standard_t(4, len(eta)) if is_robust else rng.binomial(1, special.expit(eta))
    data = {"design": design, "y": y}
    return Case(function, data, "Taylor bracket", lambda: _by_laplace(function, data, 6))


def counts_in_groups(groups: int, rows: int) -> Case:
    def function(group: np.ndarray, exposure: np.ndarray, y: np.ndarray) -> None:
        effects = sample("x", dist.HalfNormal()) * sample("z", dist.Normal().expand([groups]))
        sample("y", dist.Poisson(exposure * jax.numpy.exp(effects[group])), obs=y)

    rng, group = np.random.default_rng(0), np.repeat(np.arange(groups), rows)
    exposure = rng.uniform(1, 5, len(group)) / np.sqrt(rows)
    y = rng.poisson(exposure * np.exp(rng.normal(0, 0.6, groups))[group])

    def solve() -> Answer:
        """A group's likelihood depends on its total count and its total exposure alone."""
        grid, effect = np.linspace(0.1, 1.6, 1501), np.linspace(-9, 9, 3601)
        counts, total = (np.bincount(group, x)[:, None] for x in (y, exposure))
        heights = counts * effect - total * np.exp(effect)
        peaks, priors = heights.max(axis=1), stats.norm.pdf(effect[:, None], 0, grid) * 0.005
        marginal = np.log(np.exp(heights - peaks[:, None]) @ priors).sum(axis=0) + peaks.sum()
        constant = np.sum(y * np.log(exposure) - special.gammaln(y + 1))
        return _on_a_grid(grid, stats.halfnorm.logpdf(grid) + marginal + constant)

    return Case(function, {"group": group, "exposure": exposure, "y": y}, "quadrature", solve)


def crossed(scale: int) -> Case:
    def function(row: np.ndarray, column: np.ndarray, y: np.ndarray) -> None:
        first = sample("x", dist.HalfNormal()) * sample("z", dist.Normal().expand([40]))
        second = sample("s", dist.HalfNormal()) * sample("v", dist.Normal().expand([15]))
        sample("y", dist.Normal(first[row] + second[column]), obs=y)

    rng, (row, column) = np.random.default_rng(0), np.divmod(np.arange(600), 15)
    y = rng.normal(rng.normal(0, 0.6, 40)[row] + rng.normal(size=15)[column])

    def solve() -> Answer:
        """The analysis of variance splits a balanced table into four independent parts."""
        grid, table = (np.arange(1000) + 0.5) / 250, y.reshape(40, 15)
        by_row, by_column = 15 * grid[:, None] ** 2, 40 * grid**2
        squares = [600 * x for x in (table.mean(1).var(), table.mean(0).var(), y.mean() ** 2)]
        parts = zip(squares, (39, 14, 1), (by_row, by_column, by_row + by_column), strict=True)
        falls = sum(square / (1 + x) + count * np.log1p(x) for square, count, x in parts)
        falls += y @ y - sum(squares) + 600 * np.log(2 * np.pi)
        heights = special.logsumexp(stats.halfnorm.logpdf(grid) - falls / 2, axis=1) - np.log(250)
        return _on_a_grid(grid, stats.halfnorm.logpdf(grid) + heights)

    return Case(function, {"row": row, "column": column, "y": y}, "55 normal parameters", solve)


# Each takes a factor on the size of its data.
CASES: dict[str, Callable[[int], Case]] = {
    "one mode": one_mode,
    "curved": curved,
    "two modes": two_modes,
    "proved by boxes": functools.partial(two_modes, certify=True),
    "integers": integers,
    "logistic regression": regression,
    "robust regression": functools.partial(regression, is_robust=True),
    "few groups": lambda scale: counts_in_groups(30, 1),
    "many groups": lambda scale: counts_in_groups(500 * min(scale, 4), 1),
    "large groups": lambda scale: counts_in_groups(20 * scale, 400),
    "crossed factors": crossed,
}
