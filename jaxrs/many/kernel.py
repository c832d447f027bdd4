"""The rejection kernel for many data sets, each with its own running check."""

from typing import NamedTuple

import numpy as np

from jaxrs.many.ratios import TiledRatios
from jaxrs.many.tiles import POINTS
from jaxrs.optimize.types import Evaluated, comparable

_MOST_TILES = 2**11  # at once
_MOST_EACH = 2**9
_FEWEST = 8  # so that even a few draws have a running check and an evidence behind them


class Draws(NamedTuple):
    """A row for each data set."""

    rows: np.ndarray
    lp: np.ndarray
    made: np.ndarray  # how many of those are filled in
    proposals: np.ndarray  # up to the last draw
    weighed: np.ndarray
    log_sums: np.ndarray  # of the ratios, and of their squares
    offenders: Evaluated  # a proposal above the bound, if there has been one


def draw_each(
    ratios: TiledRatios,
    bounds: np.ndarray,
    acceptances: np.ndarray,
    count: int,
    max_proposals: int,
    purpose: int,
) -> tuple[Draws, list[tuple[np.ndarray, np.ndarray]]]:
    """Those that exceed their bound, or run out of proposals, are left unfinished. Gives the
    proposals of no finite density too, with their owners."""
    length, layout, rates = len(bounds), ratios.targets.layout, acceptances.copy()
    undefined: list[tuple[np.ndarray, np.ndarray]] = []
    draws = Draws(
        rows=np.empty((length, count, layout.size)),
        lp=np.empty((length, count)),
        made=np.zeros(length, int),
        proposals=np.zeros(length, int),
        weighed=np.zeros(length, int),
        log_sums=np.full((length, 2), -np.inf),
        offenders=Evaluated(
            np.full((length, 1, layout.dimension), np.nan), np.full((length, 1), -np.inf)
        ),
    )
    while True:
        missing = count - draws.made
        tiles = np.ceil((missing + np.sqrt(missing)) / rates / POINTS).astype(int)
        tiles = np.clip(tiles, _FEWEST * (draws.weighed == 0), _MOST_EACH)
        tiles = np.minimum(tiles, (max_proposals - draws.weighed) // POINTS)
        tiles *= draws.offenders.values[:, 0] == -np.inf
        if not len(left := np.flatnonzero(tiles)):
            return draws, undefined
        launches = np.cumsum(tiles[left]) // _MOST_TILES
        for some in np.split(left, np.flatnonzero(np.diff(launches)) + 1):
            undefined.append(_judge(ratios, draws, some, tiles[some], bounds, purpose))
        rates[left] = np.exp(draws.log_sums[left, 0] - bounds[left]) / draws.weighed[left] + 1e-9


def _judge(
    ratios: TiledRatios,
    draws: Draws,
    some: np.ndarray,
    tiles: np.ndarray,
    bounds: np.ndarray,
    purpose: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Add the next `tiles` of `some` to `draws`. Gives the undefined points, with their owners."""
    owners, firsts = np.repeat(some, tiles), np.cumsum(tiles) - tiles
    indices = np.arange(len(owners)) + np.repeat(draws.weighed[some] // POINTS - firsts, tiles)
    points, log_q, log_uniforms = ratios.propose(owners, indices, purpose)
    log_densities, lp, rows = ratios.targets.among(owners).evaluate(points)
    log_ratios = comparable(log_densities - log_q)
    draws.weighed[some] += tiles * POINTS
    sums = np.column_stack([log_sums(log_ratios), log_sums(2 * log_ratios)])
    draws.log_sums[some] = np.logaddexp(draws.log_sums[some], np.logaddexp.reduceat(sums, firsts))
    tile, lane = _find_offenders(log_ratios, bounds[owners])
    draws.offenders.points[owners[tile], 0] = points[tile, lane]
    draws.offenders.values[owners[tile], 0] = log_ratios[tile, lane]

    tile, lane = np.nonzero(log_ratios - log_uniforms >= bounds[owners, None])
    owner = owners[tile]
    places = draws.made[owner] + np.arange(len(owner)) - np.searchsorted(owner, owner)
    tile, lane, owner, places = (x[places < draws.lp.shape[1]] for x in (tile, lane, owner, places))
    draws.rows[owner, places], draws.lp[owner, places] = rows[tile, lane], lp[tile, lane]
    draws.made[:] += np.bincount(owner, minlength=len(draws.made))
    is_last = places == draws.lp.shape[1] - 1
    draws.proposals[owner[is_last]] = (indices[tile] * POINTS + lane + 1)[is_last]
    tile, lane = np.nonzero(~np.isfinite(log_densities))
    return owners[tile], points[tile, lane]


def _find_offenders(log_ratios: np.ndarray, bounds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The running check: each tile above its bound, with its worst lane, the worst of all last."""
    highest = log_ratios.max(axis=1)
    tiles = np.flatnonzero(highest > bounds)
    tiles = tiles[np.argsort(highest[tiles])]
    return tiles, log_ratios[tiles].argmax(axis=1)


def log_sums(log_terms: np.ndarray) -> np.ndarray:
    """Along the last axis. It is several times quicker than SciPy's."""
    tops = np.maximum(log_terms.max(axis=-1), -np.finfo(float).max)
    return tops + np.log(np.exp(np.maximum(log_terms - tops[..., None], -300)).sum(axis=-1))
