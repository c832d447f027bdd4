"""jaxrs beside NumPyro's NUTS: warm speed, cold seconds and peak memory.

    python -m benchmarks.speed [posterior ...]

Each sampler and posterior runs in a fresh process, one after another.
"""

import json
import os
import resource
import statistics
import subprocess
import sys
import time

import arviz  # noqa: F401  Imported here so that the cold clock leaves imports out.
import jax

import jaxrs
from models import posteriordb

COLD_DRAWS = 4000
WARM_SECONDS = 1.0
CASES = posteriordb.TEN


def measure_jaxrs(name: str) -> dict[str, float]:
    start = time.perf_counter()
    model = CASES[name]()
    jaxrs.sample(jax.random.key(0), model, draws=COLD_DRAWS // 4, chains=4)
    cold = time.perf_counter() - start

    envelope = jaxrs.fit_envelope(jax.random.key(1), model)

    def rate(count: int) -> float:
        start = time.perf_counter()
        jaxrs.draw(jax.random.key(2), envelope, count)
        return count / (time.perf_counter() - start)

    count = int(rate(20_000) * WARM_SECONDS)
    best = max(rate(count) for _ in range(3))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    return {"cold": cold, "rate": best, "acceptance": envelope.acceptance, "memory": peak}


def measure_nuts(name: str, dense: bool) -> dict[str, float]:
    from benchmarks import nuts

    start = time.perf_counter()
    model = CASES[name]()
    mcmc = nuts.run(model, dense, COLD_DRAWS)
    cold = time.perf_counter() - start
    return {"cold": cold, "rate": nuts.warm(model, mcmc, WARM_SECONDS)["rate"]}


def in_fresh_process(sampler: str, name: str) -> dict[str, float]:
    environment = dict(os.environ)
    if sampler != "jaxrs":
        environment |= {"JAX_ENABLE_X64": "1", "JAX_NUM_CPU_DEVICES": "2"}
    command = [sys.executable, "-m", "benchmarks.speed", "--worker", sampler, name]
    done = subprocess.run(
        command, env=environment, stdout=subprocess.PIPE, text=True, timeout=900, check=True
    )
    return json.loads(done.stdout.splitlines()[-1])


def main(names: list[str]) -> None:
    print(
        "| posterior | acceptance | draws/s | NUTS ESS/s | warm ratio "
        "| cold s | NUTS cold s | cold ratio | peak MB |\n|---" + "|--:" * 8 + "|"
    )
    warm_ratios, cold_ratios, peaks = [], [], []
    for name in names:
        ours = in_fresh_process("jaxrs", name)
        peers = [in_fresh_process(mass, name) for mass in ("diagonal", "dense")]
        peer_rate, peer_cold = max(p["rate"] for p in peers), min(p["cold"] for p in peers)
        warm_ratios.append(ours["rate"] / peer_rate)
        cold_ratios.append(ours["cold"] / peer_cold)
        peaks.append(ours["memory"] / 1e6)
        print(
            f"| {name} | {ours['acceptance']:.2f} | {ours['rate']:,.0f} | {peer_rate:,.0f} "
            f"| {warm_ratios[-1]:.1f} | {ours['cold']:.1f} | {peer_cold:.1f} "
            f"| {cold_ratios[-1]:.2f} | {peaks[-1]:.0f} |",
            flush=True,
        )
    warm, cold, peak = map(statistics.geometric_mean, (warm_ratios, cold_ratios, peaks))
    print(f"| geometric mean | | | | {warm:.1f} | | | {cold:.2f} | {peak:.0f} |")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--worker"]:
        sampler, name = sys.argv[2:]
        result = (
            measure_jaxrs(name) if sampler == "jaxrs" else measure_nuts(name, sampler == "dense")
        )
        print(json.dumps(result))
    else:
        main(sys.argv[1:] or list(posteriordb.TEN))
