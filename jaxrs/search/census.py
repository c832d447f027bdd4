"""The harder search, for a rugged density: waves of scans until no new peak has mass."""

import numpy as np

from jaxrs.errors import EnvelopeError
from jaxrs.search.modes import Mode
from jaxrs.search.multistart import UNSEEN
from jaxrs.search.peaks import Terrain, Tops
from jaxrs.search.ripples import rippled_axes, ruler_through
from jaxrs.search.scans import scanned
from jaxrs.search.types import Rigour, Thoroughness
from jaxrs.surface.surface import Surface

_WAVES = 5  # each twice the size of the last
_VALLEY = 1.0  # the least depth of one, in the log-density
_UNRESOLVED, _UNRESOLVED_AT_LAST = 1e-4, 1e-3  # of the prior's mass, likewise


class UnfinishedSearchError(EnvelopeError):
    """No other chart would help, since any might leave out the mode that holds the mass."""


def take_census(
    target: Surface,
    first: Mode,
    known: np.ndarray,
    axes: np.ndarray,
    rigour: Rigour,
    rng: np.random.Generator,
) -> tuple[Tops, Thoroughness, Terrain]:
    """The peaks, the highest first. `axes` are rugged at `first`."""
    best, dimension = first, len(first.frame.centre)
    tops = Tops(
        best.frame.centre[None], np.array([best.height]), best.frame.basis[None], np.zeros(1, int)
    )
    ascents, terrain, rugged = 0, None, set(axes.tolist())
    for wave in range(_WAVES):
        size = rigour.effort * 2**wave
        evaluations = size * target.affordable(2**29, 2**12, 2**17) * min(len(rugged), 2) ** 2
        lanes = int(size * target.affordable(2**22, 32, 512))
        if terrain is None or _unresolved(terrain) > _UNRESOLVED or _has_moved(terrain, best):
            if terrain is not None and len(rugged) < dimension:
                smooth = np.setdiff1d(np.arange(dimension), list(rugged))
                rugged |= set(rippled_axes(target, best.frame, smooth, 256, rng).tolist())
            marks = size * target.affordable(2**27, 2**10, 2**14)
            rulers = [ruler_through(target, best.frame, a, marks, rng) for a in sorted(rugged)]
            terrain = Terrain(target, rulers, best.frame)
        starts = scanned(target, terrain, np.vstack([tops.points, known]), evaluations, lanes, rng)
        starts = np.vstack([starts, known]) if wave == 0 else starts
        ascents += len(starts)
        tops = terrain.merged(tops, terrain.raced(starts, best.height, wave))
        shares = terrain.shares(tops)
        best = tops.mode(int(shares.argmax()))
        # Good and Turing's estimate of the share on peaks that no wave has reached.
        unseen = _share_seen_once(target, tops, shares)
        target.require_precise(best.frame.centre[None])
        allowed = _UNRESOLVED if wave < _WAVES - 1 else _UNRESOLVED_AT_LAST
        is_settled = unseen < UNSEEN and _unresolved(terrain) < allowed
        if is_settled and wave >= min(len(rugged), 2):
            break
    assert terrain is not None
    if rigour.must_finish and not is_settled:
        raise _unfinished(terrain, unseen, ascents, rigour.effort)
    return tops, Thoroughness(len(shares), ascents, unseen), terrain


def _share_seen_once(target: Surface, tops: Tops, shares: np.ndarray) -> float:
    """An ascent also ends on each tread of a staircase, but no valley parts that from its top."""
    lone = np.bitwise_count(tops.waves) <= 1
    fractions = np.linspace(0, 1, 18)[1:-1, None]
    for index in np.flatnonzero(lone & (shares > UNSEEN / 20))[::-1][:64]:
        if len(known := tops.points[~lone & (tops.heights >= tops.heights[index] - _VALLEY)]):
            point = tops.points[index]
            nearest = known[tops.mode(index).frame.radii(known).argmin()]
            between = target.values(point + fractions * (nearest - point))
            lone[index] = not (between > tops.heights[index] - _VALLEY).all()
    return float(shares[lone].sum())


def _unresolved(terrain: Terrain) -> float:
    return max(ruler.unresolved for ruler in terrain.rulers)


def _has_moved(terrain: Terrain, best: Mode) -> bool:
    return bool(terrain.frame.radii(best.frame.centre) > 1)


def _unfinished(terrain: Terrain, unseen: float, ascents: int, effort: float) -> EnvelopeError:
    names = terrain.target.layout.coordinate_names()
    rulers = sorted(terrain.rulers, key=lambda ruler: -ruler.length)[:3]
    rugged = ", ".join(names[r.axis] for r in rulers if r.length > rulers[0].length / 10)
    if unseen >= UNSEEN:
        cause = f"new peaks still turn up, with {unseen:.0%} of the mass on those seen once"
    else:
        cause = f"its ripples are too fine to scan over {_unresolved(terrain):.1%} of the prior"
    return UnfinishedSearchError(
        f"The posterior is rugged in {rugged}, and the mode that holds the mass may not have been "
        f"found: after {ascents:,} ascents, {cause}. Declare a narrower range with jaxrs.interval, "
        "and measure any times from their middle. Or search harder, with fit_envelope(..., "
        f"search_effort={8 * effort:g}). With one or two parameters, try certify=True."
    )
