"""The time and the memory that `explain` takes to read a model, as its rows and levels grow.

python -m benchmarks.reading
"""

import time
import tracemalloc
from collections.abc import Callable

import jaxrs
from benchmarks import report
from models import richer, spellings

SIZES = (10_000, 100), (100_000, 100), (100_000, 1000), (100_000, 10_000), (1_000_000, 10_000)


def measure(build: Callable[[], jaxrs.Model]) -> dict[str, float]:
    model, start = build(), time.perf_counter()
    jaxrs.explain(model)
    seconds = time.perf_counter() - start
    tracemalloc.start()  # it slows Python, so it has a run of its own
    jaxrs.explain(model)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return {"seconds": seconds, "peak MB": peak / 2**20}


def measure_groups(rows: int, groups: int) -> dict[str, float]:
    build = spellings.SCHOOLS["NumPyro, reparameterised"]
    return measure(lambda: build(spellings.simulate_schools(rows, groups)))


def measure_regression(family: str, rows: int) -> dict[str, float]:
    data = richer.simulate(family, rows, 8)
    return measure(lambda: jaxrs.from_numpyro(richer.in_numpyro(family), **data))


def measure_walk(steps: int) -> dict[str, float]:
    return measure(lambda: spellings.WALKS["NumPyro, scan"](spellings.simulate_counts(steps)))


if __name__ == "__main__":
    measure_groups(1000, 10)  # for the imports
    table = {f"{n:,} rows in {k:,} groups": measure_groups(n, k) for n, k in SIZES}
    for rows in (100_000, 1_000_000):
        for family in ("softmax", "poisson_spline", "zero_inflated"):
            table[f"{family}, {rows:,} rows"] = measure_regression(family, rows)
    table |= {f"a walk of {n:,} steps": measure_walk(n) for n in (10_000, 100_000)}
    report.print_table(table, with_means=False)
