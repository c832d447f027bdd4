"""Latent series, fields and nested groups, beside NumPyro's NUTS.

    python -m benchmarks.series [NAME ...]
    python -m benchmarks.series --growth     jaxrs alone, at 2,000 steps and at 20,000

Each run is a fresh process, and jaxrs's draws and evidence are checked against the stored answers
on each of three keys. NumPyro's time is that of its default run, scaled up to a least ESS of 1,000
if that run falls short of it.
"""

import functools
import json
import resource
import statistics
import sys
import time

import arviz
import numpy as np

import jaxrs
from benchmarks import nuts, report, speed
from models import series
from tests import checks
from tests.references import FOLDER, by_nuts

KEYS, ENOUGH, ENTRIES = 3, 1000, 60  # the ESS is taken at so many entries of a long parameter
GROWING = {
    "volatility": lambda x: series.volatility(series.simulate_returns(x), centred=False),
    "local level": lambda x: series.local_level(series.simulate_levels(x)),
}


def check(name: str, idata: arviz.InferenceData) -> None:
    """It raises AssertionError if the draws or the evidence are wrong."""
    name, attrs = name.removesuffix("_centred"), idata.sample_stats.attrs
    draws = {key: np.concatenate(x.values) for key, x in idata.posterior.items()}
    checks.assert_matches_reference(checks.scalars(draws), by_nuts(f"series_{name}"))
    if known := json.loads((FOLDER / "series_evidence.json").read_text()).get(name):
        error = np.hypot(known[1], attrs["log_evidence_se"])
        assert abs(attrs["log_evidence"] - known[0]) < checks.Z * error, (known, attrs)


def measure_jaxrs(name: str, key: int) -> dict[str, float]:
    start = time.perf_counter()
    idata = jaxrs.sample(key, series.build(name))
    seconds = time.perf_counter() - start
    check(name, idata)
    return {"seconds": seconds, "acceptance": idata.sample_stats.attrs["acceptance"]}


def measure_nuts(name: str) -> dict[str, float]:
    case, start = series.CASES[name](), time.perf_counter()
    chains = nuts.run_as_written(*case, False, speed.COLD_DRAWS).get_samples(True)
    seconds = time.perf_counter() - start
    flat = (np.reshape(x, (*x.shape[:2], -1)) for x in chains.values())
    rows = np.concatenate([x[:, :, :: max(x.shape[2] // ENTRIES, 1)] for x in flat], axis=2)
    return {"seconds": seconds, "ESS": nuts.smallest_of_rows(rows)}


def measure_size(name: str, steps: int) -> dict[str, float]:
    (function, arguments), start = GROWING[name](steps), time.perf_counter()
    result = jaxrs.sample(0, jaxrs.from_numpyro(function, **arguments)).posterior
    seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {"seconds": seconds, "memory": (peak * 1024 - result.nbytes) / 1e6}


run = functools.partial(speed.in_fresh_process, module="benchmarks.series")


def compare(name: str) -> dict[str, float]:
    ours, peer = [run("jaxrs", name, str(key)) for key in range(KEYS)], run("numpyro", name, "0")
    seconds = [x["seconds"] for x in ours]
    return {
        "least acceptance": min(x["acceptance"] for x in ours),
        "median cold s": statistics.median(seconds),
        "worst cold s": max(seconds),
        "NumPyro cold s": peer["seconds"],
        "NumPyro ESS": peer["ESS"],
        "worst cold ratio": max(seconds) / peer["seconds"] / max(ENOUGH / peer["ESS"], 1),
    }


def compare_sizes(name: str) -> dict[str, float]:
    small, large = (run("jaxrs", name, x) for x in ("2000", "20000"))
    return {
        "seconds": small["seconds"],
        "tenfold": large["seconds"],
        "ratio": large["seconds"] / small["seconds"],
        "MB beyond the result": large["memory"],
    }


def work(sampler: str, name: str, number: str) -> dict[str, float]:
    if name in GROWING:
        return measure_size(name, int(number))
    return measure_nuts(name) if sampler == "numpyro" else measure_jaxrs(name, int(number))


if __name__ == "__main__":
    if sys.argv[1:2] == ["--worker"]:
        print(json.dumps(work(*sys.argv[2:])))
    elif sys.argv[1:] == ["--growth"]:
        report.print_table({name: compare_sizes(name) for name in GROWING})
    else:
        speed.main(sys.argv[1:] or list(series.CASES), compare)
