"""Coordinates that whiten the continuous parameters afresh for each value of the integers."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.bijectors.bijector import column_by_column
from jaxrs.bijectors.grid import Grid
from jaxrs.runtime.arrays import Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CellWhitenings:
    """A whitening of the continuous coordinates for each cell of a grid of integers."""

    discrete: tuple[bool, ...] = field(metadata={"static": True})
    grid: Grid
    centres: Array
    bases: Array
    log_volumes: Array

    def _whitening(self, point: jax.Array) -> list[Any]:
        """The places of the continuous coordinates, and their whitening at this point."""
        cell = self.grid.cell(point[np.flatnonzero(self.discrete)])
        whitening = (jnp.asarray(x)[cell] for x in (self.centres, self.bases, self.log_volumes))
        return [np.flatnonzero(np.logical_not(self.discrete)), *whitening]

    @column_by_column
    def forward(self, point: jax.Array) -> tuple[jax.Array, jax.Array]:
        others, centre, basis, log_volume = self._whitening(point)
        return point.at[others].set(centre + (basis * point[others]).sum(axis=1)), log_volume

    @column_by_column
    def inverse(self, point: jax.Array) -> tuple[jax.Array, jax.Array]:
        others, centre, basis, log_volume = self._whitening(point)
        return point.at[others].set(jnp.linalg.solve(basis, point[others] - centre)), -log_volume

    def recipe(self) -> Callable[[Any], "CellWhitenings"]:
        return jax.tree.map(np.asarray, self).for_any

    def for_any(self, density: Any) -> "CellWhitenings":
        return self
