"""Ordinary models whose posteriors have a few distant modes, with the mass of each.

A simulation gives a guess at every mode, from the true parameters. SciPy climbs from those, and
Laplace's approximation weighs them, so the answer owes nothing to jaxrs's search.
"""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special, stats
from jax.scipy.stats import norm
from scipy import optimize

import jaxrs

Simulation = tuple[list[dict], dict]  # the guesses, then the data
_LAPLACE_ERROR = 0.1  # in a mode's odds


@dataclass(frozen=True, eq=False)
class Problem:
    params: dict
    log_prior: Callable
    log_likelihood: Callable
    simulate: Callable[[np.random.Generator], Simulation]

    def simulation(self, seed: int) -> Simulation:
        return self.simulate(np.random.default_rng(seed))

    @functools.cached_property
    def model(self) -> jaxrs.Model:
        return jaxrs.Model(self.params, self.log_prior, self.log_likelihood, self.simulation(0)[1])

    def datasets(self, count: int) -> dict:
        return jax.tree.map(lambda *x: np.stack(x), *(self.simulation(i)[1] for i in range(count)))

    @functools.cached_property
    def _functions(self) -> tuple[Callable, ...]:
        layout = self.model._layout

        def loss(point: jax.Array, data: dict) -> jax.Array:
            params, log_jacobian = layout.constrain(point)
            return -self.log_prior(params) - self.log_likelihood(params, data).sum() - log_jacobian

        derivatives = jax.value_and_grad(loss), jax.hessian(loss), jax.vmap(layout.unconstrain)
        return tuple(map(jax.jit, derivatives))

    @jax.enable_x64()
    def agrees(self, seed: int, draws: dict[str, np.ndarray]) -> bool:
        """Whether each mode of that simulation has its share of the draws, within 5.5 sds."""
        (guesses, data), (loss, hessian, unconstrain) = self.simulation(seed), self._functions
        points, found = np.asarray(unconstrain(draws)), []
        for start in unconstrain(jax.tree.map(lambda *x: np.array(x, float), *guesses)):
            fit = optimize.minimize(loss, start, (data,), "trust-exact", True, hessian)
            root = np.linalg.cholesky(hessian(fit.x, data))
            if all(np.linalg.norm((fit.x - other[0]) @ root) > 1 for other in found):
                distances = np.linalg.norm((points - fit.x) @ root, axis=1)
                found.append((fit.x, -fit.fun - np.log(np.diag(root)).sum(), distances))
        _, log_masses, distances = zip(*found, strict=True)
        masses = np.exp(np.subtract(log_masses, np.logaddexp.reduce(log_masses)))
        shares = np.bincount(np.argmin(distances, axis=0), minlength=len(masses)) / len(points)
        variances = masses * (1 - masses)
        allowed = 5.5 * np.sqrt(variances / len(points)) + 8 / len(points)
        return bool((np.abs(shares - masses) < allowed + _LAPLACE_ERROR * variances).all())


def two_normals(rows: int = 3000) -> Problem:
    """The prior favours the labelling in which the first component is the larger."""

    def simulate(rng: np.random.Generator) -> Simulation:
        guesses = [{"mu": [50, 70], "sd": 3, "w": 0.85}, {"mu": [70, 50], "sd": 3, "w": 0.15}]
        y = rng.normal(rng.choice([50, 70], rows, p=[0.85, 0.15]), 3)
        return [x | {"mu": np.array(x["mu"])} for x in guesses], {"y": y}

    return Problem(
        {"mu": jaxrs.real(2), "sd": jaxrs.positive(), "w": jaxrs.interval(0, 1)},
        lambda p: (
            norm.logpdf(p["mu"], 60, 20).sum()
            + norm.logpdf(p["sd"], 0, 20)
            + stats.beta.logpdf(p["w"], 5, 2)
        ),
        lambda p, d: jnp.logaddexp(
            jnp.log(p["w"]) + norm.logpdf(d["y"], p["mu"][0], p["sd"]),
            jnp.log1p(-p["w"]) + norm.logpdf(d["y"], p["mu"][1], p["sd"]),
        ),
        simulate,
    )


