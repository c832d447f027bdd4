"""Coordinates that whiten the continuous parameters afresh for each value of the integers."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.density.batched import Evaluation
from jaxrs.density.grid import Grid
from jaxrs.density.surface import Surface, charted_surface
from jaxrs.model.density import Density
from jaxrs.model.layout import Layout, Params


class CellFrames(NamedTuple):
    """A frame of the continuous coordinates for each cell of a grid of integers."""

    grid: Grid
    centres: Any
    bases: Any
    log_volumes: Any


class _Chart:
    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.integers, self.others = (
            np.flatnonzero(layout.discrete()),
            np.flatnonzero(~layout.discrete()),
        )

    def forward(self, point: jax.Array, inputs: tuple[Any, CellFrames], plain: Any) -> Evaluation:
        operands, frames = inputs
        cell = frames.grid.cell(point[self.integers])
        moved = frames.centres[cell] + (frames.bases[cell] * point[self.others]).sum(axis=1)
        evaluation = plain(point.at[self.others].set(moved), operands)
        return evaluation._replace(value=evaluation.value + frames.log_volumes[cell])

    def inverse(self, params: Params, inputs: tuple[Any, CellFrames]) -> jax.Array:
        point, frames = self.layout.unconstrain(params), inputs[1]
        cell = frames.grid.cell(point[self.integers])
        offset = point[self.others] - frames.centres[cell]
        return point.at[self.others].set(jnp.linalg.solve(frames.bases[cell], offset))


def tabulated_surface(density: Density, frames: CellFrames) -> Surface:
    return charted_surface(density, frames.grid.shape, lambda: _Chart(density.layout), frames)
