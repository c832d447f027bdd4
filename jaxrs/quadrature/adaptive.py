"""Adaptive quadrature for a group of one effect and of any shape: with kinks, edges, several modes
or heavy tails. It gives the group an envelope too.

The line is mapped to (−1, 1) by z = sinh(2s / (1 − s²)), and cut into panels. A panel is halved
until Clenshaw–Curtis rules of 9 and 5 nodes agree on it. A peak can lie between all the first nodes
only where some residual is zero, so those places are ends of panels from the start. The panels end
at |z| = 10¹⁰, and the mass beyond counts as error.
"""

from typing import NamedTuple, cast

import numpy as np

from jaxrs.quadrature.conditional import Conditional
from jaxrs.quadrature.loops import sweep
from jaxrs.quadrature.newton import GroupModes
from jaxrs.quadrature.rules import Integral, divide_moments, sum_moments
from jaxrs.structure.fixed import Places

_STRETCH = 2.0
_END = 0.9587  # farther out, a likelihood such as yu − n log(1 + eᵘ) rounds the prior away
_LEAST_TAIL_INDEX = 0.1  # with it, the mass beyond z is at most 10 z p(z)
_FIRST_EDGES = np.array([-_END, -0.8, -0.62, -0.48, -0.27, 0, 0.27, 0.48, 0.62, 0.8, _END])
_NODES = (1 - np.cos(np.pi * np.arange(9) / 8)) / 2
_MOST_HALVINGS = 44  # a panel is then a few floats wide
_MOST_PANELS = 256  # for each pair, on average; more show that its values are only rounding
_UNRESOLVED = 1e-2  # an error, as a share of the integral, that makes it undefined
_MARGIN = 1.15  # on the highest node of a panel, for a top that lies between them
_LEAST_HEIGHT = 1e-6  # of the envelope, as a share of its mean, so that it covers every panel


def _weigh_nodes(nodes: np.ndarray) -> np.ndarray:
    return np.linalg.solve(np.vander(nodes, increasing=True).T, 1 / np.arange(1, len(nodes) + 1))


_WEIGHTS = _weigh_nodes(_NODES)
_DIFFERENCES = _WEIGHTS - np.insert(_weigh_nodes(_NODES[::2]), [1, 2, 3, 4], 0)


class Adaptive(NamedTuple):
    tolerance: float  # of a panel, as a share of its group's integral
    size: int = 256  # about how many nodes it takes


ADAPTIVE = Adaptive(1e-4), Adaptive(1e-8), Adaptive(1e-11)  # ever finer ones


class Panels(NamedTuple):
    pairs: Places
    lows: np.ndarray
    lengths: np.ndarray
    sums: np.ndarray
    errors: np.ndarray
    tops: np.ndarray

    def take(self, index: np.ndarray) -> "Panels":
        return Panels(*(x[index] for x in self))