def absorption(rows: int = 3000) -> Problem:
    """A drug's rates of absorption and elimination can change places, if its volume changes too."""
    t = np.linspace(0.25, 24, rows)
    priors = {"ka": (0, 2), "ke": (-1, 2), "V": (2.5, 2)}  # of their logs

    def curve(xp: object, ka: float, ke: float, V: float) -> np.ndarray:
        return 100 * ka / (V * (ka - ke)) * (xp.exp(-ke * t) - xp.exp(-ka * t))

    def simulate(rng: np.random.Generator) -> Simulation:
        guesses = [{"ka": 1.3, "ke": 0.14, "V": 20}, {"ka": 0.14, "ke": 1.3, "V": 20 * 0.14 / 1.3}]
        return guesses, {"y": rng.normal(curve(np, **guesses[0]), 0.3)}

    return Problem(
        dict.fromkeys(priors, jaxrs.positive()),
        lambda p: sum(norm.logpdf(jnp.log(p[k]), *priors[k]) - jnp.log(p[k]) for k in priors),
        lambda p, d: norm.logpdf(d["y"], curve(jnp, **p), 0.3),
        simulate,
    )


def two_lines(rows: int = 200, start: float = 0.0, prior: tuple = (50, 30)) -> Problem:
    """A spectrum with two lines, fitted by one."""
    x = start + np.linspace(0, 100, rows)

    def line(xp: object, centre: float, height: float, width: float, **_: float) -> np.ndarray:
        return height * xp.exp(-(((x - centre) / width) ** 2) / 2)

    def simulate(rng: np.random.Generator) -> Simulation:
        centres = start + 5 + (rng.uniform(0, 90) + np.array([0, rng.uniform(10, 80)])) % 90
        guesses = [
            {"centre": centre, "height": height, "width": 1, "noise": 11}
            for centre, height in zip(centres, (100, 70), strict=True)
        ]
        return guesses, {"y": rng.normal(sum(line(np, **guess) for guess in guesses))}

    scales = {"height": 100, "width": 2, "noise": 10}
    return Problem(
        {"centre": jaxrs.real()} | dict.fromkeys(scales, jaxrs.positive()),
        lambda p: (
            norm.logpdf(p["centre"], *prior) + sum(norm.logpdf(p[k], 0, scales[k]) for k in scales)
        ),
        lambda p, d: norm.logpdf(d["y"], line(jnp, **p), p["noise"]),
        simulate,
    )


def unplaced_line(rows: int = 400) -> Problem:
    """The spectrum covers a hundredth of the range that the prior allows."""
    return two_lines(rows, start=6500, prior=(5000, 3000))


def two_readings(rows: int = 2) -> Problem:
    """They disagree by far more than their heavy-tailed errors allow."""

    def simulate(rng: np.random.Generator) -> Simulation:
        y = rng.normal(100, 20, rows)
        return [{"m": reading} for reading in y], {"y": y}

    return Problem(
        {"m": jaxrs.real()},
        lambda p: norm.logpdf(p["m"], 100, 50),
        lambda p, d: stats.t.logpdf(d["y"], 4, p["m"], 0.1),
        simulate,
    )


def three_normals(rows: int = 900) -> Problem:
    truth = {"mu": [160.0, 175, 200], "sd": [3.0, 2, 5], "w": [0.5, 0.3, 0.2]}

    def simulate(rng: np.random.Generator) -> Simulation:
        labels, orders = rng.choice(3, rows, p=truth["w"]), itertools.permutations(range(3))
        guesses = [{k: np.take(x, order) for k, x in truth.items()} for order in orders]
        return guesses, {"y": rng.normal(guesses[0]["mu"][labels], guesses[0]["sd"][labels])}

    return Problem(
        {"mu": jaxrs.real(3), "sd": jaxrs.positive(3), "w": jaxrs.simplex(3)},
        lambda p: (
            norm.logpdf(p["mu"], 180, 30).sum()
            + stats.gamma.logpdf(p["sd"], 3, scale=2).sum()
            + stats.dirichlet.logpdf(p["w"], np.array([3.0, 2, 2]))
        ),
        lambda p, d: special.logsumexp(
            jnp.log(p["w"]) + norm.logpdf(d["y"][:, None], p["mu"], p["sd"]), axis=1
        ),
        simulate,
    )


