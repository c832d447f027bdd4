"""Posteriors with many peaks: periods, transits and spectral lines, each with its quadrature.

All are regressions on a design that depends on a few parameters. The amplitudes have normal priors,
so the quadrature integrates them out exactly, and lays a grid over the rest.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import jaxrs

PERIOD = 3.2137


class Unknown(NamedTuple):
    support: Any
    log_prior: Callable[[Any, Any], Any]  # of a namespace and a value
    quantile: Callable[[Any], Any]
    cells: Callable[[], np.ndarray]  # the edges of the quadrature's first grid


def uniform(low: float, high: float, cells: int) -> Unknown:
    return Unknown(
        jaxrs.interval(low, high),
        lambda xp, x: 0 * x - np.log(high - low),
        lambda u: low + u * (high - low),
        lambda: np.linspace(low, high, cells + 1),
    )


def log_uniform(low: float, high: float, cells: int, reciprocal: bool = False) -> Unknown:
    def edges() -> np.ndarray:
        even = 1 / np.linspace(1 / low, 1 / high, cells + 1) if reciprocal else [low]
        return np.union1d(even, np.geomspace(low, high, (16 if reciprocal else cells) + 1)[1:-1])

    return Unknown(
        jaxrs.interval(low, high),
        lambda xp, x: -xp.log(x * np.log(high / low)),
        lambda u: low * (high / low) ** u,
        lambda: np.union1d(edges(), [] if reciprocal else [high]),
    )


def half_normal(scale: float) -> Unknown:
    return Unknown(
        jaxrs.positive(),
        lambda xp, x: np.log(2) + _log_normal(xp, x, scale),
        lambda u: scale * special.ndtri((1 + u) / 2),
        lambda: scale * np.geomspace(1e-2, 5, 25),
    )


def _log_normal(xp: Any, x: Any, scale: Any) -> Any:
    return -((x / scale) ** 2) / 2 - xp.log(scale) - np.log(2 * np.pi) / 2


class Quadrature(NamedTuple):
    log_evidence: float
    cdf: Callable[[np.ndarray], np.ndarray]  # of the first unknown


@dataclass(frozen=True)
class Problem:
    t: np.ndarray
    y: np.ndarray
    unknowns: dict[str, Unknown]  # the first is rugged; the noise is "sigma", if it is unknown
    amplitudes: dict[str, float]  # their priors' scales
    # Of a namespace, the unknowns and the times: a curve for each amplitude, or else the mean.
    curves: Callable[[Any, Any, Any], list[Any]]
    sigma: float | None = None

    def log_likelihood(self, xp: Any, p: Any, t: Any, y: Any) -> Any:
        weights = [p[name] for name in self.amplitudes] or [1]
        mean = sum(a * curve for a, curve in zip(weights, self.curves(xp, p, t), strict=True))
        return _log_normal(xp, y - mean, self.sigma or p["sigma"])

    def model(self) -> jaxrs.Model:
        def log_prior(p: Any) -> Any:
            terms = [unknown.log_prior(jnp, p[name]) for name, unknown in self.unknowns.items()]
            return sum(terms) + sum(_log_normal(jnp, p[k], s) for k, s in self.amplitudes.items())

        supports = {name: unknown.support for name, unknown in self.unknowns.items()}
        return jaxrs.Model(
            supports | dict.fromkeys(self.amplitudes, jaxrs.real()),
            log_prior,
            lambda p, d: self.log_likelihood(jnp, p, d["t"], d["y"]),
            {"t": self.t, "y": self.y},
        )

    def _log_marginal(self, places: np.ndarray) -> np.ndarray:
        p = dict(zip(self.unknowns, places.T[:, :, None], strict=True))
        log_prior = sum(unknown.log_prior(np, p[k]) for k, unknown in self.unknowns.items())[:, 0]
        if not self.amplitudes:
            return log_prior + self.log_likelihood(np, p, self.t, self.y).sum(axis=1)
        sigma = np.broadcast_to(self.sigma or p["sigma"], (len(places), 1))
        curves = np.stack(np.broadcast_arrays(*self.curves(np, p, self.t)), axis=1)
        design = curves * np.array(list(self.amplitudes.values()))[:, None] / sigma[:, :, None]
        precision = np.eye(len(self.amplitudes)) + design @ design.swapaxes(1, 2)
        pull = design @ (self.y / sigma)[:, :, None]
        explained = (pull * np.linalg.solve(precision, pull)).sum(axis=(1, 2))
        occam = np.linalg.slogdet(precision)[1]
        return log_prior + _log_normal(np, self.y, sigma).sum(axis=1) + (explained - occam) / 2

    def quadrature(self, refined: int = 3000) -> Quadrature:
        """The midpoint rule, with the heaviest cells halved until none holds much."""

        def log_masses(lows: np.ndarray, highs: np.ndarray) -> np.ndarray:
            parts = np.array_split((lows + highs) / 2, 1 + len(lows) * len(self.t) // 2**18)
            values = np.concatenate([self._log_marginal(part) for part in parts])
            return values + np.log(highs - lows).sum(axis=1)

        def grid(axes: list[Any]) -> np.ndarray:
            return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))

        edges = [unknown.cells() for unknown in self.unknowns.values()]
        lows, highs = grid([x[:-1] for x in edges]), grid([x[1:] for x in edges])
        masses, corners = log_masses(lows, highs), grid([[0, 0.5]] * len(edges))
        for _ in range(8):
            chosen, others = np.split(np.argsort(-masses), [refined])
            sizes = np.repeat((highs - lows)[chosen], len(corners), axis=0)
            starts = np.repeat(lows[chosen], len(corners), axis=0)
            starts += sizes * np.tile(corners, (len(chosen), 1))
            masses = np.append(masses[others], log_masses(starts, starts + sizes / 2))
            lows = np.vstack([lows[others], starts])
            highs = np.vstack([highs[others], starts + sizes / 2])
        shares = special.softmax(masses)
        low, high, share = (x[shares > 1e-12] for x in (lows[:, 0], highs[:, 0], shares))
        knots, places = np.unique(np.append(low, high), return_inverse=True)
        steps = np.bincount(places, np.append(share, -share) / np.tile(high - low, 2))
        levels = np.append(0, np.cumsum(steps.cumsum()[:-1] * np.diff(knots)))
        return Quadrature(special.logsumexp(masses), lambda x: np.interp(x, knots, levels))


def _waves(xp: Any, period: Any, t: Any) -> list[Any]:
    return [xp.sin(2 * np.pi * t / period), xp.cos(2 * np.pi * t / period)]


def _period(span: float, low: float = 1, high: float = 1000, cells: int = 24) -> Unknown:
    return log_uniform(low, high, int(cells * span / low), reciprocal=True)


def period_alone(seed: int = 21, span: float = 1000) -> Problem:
    rng = np.random.default_rng(seed)
    t = rng.uniform(-span / 2, span / 2, 20)
    y = 2 * np.sin(2 * np.pi * t / PERIOD) + rng.normal(0, 0.3, 20)
    return Problem(
        t, y, {"P": _period(span)}, {}, lambda xp, p, t: [2 * _waves(xp, p["P"], t)[0]], 0.3
    )


def nightly_sinusoid(
    seed: int = 21, span: float = 1000, count: int = 20, amplitude: float = 2, known: bool = True
) -> Problem:
    """Seen at about the same hour each night, so that it has aliases."""
    rng = np.random.default_rng(seed)
    t = np.round(rng.uniform(-span / 2, span / 2, count)) + rng.uniform(-0.1, 0.1, count)
    y = amplitude * np.sin(2 * np.pi * t / PERIOD + 1) + rng.normal(0, 0.3, count)
    unknowns = {"P": _period(span)} | ({} if known else {"sigma": half_normal(2)})
    sigma = 0.3 if known else None
    return Problem(t, y, unknowns, {"a": 2, "b": 2}, lambda xp, p, t: _waves(xp, p["P"], t), sigma)


def unknown_noise(seed: int = 21, span: float = 1000) -> Problem:
    return nightly_sinusoid(seed, span, count=30, known=False)


def weak_sinusoid(seed: int = 21) -> Problem:
    """Hundreds of periods each hold a little of the mass."""
    return nightly_sinusoid(seed, amplitude=0.25)


def transit(seed: int = 21) -> Problem:
    rng, start = np.random.default_rng(seed), 2_459_000
    t = start + 0.02 * np.arange(1350)

    def curves(xp: Any, p: Any, t: Any) -> list[Any]:
        return [-xp.exp(-(((t - p["time"]) / 0.04) ** 2) / 2), 1 + 0 * t]

    y = 0.01 * curves(np, {"time": start + rng.uniform(1, 26)}, t)[0] + rng.normal(0, 0.001, 1350)
    unknowns = {"time": uniform(start, start + 27, 1350), "sigma": half_normal(0.005)}
    return Problem(t, y, unknowns, {"depth": 0.02, "baseline": 0.01}, curves)


def two_sinusoids(seed: int = 21) -> Problem:
    rng = np.random.default_rng(seed)
    t = rng.uniform(-100, 100, 40)
    y = 1.5 * np.sin(2 * np.pi * t / PERIOD + 1) + 1.2 * np.sin(2 * np.pi * t / 7.71 + 2)
    period = _period(200, 2, 100, cells=6)
    return Problem(
        t,
        y + rng.normal(0, 0.4, 40),
        {"P": period, "Q": period},
        dict.fromkeys("abcd", 2),
        lambda xp, p, t: _waves(xp, p["P"], t) + _waves(xp, p["Q"], t),
        0.4,
    )


def eccentric_orbit(seed: int = 21) -> Problem:
    """A star's radial velocity."""

    def curves(xp: Any, p: Any, t: Any) -> list[Any]:
        e, mean = p["e"], 2 * np.pi * (t / p["P"] - p["phase"])
        anomaly = mean + e * xp.sin(mean)
        for _ in range(4):  # Newton's method on Kepler's equation
            anomaly -= (anomaly - e * xp.sin(anomaly) - mean) / (1 - e * xp.cos(anomaly))
        radius = 1 - e * xp.cos(anomaly)
        cosine = (xp.cos(anomaly) - e) / radius
        return [cosine + e, xp.sqrt(1 - e**2) * xp.sin(anomaly) / radius, 1 + 0 * t]

    rng = np.random.default_rng(seed)
    t = rng.uniform(-200, 200, 30)
    first, second, _ = curves(np, {"P": 11.37, "e": 0.5, "phase": rng.random()}, t)
    unknowns = {"P": _period(400, 4, 400, cells=16), "e": uniform(0, 0.8, 5)}
    y = 8 * first - 5 * second + 3 + rng.normal(0, 2, 30)
    amplitudes = dict.fromkeys(("a", "b", "offset"), 10)
    return Problem(t, y, unknowns | {"phase": uniform(0, 1, 20)}, amplitudes, curves, 2)


