"""Regressions on many rows, beside NumPyro's NUTS and nutpie.

    python -m benchmarks.tall [family:rows:coefficients ...]
    python -m benchmarks.tall --growth
    python -m benchmarks.tall --whole numpyro logistic:100000:20

Each sampler runs in a fresh process. A whole run of a peer would take up to hours, so its time is
scaled up from short ones, in its own favour. See `peer_seconds`.
"""

import functools
import json
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from types import ModuleType

import arviz  # noqa: F401  Imported here so that the cold clock leaves imports out.
import jax
import numpy as np

import jaxrs
from benchmarks import report, warm
from models import richer, tall

DRAWS, CHAINS, TUNING = 4000, 2, {"numpyro": 1000, "nutpie": 400}
CONCAVE, SMALL_RUN = tall.FAMILIES[:3], 2000
Run = tuple[float, np.ndarray]
CASES = [
    *(f"{family}:100000:20" for family in CONCAVE),
    *(f"{family}:1000000:{count}" for count in (10, 30) for family in CONCAVE),
    *(f"{family}:100000:10" for family in tall.FAMILIES[3:]),
    "softmax:50000:8",
    *(f"{family}:50000:5" for family in richer.WITH_A_SCALE),
    *(f"{family}:100000:5" for family in (*richer.WITH_TWO_PREDICTORS, "censored_weibull")),
]


def get_module(family: str) -> ModuleType:
    return richer if family in richer.FAMILIES else tall


def ours(family: str, rows: int, columns: int) -> dict[str, float]:
    module = get_module(family)
    data, function = module.simulate(family, rows, columns), module.in_numpyro(family)
    start = time.perf_counter()
    attrs = jaxrs.sample(jax.random.key(0), jaxrs.from_numpyro(function, **data)).sample_stats.attrs
    return {
        "acceptance": attrs["acceptance"],
        "proved": float(attrs["guarantee"] == "certified"),
        "cold s": time.perf_counter() - start,
        "peak MB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
        "data MB": sum(x.nbytes for x in data.values()) / 2**20,
    }


def numpyro_run(family: str, data: dict, tuning: int, draws: int, depth: int) -> Run:
    return time_numpyro(get_module(family).in_numpyro(family), data, tuning, draws, depth)


def time_numpyro(model: Callable, data: dict, tuning: int, draws: int, depth: int) -> Run:
    """The seconds of a run that is already compiled, and each chain's gradients."""
    from numpyro.infer import NUTS

    kernel = NUTS(model, max_tree_depth=depth)
    state = kernel.init(jax.random.key(0), tuning, model_kwargs=data)

    def chain(state: object, data: dict) -> jax.Array:
        def step(state: object, _: None) -> tuple[object, jax.Array]:
            return (state := kernel.sample(state, (), data)), state.num_steps

        return jax.lax.scan(step, state, length=tuning + draws)[1]

    inputs = jax.tree.map(lambda x: jax.numpy.stack([x] * CHAINS), (state, data))
    inputs = jax.block_until_ready(jax.pmap(lambda *x: x)(*inputs))
    compiled, start = jax.pmap(chain).lower(*inputs).compile(), time.perf_counter()
    steps = np.asarray(compiled(*inputs))
    return time.perf_counter() - start, steps


def nutpie_run(family: str, data: dict, tuning: int, draws: int, depth: int) -> Run:
    """Likewise. The time of a run of two steps is taken off, as the cost of setting up."""
    import nutpie

    compiled = nutpie.compile_pymc_model(get_module(family).in_pymc(family, data))
    options = {"chains": CHAINS, "cores": CHAINS, "seed": 0, "progress_bar": False}

    def run(tuning: int, draws: int, depth: int) -> Run:
        start = time.perf_counter()
        idata = nutpie.sample(compiled, tune=tuning, draws=draws, maxdepth=depth, **options)
        groups = idata.warmup_sample_stats, idata.sample_stats
        return time.perf_counter() - start, np.hstack([x["n_steps"].values for x in groups])

    setting_up = min(run(1, 1, 1)[0] for _ in range(2))
    seconds, steps = run(tuning, draws, depth)
    return seconds - setting_up, steps


