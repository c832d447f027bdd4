"""`sample_many` beside BlackJAX's NUTS under `vmap`, and how its time and memory grow.

    python -m benchmarks.many_sets [model ...]     beside NUTS
    python -m benchmarks.many_sets --growth        ten times the data sets; a batch with bad ones

Each measurement runs in a fresh process.
"""

import contextlib
import multiprocessing
import resource
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from typing import Any

import arviz
import jax
import numpy as np

import jaxrs
from models import many

COUNT, DRAWS = 4000, 1000
WARMUP, THREADS = 500, 2
WIDTHS = (64, 128)  # data sets vectorised on each core; the better is reported, as is the metric
PEER_COUNT = 256  # NUTS's time is measured on these, and scaled up
KEY = jax.random.key(0)


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[float, Any]:
    start = time.perf_counter()
    result = function(*arguments, **options)
    return time.perf_counter() - start, result


def nuts_seconds(name: str, dense: bool, width: int) -> float:
    """For COUNT data sets: all of the warm-up, and enough steps for DRAWS effective ones."""
    import blackjax

    jax.config.update("jax_enable_x64", True)
    model, layout = (case := many.MODELS[name]()).model, case.model._layout
    datasets = case.stacked(PEER_COUNT)[1]

    def density_of(data: dict) -> Callable[[jax.Array], jax.Array]:
        def log_density(point: jax.Array) -> jax.Array:
            params, log_jacobian = layout.constrain(point)
            return model.log_prior(params) + model.log_likelihood(params, data).sum() + log_jacobian

        return log_density

    def adapt(seed: jax.Array, data: dict) -> Any:
        adaptation = blackjax.window_adaptation(blackjax.nuts, density_of(data), not dense)
        return adaptation.run(jax.random.key(seed), jax.numpy.zeros(layout.dimension), WARMUP)[0]

    def walk(seed: jax.Array, data: dict, adapted: Any) -> jax.Array:
        kernel = blackjax.nuts(density_of(data), **adapted.parameters)

        def step(state: Any, key: jax.Array) -> tuple[Any, jax.Array]:
            state = kernel.step(key, state)[0]
            return state, state.position

        return jax.lax.scan(step, adapted.state, jax.random.split(jax.random.key(~seed), DRAWS))[1]

    def on_both_cores(function: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
        program = jax.jit(jax.vmap(function))

        def piece(start: int) -> Any:
            return jax.device_get(program(*jax.tree.map(lambda x: x[start:][:width], arguments)))

        piece(0)
        with ThreadPoolExecutor(THREADS) as pool:
            seconds, pieces = timed(lambda: list(pool.map(piece, range(0, PEER_COUNT, width))))
        return seconds, jax.tree.map(lambda *parts: np.concatenate(parts), *pieces)

    warming, adapted = on_both_cores(adapt, np.arange(PEER_COUNT), datasets)
    walking, paths = on_both_cores(walk, np.arange(PEER_COUNT), datasets, adapted)
    effective = np.median([min(arviz.ess(x[None]) for x in path.T) for path in paths])
    return (warming + walking * DRAWS / effective) * COUNT / PEER_COUNT


def _many(model: jaxrs.Model, datasets: dict) -> tuple[float, Any]:
    with warnings.catch_warnings(action="ignore"):
        return timed(jaxrs.sample_many, KEY, model, datasets, draws=DRAWS // 4, progress=False)


def our_figures(name: str, count: int = COUNT) -> dict[str, float]:
    case = many.MODELS[name]()
    seconds, idata = _many(case.model, case.stacked(count)[1])
    stats, peak = idata.sample_stats, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    return {
        "seconds": seconds,
        "acceptance": float(stats["acceptance"].median()),
        "fitted alone": int(stats["fitted_alone"].sum()),
        "failed": int((~stats["succeeded"]).sum()),
        "MB beyond the result": (peak - idata.posterior.nbytes - stats.nbytes) / 1e6,
    }


def apart(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result(timeout=1800)


def beside_nuts(names: list[str]) -> None:
    print("| model | seconds | median acceptance | fitted alone | failed | NUTS seconds | ratio |")
    print("|---" + "|--:" * 6 + "|")
    for name in names:
        seconds, acceptance, alone, failed, _ = apart(our_figures, name).values()
        peer = min(
            apart(nuts_seconds, name, dense, width) for dense in (False, True) for width in WIDTHS
        )
        print(
            f"| {name} | {seconds:.1f} | {acceptance:.2f} | {alone} | {failed} | {peer:.0f} "
            f"| {seconds / peer:.2f} |",
            flush=True,
        )


def bad_batch_figures() -> dict[str, float]:
    """Warm, so that neither side is flattered by the time to compile."""
    model, clean, mixed, places = many.awkward_batch(COUNT)

    def single_fits() -> None:
        for place in places.values():
            with contextlib.suppress(jaxrs.JaxrsError):
                jaxrs.draw(KEY, model.with_data({k: x[place] for k, x in mixed.items()}), DRAWS)

    for batch in (clean, mixed):  # their types differ, and so their programs
        _many(model, {k: x[:64] for k, x in batch.items()})
    return {
        "clean": _many(model, clean)[0],
        "single fits": timed(single_fits)[0],
        "mixed": _many(model, mixed)[0],
    }


def growth() -> None:
    few, more = (apart(our_figures, "logistic", count) for count in (COUNT, 10 * COUNT))
    for name in ("seconds", "MB beyond the result"):
        print(f"{COUNT} to {10 * COUNT} data sets, {name}: {few[name]:.1f} to {more[name]:.1f}")
    seconds = apart(bad_batch_figures)
    print(", ".join(f"{name} {value:.1f} s" for name, value in seconds.items()))


if __name__ == "__main__":
    growth() if "--growth" in sys.argv else beside_nuts(sys.argv[1:] or list(many.MODELS))