def _stretch(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """z, and its derivative."""
    inverse = 1 / (1 - places**2)
    rising = np.exp(_STRETCH * places * inverse)
    return (rising - 1 / rising) / 2, (rising + 1 / rising) * _STRETCH * inverse * (inverse - 0.5)


def _shrink(standard: np.ndarray) -> np.ndarray:
    x = np.arcsinh(standard) / _STRETCH
    return 2 * x / (1 + np.sqrt(1 + 4 * x**2))


def _evaluate(given: Conditional, modes: GroupModes, places: np.ndarray) -> np.ndarray:
    """The density over s, as a share of the height. The first axis of `places` is of nodes."""

    def add(pieces: tuple[np.ndarray, ...], own: np.ndarray) -> tuple[np.ndarray, ...]:
        standard, slopes = _stretch(own)
        log_densities = given.evaluate(modes.place(standard[None]))
        return *pieces, np.fmax(np.exp(log_densities - modes.height) * slopes, 0)

    return np.concatenate(sweep(add, given, tuple[np.ndarray, ...](), places))


def _measure(
    given: Conditional, modes: GroupModes, pairs: Places, lows: np.ndarray, lengths: np.ndarray
) -> Panels:
    places = lows + _NODES[:, None] * lengths
    values = _evaluate(given.select(pairs), modes.take(pairs), places[:, None])[:, 0]
    sums, errors = _WEIGHTS @ values * lengths, np.abs(_DIFFERENCES @ values) * lengths
    return Panels(pairs, lows, lengths, sums, errors, values.max(axis=0))


def _list_edges(modes: GroupModes, roots: tuple[np.ndarray, ...]) -> tuple[Places, np.ndarray]:
    """In order, with the pair of each. A peak that is wider than the nodes' spacing needs none."""
    pairs = np.flatnonzero(np.isfinite(modes.height))
    owners, standard, slopes = roots
    places = _shrink(standard[0])
    is_narrow = (
        _stretch(places)[1] * slopes * np.diff(_FIRST_EDGES).max() * np.diff(_NODES).max() > 1
    )
    is_narrow &= np.isfinite(modes.height).take(owners) & (np.abs(places) < _END)
    edges = np.append(np.tile(_FIRST_EDGES, len(pairs)), places[is_narrow])
    pairs = np.append(pairs.repeat(len(_FIRST_EDGES)), owners[is_narrow])
    order = np.lexsort((edges, pairs)) if is_narrow.any() else slice(None)
    return pairs[order], edges[order]


def cut_into_panels(
    given: Conditional, modes: GroupModes, rule: Adaptive, roots: tuple[np.ndarray, ...]
) -> Panels:
    """`roots` are the residuals' pairs, their zeros in z, and their slopes."""
    (pairs, edges), count = _list_edges(modes, roots), modes.height.size
    inside = np.flatnonzero(np.diff(edges) > 0)
    pairs, lows, lengths = pairs[inside], edges[inside], np.diff(edges)[inside]
    done, totals = [Panels(pairs[:0], *np.empty((5, 0)))], np.zeros(count)
    for halvings_left in range(_MOST_HALVINGS * bool(len(pairs)), 0, -1):
        panels = _measure(given, modes, pairs, lows, lengths)
        whole = totals + np.bincount(pairs, panels.sums, count)
        is_open = panels.errors > rule.tolerance * whole[pairs]
        is_open &= (np.bincount(pairs[is_open], minlength=count) < _MOST_PANELS)[pairs]
        done.append(panels.take(~is_open) if halvings_left > 1 else panels)
        if not is_open.any():
            break
        totals += np.bincount(done[-1].pairs, done[-1].sums, count)
        pairs, lengths = pairs[is_open].repeat(2), lengths[is_open].repeat(2) / 2
        lows = lows[is_open].repeat(2) + lengths * (np.arange(len(pairs)) % 2)
    return Panels(*map(np.concatenate, zip(*done, strict=True)))


def integrate_panels(
    given: Conditional, modes: GroupModes, panels: Panels, with_means: bool = False
) -> Integral:
    sums, errors = (
        np.bincount(panels.pairs, x, modes.height.size).reshape(modes.height.shape)
        for x in (panels.sums, panels.errors)
    )
    reach, slope = _stretch(np.array(_END))
    ends = _evaluate(given, modes, np.array([-_END, _END])[:, None, None]).sum(axis=0)
    errors = errors + ends * (reach / slope / _LEAST_TAIL_INDEX)
    sums = np.where(errors < _UNRESOLVED * sums, sums, np.nan)
    if not with_means:
        return Integral(sums, 0 * sums, errors / sums)
    panels = panels.take(panels.errors + panels.sums > 1e-3 * errors.take(panels.pairs))
    moments: list[list[np.ndarray]] = [
        [0 * sums[:, :1]] * len(x.code.slopes[0].means) for x in given.rows
    ]
    if len(panels.pairs):
        some = given.select(panels.pairs)
        standard, slopes = _stretch(panels.lows + _NODES[:, None, None] * panels.lengths)
        weights = np.nan_to_num(_WEIGHTS[:, None, None] * slopes * panels.lengths, posinf=0)
        _, *parts = sum_moments(some, modes.take(panels.pairs), standard[:, None], weights)
        for place, (whole, own, values) in enumerate(
            zip(given.rows, some.rows, parts, strict=True)
        ):
            size = len(sums) * whole.segments.rows
            moments[place] = [
                np.bincount(cast(Places, own.origins), x[0], size).reshape(len(sums), -1)
                for x in values
            ]
    return Integral(sums, 0 * sums, errors / sums, divide_moments(given, moments, sums))


class StepEnvelope:
    """For each pair, a step function over s that lies above its density."""

    def __init__(self, panels: Panels, count: int) -> None:
        self._panels = panels = panels.take(np.argsort(panels.pairs, kind="stable"))
        least = _LEAST_HEIGHT * np.bincount(panels.pairs, panels.sums, count)[panels.pairs]
        self._heights = _MARGIN * panels.tops + least
        masses = self._heights * panels.lengths
        # Each pair's share of these runs from its own place to the next.
        self._ends = np.cumsum(masses / np.bincount(panels.pairs, masses, count)[panels.pairs])
        self._lasts = np.bincount(panels.pairs, minlength=count).cumsum() - 1

    def propose(self, pairs: Places, uniforms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """z, and the inverse of the envelope there; from two uniforms for each pair."""
        firsts = np.where(pairs > 0, self._lasts[pairs - 1] + 1, 0)
        chosen = self._ends.searchsorted(pairs + uniforms[0]).clip(firsts, self._lasts[pairs])
        places = self._panels.lows[chosen] + self._panels.lengths[chosen] * uniforms[1]
        standard, slopes = _stretch(places)
        return standard[None], slopes / self._heights[chosen]
