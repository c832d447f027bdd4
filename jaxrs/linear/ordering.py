"""The order in which a sparse factor eliminates its coordinates.

Coordinates that touch no other of their *level* are eliminated together, the fewest neighbours
first (Liu 1985). Nested factors and series leave little fill. What a field leaves is a band, and
what crossed factors leave is a dense *corner*.
"""

from typing import NamedTuple

import numpy as np

from jaxrs.errors import OutOfReach
from jaxrs.linear.band import Band
from jaxrs.linear.polynomials import Sparse

_SPARSE_ENOUGH = 9  # a coordinate with over this share of the others as neighbours joins the corner
_FEW_NEIGHBOURS = 24  # unless it has no more than these, and the corner is small
_MOST_UPDATES = 2**25  # in all the levels
_WORK_OF_AN_UPDATE = 8
_NEVER_A_BAND = 128  # coordinates


def _choose_level(pattern: Sparse) -> np.ndarray:
    """The last coordinate is the constant, which always stays."""
    size, counts = pattern.shape[0], np.diff(pattern.indptr)
    most = max(size // _SPARSE_ENOUGH, min(_FEW_NEIGHBOURS, size // 2))
    is_free, chosen = np.append(counts[:-1] <= most, False), []
    for place in np.argsort(counts, kind="stable")[: np.count_nonzero(counts <= most)].tolist():
        if is_free[place]:
            chosen.append(place)
            is_free[pattern.indices[pattern.indptr[place] : pattern.indptr[place + 1]]] = False
    return np.sort(np.array(chosen, int))


def refuse_crossed(what: str) -> OutOfReach:
    return OutOfReach(
        f"Exact draws are out of reach, since the model's crossed effects {what}. Merge the rare "
        "levels of its second largest factor, or leave that factor out."
    )


class Order(NamedTuple):
    stages: list[
        tuple[np.ndarray, ...]
    ]  # each level's coordinates, and their counts and neighbours
    left: np.ndarray
    work: float
    band: Band | None = None


def _measure_corner(size: int) -> float:
    return _WORK_OF_AN_UPDATE * size**2 / 2 + size**3 / 80


def choose_order(pattern: Sparse) -> Order:
    """The levels end early if a band for the rest takes less work."""
    order, updates = Order([], np.arange(pattern.shape[0]), 0.0), 0.0
    banded = order._replace(work=np.inf)
    while order.work < banded.work and updates <= _MOST_UPDATES:
        stages, left, work, _ = order
        if len(left) > _NEVER_A_BAND and (band := Band.find(pattern)):
            total = work + band.work + _measure_corner(len(band.border))
            band = Band(left[band.coordinates], band.width, left[band.border])
            banded = min(banded, Order(stages, band.border, total, band), key=lambda x: x.work)
        if len(chosen := _choose_level(pattern)) <= 1:
            whole = order._replace(work=work + _measure_corner(len(left)))
            return min(whole, banded, key=lambda x: x.work)
        others = np.delete(np.arange(len(left)), chosen)
        counts = np.diff((border := pattern[chosen][:, others]).indptr)
        updates += (own := (counts.astype(float) ** 2).sum() / 2)
        stage = left[chosen], counts, left[others][border.indices]
        work += _WORK_OF_AN_UPDATE * (own + counts.sum() + len(counts))
        order = Order([*stages, stage], left[others], work)
        if updates <= _MOST_UPDATES:
            pattern = (pattern[others][:, others] + border.T @ border).tocsr()
    if banded.work > _WORK_OF_AN_UPDATE * _MOST_UPDATES:
        raise refuse_crossed(f"take over {_MOST_UPDATES:,} updates to factorise")
    return banded
