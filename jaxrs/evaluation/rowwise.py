"""A function of one row of numbers, run on however many rows an ascent has left.

On a CPU, a loop over the rows pays only for those there are, and keeps each in the cache.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrs.runtime.compilation import Program, Use

row_at = functools.partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
with_row = functools.partial(lax.dynamic_update_index_in_dim, axis=0, allow_negative_indices=False)

RowFunction = Callable[[jax.Array, Any], jax.Array]


def looped(function: RowFunction, rows: jax.Array, count: jax.Array, shared: Any) -> jax.Array:
    function = jax.jit(function)
    blank = jnp.zeros((len(rows), function.eval_shape(rows[0], shared).size))
    return lax.fori_loop(
        0, count, lambda i, done: with_row(done, function(row_at(rows, i), shared), i), blank
    )


def together(function: RowFunction, rows: jax.Array, _: jax.Array, shared: Any) -> jax.Array:
    return jax.vmap(function, (0, None))(rows, shared)


class Rowwise:
    """`function(row, shared)` gives a row; `over` is `looped`, `together` or the like."""

    def __init__(self, function: RowFunction, over: Callable[..., Any], capacity: int) -> None:
        self.capacity = capacity
        self._program = Program(functools.partial(over, function), Use.BOTH)

    def __call__(self, rows: np.ndarray, shared: Any = None) -> np.ndarray:
        """The results for up to `capacity` rows."""
        padded = np.empty((self.capacity, rows.shape[1]))
        padded[: len(rows)], padded[len(rows) :] = rows, rows[0]
        return np.asarray(self._program.launch(padded, np.int32(len(rows)), shared))[: len(rows)]
