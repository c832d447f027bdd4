"""Arrays in code that runs in NumPy on the host, and in JAX within a program."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike

Array = np.ndarray | jax.Array
# For code that serves both. Each result is of its arguments' kind, which no union can say.
Alike = Any

_ON_THE_HOST = np.ndarray, np.generic, float
_ALIGNMENT = 64  # bytes


def namespace_of(*arrays: object) -> Any:
    """JAX's, if any of them is one of its arrays; or else NumPy."""
    for array in arrays:
        if not isinstance(array, _ON_THE_HOST):
            return jnp
    return np


class _Buffer(np.ndarray):
    """Memory that only jaxrs holds."""


def allocate(shape: tuple[int, ...], dtype: DTypeLike = float) -> np.ndarray:
    """An empty array that XLA can read on a CPU where it lies."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    buffer = np.asarray(_Buffer(size + _ALIGNMENT, np.uint8))
    start = -buffer.ctypes.data % _ALIGNMENT
    return buffer[start : start + size].view(dtype).reshape(shape)


def freeze(array: np.ndarray, dtype: DTypeLike | None = None) -> np.ndarray:
    """A read-only copy of that kind, unless it is one already."""
    dtype, owner = np.dtype(dtype or array.dtype), array
    while isinstance(owner.base, np.ndarray):
        owner = owner.base
    if isinstance(owner, _Buffer) and dtype == array.dtype:
        return array
    copy = allocate(array.shape, dtype)
    np.copyto(copy, array, casting="unsafe")
    copy.flags.writeable = False
    return copy
