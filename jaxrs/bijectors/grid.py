"""A grid of bins over the integer parameters."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class Grid(NamedTuple):
    """Bin i of an axis holds the integers from `edges[i]` up to, but not including, the next."""

    edges: tuple[Any, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(edges) - 1 for edges in self.edges)

    def corners(self) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and the highest integers of every cell, in the order of `cell`."""
        bins = np.indices(self.shape).reshape(len(self.edges), -1)
        pairs = list(zip(self.edges, bins, strict=True))
        lowest = np.column_stack([edges[index] for edges, index in pairs])
        return lowest, np.column_stack([edges[index + 1] - 1 for edges, index in pairs])

    def cell(self, integers: Any) -> Any:
        """The flat index of the cell of each row; of the nearest cell, for a row off the grid."""
        xp = integers.__array_namespace__()
        bins = [
            locate_among(edges, xp.round(integers[..., axis])) - 1
            for axis, edges in enumerate(self.edges)
        ]
        return xp.ravel_multi_index(bins, self.shape, mode="clip")


def locate_among(ordered: Any, values: Any) -> Any:
    """How many of `ordered` are at or below each of `values`, which may be NumPy's or JAX's."""
    if isinstance(values, jax.Array):
        return jnp.searchsorted(ordered, values, "right", method="scan_unrolled")
    return np.searchsorted(ordered, values, "right")
