"""A proposal for integers: a table of probabilities over a grid of bins, even within each bin."""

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

    def cell(self, integers: jax.Array) -> jax.Array:
        """The flat index of the cell of each row; of the nearest cell, for a row off the grid."""
        bins = [
            jnp.searchsorted(edges, jnp.round(integers[..., axis]), "right", method="scan_unrolled")
            - 1
            for axis, edges in enumerate(self.edges)
        ]
        return jnp.ravel_multi_index(bins, self.shape, mode="clip")


class Table(NamedTuple):
    grid: Grid
    cumulative: Any
    log_probs: Any  # of each single combination in a cell

    @classmethod
    def build(cls, grid: Grid, weights: np.ndarray) -> "Table":
        cumulative = np.cumsum(weights)
        cumulative /= cumulative[-1]
        lowest, highest = grid.corners()
        # From the differences, so that these are the chances that `sample` really gives.
        log_masses = np.log(np.diff(cumulative, prepend=0))
        return cls(grid, cumulative, log_masses - np.log(highest - lowest + 1).sum(axis=1))

    @property
    def uniforms_needed(self) -> int:
        return 1 + len(self.grid.edges)

    def log_prob(self, points: jax.Array) -> jax.Array:
        return self.log_probs[self.grid.cell(points)]

    def sample(self, uniforms: jax.Array) -> jax.Array:
        cells = jnp.searchsorted(self.cumulative, uniforms[0], "right", method="scan_unrolled")
        bins = jnp.unravel_index(cells, self.grid.shape)
        columns = [
            edges[index] + jnp.floor(uniform * (edges[index + 1] - edges[index]))
            for edges, index, uniform in zip(self.grid.edges, bins, uniforms[1:], strict=True)
        ]
        return jnp.stack(columns, axis=1)