def faint_line(seed: int = 21) -> Problem:
    """A spectral line of unknown place and width, about as strong as the strongest noise."""

    def curves(xp: Any, p: Any, t: Any) -> list[Any]:
        return [xp.exp(-(((t - p["place"]) / p["width"]) ** 2) / 2), 1 + 0 * t]

    rng, t = np.random.default_rng(seed), np.linspace(4000, 5000, 500)
    line = curves(np, {"place": rng.uniform(4100, 4900), "width": 4}, t)[0]
    unknowns = {"place": uniform(4000, 5000, 1500), "width": log_uniform(2, 20, 10)}
    return Problem(
        t, 2.2 * line + rng.normal(0, 1, 500), unknowns, {"flux": 3, "level": 1}, curves, 1
    )


PROBLEMS: dict[str, Callable[[int], Problem]] = {
    "period_alone": period_alone,
    "nightly_100": lambda seed: nightly_sinusoid(seed, 100),
    "nightly_1000": nightly_sinusoid,
    "nightly_3000": lambda seed: nightly_sinusoid(seed, 3000),
    "unknown_noise": unknown_noise,
    "transit": transit,
    "weak_sinusoid": weak_sinusoid,
    "two_sinusoids": two_sinusoids,
    "eccentric_orbit": eccentric_orbit,
    "faint_line": faint_line,
}


def agrees(problem: Problem, idata: Any) -> bool:
    """Whether the first unknown and the evidence are the quadrature's. It errs twice in 1e6."""
    truth, attrs = problem.quadrature(), idata.sample_stats.attrs
    draws = idata.posterior[next(iter(problem.unknowns))].values.ravel()
    error = abs(attrs["log_evidence"] - truth.log_evidence)
    allowed = 5 * attrs["log_evidence_se"] + 0.005  # the quadrature has an error too
    return bool(stats.kstest(draws, truth.cdf).pvalue > 1e-6 and error < allowed)
