"""The learned charts that lie under a proposal's Student-t's."""

import numpy as np

from jaxrs.charts.affine import Affine
from jaxrs.charts.bend import Bend
from jaxrs.charts.chart import Chain
from jaxrs.charts.warp import Warp

MOST_WARPED = 64  # coordinates
_FEW = 8


def untrained_warps(centre: np.ndarray, basis: np.ndarray) -> Chain:
    """So far they only whiten, by `basis`."""
    dimension = len(centre)
    origin, unit, bend = np.zeros(dimension), np.eye(dimension), Bend.identity(dimension)
    links = [Warp.identity(centre, np.linalg.norm(basis, axis=1)), Affine.of(centre, basis), bend]
    if dimension > _FEW:  # the first coordinates may depend on the last too, and each be skewed
        links += [
            Affine.of(origin, unit[::-1].copy()),
            bend,
            Warp.identity(origin, unit.diagonal()),
        ]
    return Chain(tuple(links))
