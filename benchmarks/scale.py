"""Time and memory as the observations grow, and over many data sets.

python -m benchmarks.scale
"""

import multiprocessing
import resource
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import numpy as np

import jaxrs
from models.classic import normal_mean


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6


def many_observations(count: int) -> tuple[float, float]:
    y = np.random.default_rng(0).normal(size=count)
    start = time.perf_counter()
    jaxrs.draw(jax.random.key(0), normal_mean(y), 4000)
    return time.perf_counter() - start, peak_megabytes()


def many_data_sets(count: int) -> list[tuple[float, float]]:
    model, rng, marks = normal_mean(np.zeros(10)), np.random.default_rng(0), []
    for seed in range(count):
        start = time.perf_counter()
        jaxrs.draw(jax.random.key(seed), model.with_data({"y": rng.normal(size=10)}), 4000)
        marks.append((time.perf_counter() - start, peak_megabytes()))
    return marks


def in_fresh_process(function: Callable[[int], Any], count: int) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, count).result(timeout=900)


if __name__ == "__main__":
    small, large = (in_fresh_process(many_observations, count) for count in (10**5, 10**6))
    print(f"100,000 observations: {small[0]:.1f} s, {small[1]:.0f} MB")
    print(f"1,000,000 observations: {large[0]:.1f} s, {large[1]:.0f} MB")
    print(f"ten times the observations take {large[0] / small[0]:.1f} times as long")
    seconds, megabytes = np.transpose(in_fresh_process(many_data_sets, 200))
    print(
        f"200 data sets: {seconds[0]:.2f} s for the first, then {np.median(seconds[1:]):.2f} s each"
    )
    print(f"peak memory: {megabytes[19]:.0f} MB after 20, {megabytes[-1]:.0f} MB after 200")
