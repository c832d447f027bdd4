"""`jax.jit` with the compiler options that suit each kind of program."""

import enum
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np

from jaxrs.runtime.lapack import split_lapack_batches


class Use(enum.Enum):
    """How long a program will run, and so how much compiling it repays."""

    BRIEF = enum.auto()
    FITTING = enum.auto()
    SAMPLING = enum.auto()
    BOTH = enum.auto()  # a fit waits for it, and then the kernel runs it


# jaxrs spreads calls over the cores itself. XLA's own splitting would only add hand-overs.
_SERIAL = {
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    # JAX 0.10.2 gets some of YNNPACK's fused sums wrong (jax-ml/jax#39103).
    "xla_cpu_experimental_ynn_fusion_type": "",
}
_OLD_EMITTERS = _SERIAL | {"xla_cpu_use_fusion_emitters": False}  # they compile in half the time
_VECTORS = _SERIAL | {
    "xla_cpu_prefer_vector_width": 512,
    # Left whole, a sum over observations fuses with its terms into one vector loop.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,tree_reduction_rewriter",
}
_CPU_OPTIONS: dict[Use, dict[str, Any]] = {
    Use.BRIEF: _OLD_EMITTERS | {"xla_backend_optimization_level": 0},
    Use.FITTING: _OLD_EMITTERS,
    Use.SAMPLING: _VECTORS,
    Use.BOTH: _OLD_EMITTERS | _VECTORS,
}
_GPU_OPTIONS = {"xla_gpu_deterministic_ops": True}  # or one key could give two envelopes
# XLA's options come and go between releases, and none is needed for the right answer.
_unknown_options: set[str] = set()


def default_platform() -> str:
    """Of the device on which this thread's programs run, unless they are given others."""
    device = jax.default_device.value
    return getattr(device, "platform", device) or jax.default_backend()


class Program:
    """A jitted function that runs in float64 on any thread and returns NumPy arrays.

    A function that chooses its own devices needs their `platform`.
    """

    def __init__(
        self, function: Callable[..., Any], use: Use = Use.FITTING, platform: str | None = None
    ) -> None:
        self._function, self._use, self._platform = function, use, platform
        self._jitted: dict[tuple[str, frozenset[str]], Any] = {}

    def launch(self, *arguments: Any) -> Any:
        """Start the program, and return JAX arrays without waiting for them."""
        platform = self._platform or default_platform()
        wanted = {"cpu": _CPU_OPTIONS[self._use], "gpu": _GPU_OPTIONS}.get(platform, {})
        while True:
            if (key := (platform, unknown := frozenset(_unknown_options))) not in self._jitted:
                options = {k: v for k, v in wanted.items() if k not in unknown}
                function = split_lapack_batches(self._function, platform)
                self._jitted.setdefault(key, jax.jit(function, compiler_options=options))
            try:
                with jax.enable_x64():
                    return self._jitted[key](*arguments)
            except jax.errors.JaxRuntimeError as error:
                refused = {name for name in wanted if name in str(error)} - unknown
                if not refused:
                    raise
                _unknown_options.update(refused)

    def __call__(self, *arguments: Any) -> Any:
        return jax.tree.map(np.asarray, self.launch(*arguments))


Precompile = Callable[..., None]


@contextmanager
def compiling_ahead() -> Iterator[Precompile]:
    """Gives a function that makes calls in the background, so that programs compile side by side.

    Any error is left for the real call to raise.
    """
    pool = ThreadPoolExecutor(2, thread_name_prefix="jaxrs-compile")

    def precompile(*precompilations: Callable[[], Any]) -> None:
        for precompilation in precompilations:
            pool.submit(np.errstate(all="ignore")(precompilation))

    try:
        yield precompile
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
