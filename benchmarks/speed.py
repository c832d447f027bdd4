"""jaxrs beside NUTS: warm speed, cold seconds, overheads and peak memory.

    python -m benchmarks.speed                  the ten posteriors; it also draws the manual's chart
    python -m benchmarks.speed --hard           modes, funnels and integers
    python -m benchmarks.speed --numpyro        single-level models written in NumPyro, cold
    python -m benchmarks.speed --multilevel     hierarchies, warm and cold
    python -m benchmarks.speed --solvers        a differential equation, by odeint and diffrax
    python -m benchmarks.speed kidiq radon      any of them by name
    python -m benchmarks.speed --against HEAD~9 the quickstart and the ten, beside that commit

Each sampler and posterior runs in a fresh process, one after another.
"""

import functools
import json
import math
import os
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import arviz  # noqa: F401  Imported here so that the cold clock leaves imports out.
import jax
import numpy as np

import jaxrs
from benchmarks import against, overheads, report, warm
from models import (
    applied,
    classic,
    hard,
    multilevel,
    posteriordb,
    rethinking,
    scientific,
    textbook,
)

COLD_DRAWS = 4000
MULTILEVEL = "frogs surgical chimps chimps_noncentred cafes radon islands thousand_groups".split()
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
    **{name: case for name, case in posteriordb.HIERARCHICAL.items() if name not in MULTILEVEL},
}
CASES = posteriordb.TEN | posteriordb.HIERARCHICAL | HARD | scientific.SOLVED
SINGLE_LEVEL = rethinking.SINGLE_LEVEL | applied.SINGLE_LEVEL
IN_NUMPYRO = SINGLE_LEVEL | rethinking.MULTILEVEL | {"thousand_groups": multilevel.thousand_groups}
BY_BRACKETS = ("wells", "diamonds")  # their proposals do not evaluate the density
KEYS = 5
STANLI_SECONDS = 60  # on diamonds, Stan's default metric takes far longer
ROOT = Path(__file__).parents[1]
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


def built(name: str) -> jaxrs.Model:
    if name in CASES:
        return CASES[name]()
    function, arguments = IN_NUMPYRO[name]()
    return jaxrs.from_numpyro(function, **arguments)


