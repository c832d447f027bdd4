"""jaxrs beside NumPyro's NUTS: warm speed, cold seconds and peak memory.

    python -m benchmarks.speed                  the ten posteriors
    python -m benchmarks.speed --hard           modes, funnels and integers
    python -m benchmarks.speed kidiq radon      any of them by name

Each sampler and posterior runs in a fresh process, one after another.
"""

import json
import math
import os
import resource
import statistics
import subprocess
import sys
import time

import arviz  # noqa: F401  Imported here so that the cold clock leaves imports out.
import jax
import numpy as np

import jaxrs
from models import classic, hard, posteriordb, textbook

COLD_DRAWS = 4000
WARM_SECONDS = 1.0
HARD = {
    "clutter": hard.clutter,
    "spike": classic.spike,
    "two_humps": textbook.two_humps,
    "egg_box_4": lambda: hard.egg_box(4),
    "unordered_mixture": hard.unordered_mixture,
    "boundary_mode": lambda: hard.boundary_mode(20),
    "change_point": classic.change_point,
    "three_groups": lambda: hard.groups(np.array([-1.0, 0, 1])),
    "funnel": hard.funnel,
    **posteriordb.HIERARCHICAL,
}
CASES = posteriordb.TEN | HARD
# One mode of each posterior that has several: which draws are in it, and its true weight.
MODES = {
    "clutter": (lambda p: p["theta"] > 0, 0.7005),
    "spike": (lambda p: p["theta"] > 5, 0.1),
    "two_humps": (lambda p: p["x"] > -1.5, 0.7),
    "egg_box_4": (lambda p: (p["x"] > 0.5).all(axis=1), 1 / 16),
    "unordered_mixture": (lambda p: p["mu"][:, 0] < p["mu"][:, 1], 0.5),
}


def weight_error(name: str, draws: dict[str, np.ndarray]) -> float:
    if name not in MODES:
        return math.nan
    is_inside, weight = MODES[name]
    return abs(float(is_inside(draws).mean()) - weight)


def measure_jaxrs(name: str) -> dict[str, float]:
    start = time.perf_counter()
    model = CASES[name]()
    idata = jaxrs.sample(jax.random.key(0), model, draws=COLD_DRAWS // 4, chains=4)
    cold = time.perf_counter() - start
    error = weight_error(
        name, {key: np.concatenate(x.values) for key, x in idata.posterior.items()}
    )

    envelope = jaxrs.fit_envelope(jax.random.key(1), model)

    def rate(count: int) -> float:
        start = time.perf_counter()
        jaxrs.draw(jax.random.key(2), envelope, count)
        return count / (time.perf_counter() - start)

    count = int(rate(20_000) * WARM_SECONDS)
    best = max(rate(count) for _ in range(3))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    return {
        "cold": cold,
        "rate": best,
        "acceptance": envelope.acceptance,
        "memory": peak,
        "error": error,
    }


def measure_nuts(name: str, dense: bool) -> dict[str, float]:
    from benchmarks import nuts

    start = time.perf_counter()
    model = CASES[name]()
    mcmc = nuts.run(model, dense, COLD_DRAWS)
    cold = time.perf_counter() - start
    rate, divergent = nuts.warm(model, mcmc, WARM_SECONDS)
    error = weight_error(name, nuts.constrained(model, np.asarray(mcmc.get_samples())))
    return {"cold": cold, "rate": rate, "divergent": divergent, "error": error}


def in_fresh_process(sampler: str, name: str) -> dict[str, float]:
    environment = dict(os.environ)
    if sampler != "jaxrs":
        environment |= {"JAX_ENABLE_X64": "1", "JAX_NUM_CPU_DEVICES": "2"}
    command = [sys.executable, "-m", "benchmarks.speed", "--worker", sampler, name]
    done = subprocess.run(
        command, env=environment, stdout=subprocess.PIPE, text=True, timeout=900, check=True
    )
    return json.loads(done.stdout.splitlines()[-1])


def compare(name: str) -> dict[str, float]:
    ours = in_fresh_process("jaxrs", name)
    peers = [dict.fromkeys(("rate", "cold", "divergent", "error"), math.nan)]
    if not any(support.discrete for support in CASES[name]().params.values()):
        peers = [in_fresh_process(mass, name) for mass in ("diagonal", "dense")]
    fastest, peer_cold = max(peers, key=lambda peer: peer["rate"]), min(p["cold"] for p in peers)
    return {
        "acceptance": ours["acceptance"],
        "draws/s": ours["rate"],
        "NUTS ESS/s": fastest["rate"],
        "warm ratio": ours["rate"] / fastest["rate"],
        "cold s": ours["cold"],
        "NUTS cold s": peer_cold,
        "cold ratio": ours["cold"] / peer_cold,
        "peak MB": ours["memory"] / 1e6,
        "weight error": ours["error"],
        "NUTS weight error": fastest["error"],
        "NUTS divergent %": 100 * fastest["divergent"],
    }


def print_row(label: str, values: list[float]) -> None:
    cells = (
        "" if math.isnan(x) else f"{x:,.0f}" if x >= 100 else f"{x:.3g}" if x >= 1 else f"{x:.2g}"
        for x in values
    )
    print(f"| {label} | {' | '.join(cells)} |", flush=True)


def main(names: list[str]) -> None:
    rows = []
    for name in names:
        rows.append(compare(name))
        columns = list(rows[0])[: None if set(names) & set(HARD) else -3]
        if len(rows) == 1:
            print(f"| posterior | {' | '.join(columns)} |\n|---{'|--:' * len(columns)}|")
        print_row(name, [rows[-1][column] for column in columns])
    means = {
        column: statistics.geometric_mean(
            [row[column] for row in rows if row[column] > 0] or [math.nan]
        )
        for column in ("warm ratio", "cold ratio", "peak MB")
    }
    print_row("geometric mean", [means.get(column, math.nan) for column in columns])


if __name__ == "__main__":
    if sys.argv[1:2] == ["--worker"]:
        sampler, name = sys.argv[2:]
        result = (
            measure_jaxrs(name) if sampler == "jaxrs" else measure_nuts(name, sampler == "dense")
        )
        print(json.dumps(result))
    else:
        main(list(HARD) if sys.argv[1:] == ["--hard"] else sys.argv[1:] or list(posteriordb.TEN))