def start_peer(peer: str) -> Callable[..., Run]:
    jax.config.update("jax_num_cpu_devices", CHAINS)
    jax.config.update("jax_enable_x64", True)
    return {"numpyro": numpyro_run, "nutpie": nutpie_run}[peer]


def peer_seconds(peer: str, family: str, rows: int, columns: int) -> dict[str, float]:
    run, data = start_peer(peer), get_module(family).simulate(family, rows, columns)
    return {"seconds": estimate(functools.partial(run, family), data, TUNING[peer], rows * columns)}


def estimate(run: Callable[..., Run], data: dict, tuning: int, entries: int) -> float:
    """The gradients of a default run on 2,000 rows, times the seconds of a gradient on all of them.

    Compilation is left out, as is the longer warm-up that a narrower posterior needs.
    """
    few = {name: x[:SMALL_RUN] for name, x in data.items()}
    gradients = run(few, tuning, DRAWS // CHAINS, 10)[1].sum(axis=1).mean()
    length = max(8 * 10**7 // entries, 12)
    seconds, steps = run(data, length, length // 4, 4)
    return gradients * seconds / steps.sum(axis=1).max()


def growth(family: str, rows: int, columns: int) -> dict[str, float]:
    model, start = tall.by_hand(family, tall.simulate(family, rows, columns)), time.perf_counter()
    envelope = jaxrs.fit_envelope(jax.random.key(0), model, certify=True)
    seconds = time.perf_counter() - start

    def draw(count: int) -> None:
        jaxrs.draw(jax.random.key(1), envelope, count)

    draw(1)
    rate = max(warm.rate(draw, 250_000) for _ in range(2))
    return {"acceptance": envelope.acceptance, "seconds to fit": seconds, "µs a draw": 1e6 / rate}


def in_fresh_process(worker: str, case: str) -> dict[str, float]:
    command = [sys.executable, "-W", "ignore", "-m", __spec__.name, "--worker", worker, case]
    # nutpie's chains already have a core each, and BLAS's own threads would only slow them.
    environment = os.environ | ({"OPENBLAS_NUM_THREADS": "1"} if worker == "nutpie" else {})
    output = subprocess.check_output(command, env=environment, text=True, timeout=900)
    return json.loads(output.splitlines()[-1])


def compare(case: str) -> dict[str, float]:
    row = in_fresh_process("jaxrs", case)
    peers = {x: in_fresh_process(x, case)["seconds"] for x in TUNING}
    row |= {f"{x} s": seconds for x, seconds in peers.items()}
    row |= {f"cold over {x}": row["cold s"] / seconds for x, seconds in peers.items()}
    print(case, row, file=sys.stderr, flush=True)
    return row


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["--worker", worker, case]:
            family, *sizes = case.split(":")
            work = {"jaxrs": ours, "growth": growth}.get(worker)
            arguments = family, *map(int, sizes)
            print(json.dumps(work(*arguments) if work else peer_seconds(worker, *arguments)))
        case ["--whole", peer, case]:
            family, *sizes = case.split(":")
            data = get_module(family).simulate(family, *map(int, sizes))
            print(f"{start_peer(peer)(family, data, TUNING[peer], DRAWS // CHAINS, 10)[0]:.0f} s")
        case ["--growth"]:
            sizes = "10000:10", "100000:10", "1000000:10", "100000:20"
            cases = [f"{family}:{size}" for family in CONCAVE for size in sizes]
            report.print_table({x: in_fresh_process("growth", x) for x in cases}, with_means=False)
        case cases:
            report.print_table({case: compare(case) for case in cases or CASES})
