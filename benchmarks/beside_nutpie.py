"""`from_pymc` beside nutpie, on the same PyMC models.

    python -m benchmarks.beside_nutpie [model ...]

Each sampler runs in a fresh process. nutpie has two chains on two cores, its default tuning, and
the better of its diagonal and low-rank metrics. It is timed twice: with PyTensor's cache of
compiled code empty, and again once that holds the same model.
"""

import json
import os
import subprocess
import sys
import tempfile
import time

import arviz
import jax
import numpy as np

import jaxrs
from benchmarks import report, warm
from models import in_pymc

DRAWS, CHAINS = 4000, 2


def our_figures(name: str) -> dict[str, float]:
    theirs, start = in_pymc.MODELS[name](), time.perf_counter()
    model = jaxrs.from_pymc(theirs)
    jaxrs.sample(jax.random.key(0), model, draws=DRAWS // 4)
    cold, envelope = time.perf_counter() - start, jaxrs.fit_envelope(jax.random.key(1), model)

    def draw(count: int) -> None:
        jaxrs.sample(jax.random.key(2), envelope, draws=count, chains=1)

    count = warm.enough(draw)
    return {
        "cold": cold,
        "rate": max(warm.rate(draw, count) for _ in range(3)),
        "acceptance": envelope.acceptance,
    }


def nutpie_figures(name: str, again: bool) -> dict[str, float]:
    import nutpie

    model, start = in_pymc.MODELS[name](), time.perf_counter()
    compiled = nutpie.compile_pymc_model(model)
    options = {"chains": CHAINS, "cores": CHAINS, "seed": 0, "progress_bar": False}
    nutpie.sample(compiled, draws=DRAWS // CHAINS, **options)
    cold = time.perf_counter() - start

    def rate(**metric: bool) -> float:
        """Tuning is 2% of the steps, and is taken off."""
        start = time.perf_counter()
        idata = nutpie.sample(compiled, draws=20_000, tune=400, **options, **metric)
        seconds = (time.perf_counter() - start) * 20_000 / 20_400
        ess = arviz.ess(idata, var_names=[x.name for x in model.free_RVs])
        return min(float(np.min(x.values)) for x in ess.data_vars.values()) / seconds

    return {"cold": cold, "rate": again and max(rate(), rate(low_rank_modified_mass_matrix=True))}


def in_fresh_process(cache: str, *arguments: str) -> dict[str, float]:
    flags = {"PYTENSOR_FLAGS": f"base_compiledir={cache}"}
    if "jaxrs" not in arguments:  # nutpie's chains already have a core each
        flags["OPENBLAS_NUM_THREADS"] = "1"
    command = [sys.executable, "-W", "ignore", "-m", __spec__.name, "--worker", *arguments]
    output = subprocess.check_output(command, env=os.environ | flags, text=True, timeout=900)
    return json.loads(output.splitlines()[-1])


def compare(name: str) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as cache:
        ours, first, again = (in_fresh_process(cache, x, name) for x in ("jaxrs", "cold", "warm"))
    return {
        "acceptance": ours["acceptance"],
        "draws/s": ours["rate"],
        "nutpie ESS/s": again["rate"],
        "warm ratio": ours["rate"] / again["rate"],
        "cold s": ours["cold"],
        "nutpie cold s": first["cold"],
        "cold ratio": ours["cold"] / first["cold"],
        "nutpie cached s": again["cold"],
        "ratio to cached": ours["cold"] / again["cold"],
    }


if __name__ == "__main__":
    if sys.argv[1:2] == ["--worker"]:
        sampler, name = sys.argv[2:]
        figures = (
            our_figures(name) if sampler == "jaxrs" else nutpie_figures(name, sampler == "warm")
        )
        print(json.dumps(figures))
    else:
        report.print_table({name: compare(name) for name in sys.argv[1:] or in_pymc.BENCHMARKED})
