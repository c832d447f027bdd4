"""optax's L-BFGS directions for many ascents, with the memory of each kept as one row."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.evaluation.batched import map_in_pieces
from jaxrs.evaluation.rowwise import Rowwise, looped, together
from jaxrs.runtime.compilation import default_platform
from jaxrs.runtime.sizes import power_of_two

_PAIRS = 10  # of steps and changes in the gradient


def blank_memory(count: int, dimension: int) -> np.ndarray:
    return np.zeros((count, 1 + 2 * dimension + _PAIRS * (2 * dimension + 1)))


def _update(row: jax.Array, _: None) -> jax.Array:
    """From a gradient, a position and a memory, to a direction and the next memory."""
    import optax  # slow to import

    dimension = (len(row) - 1 - _PAIRS) // (4 + 2 * _PAIRS)
    lbfgs = optax.scale_by_lbfgs(memory_size=_PAIRS)
    blanks, structure = jax.tree.flatten(jax.eval_shape(lbfgs.init, row[:dimension]))
    ends = np.cumsum([dimension, dimension, *(blank.size for blank in blanks)])
    gradient, position, *parts = jnp.split(row, ends[:-1])
    leaves = (x.reshape(b.shape).astype(b.dtype) for x, b in zip(parts, blanks, strict=True))
    result = lbfgs.update(gradient, jax.tree.unflatten(structure, leaves), position)
    return jnp.concatenate([leaf.ravel().astype(float) for leaf in jax.tree.leaves(result)])


@functools.cache
def _updates(width: int, platform: str) -> Rowwise:
    if platform == "cpu":
        return Rowwise(_update, looped, power_of_two(2**13 / width, 16, 128))
    return Rowwise(_update, together, 64)


def next_directions(
    gradients: np.ndarray, positions: np.ndarray, memory: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Directions uphill, and the memory that has taken these points in."""
    rows = np.concatenate([-gradients, positions, memory], axis=1)
    update = _updates(rows.shape[1], default_platform())
    rows = map_in_pieces(update, rows, update.capacity)
    return -rows[:, : gradients.shape[1]], rows[:, gradients.shape[1] :]


def precompile_directions(dimension: int) -> None:
    row = np.zeros((1, dimension))
    next_directions(row, row, blank_memory(1, dimension))
