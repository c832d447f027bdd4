"""Rugged posteriors against quadrature: a sweep of keys and data, and a race with dynesty.

python -m benchmarks.rugged [names]          20 keys each, with fresh data for each key
python -m benchmarks.rugged --race [names]   cold, each sampler in a fresh process
"""

import json
import statistics
import subprocess
import sys
import time

import arviz  # noqa: F401  Imported here so that the cold clock leaves imports out.
import jax
import numpy as np
from scipy import special

import jaxrs
from models.rugged import PROBLEMS, Problem, agrees

KEYS, LIVE_POINTS, SEED = 20, 2000, 21
RACED = list(PROBLEMS)[:6]


def sweep(name: str) -> str:
    model, outcomes, seconds, acceptances = PROBLEMS[name](0).model(), [], [], []
    for seed in range(KEYS):
        problem, start = PROBLEMS[name](seed), time.perf_counter()
        try:
            source = model.with_data({"t": problem.t, "y": problem.y})
            idata = jaxrs.sample(jax.random.key(seed), source, max_seconds=120)
        except jaxrs.JaxrsError:
            outcomes.append("refused")
            continue
        seconds.append(time.perf_counter() - start)
        acceptances.append(idata.sample_stats.attrs["acceptance"])
        outcomes.append("right" if agrees(problem, idata) else "wrong")
    counts = " | ".join(str(outcomes.count(outcome)) for outcome in ("right", "refused", "wrong"))
    return f"| {name} | {counts} | {min(acceptances):.2g} | {statistics.median(seconds):.1f} |"


def by_jaxrs(problem: Problem) -> tuple[float, np.ndarray]:
    idata = jaxrs.sample(jax.random.key(0), problem.model())
    first = idata.posterior[next(iter(problem.unknowns))].values.ravel()
    return idata.sample_stats.attrs["log_evidence"], first


def by_dynesty(problem: Problem) -> tuple[float, np.ndarray]:
    import dynesty

    names = [*problem.unknowns, *problem.amplitudes]
    scales, count = np.array(list(problem.amplitudes.values())), len(problem.unknowns)

    def quantiles(u: np.ndarray) -> np.ndarray:
        unknowns = [x.quantile(u[i]) for i, x in enumerate(problem.unknowns.values())]
        return np.append(unknowns, scales * special.ndtri(u[count:]))

    def log_likelihood(x: np.ndarray) -> float:
        params = dict(zip(names, x, strict=True))
        return problem.log_likelihood(np, params, problem.t, problem.y).sum()

    rng = np.random.default_rng(0)
    sampler = dynesty.NestedSampler(
        log_likelihood, quantiles, len(names), nlive=LIVE_POINTS, sample="rwalk", rstate=rng
    )
    sampler.run_nested(print_progress=False)
    return sampler.results.logz[-1], sampler.results.samples_equal(rng)[:, 0]


def work(sampler: str, name: str) -> dict[str, float]:
    problem, start = PROBLEMS[name](SEED), time.perf_counter()
    evidence, draws = {"jaxrs": by_jaxrs, "dynesty": by_dynesty}[sampler](problem)
    seconds, truth = time.perf_counter() - start, problem.quadrature()
    levels = truth.cdf(draws)
    return {
        "seconds": seconds,
        "evidence": evidence,
        "truth": truth.log_evidence,
        "astray": float(np.mean((levels < 1e-6) | (levels > 1 - 1e-6))),
    }


def race(name: str) -> str:
    command = [sys.executable, "-m", "benchmarks.rugged", "--worker"]
    ours, theirs = (
        json.loads(
            subprocess.check_output([*command, sampler, name], timeout=1800).splitlines()[-1]
        )
        for sampler in ("jaxrs", "dynesty")
    )
    times = f"{ours['seconds']:.1f} | {theirs['seconds']:.0f}"
    evidence = f"{ours['truth']:.2f} | {ours['evidence']:.2f} | {theirs['evidence']:.2f}"
    ratio = ours["seconds"] / theirs["seconds"]
    return f"| {name} | {times} | {ratio:.2f} | {evidence} | {theirs['astray']:.0%} |"


def table(columns: list[str], row, names: list[str]) -> None:
    print(f"| posterior | {' | '.join(columns)} |\n|---{'|--:' * len(columns)}|")
    for name in names:
        print(row(name), flush=True)


if __name__ == "__main__":
    first, *rest = sys.argv[1:] or PROBLEMS
    if first == "--worker":
        print(json.dumps(work(*rest)))
    elif first == "--race":
        evidence = ["log evidence", "jaxrs's", "dynesty's"]
        columns = ["cold s", "dynesty s", "ratio", *evidence, "dynesty's draws astray"]
        table(columns, race, rest or RACED)
    else:
        table(["right", "refused", "wrong", "least acceptance", "median s"], sweep, [first, *rest])
