"""What the kernel costs beyond the log-density, and what a second core gives."""

import contextlib
import functools
import os
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

import jaxrs
from jaxrs.runtime.devices import Devices
from jaxrs.runtime.host import count_workers
from jaxrs.runtime.lapack import split_lapack_batches
from jaxrs.target.target import build_posterior_target

BARE_BATCHES = (32, 256, 2048)


@contextlib.contextmanager
def on_one_core() -> Iterator[None]:
    """Confine every thread of this process, XLA's included. It needs Linux."""

    def confine(cores: set[int]) -> None:
        for thread in os.listdir("/proc/self/task"):
            with contextlib.suppress(ProcessLookupError):
                os.sched_setaffinity(int(thread), cores)

    cores = os.sched_getaffinity(0)
    confine({min(cores)})
    try:
        yield
    finally:
        confine(cores)


def _points_a_second(call: Callable[[], Any], size: int, threads: int) -> float:
    def repeat(until: float) -> int:
        calls = 0
        with jax.enable_x64():
            while not calls or time.perf_counter() < until:
                jax.block_until_ready(call())
                calls += 1
        return calls

    repeat(0.0)
    start = time.perf_counter()
    with ThreadPoolExecutor(threads) as pool:
        calls = sum(pool.map(repeat, [start + 0.25] * threads))
    return calls * size / (time.perf_counter() - start)


def beside_the_density(envelope: jaxrs.Envelope, draws: int) -> dict[str, float]:
    """Proposals a second over evaluations a second, bare and as the kernel compiles them.

    Bare is `jit(vmap(log_density))` on all cores, at the best of several batch sizes.
    """
    model, key = envelope.model, jax.random.key(3)
    target = build_posterior_target(model._density())
    definition = target.density.definition
    size = target.batched.sizes.block
    threads = count_workers()
    with jax.enable_x64():
        params = jax.device_put(jaxrs.draw(key, envelope, max(size, *BARE_BATCHES)))
        points = jax.vmap(definition.layout.unconstrain)(params)[:size]
        batches = {n: jax.tree.map(lambda x, n=n: x[:n], params) for n in BARE_BATCHES}
        terms = jax.eval_shape(
            model.log_likelihood, jax.tree.map(lambda x: x[0], params), model.data
        )
    bare = jax.jit(
        split_lapack_batches(jax.vmap(definition.unchecked, (0, None)), jax.default_backend())
    )  # or it could hang
    ours = functools.partial(
        target.batched.launch, Devices.default(), points, target.operands, size
    )

    rates = []
    for _ in range(3):
        start = time.perf_counter()
        jaxrs.draw(key, envelope, draws // 2)
        proposals = draws // 2 / envelope.acceptance / (time.perf_counter() - start)
        plain = max(
            _points_a_second(functools.partial(bare, batch, target.operands), n, threads)
            for n, batch in batches.items()
        )
        rates.append((proposals, plain, _points_a_second(ours, size, threads)))
    proposals, plain, compiled = np.max(rates, axis=0)
    observations = terms.size if terms.ndim else len(model.data["y"])
    return {
        "to bare": proposals / plain,
        "share": proposals / compiled,
        "observations": observations,
    }