def measure_jaxrs(name: str, with_overheads: bool = False) -> dict[str, float]:
    start = time.perf_counter()
    model = built(name)
    idata = jaxrs.sample(jax.random.key(0), model, draws=COLD_DRAWS // 4, chains=4)
    cold = time.perf_counter() - start
    draws = {key: np.concatenate(x.values) for key, x in idata.posterior.items()}

    envelope = jaxrs.fit_envelope(jax.random.key(1), model)

    draw = functools.partial(jaxrs.draw, jax.random.key(2), envelope)
    count = warm.enough(draw)
    rates, one_core = [], [math.nan]
    for _ in range(3):
        rates.append(warm.rate(draw, count))
        if with_overheads:
            with overheads.on_one_core():
                one_core.append(warm.rate(draw, count // 2))
    result = {
        "cold": cold,
        "rate": max(rates),
        "one core": float(np.fmax.reduce(one_core)),
        "acceptance": envelope.acceptance,
        "memory": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024,
        "error": weight_error(name, draws),
    } | moments(draws)
    return result | (overheads.beside_the_density(envelope, count) if with_overheads else {})


def measure_nuts(name: str, dense: bool) -> dict[str, float]:
    from benchmarks import nuts

    start = time.perf_counter()
    if name in IN_NUMPYRO:
        function, arguments = IN_NUMPYRO[name]()
        mcmc = nuts.run_as_written(function, arguments, dense, COLD_DRAWS)
        cold = time.perf_counter() - start
        return {"cold": cold, "rate": nuts.warm(built(name), mcmc, warm.SECONDS, arguments)[0]}
    model = CASES[name]()
    mcmc = nuts.run(model, dense, COLD_DRAWS)
    cold = time.perf_counter() - start
    rate, divergent = nuts.warm(model, mcmc, warm.SECONDS)
    draws = nuts.constrained(model, np.asarray(mcmc.get_samples()))
    error = weight_error(name, draws)
    return {"cold": cold, "rate": rate, "divergent": divergent, "error": error} | moments(draws)


def measure_blackjax(name: str, dense: bool) -> dict[str, float]:
    from benchmarks.many_chains import ManyChains

    start = time.perf_counter()
    peer = ManyChains(CASES[name](), dense)
    peer.draw(COLD_DRAWS)
    cold = time.perf_counter() - start
    return {"cold": cold, "rate": peer.warm(warm.SECONDS)}


def measure_as_written(sampler: str, name: str, variant: str) -> dict[str, float]:
    """`variant` is jaxrs's seed, or NUTS's metric."""
    from benchmarks import nuts

    function, arguments = IN_NUMPYRO[name]()
    start, acceptance = time.perf_counter(), math.nan
    if sampler == "jaxrs":
        model = jaxrs.from_numpyro(function, **arguments)
        idata = jaxrs.sample(jax.random.key(int(variant)), model, draws=COLD_DRAWS // 4)
        acceptance = idata.sample_stats.attrs["acceptance"]
    else:
        nuts.run_as_written(function, arguments, variant == "dense", COLD_DRAWS)
    return {"cold": time.perf_counter() - start, "acceptance": acceptance}


def measure_stanli(name: str) -> dict[str, float]:
    from benchmarks import stan

    data, start = stan.read_data(name), time.perf_counter()
    stan.run(name, data, COLD_DRAWS)
    return {"cold": time.perf_counter() - start}


def in_fresh_process(
    sampler: str, name: str, metric: str = "", module: str = "benchmarks.speed", limit: int = 5400
) -> dict[str, float]:
    environment = dict(os.environ)
    if sampler != "jaxrs":
        environment |= {"JAX_ENABLE_X64": "1", "JAX_NUM_CPU_DEVICES": "2"}
    command = [sys.executable, "-m", module, "--worker", sampler, name, metric]
    done = subprocess.run(
        command,
        cwd=ROOT,
        env=environment,
        stdout=subprocess.PIPE,
        text=True,
        timeout=limit,
        check=True,
    )
    return json.loads(done.stdout.splitlines()[-1])


def compare_as_written(name: str) -> dict[str, float]:
    ours = [in_fresh_process("jaxrs", name, str(seed)) for seed in range(KEYS)]
    colds, nuts = [run["cold"] for run in ours], in_fresh_process("numpyro", name, "diagonal")
    return {
        "least acceptance": min(run["acceptance"] for run in ours),
        "median cold s": statistics.median(colds),
        "worst cold s": max(colds),
        "NumPyro cold s": nuts["cold"],
        "worst cold ratio": max(colds) / nuts["cold"],
    }


def compare_multilevel(name: str) -> dict[str, float]:
    """NUTS has its default metric, as it would on a hierarchy."""
    ours, nuts = in_fresh_process("jaxrs", name), in_fresh_process("numpyro", name, "diagonal")
    return beside_nuts(ours, nuts["rate"], nuts["cold"])


def compare_solved(name: str) -> dict[str, float]:
    """NUTS has a dense metric, which suits this posterior best."""
    ours, nuts = in_fresh_process("jaxrs", name), in_fresh_process("numpyro", name, "dense")
    gaps = np.abs(np.subtract(ours["means"], nuts["means"])) / ours["sds"]
    return beside_nuts(ours, nuts["rate"], nuts["cold"]) | {"gap in means, sds": gaps.max()}


def moments(draws: dict[str, np.ndarray]) -> dict[str, Any]:
    columns = np.hstack([np.reshape(draws[k], (len(draws[k]), -1)) for k in sorted(draws)])
    return {"means": columns.mean(axis=0).tolist(), "sds": columns.std(axis=0).tolist()}


def beside_nuts(ours: dict[str, float], rate: float, cold: float) -> dict[str, float]:
    return {
        "acceptance": ours["acceptance"],
        "draws/s": ours["rate"],
        "NumPyro ESS/s": rate,
        "warm ratio": ours["rate"] / rate,
        "cold s": ours["cold"],
        "NumPyro cold s": cold,
        "cold ratio": ours["cold"] / cold,
        "peak MB": ours["memory"] / 1e6,
    }


def compare(name: str) -> dict[str, float]:
    if name in IN_NUMPYRO:
        return (compare_as_written if name in SINGLE_LEVEL else compare_multilevel)(name)
    ours = in_fresh_process("jaxrs", name, "" if name in (*HARD, *BY_BRACKETS) else "overheads")
    peers = {"none": dict.fromkeys(("rate", "cold", "divergent", "error"), math.nan)}
    if not any(support.discrete for support in CASES[name]().params.values()):
        peers = {mass: in_fresh_process("numpyro", name, mass) for mass in ("diagonal", "dense")}
    metric = max(peers, key=lambda mass: peers[mass]["rate"])
    nuts, nuts_cold = peers[metric], min(peer["cold"] for peer in peers.values())
    row = beside_nuts(ours, nuts["rate"], nuts_cold)
    if name in HARD:
        return row | {
            "weight error": ours["error"],
            "NumPyro weight error": nuts["error"],
            "NumPyro divergent %": 100 * nuts["divergent"],
        }
    many = in_fresh_process("blackjax", name, metric)
    try:
        stan = in_fresh_process("stanli", name, limit=STANLI_SECONDS)
    except subprocess.TimeoutExpired:
        stan = {"cold": math.nan}
    row |= {
        "BlackJAX ESS/s": many["rate"],
        "warm ratio to the faster": ours["rate"] / max(nuts["rate"], many["rate"]),
        "BlackJAX cold s": many["cold"],
        "stanli cold s": stan["cold"],
        "cold ratio to stanli": ours["cold"] / stan["cold"],
    }
    if name in BY_BRACKETS:
        return row
    return row | {
        "observations": ours["observations"],
        "proposals ÷ bare evaluations": ours["to bare"],
        "% of time in the density": 100 * ours["share"],
        "two cores ÷ one": ours["rate"] / ours["one core"],
    }


def main(names: list[str], measure: Callable[[str], dict[str, float]] = compare) -> None:
    rows = {}
    for name in names:
        rows[name] = measure(name)
        print(name, json.dumps(rows[name], ensure_ascii=False), file=sys.stderr, flush=True)
    report.print_tables(rows)
    if names == list(posteriordb.TEN) and measure is compare:
        report.plot(rows, ROOT / "docs" / "figures" / "speed.png")


def work(sampler: str, name: str, variant: str) -> dict[str, float]:
    if sampler == "stanli":
        return measure_stanli(name)
    if name in SINGLE_LEVEL:
        return measure_as_written(sampler, name, variant)
    peer = {"numpyro": measure_nuts, "blackjax": measure_blackjax}.get(sampler)
    return peer(name, variant == "dense") if peer else measure_jaxrs(name, variant == "overheads")


if __name__ == "__main__":
    first, *rest = sys.argv[1:] or posteriordb.TEN
    if first == "--worker":
        print(json.dumps(work(*rest)))
    elif first == "--multilevel":
        main(rest or MULTILEVEL, compare_multilevel)
    elif first == "--solvers":
        main(rest or list(scientific.SOLVED), compare_solved)
    elif first == "--against":
        with against.beside(rest[0]) as measure:
            main(rest[1:] or list(against.CASES), measure)
    else:
        main(list({"--hard": HARD, "--numpyro": SINGLE_LEVEL}.get(first, [first, *rest])))
