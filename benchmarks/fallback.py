"""Models that are hard or out of reach: the wait for a refusal, and the fallback beside NumPyro.

    python -m benchmarks.fallback [NAME ...]

Each figure is from a fresh process, compilation included. NumPyro has its defaults, and two chains
on two cores. The ESS is the least, in the bulk, of the variables on which two runs can agree.
"""

import json
import math
import sys
import time
import warnings

import numpy as np

import jaxrs
from benchmarks import nuts, report
from benchmarks.speed import COLD_DRAWS, in_fresh_process
from models.out_of_reach import CASES, FOR_NUTS, IDENTIFIED


def work(sampler: str, name: str, variant: str) -> dict[str, float]:
    function, arguments = CASES[name]()
    start, fallback = time.perf_counter(), variant or None
    if sampler == "numpyro":
        mcmc = nuts.run_as_written(function, arguments, False, COLD_DRAWS)
        chains, stats = mcmc.get_samples(True), mcmc.get_extra_fields()
    else:
        try:
            with warnings.catch_warnings(action="ignore"):
                idata = jaxrs.sample(
                    0, jaxrs.from_numpyro(function, **arguments), fallback=fallback
                )
        except jaxrs.JaxrsError:
            return {"seconds": time.perf_counter() - start, "drew": 0}
        chains, stats = idata.posterior, idata.sample_stats
    seconds, kept = time.perf_counter() - start, IDENTIFIED.get(name, chains)
    rows = [np.reshape(np.asarray(chains[k]), (*chains[k].shape[:2], -1)) for k in kept]
    return {
        "seconds": seconds,
        "drew": 1,
        "ESS": nuts.smallest_of_rows(np.concatenate(rows, axis=2)),
        "divergences": float(np.sum(np.asarray(stats.get("diverging", 0)))),
    }


def compare(name: str) -> dict[str, float]:
    def run(sampler: str, variant: str = "") -> dict[str, float]:
        return in_fresh_process(sampler, name, variant, "benchmarks.fallback")

    refusal = run("jaxrs")
    ours = theirs = dict.fromkeys(("seconds", "ESS", "divergences"), math.nan)
    if name in FOR_NUTS:
        ours, theirs = run("jaxrs", "nuts"), run("numpyro")
    return {
        "s to a refusal": refusal["seconds"],
        "exact draws": COLD_DRAWS * refusal["drew"],
        "fallback s": ours["seconds"],
        "ESS": ours["ESS"],
        "divergences": ours["divergences"],
        "NumPyro s": theirs["seconds"],
        "NumPyro ESS": theirs["ESS"],
        "NumPyro divergences": theirs["divergences"],
        "ESS/s ratio": ours["ESS"] / ours["seconds"] * theirs["seconds"] / theirs["ESS"],
    }


if __name__ == "__main__":
    if sys.argv[1:2] == ["--worker"]:
        print(json.dumps(work(*sys.argv[2:])))
    else:
        report.print_table({name: compare(name) for name in sys.argv[1:] or CASES})
