"""Time and memory as the draws grow, over many data sets, and on import.

python -m benchmarks.scale
"""

import multiprocessing
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import numpy as np
from scipy.special import expit

import jaxrs
from models.classic import bioassay

TIME_THE_IMPORT = (
    "import jax, time; t = time.perf_counter(); import jaxrs; print(time.perf_counter() - t)"
)


def measured(*arguments: Any) -> tuple[float, float]:
    """The seconds that a `draw` takes, and the peak megabytes so far."""
    start = time.perf_counter()
    jaxrs.draw(jax.random.key(0), *arguments)
    return time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


def fitted(model: jaxrs.Model) -> jaxrs.Envelope:
    envelope = jaxrs.fit_envelope(jax.random.key(0), model)
    measured(envelope, 1)
    return envelope


def many_draws(count: int) -> tuple[float, float]:
    return measured(fitted(bioassay()), count)


def many_data_sets(count: int) -> list[tuple[float, float]]:
    """The bioassay, and then experiments simulated from its posterior mean."""
    start, model, rng = time.perf_counter(), bioassay(), np.random.default_rng(0)
    megabytes = measured(model, 4000)[1]
    marks = [(time.perf_counter() - start, megabytes)]
    chances = expit(1 + 9 * model.data["log_dose"])
    for _ in range(count):
        data = model.data | {"deaths": rng.binomial(5, chances)}
        marks.append(measured(model.with_data(data), 4000))
    return marks


def in_fresh_process(function: Callable[[int], Any], count: int) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, count).result(timeout=900)


if __name__ == "__main__":
    (short, small), (long, large) = (in_fresh_process(many_draws, n * 10**6) for n in (3, 30))
    print(f"3 to 30 million draws: {short:.2f} to {long:.2f} s, {small:.0f} to {large:.0f} MB")
    seconds, megabytes = np.transpose(in_fresh_process(many_data_sets, 100))
    cold, further = seconds[0], np.median(seconds[1:])
    print(f"bioassay: {cold:.2f} s, then {further:.3f} s a data set: {further / cold:.3f} of that")
    print(f"peak memory: {megabytes[10]:.0f} MB after 10, {megabytes[-1]:.0f} MB after 100")
    command = [sys.executable, "-c", TIME_THE_IMPORT]
    imports = [float(subprocess.check_output(command, timeout=60)) for _ in range(5)]
    print(f"import jaxrs adds {np.median(imports):.2f} s to import jax")
