"""How NumPy should behave while jaxrs works on the host."""

import functools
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
