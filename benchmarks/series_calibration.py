"""Simulation-based calibration of `sample` on chains of states that are integrated out.

    python -m benchmarks.series_calibration [data sets, 200 by default]

Ranks are taken of the shared parameters, of some states, and of their increments. The states are so
far apart that their ranks are nearly independent. The control of the first two kinds has a third of
the right spread. That of the increments shuffles each state's draws, which leaves every state right
by itself.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import signal, special

import jaxrs
from benchmarks.calibration import THRESHOLD, Score, ranks_p_value

DRAWS, STEPS, APART = 192, 200, 20
PRIORS = {  # the means and the sds of mu, of the logit of phi, and of the log of sigma
    "volatility": np.array([[0, 2, -1.2], [1, 0.5, 0.4]]),
    "binary": np.array([[0, 1.5, -0.4], [0.7, 0.5, 0.4]]),
}


def simulate(name: str, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    mu, logit, log_sigma = shared = rng.normal(*PRIORS[name])
    phi, shocks = special.expit(logit), rng.normal(0, np.exp(log_sigma), STEPS)
    shocks[0] /= np.sqrt(1 - phi**2)
    x = mu + signal.lfilter([1], [1, -phi], shocks)
    y = rng.binomial(1, special.expit(x)) if name == "binary" else rng.normal(0, np.exp(x / 2))
    return shared, x, 1.0 * y


def build(name: str, y: np.ndarray) -> jaxrs.Model:
    def log_prior(p: dict) -> jax.Array:
        phi, sigma, x = (
            jax.nn.sigmoid(p["shared"][1]),
            jnp.exp(p["shared"][2]),
            p["x"] - p["shared"][0],
        )
        first = norm.logpdf(x[0], 0, sigma / jnp.sqrt(1 - phi**2))
        steps = norm.logpdf(x[1:], phi * x[:-1], sigma).sum()
        return norm.logpdf(p["shared"], *PRIORS[name]).sum() + first + steps

    def log_likelihood(p: dict, y: jax.Array) -> jax.Array:
        if name == "binary":
            return y * p["x"] - jax.nn.softplus(p["x"])
        return norm.logpdf(y, 0, jnp.exp(p["x"] / 2))

    params = {"shared": jaxrs.real(3), "x": jaxrs.real(STEPS)}
    return jaxrs.Model(params, log_prior, log_likelihood, y)


def rank(draws: dict, shared: np.ndarray, x: np.ndarray, rng: np.random.Generator) -> list[list]:
    """Scores for the shared parameters, for the states less their mean, and for the increments."""

    def measure(shared: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, ...]:
        states = (x - x.mean(axis=-1, keepdims=True)) / x.std(axis=-1, keepdims=True)
        return shared, states[..., ::APART], np.diff(states)[..., APART // 2 :: APART]

    pairs = zip(measure(draws["shared"], draws["x"]), measure(shared, x), strict=True)
    first, *others = (((x < y).sum(axis=0) + rng.random(y.shape)) / (DRAWS + 1) for x, y in pairs)
    return [[Score(first, 0, 0)], *([Score(y[None], 0, 0) for y in x] for x in others)]


def calibrate(name: str, count: int) -> tuple[list[float], list[float], int]:
    """The p-values of the three kinds of rank; the same under their controls; and the refits."""
    model, trials, refits = build(name, np.zeros(STEPS)), [], 0
    for seed in range(count):
        *truth, y = simulate(name, rng := np.random.default_rng(seed))
        envelope = jaxrs.fit_envelope(seed, model.with_data(y), draws=DRAWS, progress=False)
        draws = jaxrs.draw(seed, envelope, DRAWS)
        refits += envelope._bound.latest.refits
        narrow = {k: x.mean(axis=0) + (x - x.mean(axis=0)) / 3 for k, x in draws.items()}
        shuffled = draws | {"x": rng.permuted(draws["x"], axis=0)}
        trials.append([rank(x, *truth, rng) for x in (draws, narrow, shuffled)])

    def test(run: int, kind: int) -> float:
        return ranks_p_value([x for trial in trials for x in trial[run][kind]])

    return [test(0, x) for x in range(3)], [test(1, 0), test(1, 1), test(2, 2)], refits


def main(count: int) -> bool:
    kinds = "parameters", "states", "increments"
    print("| model | refits |", *(f"{x}{y} p |" for x in ("", "control: ") for y in kinds))
    print("|---" + "|--:" * 7 + "|")
    passed = True
    for name in PRIORS:
        values, controls, refits = calibrate(name, count)
        passed &= min(values) > THRESHOLD > max(controls)
        print(f"| {name} | {refits} |", *(f"{x:.2g} |" for x in values + controls), flush=True)
    print("passed" if passed else "FAILED")
    return passed


if __name__ == "__main__":
    sys.exit(not main(int(sys.argv[1]) if sys.argv[1:] else 200))
