"""Independent random streams, all derived from the user's key."""

import numbers
import zlib
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxrs.errors import ModelError
from jaxrs.runtime.internals import Tracer

Key = jax.Array | int


def read_key(key: Any) -> jax.Array:
    """An integer means `jax.random.key` of it."""
    if isinstance(key, numbers.Integral) and not isinstance(key, bool):
        if not -(2**63) <= int(key) < 2**63:
            raise ModelError(f"An integer key must fit in 64 bits; got {key}.")
        with jax.enable_x64():  # or the upper 32 bits would be dropped
            return jax.random.key(int(key))
    require_key(key)
    return key


def require_key(key: Any) -> None:
    """Refuse anything but one JAX key, of the new kind or the old."""
    if isinstance(key, numbers.Integral) and not isinstance(key, bool):
        raise ModelError(f"key must be a JAX key, not an int: pass jax.random.key({key}).")
    typed = isinstance(key, jax.Array) and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
    if not typed and not (isinstance(key, jax.Array | np.ndarray) and key.dtype == np.uint32):
        raise ModelError(
            "The first argument must be a JAX key, as jax.random.key(0), or outside jaxrs.kernels "
            f"an integer; got {type(key).__name__}."
        )
    if key.ndim != (0 if typed else 1):
        raise ModelError(f"key must be one JAX key; got an array of shape {key.shape}.")


@dataclass(frozen=True)
class Stream:
    """A named branch of a key. It is derived on the host, so branching compiles nothing."""

    words: tuple[int, ...]
    path: tuple[int, ...] = ()

    @classmethod
    def from_key(cls, key: jax.Array) -> "Stream":
        require_key(key)
        if isinstance(key, Tracer):
            raise ModelError(
                "This function cannot run under jit, vmap or scan. Call it outside them, or use "
                "jaxrs.kernels.draw_one inside."
            )
        words = np.asarray(key if key.dtype == np.uint32 else jax.random.key_data(key))
        return cls(tuple(int(word) for word in words))

    def child(self, label: str | int) -> "Stream":
        step = zlib.crc32(label.encode()) if isinstance(label, str) else label
        return Stream(self.words, (*self.path, step))

    def generator(self) -> np.random.Generator:
        """Randomness for choices made on the host, such as where an ascent starts."""
        return np.random.default_rng(self._seeds())

    def key_data(self) -> np.ndarray:
        """The words of this stream's JAX key, for `block_key`."""
        return self._seeds().generate_state(2)

    def _seeds(self) -> np.random.SeedSequence:
        return np.random.SeedSequence(self.words, spawn_key=self.path)


def block_key(key_data: jax.Array, index: jax.Array) -> jax.Array:
    """The key of one block of proposals. Call it inside the compiled program."""
    return jax.random.fold_in(jax.random.wrap_key_data(key_data, impl="threefry2x32"), index)


def _threefry(key: jax.Array, high: jax.Array, low: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Threefry-2x32 of pairs of counters, written out so that XLA fuses it into one loop."""
    keys = (key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA))
    x, y = lax.add(high, keys[0]), lax.add(low, keys[1])
    for group in range(1, 6):
        for turn in np.array([13, 15, 26, 6] if group % 2 else [17, 29, 16, 24], np.uint32):
            x = lax.add(x, y)
            turned = lax.bitwise_or(lax.shift_left(y, turn), lax.shift_right_logical(y, 32 - turn))
            y = lax.bitwise_xor(x, turned)
        x = lax.add(x, keys[group % 3])
        y = lax.add(y, lax.add(keys[(group + 1) % 3], np.uint32(group)))
    return x, y


def draw_uniforms(key_data: jax.Array, index: jax.Array, first: jax.Array, count: int) -> jax.Array:
    """On [0, 1), from JAX's generator at the counters from (index, first)."""
    counters = first.astype(np.uint32) + lax.iota(np.uint32, count)
    high, low = (
        x.astype(np.uint64) for x in _threefry(key_data, index.astype(np.uint32), counters)
    )
    from_one_to_two = high << 20 | low >> 12 | np.float64(1).view(np.uint64)
    return lax.bitcast_convert_type(from_one_to_two, np.float64) - 1


def block_uniforms(
    key_data: jax.Array, index: jax.Array, shape: tuple[int, int], part: Any = 0
) -> jax.Array:
    """Those for one part of a block.

    On a CPU, `jax.random` runs that generator as a loop of passes over memory, which takes longer.
    The loop here stops XLA from computing the uniforms again inside each of their users.
    """
    rows, width = shape

    def fill(row: jax.Array) -> jax.Array:
        return draw_uniforms(key_data, index, (part * rows + row) * width, width)

    return lax.map(fill, lax.iota(np.int32, rows))
