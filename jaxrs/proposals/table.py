"""A proposal for integers: a table of probabilities over a grid of bins, even within each bin."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.density.grid import Grid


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
