"""The host: its cores, and how NumPy should behave while jaxrs works there."""

import contextvars
import functools
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController


@functools.cache
def _thread_pools() -> ThreadpoolController:
    import scipy.special  # noqa: F401  It loads the BLAS that JAX uses, so that this finds it.

    return ThreadpoolController()


@contextmanager
def host_numerics() -> Iterator[None]:
    """No warnings at the infinities that probing is bound to meet, and BLAS on one thread.

    Idle BLAS threads spin on the cores that XLA needs, and their number would change the rounding,
    and so the draws. Both settings are put back afterwards.
    """
    with np.errstate(all="ignore"), _thread_pools().limit(limits=1, user_api="blas"):
        yield


def worker_count() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, 32)


def on_all_cores(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """`map` on threads, which keep the caller's deadline and NumPy settings."""
    if min(len(items), worker_count()) == 1:
        return list(map(function, items))
    context = contextvars.copy_context()
    with ThreadPoolExecutor(worker_count(), thread_name_prefix="jaxrs") as pool:
        return list(pool.map(lambda item: context.copy().run(function, item), items))
