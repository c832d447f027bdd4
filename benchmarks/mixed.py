"""Mixed models beside NumPyro's NUTS, and beside lme4's point estimate where R has it.

    python -m benchmarks.mixed [NAME ...]
    python -m benchmarks.mixed --growth     jaxrs alone, on ten times the rows or the groups

Each sampler and model runs in a fresh process. The clocks begin before the model is built.
"""

import functools
import json
import math
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import arviz  # noqa: F401  The cold clock leaves imports out.
import bambi  # noqa: F401
import jax
import numpy as np
import pandas

import jaxrs
from benchmarks import nuts, report, speed, tall, warm
from models import mixed

TEXTBOOK = "frogs", "surgical", "thousand_groups", "chimps", "cafes"
NUTS_SECONDS = 600
# Each is lme4's nearest model. A call of `lmer` has no family.
IN_LME4 = {
    "epilepsy": ("y ~ lbase*trt + lage + visit + (visit||subject)", "poisson"),
    "herds": ("cbind(cases, size - cases) ~ factor(period) + (1|herd)", "binomial"),
    "penicillin": ("diameter ~ 1 + (1|plate) + (1|sample)", ""),
    "pigs": ("Weight ~ Time + (Time||Pig)", ""),
    "pupils": ("y ~ x + (1|school) + (1|classroom)", ""),
    "districts": ("y ~ x + (1|district) + (1|school)", ""),
    "lectures": ("y ~ x + (1|s) + (1|d) + (1|dept)", ""),
    "words": ("y ~ x + (x||subject) + (1|item)", "binomial"),
    "aggression": ("y ~ (1|person) + (1|item)", "binomial"),
    "survey_100": ("y ~ x1 + x2 + x3 + x4 + (1|group)", "binomial"),
    "survey_1000": ("y ~ x1 + x2 + x3 + x4 + (1|group)", "binomial"),
    "survey_5000": ("y ~ x1 + x2 + x3 + x4 + (1|group)", "binomial"),
    "slopes_60": ("y ~ x1 + x2 + x3 + (x1|group)", "binomial"),
    "slopes_250": ("y ~ x1 + x2 + x3 + (x1|group)", "binomial"),
    "uneven": ("y ~ x1 + x2 + x3 + (1|group)", "poisson"),
}
# NUTS's time for these is estimated in its own favour, as in `tall`.
ESTIMATED = {"districts": mixed.districts_in_numpyro, "lectures": mixed.lectures}
GROWING = {  # by a factor
    "logistic, 20,000 rows in the same 100 groups": lambda x: mixed.survey(20_000 * x, 100),
    "logistic, 1,000 groups of four rows": lambda x: mixed.survey(4000 * x, 1000 * x),
    "correlated slopes, 5,000 rows in the same 25 groups": lambda x: mixed.sloped(5000 * x, 25),
    "linear, 2,400 nested groups": lambda x: mixed.districts_in_numpyro(30_000 * x, 2400 * x),
}
IN_NUMPYRO = speed.IN_NUMPYRO | mixed.IN_NUMPYRO


def build(name: str) -> jaxrs.Model:
    return mixed.build(name) if name in mixed.NAMES else speed.built(name)


def measure_jaxrs(name: str) -> dict[str, float]:
    start = time.perf_counter()
    idata = jaxrs.sample(jax.random.key(0), model := build(name))
    cold, memory = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    draw = functools.partial(jaxrs.draw, 1, jaxrs.fit_envelope(0, model))
    return {
        "acceptance": idata.sample_stats.attrs["acceptance"],
        "draws/s": warm.rate(draw, warm.enough(draw)),
        "peak MB": memory * 1024 / 1e6,
        "cold s": cold,
    }


def measure_nuts(name: str) -> dict[str, float]:
    if name in ESTIMATED:
        model, data = ESTIMATED[name]()
        run, entries = functools.partial(tall.time_numpyro, model), 10 * len(data["y"])
        return {"cold": tall.estimate(run, data, nuts.WARMUP, entries)}
    start = time.perf_counter()
    if name in IN_NUMPYRO:
        nuts.run_as_written(*IN_NUMPYRO[name](), False, speed.COLD_DRAWS)
    else:
        nuts.run(build(name), False, speed.COLD_DRAWS)
    return {"cold": time.perf_counter() - start}


def tabulate(name: str) -> pandas.DataFrame:
    if name in mixed.IN_BAMBI:
        return mixed.IN_BAMBI[name]().data
    data = mixed.IN_NUMPYRO[name]()[1]
    if np.ndim(data.get("x")) == 2:
        data |= {f"x{i}": x for i, x in enumerate(data.pop("x").T)}
    return pandas.DataFrame(data)


def measure_lme4(name: str) -> float:
    """The seconds of its fit alone."""
    if name not in IN_LME4 or not shutil.which("Rscript"):
        return math.nan
    formula, family = IN_LME4[name]
    call = f"glmer({formula}, d, {family})" if family else f"lmer({formula}, d)"
    script = "library(lme4); d <- read.csv(commandArgs(TRUE)); "
    script += f"cat(system.time({call})[['elapsed']])"
    with tempfile.TemporaryDirectory() as folder:
        tabulate(name).to_csv(path := Path(folder) / "data.csv")
        done = subprocess.run(["Rscript", "-e", script, path], capture_output=True, timeout=1800)
    return math.nan if done.returncode else float(done.stdout)


def compare(name: str) -> dict[str, float]:
    run = functools.partial(speed.in_fresh_process, name=name, module="benchmarks.mixed")
    ours = run("jaxrs")
    try:
        peer = run("numpyro", limit=NUTS_SECONDS)["cold"]
    except subprocess.TimeoutExpired:
        peer = math.nan
    ratio = ours["cold s"] / peer
    return ours | {"NumPyro cold s": peer, "cold ratio": ratio, "lme4 s": measure_lme4(name)}


def measure_size(name: str, factor: int) -> dict[str, float]:
    function, arguments = GROWING[name](factor)
    start = time.perf_counter()
    result = jaxrs.sample(0, jaxrs.from_numpyro(function, **arguments)).posterior
    seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {"seconds": seconds, "memory": (peak * 1024 - result.nbytes) / 1e6}


def compare_sizes(name: str) -> dict[str, float]:
    small, large = (
        speed.in_fresh_process("jaxrs", name, x, "benchmarks.mixed") for x in ("1", "10")
    )
    return {
        "seconds": small["seconds"],
        "tenfold": large["seconds"],
        "ratio": large["seconds"] / small["seconds"],
        "MB beyond the result": large["memory"],
    }


def work(sampler: str, name: str, factor: str) -> dict[str, float]:
    if name in GROWING:
        return measure_size(name, int(factor))
    return measure_nuts(name) if sampler == "numpyro" else measure_jaxrs(name)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--worker"]:
        print(json.dumps(work(*sys.argv[2:])))
    elif sys.argv[1:] == ["--growth"]:
        report.print_table({name: compare_sizes(name) for name in GROWING})
    else:
        speed.main(sys.argv[1:] or [*mixed.NAMES, *TEXTBOOK], compare)
