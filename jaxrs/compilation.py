"""`jax.jit` with the CPU compiler options that suit each kind of program."""

import functools
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np

# Fitting runs its programs for less time than they take to compile; this halves the latter.
_QUICK_TO_COMPILE = ("xla_cpu_use_fusion_emitters", False)
_QUICK_TO_RUN = ("xla_cpu_prefer_vector_width", 512)
_CREATING = threading.Lock()


@functools.cache
def _options(name: str, value: Any) -> dict[str, Any]:
    """XLA's options come and go between releases, and none is needed for the right answer."""
    if jax.default_backend() != "cpu":
        return {}
    try:
        jax.jit(lambda x: x, compiler_options={name: value}).lower(np.int32(0)).compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return {name: value}


class Program:
    """A jitted function that runs in float64 on any thread and returns NumPy arrays."""

    def __init__(self, function: Callable[..., Any], *, hot: bool = False, **options: Any) -> None:
        self._function, self._hot, self._jit_options = function, hot, options
        self._jitted: Any = None

    def launch(self, *arguments: Any) -> Any:
        """Start the program, and return JAX arrays without waiting for them."""
        if self._jitted is None:  # not sooner, since choosing options starts JAX's backend
            with _CREATING:
                options = _options(*(_QUICK_TO_RUN if self._hot else _QUICK_TO_COMPILE))
                self._jitted = self._jitted or jax.jit(
                    self._function, compiler_options=options, **self._jit_options
                )
        with jax.enable_x64():
            return self._jitted(*arguments)

    def __call__(self, *arguments: Any) -> Any:
        return jax.tree.map(np.asarray, self.launch(*arguments))


@contextmanager
def compiling_ahead(*rehearsals: Callable[[], Any]) -> Iterator[None]:
    """Run programs on stand-in arguments in the background, so that they compile side by side.

    Any error is left for the real call to raise.
    """
    pool = ThreadPoolExecutor(2, thread_name_prefix="jaxrs-compile")
    for rehearsal in rehearsals:
        pool.submit(np.errstate(all="ignore")(rehearsal))
    try:
        yield
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
