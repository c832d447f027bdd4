"""How often a robust regression with a split category gets the mass of each mode right.

    python -m benchmarks.split_category regression|mixed [--sets 200] [--first 0] [--rows 1]

Each data set has its own key, its own share of the rows in the category, and its own distance
between the halves. `--rows` multiplies the number of rows.
"""

import argparse
import inspect
import sys
import time
from collections import Counter

import numpy as np
import scipy

import jaxrs
from models import split_category

DRAWS = 4000
SHARES, GAPS = (0.004, 0.15), (2.5, 8.0)  # each is drawn evenly on the scale of its logarithm
ROUGHNESS = 0.03  # of a mode's share by Laplace's approximation


def judge(problem: split_category.Problem, seed: int) -> str:
    centres, log_masses = np.transpose(split_category.find_modes(problem))
    name, index = problem.coefficient
    try:
        draws = jaxrs.draw(seed, problem.model, DRAWS)[name][:, *index]
    except jaxrs.JaxrsError:
        return "refused"
    nearest = np.abs(draws[:, None] - centres).argmin(axis=1)
    found, shares = np.bincount(nearest, minlength=len(centres)), scipy.special.softmax(log_masses)
    allowed = 5 * np.sqrt(shares * (1 - shares) / DRAWS) + ROUGHNESS
    is_there = abs(np.median(draws[nearest == found.argmax()]) - centres[found.argmax()]) < 0.2
    return "right" if is_there and (abs(found / DRAWS - shares) < allowed).all() else "wrong"


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("kind", choices=["regression", "mixed"])
    for option, default in (("--sets", 200), ("--first", 0), ("--rows", 1)):
        parser.add_argument(option, type=int, default=default)
    given, outcomes, times = parser.parse_args(), Counter[str](), []
    build = getattr(split_category, given.kind)
    rows = given.rows * inspect.signature(build).parameters["rows"].default
    for seed in range(given.first, given.first + given.sets):
        share, gap = np.exp(np.random.default_rng([1, seed]).uniform(*np.log([SHARES, GAPS]).T))
        problem, start = build(seed, rows, share, gap), time.perf_counter()
        outcomes[outcome := judge(problem, seed)] += 1
        times.append(time.perf_counter() - start)
        print(f"{seed} {share:.3f} {gap:.1f} {outcome} {times[-1]:.1f} s", file=sys.stderr)
    print(f"{dict(outcomes)}; median {np.median(times):.0f} s, longest {max(times):.0f} s")
