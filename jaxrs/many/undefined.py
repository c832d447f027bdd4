"""Whether each data set's density has died away before the points where it has none."""

import numpy as np

from jaxrs.many.targets import TiledTargets
from jaxrs.optimize.types import Whitening
from jaxrs.target.boundaries import NEGLIGIBLE, find_frontiers

_RANKS = 2 ** np.arange(8) - 1  # of the points that are examined, the nearest first


def are_clear(
    targets: TiledTargets, whitenings: Whitening, owners: np.ndarray, points: np.ndarray
) -> np.ndarray:
    """The single fit judges the others, which may have a true boundary or a fault."""
    is_usable, everyone = np.isfinite(points).all(axis=1), np.arange(len(targets.owners))
    owners, points = owners[is_usable], points[is_usable]
    offsets = points - whitenings.centre[owners, 0]
    radii = np.linalg.norm(np.einsum("nij,nj->ni", whitenings.whitener()[owners], offsets), axis=1)
    order = np.lexsort([radii, owners])
    ranks = np.arange(len(order)) - np.searchsorted(owners[order], owners[order])
    if not len(order := order[np.isin(ranks, _RANKS)]):
        return everyone >= 0
    owners, depth = owners[order], NEGLIGIBLE + points.shape[1]
    some, anchors = targets.among(owners), whitenings.centre[owners, 0]
    *_, drops = find_frontiers(
        some, anchors, points[order], lambda values: ~np.isfinite(values), depth
    )
    return ~np.isin(everyone, owners[~(drops > depth)])
