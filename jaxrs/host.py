"""The host: its cores, and how NumPy should behave while jaxrs works there."""

import functools
import os
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from threadpoolctl import ThreadpoolController

_thread_pools = functools.cache(ThreadpoolController)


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
