"""How often jaxrs and emcee call a NumPy function, for 4,000 independent or effective draws.

    python -m benchmarks.evaluations

jaxrs is told only the number of parameters, and its count includes the fit. emcee starts its 32
walkers in a small ball on the truth. Its count is for 4,000 times the largest autocorrelation time
of a long run, and a burn-in of two such times.
"""

import time

import emcee
import jax
import numpy as np

import jaxrs
from models.scientific import IN_NUMPY

DRAWS, WALKERS, STEPS, KEYS = 4000, 32, 6000, 3


def by_jaxrs(log_density, size: int, seed: int) -> tuple[int, float, np.ndarray]:
    calls, start = 0, time.perf_counter()

    def counted(params):
        nonlocal calls
        calls += 1
        return log_density(params["theta"])

    model = jaxrs.Model({"theta": jaxrs.real(size)}, jaxrs.numpy_function(counted))
    draws = jaxrs.draw(jax.random.key(seed), model, DRAWS)["theta"]
    return calls, time.perf_counter() - start, draws


def by_emcee(log_density, truth: np.ndarray) -> tuple[float, float, np.ndarray]:
    sampler, start = emcee.EnsembleSampler(WALKERS, len(truth), log_density), time.perf_counter()
    sampler.random_state = np.random.RandomState(0).get_state()
    sampler.run_mcmc(np.random.default_rng(0).normal(truth, 1e-3, (WALKERS, len(truth))), STEPS)
    each = (time.perf_counter() - start) / WALKERS / STEPS
    calls = sampler.get_autocorr_time(discard=500, quiet=True).max() * (DRAWS + 2 * WALKERS)
    return calls, calls * each, sampler.get_chain(discard=500, flat=True)


if __name__ == "__main__":
    print(
        "| model | parameters | calls | emcee's calls | ratio | s | emcee's s | gap in means, sds |"
    )
    print("|---" + "|--:" * 7 + "|")
    for name, build in IN_NUMPY.items():
        log_density, truth = build()
        runs = [by_jaxrs(log_density, len(truth), seed) for seed in range(KEYS)]
        calls, seconds, draws = max(runs, key=lambda run: run[0])
        their_calls, their_seconds, theirs = by_emcee(log_density, truth)
        gap = np.max(np.abs(draws.mean(axis=0) - theirs.mean(axis=0)) / theirs.std(axis=0))
        print(
            f"| {name} | {len(truth)} | {calls:,} | {their_calls:,.0f} | {calls / their_calls:.2f} "
            f"| {seconds:.1f} | {their_seconds:.1f} | {gap:.3f} |",
            flush=True,
        )
