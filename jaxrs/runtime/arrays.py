"""The type of an array in code that runs in NumPy on the host, and in JAX within a program."""

import jax
import numpy as np
from numpy.typing import DTypeLike

Array = np.ndarray | jax.Array

_ALIGNMENT = 64  # bytes


def copy_aligned(array: np.ndarray, dtype: DTypeLike) -> np.ndarray:
    """A copy that XLA can read on a CPU where it lies, with no copy of its own."""
    size = array.size * np.dtype(dtype).itemsize
    buffer = np.empty(size + _ALIGNMENT, np.uint8)
    start = -buffer.ctypes.data % _ALIGNMENT
    copy = buffer[start : start + size].view(dtype).reshape(array.shape)
    np.copyto(copy, array, casting="unsafe")
    return copy
