"""At what size does the automatic proposal's acceptance give out?

    python -m benchmarks.reach                  every family
    python -m benchmarks.reach poisson_groups   some of them

Each size runs in a fresh process.
"""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np
from jax.scipy.stats import norm
from scipy.special import expit

import jaxrs
from models import hard, multilevel


def logistic_regression(size: int) -> jaxrs.Model:
    """Ten observations for each coefficient."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(10 * size, size))
    y = rng.binomial(1, expit(X @ rng.normal(0, 1.5 / np.sqrt(size), size)))
    return jaxrs.Model(
        {"beta": jaxrs.real(size)},
        lambda p: norm.logpdf(p["beta"]).sum(),
        lambda p, d: jax.nn.log_sigmoid((2 * d["y"] - 1) * (d["X"] @ p["beta"])),
        {"X": X, "y": y},
    )


def normal_groups(size: int) -> jaxrs.Model:
    return hard.groups(np.random.default_rng(0).normal(0, 1.3, size))


def binomial_groups(size: int) -> jaxrs.Model:
    function, arguments = multilevel.binomial_groups(size)
    return jaxrs.from_numpyro(function, **arguments)


def poisson_groups(size: int) -> jaxrs.Model:
    function, arguments = multilevel.poisson_groups(size)
    return jaxrs.from_numpyro(function, **arguments)


SIZES = {
    logistic_regression: (10, 30, 60),
    normal_groups: (30, 1000),
    binomial_groups: (10, 100, 1000, 10_000),
    poisson_groups: (10, 100, 1000, 10_000),
}


def cells(build: Callable[[int], jaxrs.Model], size: int) -> str:
    start = time.perf_counter()
    try:
        envelope = jaxrs.fit_envelope(jax.random.key(0), build(size), draws=4000, max_seconds=600)
    except jaxrs.JaxrsError:
        return f"refused | {time.perf_counter() - start:.0f} | |"
    fitting, count, seconds = time.perf_counter() - start, 32, 0.0
    jaxrs.draw(jax.random.key(1), envelope, count)
    while seconds < 1:
        count, start = 4 * count, time.perf_counter()
        jaxrs.draw(jax.random.key(2), envelope, count)
        seconds = time.perf_counter() - start
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6
    return (
        f"{envelope.acceptance:.2g} | {fitting:.0f} | {1e6 * seconds / count:,.1f} | {memory:.0f}"
    )


if __name__ == "__main__":
    print("| family | size | acceptance | seconds to fit | µs a draw | peak MB |")
    print("|---" + "|--:" * 5 + "|")
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        for build, sizes in SIZES.items():
            for size in sizes * (build.__name__ in (sys.argv[1:] or [build.__name__])):
                row = pool.submit(cells, build, size).result()
                print(f"| {build.__name__} | {size:,} | {row} |", flush=True)
