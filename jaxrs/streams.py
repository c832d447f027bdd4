"""Independent random streams, all derived from the user's key."""

import functools
import numbers
import zlib
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.compilation import Program
from jaxrs.errors import ModelError


def require_key(key: Any) -> None:
    """Refuse anything but one JAX key, of the new kind or the old."""
    if isinstance(key, numbers.Integral):
        raise ModelError(f"key must be a JAX key, not an int: pass jax.random.key({key}).")
    typed = isinstance(key, jax.Array) and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
    if not typed and not (isinstance(key, jax.Array | np.ndarray) and key.dtype == np.uint32):
        raise ModelError(
            f"The first argument must be a JAX key, as jax.random.key(0); got {type(key).__name__}."
        )
    if key.ndim != (0 if typed else 1):
        raise ModelError(f"key must be one JAX key; got an array of shape {key.shape}.")


@dataclass(frozen=True)
class Stream:
    """A named branch of a key. It is derived on the host, so branching compiles nothing."""

    words: tuple[int, ...]
    path: tuple[int, ...] = ()

    @classmethod
    def from_key(cls, key: Any) -> "Stream":
        require_key(key)
        if isinstance(key, jax.core.Tracer):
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


def _threefry(key: Any, low: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Threefry-2x32 of the counters (0, low), written out so that XLA fuses it into one loop."""
    keys = (key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA))
    x, y = keys[0], low + keys[1]
    for group in range(1, 6):
        for turn in (13, 15, 26, 6) if group % 2 else (17, 29, 16, 24):
            x += y
            y = x ^ (y << turn | y >> 32 - turn)
        x, y = x + keys[group % 3], y + keys[(group + 1) % 3] + group
    return x, y


@functools.partial(Program, hot=True, static_argnums=2)
def block_uniforms(key_data: jax.Array, index: jax.Array, shape: tuple[int, int]) -> jax.Array:
    """The float64 uniforms that `jax.random.uniform` gives for `block_key`, bit for bit.

    On a CPU, JAX runs its generator as a loop of passes over memory, which takes longer. This
    is a program of its own, or XLA would compute it again inside each of its users.
    """
    key = _threefry(key_data, index.astype(jnp.uint32))
    counters = jnp.arange(shape[0] * shape[1], dtype=jnp.uint32).reshape(shape)
    high, low = (half.astype(jnp.uint64) for half in _threefry(key, counters))
    from_one_to_two = high << 20 | low >> 12 | np.float64(1).view(np.uint64)
    return jax.lax.bitcast_convert_type(from_one_to_two, float) - 1
