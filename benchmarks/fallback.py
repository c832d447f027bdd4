"""Models that are hard or out of reach, by `fallback="mcmc"` and by NumPyro's NUTS.

    python -m benchmarks.fallback [NAME ...]

Each figure is from a fresh process, compilation included. NumPyro has its defaults, and two chains
on two cores. The ESS is the least, in the bulk or the tails, of the variables on which two runs can
agree. With no fallback, a call is given 20 seconds to draw or to refuse.
"""

import json
import math
import sys
import time
import warnings

import arviz
import numpy as np

import jaxrs
from benchmarks import nuts, report
from benchmarks.speed import COLD_DRAWS, in_fresh_process
from models import for_chains, mixed, out_of_reach

IN_NUMPYRO = for_chains.CASES | {"aggression": mixed.aggression} | out_of_reach.CASES
del IN_NUMPYRO["volatility"], IN_NUMPYRO["poisson_walk"]  # they have exact draws
OTHERS = {"disease_map_in_pymc": for_chains.disease_map_in_pymc, "words": mixed.words}
PATIENCE = 20  # seconds


def find_least_ess(chains: dict[str, np.ndarray]) -> float:
    entries = np.concatenate([np.reshape(x, (*x.shape[:2], -1)) for x in chains.values()], axis=2)
    varying = [x for x in np.moveaxis(entries, 2, 0) if np.ptp(x) > 1e-12]
    return min(float(arviz.ess(x, method=y)) for x in varying for y in ("bulk", "tail"))


def work(sampler: str, name: str, fallback: str) -> dict[str, float]:
    if sampler == "numpyro" and name == "poll":  # in its favour, since the rows take far longer
        name = "poll_in_cells"
    source = (IN_NUMPYRO | OTHERS)[name]()
    start = time.perf_counter()
    if sampler == "numpyro" and name in IN_NUMPYRO:
        chains = nuts.run_as_written(*source, False, COLD_DRAWS).get_samples(True)
    elif sampler == "numpyro":
        model = jaxrs.from_bambi(source) if name in mixed.IN_BAMBI else jaxrs.from_pymc(source)
        points = np.asarray(nuts.run(model, False, COLD_DRAWS).get_samples())
        drawn = nuts.constrained(model, points)
        chains = {k: x.reshape(nuts.CHAINS, -1, *x.shape[1:]) for k, x in drawn.items()}
    else:
        model = jaxrs.from_numpyro(source[0], **source[1]) if name in IN_NUMPYRO else source
        options = {"fallback": fallback} if fallback else {"max_seconds": PATIENCE}
        try:
            with warnings.catch_warnings(action="ignore"):
                idata = jaxrs.sample(0, model, **options)
        except jaxrs.JaxrsError as error:
            is_late = type(error) is jaxrs.BudgetError
            return {"refusal": math.nan if is_late else time.perf_counter() - start}
        chains = {k: x.to_numpy() for k, x in idata.posterior.items()}
    seconds, kept = time.perf_counter() - start, out_of_reach.IDENTIFIED.get(name, chains)
    result = {"seconds": seconds, "ESS": find_least_ess({k: np.asarray(chains[k]) for k in kept})}
    if sampler == "jaxrs":
        result["k"] = idata.sample_stats.attrs.get("pareto_k", math.nan)
    return result


def compare(name: str) -> dict[str, float]:
    def run(sampler: str, variant: str = "") -> dict[str, float]:
        return in_fresh_process(sampler, name, variant, "benchmarks.fallback")

    ours, theirs = run("jaxrs", "mcmc"), run("numpyro")
    row = {
        "s to a refusal": run("jaxrs").get("refusal", math.nan),
        "Pareto k": ours["k"],
        "seconds": ours["seconds"],
        "ESS": ours["ESS"],
        "NumPyro s": theirs["seconds"],
        "NumPyro ESS": theirs["ESS"],
        "ESS/s ratio": ours["ESS"] / ours["seconds"] * theirs["seconds"] / theirs["ESS"],
    }
    print(name, json.dumps(row), file=sys.stderr, flush=True)
    return row


if __name__ == "__main__":
    if sys.argv[1:2] == ["--worker"]:
        print(json.dumps(work(*sys.argv[2:])))
    else:
        report.print_table({name: compare(name) for name in sys.argv[1:] or IN_NUMPYRO | OTHERS})
