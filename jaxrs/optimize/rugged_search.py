"""The harder search, for a rugged density: waves of scans until no new maximum has mass."""

import numpy as np

from jaxrs.errors import EnvelopeError
from jaxrs.optimize.modes import Mode
from jaxrs.optimize.multistart import UNSEEN
from jaxrs.optimize.ripples import build_adaptive_grid, find_rippled_axes
from jaxrs.optimize.rugged_modes import RuggedModes, RuggedTarget
from jaxrs.optimize.scans import scanned
from jaxrs.optimize.types import SearchOptions, SearchSummary
from jaxrs.target.target import Target

_WAVES = 5  # each twice the size of the last
_VALLEY = 1.0  # the least depth of one, in the log-density
_UNRESOLVED, _UNRESOLVED_AT_LAST = 1e-4, 1e-3  # of the prior's mass, likewise


class UnfinishedSearchError(EnvelopeError):
    """No other bijector would help, since any might leave out the mode that holds the mass."""


def search_rugged_modes(
    target: Target,
    first: Mode,
    known: np.ndarray,
    axes: np.ndarray,
    search_options: SearchOptions,
    rng: np.random.Generator,
) -> tuple[RuggedModes, SearchSummary, RuggedTarget]:
    """The maxima, the highest first. `axes` are rugged at `first`."""
    best, dimension = first, len(first.whitening.centre)
    rugged_modes = RuggedModes(
        best.whitening.centre[None],
        np.array([best.log_density]),
        best.whitening.basis[None],
        np.zeros(1, int),
    )
    ascents, rugged_target, rugged = 0, None, set(axes.tolist())
    for wave in range(_WAVES):
        size = search_options.effort * 2**wave
        evaluations = size * target.affordable(2**29, 2**12, 2**17) * min(len(rugged), 2) ** 2
        lanes = int(size * target.affordable(2**22, 32, 512))
        if (
            rugged_target is None
            or _unresolved(rugged_target) > _UNRESOLVED
            or _has_moved(rugged_target, best)
        ):
            if rugged_target is not None and len(rugged) < dimension:
                smooth = np.setdiff1d(np.arange(dimension), list(rugged))
                rugged |= set(find_rippled_axes(target, best.whitening, smooth, 256, rng).tolist())
            marks = size * target.affordable(2**27, 2**10, 2**14)
            grids = [
                build_adaptive_grid(target, best.whitening, a, marks, rng) for a in sorted(rugged)
            ]
            rugged_target = RuggedTarget(target, grids, best.whitening)
        starts = scanned(
            target, rugged_target, np.vstack([rugged_modes.points, known]), evaluations, lanes, rng
        )
        starts = np.vstack([starts, known]) if wave == 0 else starts
        ascents += len(starts)
        rugged_modes = rugged_target.merged(
            rugged_modes, rugged_target.raced(starts, best.log_density, wave)
        )
        shares = rugged_target.shares(rugged_modes)
        best = rugged_modes.mode(int(shares.argmax()))
        # Good and Turing's estimate of the share on maxima that no wave has reached.
        unseen = _share_seen_once(target, rugged_modes, shares)
        if is_settled := bool(target.is_lost(best.whitening.centre[None])[0]):
            break  # the caller finds that too, and turns to a safer density
        allowed = _UNRESOLVED if wave < _WAVES - 1 else _UNRESOLVED_AT_LAST
        is_settled = unseen < UNSEEN and _unresolved(rugged_target) < allowed
        if is_settled and wave >= min(len(rugged), 2):
            break
    assert rugged_target is not None
    if search_options.must_finish and not is_settled:
        raise _unfinished(rugged_target, unseen, ascents, search_options.effort)
    return rugged_modes, SearchSummary(len(shares), ascents, unseen), rugged_target


def _share_seen_once(target: Target, rugged_modes: RuggedModes, shares: np.ndarray) -> float:
    """An ascent also ends on each tread of a staircase, but no valley parts that from its top."""
    lone = np.bitwise_count(rugged_modes.waves) <= 1
    fractions = np.linspace(0, 1, 18)[1:-1, None]
    for index in np.flatnonzero(lone & (shares > UNSEEN / 20))[::-1][:64]:
        if len(
            known := rugged_modes.points[
                ~lone & (rugged_modes.log_densities >= rugged_modes.log_densities[index] - _VALLEY)
            ]
        ):
            point = rugged_modes.points[index]
            nearest = known[rugged_modes.mode(index).whitening.radii(known).argmin()]
            between = target.values(point + fractions * (nearest - point))
            lone[index] = not (between > rugged_modes.log_densities[index] - _VALLEY).all()
    return float(shares[lone].sum())


def _unresolved(rugged_target: RuggedTarget) -> float:
    return max(grid.unresolved for grid in rugged_target.grids)


def _has_moved(rugged_target: RuggedTarget, best: Mode) -> bool:
    return bool(rugged_target.whitening.radii(best.whitening.centre) > 1)


def _unfinished(
    rugged_target: RuggedTarget, unseen: float, ascents: int, effort: float
) -> EnvelopeError:
    names = rugged_target.target.layout.coordinate_names()
    wording = rugged_target.target.density.wording
    grids = sorted(rugged_target.grids, key=lambda grid: -grid.length)[:3]
    rugged = ", ".join(names[r.axis] for r in grids if r.length > grids[0].length / 10)
    if unseen >= UNSEEN:
        cause = f"new peaks still turn up, with {unseen:.0%} of the mass on those seen once"
    else:
        cause = (
            f"its ripples are too fine to scan over {_unresolved(rugged_target):.1%} of the prior"
        )
    return UnfinishedSearchError(
        f"The posterior is rugged in {rugged}, and the mode that holds the mass may not have been "
        f"found: after {ascents:,} ascents, {cause}. Give it a narrower range, with "
        f"{wording.ranges}, and measure any times from their middle. Or search harder, with "
        f"fit_envelope(..., search_effort={8 * effort:g})."
        + " Or try certify=True."
        * (rugged_target.target.layout.dimension <= 2)
    )
