"""Using PyTensor with no C compiler, and with no change to the user's settings."""

import importlib
import sys
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import jax
import numpy as np

from jaxrs.model.tracing import TRACING

_DISPATCH = "pytensor.link.jax.dispatch"


def _import_dispatch() -> None:
    """That import sets JAX's precision. Only on a new thread is the global setting in view."""
    if _DISPATCH not in sys.modules:
        with ThreadPoolExecutor(1) as pool:
            was_wide = pool.submit(lambda: jax.config.read("jax_enable_x64")).result()
        try:
            importlib.import_module(_DISPATCH)
        finally:
            jax.config.update("jax_enable_x64", was_wide)


@contextmanager
def in_python() -> Iterator[None]:
    """PyTensor's settings are global, and its functions are not safe on threads."""
    import pytensor

    with TRACING, np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="pytensor|jax")
        _import_dispatch()
        with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
            yield
