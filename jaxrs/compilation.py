"""`jax.jit` with the CPU compiler options that suit each kind of program."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

# Fitting runs its programs for less time than they take to compile; this halves the latter.
_QUICK_TO_COMPILE = ("xla_cpu_use_fusion_emitters", False)
_QUICK_TO_RUN = ("xla_cpu_prefer_vector_width", 512)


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

    @functools.cached_property
    def _jitted(self) -> Any:
        options = _options(*(_QUICK_TO_RUN if self._hot else _QUICK_TO_COMPILE))
        return jax.jit(self._function, compiler_options=options, **self._jit_options)

    def __call__(self, *arguments: Any) -> Any:
        with jax.enable_x64():
            return jax.tree.map(np.asarray, self._jitted(*arguments))
