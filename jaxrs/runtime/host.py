"""The host: its cores, and how NumPy should behave while jaxrs works there."""

import contextvars
import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

# Until glibc has seen a block so large freed, it hands the memory of every short-lived array back
# to the system, and the page faults double the time of NumPy's loops.
_LARGE_BLOCK = 2**25 - 2**16


@functools.cache
def _thread_pools() -> ThreadpoolController:
    import scipy.special  # noqa: F401  It loads the BLAS that JAX uses, so that this finds it.

    return ThreadpoolController()


def _set_blas_threads(counts: dict[Any, int]) -> None:
    for library, count in counts.items():
        # threadpoolctl 3.8 lets only one Python thread set OpenBLAS, and any call may end last.
        getattr(library, "_real_set_num_threads", library.set_num_threads)(count)


class _OneBlasThread:
    """For calls that overlap. Some libraries keep one setting, and others one for each thread."""

    def __init__(self) -> None:
        self._lock, self._callers = threading.Lock(), list[int]()

    def __enter__(self) -> None:
        with self._lock:
            if not self._callers:
                libraries = _thread_pools().select(user_api="blas").lib_controllers
                self._found = {library: library.num_threads for library in libraries}
            self._callers.append(threading.get_ident())
            _set_blas_threads(dict.fromkeys(self._found, 1))

    def __exit__(self, *_: Any) -> None:
        with self._lock:
            self._callers.remove(caller := threading.get_ident())
            if caller in self._callers:
                return
            _set_blas_threads(self._found)
            if self._callers:  # from a new thread, only a setting that they share is changed
                with ThreadPoolExecutor(1) as pool:
                    pool.submit(_set_blas_threads, dict.fromkeys(self._found, 1))


_ONE_BLAS_THREAD = _OneBlasThread()


@contextmanager
def host_numerics() -> Iterator[None]:
    """No warnings at the infinities that probing is bound to meet, and BLAS on one thread.

    Idle BLAS threads spin on the cores that XLA needs, and their number would change the rounding,
    and so the draws. Both settings are put back afterwards.
    """
    np.empty(_LARGE_BLOCK, np.uint8)
    with np.errstate(all="ignore"), _ONE_BLAS_THREAD:
        yield


def count_workers() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, 32)


def measure_memory() -> int:
    """In bytes; or more than any machine has, if the system does not say."""
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        return 2**60


def map_on_all_cores(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """`map` on threads, which keep the caller's deadline and NumPy settings. A caller that is one
    of jaxrs's own threads has the other cores busy already."""
    if min(len(items), count_workers()) == 1 or threading.current_thread().name.startswith(
        "jaxrs_"
    ):
        return list(map(function, items))
    context = contextvars.copy_context()
    with ThreadPoolExecutor(count_workers(), thread_name_prefix="jaxrs") as pool:
        return list(pool.map(lambda item: context.copy().run(function, item), items))
