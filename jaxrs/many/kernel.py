"""The rejection kernel for many data sets, each with its own running check."""

from typing import NamedTuple

import numpy as np

from jaxrs.many.effort import MARGIN
from jaxrs.many.fits import Fits, log_sums
from jaxrs.many.tiles import POINTS
from jaxrs.optimize.types import comparable, picked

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
    is_exceeded: np.ndarray


def drawn(fits: Fits, which: np.ndarray, count: int, max_proposals: int, purpose: int) -> Draws:
    """Those that exceed their bound, or run out of proposals, are left unfinished."""
    length, bounds = len(which), fits.highest_ratios[which] + MARGIN
    draws = Draws(
        rows=np.empty((length, count, fits.targets.layout.size)),
        lp=np.empty((length, count)),
        made=np.zeros(length, int),
        proposals=np.zeros(length, int),
        weighed=np.zeros(length, int),
        log_sums=np.full((length, 2), -np.inf),
        is_exceeded=np.zeros(length, bool),
    )
    rates = fits.acceptances(which)
    while True:
        missing = count - draws.made
        tiles = np.ceil((missing + np.sqrt(missing)) / rates / POINTS).astype(int)
        tiles = np.clip(tiles, _FEWEST * (draws.weighed == 0), _MOST_EACH)
        tiles = np.minimum(tiles, (max_proposals - draws.weighed) // POINTS) * ~draws.is_exceeded
        if not len(left := np.flatnonzero(tiles)):
            return draws
        launches = np.cumsum(tiles[left]) // _MOST_TILES
        for some in np.split(left, np.flatnonzero(np.diff(launches)) + 1):
            _judge(fits, which, draws, some, tiles[some], bounds, purpose)
        rates[left] = np.exp(draws.log_sums[left, 0] - bounds[left]) / draws.weighed[left] + 1e-9


def _judge(
    fits: Fits,
    which: np.ndarray,
    draws: Draws,
    some: np.ndarray,
    tiles: np.ndarray,
    bounds: np.ndarray,
    purpose: int,
) -> None:
    """The next `tiles` of `some`, added to `draws`."""
    owners, firsts = np.repeat(some, tiles), np.cumsum(tiles) - tiles
    indices = np.arange(len(owners)) + np.repeat(draws.weighed[some] // POINTS - firsts, tiles)
    points, log_q, log_uniforms = fits.propose(which[owners], indices, purpose)
    log_densities, lp, rows = fits.targets.among(which[owners]).evaluate(points)
    fits.meet(which[owners], points, log_densities)
    ratios = comparable(log_densities - log_q)
    draws.weighed[some] += tiles * POINTS
    sums = np.logaddexp.reduceat(np.column_stack([log_sums(ratios), log_sums(2 * ratios)]), firsts)
    draws.log_sums[some] = np.logaddexp(draws.log_sums[some], sums)
    offenders = _offenders(fits, which[owners], points, ratios, bounds[owners])
    draws.is_exceeded[owners[offenders]] = True

    tile, lane = np.nonzero(ratios - log_uniforms >= bounds[owners, None])
    owner = owners[tile]
    places = draws.made[owner] + np.arange(len(owner)) - np.searchsorted(owner, owner)
    tile, lane, owner, places = (x[places < draws.lp.shape[1]] for x in (tile, lane, owner, places))
    draws.rows[owner, places], draws.lp[owner, places] = rows[tile, lane], lp[tile, lane]
    draws.made[:] += np.bincount(owner, minlength=len(draws.made))
    is_last = places == draws.lp.shape[1] - 1
    draws.proposals[owner[is_last]] = (indices[tile] * POINTS + lane + 1)[is_last]


def _offenders(
    fits: Fits, owners: np.ndarray, points: np.ndarray, ratios: np.ndarray, bounds: np.ndarray
) -> np.ndarray:
    """The running check: each owner's first tile above its bound. The fit learns of its worst."""
    tiles = np.flatnonzero(ratios.max(axis=1) > bounds)
    if len(tiles := tiles[np.unique(owners[tiles], return_index=True)[1]]):
        worst = ratios[tiles].argmax(axis=1)[:, None]
        fits.remember(owners[tiles], picked(points[tiles], worst), picked(ratios[tiles], worst))
    return tiles
