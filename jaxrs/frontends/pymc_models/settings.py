"""Using PyTensor with no C compiler, and with no change to the user's settings."""

import importlib
import sys
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from types import ModuleType

import jax
import numpy as np

from jaxrs.model.tracing import TRACING

_DISPATCH = "pytensor.link.jax.dispatch"
_own_modules: dict[str, ModuleType] = {}


@contextmanager
def _dispatch_imported() -> Iterator[None]:
    """That import sets JAX's precision, and PyMC's JAX samplers count on its doing so. Unless the
    user has made it, ours is undone and kept out of sight, so that theirs still has its effect."""
    if _DISPATCH in sys.modules:
        yield
        return
    parent = importlib.import_module(_DISPATCH.rpartition(".")[0])
    with ThreadPoolExecutor(1) as pool:  # only on a new thread is the global setting in view
        was_wide = pool.submit(lambda: jax.enable_x64.value).result()
    sys.modules.update(_own_modules)
    try:
        try:
            vars(parent)["dispatch"] = importlib.import_module(_DISPATCH)
        finally:
            jax.config.update("jax_enable_x64", was_wide)
        yield
    finally:
        names = [name for name in list(sys.modules) if name.startswith(_DISPATCH)]
        _own_modules.update({name: sys.modules.pop(name) for name in names})
        vars(parent).pop("dispatch", None)


@contextmanager
def in_python() -> Iterator[None]:
    """PyTensor's settings are global, and its functions are not safe on threads."""
    import pytensor

    with TRACING, np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="pytensor|jax")
        with _dispatch_imported(), pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
            yield
