"""Each way of drawing on the default device: whether it is right, and its time beside the CPU's
and that of vectorised NUTS.

    python -m benchmarks.accelerator

It needs only NumPyro besides jaxrs, ends within eight minutes, and fails if any answer is wrong or
missing. On a CPU alone it runs a small version. Each time is that of a first call, for 4,000 draws.
Each rate is that of an envelope which was fitted for any number.
"""

import functools
import json
import os
import subprocess
import sys
import tempfile
import time
import traceback
from collections.abc import Callable

import arviz  # noqa: F401  Imported here so that the clock leaves imports out.
import jax
import numpy as np
from numpyro.infer import MCMC, NUTS
from scipy import stats

import jaxrs
from benchmarks import report, warm
from models import routes

DRAWS, CHAINS, TUNING = 4000, 40, 500
LEAST_P, MOST_ERRORS = 1e-6, 5.0
SECONDS = {"jaxrs": 330, "nuts": 140}  # on the device, in turn; the CPU runs beside them
Row = dict[str, float]


def draw_exactly(case: routes.Case) -> Row:
    start, model = time.perf_counter(), jaxrs.from_numpyro(case.function, **case.data)
    envelope = jaxrs.fit_envelope(0, model, draws=DRAWS, **case.options or {})
    idata, seconds = jaxrs.sample(1, envelope), time.perf_counter() - start
    if case.route not in repr(envelope):
        raise AssertionError(f"It took another route: {envelope}")
    answer, attrs = case.solve(), idata.sample_stats.attrs
    error = (attrs["log_evidence"] - answer.log_evidence) / np.hypot(attrs["log_evidence_se"], 2e-3)
    draw = functools.partial(jaxrs.draw, 1, jaxrs.fit_envelope(0, model, **case.options or {}))
    rate, each = warm.rate(draw, warm.enough(draw)), (idata.posterior["x"].values, draw(DRAWS)["x"])
    p = min(stats.kstest(np.reshape(x, (DRAWS, -1))[:, 0], answer.cdf).pvalue for x in each)
    return {"s": seconds, "p": p, "errors": abs(error), "rate": rate}


def draw_many(scale: int) -> Row:
    y, start = np.random.default_rng(0).poisson(3, (100 * scale, 20)), time.perf_counter()
    idata = jaxrs.sample_many(0, jaxrs.from_numpyro(routes.rate, y=y[0]), {"y": y})
    seconds, draws = time.perf_counter() - start, idata.posterior["x"].values[0, :100]
    ranks = stats.gamma.cdf(draws, 2 + y.sum(axis=1), scale=1 / 21)
    return {"s": seconds, "p": stats.kstest(ranks.ravel(), "uniform").pvalue}


def run_chains(scale: int) -> Row:
    case, start = routes.one_mode(scale), time.perf_counter()
    model = jaxrs.from_numpyro(case.function, **case.data)
    last = jaxrs.sample_mcmc(0, model, draws=4, chains=DRAWS // 4).posterior["x"].values[:, -1]
    return {"s": time.perf_counter() - start, "p": stats.kstest(last, case.solve().cdf).pvalue}


def run_nuts(case: routes.Case) -> Row:
    start, kernel = time.perf_counter(), NUTS(case.function)
    options = {"num_chains": CHAINS, "chain_method": "vectorized", "progress_bar": False}
    mcmc = MCMC(kernel, num_warmup=TUNING, num_samples=DRAWS // CHAINS, **options)
    mcmc.run(jax.random.key(0), **case.data)
    jax.block_until_ready(mcmc.get_samples())
    return {"s": time.perf_counter() - start}


def work(sampler: str, scale: int) -> None:
    """Prints a line for each case as it ends, so that a worker that is stopped loses no more."""
    measure = {"jaxrs": draw_exactly, "nuts": run_nuts}[sampler]
    tasks: dict[str, Callable[[int], Row]] = {
        name: lambda scale, build=build: measure(build(scale))
        for name, build in routes.CASES.items()
        if sampler == "jaxrs" or name not in ("integers", "proved by boxes")
    }
    if sampler == "jaxrs":
        tasks |= {"many data sets": draw_many, "chains from exact draws": run_chains}
    else:  # the regressions may use up all its time
        tasks = dict(sorted(tasks.items(), key=lambda task: "regression" in task[0]))
    for name, task in tasks.items():
        try:
            print(json.dumps([name, task(scale)]), flush=True)
        except Exception:
            print(f"{name} failed under {sampler}:\n{traceback.format_exc()}", file=sys.stderr)


def start_worker(sampler: str, scale: int, **settings: str) -> Callable[[float], dict[str, Row]]:
    """Gives a function that waits for its rows, for at most so many seconds."""
    command = [sys.executable, "-W", "ignore", "-m", __spec__.name, sampler, str(scale)]
    output = tempfile.TemporaryFile("w+")  # noqa: SIM115
    process = subprocess.Popen(command, stdout=output, env=os.environ | settings)

    def wait(seconds: float) -> dict[str, Row]:
        try:
            process.wait(seconds)
        except subprocess.TimeoutExpired:
            process.kill()
        with output:
            output.seek(0)
            return dict(map(json.loads, output))

    return wait


def is_right(row: Row | None) -> bool:
    return row is not None and row["p"] > LEAST_P and row.get("errors", 0) < MOST_ERRORS


def compare() -> bool:
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # the workers share the device
    device = jax.devices()[0]
    scale = 1 if device.platform == "cpu" else 10
    wait_for_cpu = start_worker("jaxrs", scale, JAX_PLATFORMS="cpu") if scale > 1 else None
    ours, nuts = (start_worker(sampler, scale)(seconds) for sampler, seconds in SECONDS.items())
    on_the_cpu = wait_for_cpu(1) if wait_for_cpu else ours
    columns = {
        "p of the draws": (ours, "p"),
        "standard errors in the evidence": (ours, "errors"),
        "seconds": (ours, "s"),
        "on the CPU": (on_the_cpu, "s"),
        "vectorised NUTS": (nuts, "s"),
        "draws/s": (ours, "rate"),
        "draws/s on the CPU": (on_the_cpu, "rate"),
    }
    names = [*routes.CASES, "many data sets", "chains from exact draws"]
    table = {
        name: {k: rows.get(name, {}).get(field, np.nan) for k, (rows, field) in columns.items()}
        for name in names
    }
    print(f"{device.device_kind}, under JAX {jax.__version__}")
    report.print_table(table, with_means=False)
    if faults := [name for name in names if not is_right(ours.get(name))]:
        print(f"\nWrong or missing: {', '.join(faults)}")
    return not faults


if __name__ == "__main__":
    if sys.argv[1:]:
        work(sys.argv[1], int(sys.argv[2]))
    else:
        sys.exit(not compare())