def two_decays(rows: int = 1000) -> Problem:
    t = np.linspace(0, 60, rows)
    priors = {"a": (5, 2), "b": (5, 2), "slow": (-2, 2), "fast": (-1, 2)}  # of their logs

    def curve(xp: object, a: float, b: float, slow: float, fast: float) -> np.ndarray:
        return a * xp.exp(-slow * t) + b * xp.exp(-fast * t)

    def simulate(rng: np.random.Generator) -> Simulation:
        truths = (300, 900, 0.05, 0.8), (900, 300, 0.8, 0.05)
        guesses = [dict(zip(priors, truth, strict=True)) for truth in truths]
        return guesses, {"y": rng.normal(curve(np, **guesses[0]), 10)}

    return Problem(
        dict.fromkeys(priors, jaxrs.positive()),
        lambda p: sum(norm.logpdf(jnp.log(p[k]), *priors[k]) - jnp.log(p[k]) for k in priors),
        lambda p, d: norm.logpdf(d["y"], curve(jnp, **p), 10),
        simulate,
    )


def one_factor(rows: int = 500) -> Problem:
    """The loadings can all change sign, and the prior leans to one side."""
    loadings = np.array([12.0, 9, -7, 10, 6])

    def simulate(rng: np.random.Generator) -> Simulation:
        y = rng.normal(rng.normal(size=(rows, 1)) * loadings, 4)
        return [{"loadings": sign * loadings, "sd": 4} for sign in (1, -1)], {"y": y}

    def log_likelihood(p: dict, d: dict) -> jax.Array:
        covariance = jnp.outer(p["loadings"], p["loadings"]) + p["sd"] ** 2 * np.eye(5)
        return stats.multivariate_normal.logpdf(d["y"], np.zeros(5), covariance)

    return Problem(
        {"loadings": jaxrs.real(5), "sd": jaxrs.positive()},
        lambda p: norm.logpdf(p["loadings"], 2, 10).sum() + norm.logpdf(p["sd"], 0, 10),
        log_likelihood,
        simulate,
    )


def paired_readings(samples: int = 30) -> jaxrs.Model:
    """Each sample is read twice, with heavy-tailed errors. The first one's readings disagree."""
    rng = np.random.default_rng(0)
    y = rng.normal(100, 40, (samples, 1)) + 0.02 * rng.standard_t(4, (samples, 2))
    y[0] = 70, 130
    return jaxrs.Model(
        {"mu": jaxrs.real(), "tau": jaxrs.positive(), "theta": jaxrs.real(samples)},
        lambda p: (
            norm.logpdf(p["mu"], 100, 100)
            + norm.logpdf(p["tau"], 0, 100)
            + norm.logpdf(p["theta"], p["mu"], p["tau"]).sum()
        ),
        lambda p, y: stats.t.logpdf(y, 4, p["theta"][:, None], 0.02),
        y,
    )


def share_of_upper_reading(model: jaxrs.Model) -> float:
    """The mass of that mode of the first sample, on a grid of the mean and the spread."""
    mu, tau = np.meshgrid(np.arange(-200.0, 400), np.arange(1.0, 400))

    def log_normal(x: object, mean: object, sd: object) -> np.ndarray:
        return -(((x - mean) / sd) ** 2) / 2 - np.log(sd)

    log_masses = log_normal(mu, 100, 100) + log_normal(tau, 0, 100)
    log_masses += sum(log_normal(pair.mean(), mu, tau) for pair in model.data[1:])
    low, high = (
        np.logaddexp.reduce(log_masses + log_normal(x, mu, tau), None) for x in model.data[0]
    )
    return 1 / (1 + np.exp(low - high))


PROBLEMS = {
    build.__name__: build
    for build in (
        two_normals,
        absorption,
        two_lines,
        two_readings,
        three_normals,
        two_decays,
        one_factor,
        unplaced_line,
    )
}
