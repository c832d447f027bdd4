"""How often `sample` and `sample_many` give each mode its mass, refuse, or are silently wrong.

    python -m benchmarks.modes [--keys 40] [--datasets 1000] [--rows 10] [problem ...]

Each key and each data set has data of its own. `--rows` multiplies the number of rows.
"""

import argparse
import inspect
import sys
import time
import warnings
from collections import Counter

import jax
import numpy as np

import jaxrs
from models.multimodal import PROBLEMS, Problem, paired_readings, share_of_upper_reading


def outcomes_of_sample(problem: Problem, keys: int) -> Counter[str]:
    outcomes = Counter[str]()
    for seed in range(keys):
        model = problem.model.with_data(problem.simulation(seed)[1])
        try:
            draws = jaxrs.draw(jax.random.key(seed), model, 4000)
        except jaxrs.EnvelopeError:
            outcomes["refused"] += 1
        else:
            outcomes["right" if problem.agrees(seed, draws) else "wrong"] += 1
    return outcomes


def outcomes_of_sample_many(problem: Problem, count: int) -> Counter[str]:
    with warnings.catch_warnings(action="ignore"):
        idata = jaxrs.sample_many(
            jax.random.key(0), problem.model, problem.datasets(count), chains=1
        )
    outcomes = Counter({"fitted alone": int(idata.sample_stats["fitted_alone"].sum())})
    for seed, has_succeeded in enumerate(idata.sample_stats["succeeded"].values):
        draws = {name: x.values[0, :, seed] for name, x in idata.posterior.items()}
        outcomes[
            "refused" if not has_succeeded else "right" if problem.agrees(seed, draws) else "wrong"
        ] += 1
    return outcomes


def outcomes_of_paired_readings(keys: int, samples: int) -> Counter[str]:
    """The first sample has two narrow modes. A refusal counts only if it names that sample."""
    outcomes, model = Counter[str](), paired_readings(samples)
    share = share_of_upper_reading(model)
    for seed in range(keys):
        try:
            found = np.mean(jaxrs.draw(jax.random.key(seed), model, 4000)["theta"][:, 0] > 100)
        except jaxrs.EnvelopeError as error:
            outcomes["refused" if "theta[0]" in str(error) else "wrong"] += 1
        else:
            outcomes["right" if abs(found - share) < 0.04 else "wrong"] += 1
        print(dict(outcomes), file=sys.stderr, flush=True)
    return outcomes


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("names", nargs="*", default=[*PROBLEMS, "paired_readings"])
    for option, default in (("--keys", 40), ("--datasets", 1000), ("--rows", 1)):
        parser.add_argument(option, type=int, default=default)
    given, columns = parser.parse_args(), ("right", "refused", "wrong", "fitted alone")
    print(f"| problem | call | {' | '.join(columns)} | seconds |\n|---|---{'|--:' * 5}|")
    for name in given.names:
        if name == "paired_readings":
            outcomes = outcomes_of_paired_readings(given.keys, 30 * given.rows)
            print(f"| {name} | sample | {' | '.join(str(outcomes[x]) for x in columns)} | |")
            continue
        rows = inspect.signature(PROBLEMS[name]).parameters["rows"].default
        problem = PROBLEMS[name](rows * given.rows)
        for call, measure, count in (
            ("sample", outcomes_of_sample, given.keys),
            ("sample_many", outcomes_of_sample_many, given.datasets),
        ):
            if count:
                start, outcomes = time.perf_counter(), measure(problem, count)
                cells = " | ".join(str(outcomes[column]) for column in columns)
                print(
                    f"| {name} | {call} | {cells} | {time.perf_counter() - start:.0f} |", flush=True
                )
