"""Work on many data sets, cut into tiles of one shape so that any amount of it compiles once.

A tile holds some points of one data set, its *owner*. More work for a hard data set is more tiles.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxrs.evaluation.batched import map_in_chunks, map_in_pieces
from jaxrs.optimize.types import take
from jaxrs.runtime.compilation import Use
from jaxrs.runtime.devices import Devices, Stage

POINTS, LANES = 64, 16  # in a tile of evaluations, and in one of ascents
_WIDER_ON_ACCELERATORS = 8


class Tiled:
    """`function(accelerated, tile, shared)` under `vmap`. A CPU takes `together` at a time."""

    def __init__(
        self,
        function: Callable[[bool, Any, Any], Any],
        together: int,
        per_launch: int,
        use: Use = Use.BOTH,
    ) -> None:
        per_launch = max(per_launch, together)

        def mapped(accelerated: bool, tiles: Any, shared: Any) -> Any:
            width = per_launch * _WIDER_ON_ACCELERATORS if accelerated else together
            return map_in_chunks(
                lambda tile: function(accelerated, tile, shared[0]), tiles, width, shared[1]
            )

        self._stage, self._per_launch = Stage(mapped, use), per_launch

    def __call__(
        self, devices: Devices, tiles: Any, owned: Any, owners: np.ndarray, shared: Any
    ) -> Any:
        """Each tile is a row of `tiles`, paired with its owner's row of `owned`."""
        size = self._per_launch * (_WIDER_ON_ACCELERATORS if devices.accelerated else 1)

        def launch(places: np.ndarray) -> Any:
            padded = np.append(places, np.full(size - len(places), places[0]))
            rows = take(tiles, padded), take(owned, owners[padded])
            return self._stage.launch(devices, rows, (shared, np.int32(len(places))))

        return map_in_pieces(launch, np.arange(len(owners)), size)


def map_in_tiles(
    call: Callable[[Any, np.ndarray], Any], owners: np.ndarray, points: np.ndarray, size: int
) -> Any:
    """`call(tiles, their owners)`, for a point of each owner or for several.

    Tiles are padded with repeats, and the results have the leading axes of `points`.
    """
    if points.ndim == 2:
        opens = np.flatnonzero(np.diff(owners, prepend=-1))
        ranks = np.arange(len(owners)) - np.repeat(opens, np.diff(opens, append=len(owners)))
        lanes = ranks % size
        places, firsts = np.cumsum(lanes == 0) - 1, np.flatnonzero(lanes == 0)
        tiles = np.repeat(points[firsts, None], size, axis=1)
        tiles[places, lanes] = points
        return take(call(tiles, owners[firsts]), (places, lanes))
    count, spare = points.shape[1], -points.shape[1] % size
    if spare:
        points = np.concatenate([points, np.repeat(points[:, -1:], spare, axis=1)], axis=1)
    each = points.shape[1] // size
    results = call(points.reshape(-1, size, points.shape[2]), np.repeat(owners, each))
    return jax.tree.map(lambda x: x.reshape(len(owners), -1, *x.shape[2:])[:, :count], results)
