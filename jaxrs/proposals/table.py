"""A proposal for integers: a table of probabilities over a grid of bins, even within each bin."""

from typing import Any, NamedTuple

import numpy as np

from jaxrs.bijectors.grid import Grid, locate_among
from jaxrs.runtime.arrays import Array


class Table(NamedTuple):
    grid: Grid
    cumulative: Array
    log_probs: Array  # of each single combination in a cell

    @classmethod
    def build(cls, grid: Grid, weights: np.ndarray) -> "Table":
        cumulative = np.cumsum(weights)
        cumulative /= cumulative[-1]
        lowest, highest = grid.corners()
        # From the differences, so that these are the chances that `sample` really gives.
        log_masses = np.log(np.diff(cumulative, prepend=0))
        return cls(grid, cumulative, log_masses - np.log(highest - lowest + 1).sum(axis=1))

    @property
    def width(self) -> int:
        return len(self.grid.edges)

    @property
    def uniforms_needed(self) -> int:
        return 1 + self.width

    def log_prob(self, points: Any) -> Any:
        return points.__array_namespace__().asarray(self.log_probs)[self.grid.cell(points)]

    def gradients(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.log_prob(points), np.zeros_like(points)

    def sample(self, uniforms: Any) -> Any:
        """Turn uniforms on [0, 1), of shape (uniforms_needed, n), into n points."""
        xp = uniforms.__array_namespace__()
        bins = xp.unravel_index(locate_among(self.cumulative, uniforms[0]), self.grid.shape)
        columns = [
            edges[index] + xp.floor(uniform * (edges[index + 1] - edges[index]))
            for edges, index, uniform in zip(self.grid.edges, bins, uniforms[1:], strict=True)
        ]
        return xp.stack(columns, axis=1)

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return self.sample(rng.random((self.uniforms_needed, count)))
