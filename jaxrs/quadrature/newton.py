"""Each group's mode and its curvature there, by Newton's method.

A group's effects are then u = mode + root · z, where root · rootᵀ is the inverse of the curvature,
and z is near a standard normal (Liu and Pierce 1994; Pinheiro and Bates 1995).
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from jaxrs.bijectors.cholesky import factorise
from jaxrs.bijectors.groups import is_resolved
from jaxrs.quadrature.conditional import Conditional, take_pairs
from jaxrs.quadrature.loops import put_pairs, repeat
from jaxrs.runtime.arrays import Alike, namespace_of

_MOST_STEPS, _STEPS_OF_ONE_EFFECT = 48, 10  # one effect has grids to turn to
_SETTLED = 0.02  # the square of the last step, in widths; the rules allow for what it leaves
_SETTLED_IF_NORMAL = 1e3  # one step is then exact, unless it is so long that digits cancel
_ROUNDING = 1e-13  # of a height, which no step can be seen to gain
_SHORTEST_STRIDE = 0.01, 1e-8  # for one effect and for more; a step that still falls is given up
_BACKTRACKING = 5  # a step that falls is cut by so much, since it has often overflowed
_LONGEST_STEP = 10  # times the size of the effects
_STEADY = 0.7  # of the last step; near a mode, each is far shorter than that
_LEAST_PIVOT = 1e-11  # as a share of its diagonal entry
# Multiples of an effect's size, at which the first grid lies about it.
_OFFSETS = np.sort(np.outer([1, -1], 4.0 ** np.arange(-6, 12)), axis=None)
_ZOOM = np.linspace(-1, 1, 13)[:, None, None]  # a grid, between the last one's top and neighbours
_MOST_ZOOMS = 24
_MANY_FAILURES = 256  # pairs; with fewer, the calls cost more than the work
_WIDTHS = 4.0 ** np.arange(12)[:, None, None]  # in steps of the last grid
_DROP = 0.3  # of the log-density, within which a grid has resolved its top


class GroupModes(NamedTuple):
    mode: Any
    root: Any  # upper triangular
    height: Any  # NaN where no mode was found

    @property
    def widths(self) -> Alike:
        return self.root.reshape(-1, *self.height.shape)[:: len(self.root) + 1]

    def place(self, standard: Any) -> Alike:
        """`standard` has an array for each effect, perhaps with one more axis than the heights."""
        effects = []
        for effect, (own, row) in enumerate(zip(self.mode, self.root, strict=True)):
            for slope, z in zip(row[effect:], standard[effect:], strict=True):
                own = own + slope * z
            effects.append(own)
        return effects[0][None] if len(effects) == 1 else namespace_of(self.mode).asarray(effects)

    def take(self, pairs: np.ndarray) -> "GroupModes":
        return GroupModes(*(take_pairs(x, pairs) for x in self))


class _Search(NamedTuple):
    effects: Any  # the best so far
    height: Any
    root: Any
    step: Any
    decrement: Any  # twice the rise that the step promises
    stride: Any  # the share of the step to try


def _total(array: Alike) -> Alike:
    """Over the effects."""
    return array[0] if len(array) == 1 else array.sum(axis=0)


def _invert_curvature(hessian: Alike, is_normal: bool) -> Alike:
    """It is NaN where a pivot is all that is left of far larger numbers. On the way to the mode of
    a group that is not normal, signs are ignored."""
    count, xp = len(hessian), namespace_of(hessian)
    root, _, pivots = factorise(-hessian.reshape(count, count, -1))
    if count > 1 or is_normal:
        least = _LEAST_PIVOT * abs(hessian.reshape(count**2, -1)[:: count + 1])
        root = xp.where((pivots if is_normal else abs(pivots)) >= least, root, np.nan)
    return root.reshape(hessian.shape)


def _look(given: Conditional, effects: Alike, is_normal: bool) -> _Search:
    xp, count = namespace_of(effects), len(effects)
    height, gradient, hessian = given.expand(effects)
    if count == 1 and not is_normal:  # on a straight line, its slope sets the scale
        hessian = hessian + (hessian == 0) * gradient**2
    root = _invert_curvature(hessian, is_normal)
    whitened = _total(root * gradient[:, None])
    step = _total((root * whitened).swapaxes(0, 1))
    return _Search(effects, height, root, step, _total(whitened**2), xp.ones_like(height))


def _search(given: Conditional, starts: Alike, is_normal: bool) -> tuple[GroupModes, Alike]:
    """With the heights that were reached, settled or not."""
    xp, tolerance = namespace_of(starts), _SETTLED_IF_NORMAL if is_normal else _SETTLED

    def is_going(search: _Search) -> Alike:
        is_unsettled = search.decrement > tolerance + _ROUNDING * abs(search.height)
        return is_unsettled & (search.stride > _SHORTEST_STRIDE[len(starts) > 1])

    def advance(given: Conditional, old: _Search, _: int) -> _Search:
        move = xp.maximum(old.stride, 1) * old.step
        if not is_normal:  # where there is little curvature, a step can be absurd
            excess = abs(move) / (_LONGEST_STEP * (1 + abs(old.effects)))
            move = move / xp.maximum(excess[0] if len(move) == 1 else excess.max(axis=0), 1)
        move = move * xp.minimum(old.stride, 1)
        new = _look(given, old.effects + move, is_normal)
        # Down the side of an exponential, each step is only as long as the last.
        is_steady = _total(new.step * old.step) > _STEADY * _total(old.step**2)
        stride = xp.maximum(2 * old.stride * is_steady, 1)
        if not is_normal:  # once a step has had to be cut, the next is little longer
            room = 2 * xp.sqrt(_total(move**2) / _total(new.step**2))
            stride = xp.where(old.stride < 1, xp.fmin(room, 1), stride)
        is_better = (new.height >= old.height) & (new.height + new.decrement < np.inf)
        is_better &= (going := is_going(old))
        shorter = old.stride / (1 + (_BACKTRACKING - 1) * going)
        pairs = zip(new._replace(stride=stride), old._replace(stride=shorter), strict=True)
        return _Search(*(xp.where(is_better, *pair) for pair in pairs))

    first = _look(given, starts, is_normal)
    effects, height, root, step, decrement, _ = repeat(
        advance,
        is_going,
        given,
        first,
        range(_MOST_STEPS if len(starts) > 1 else _STEPS_OF_ONE_EFFECT),
    )
    is_settled = decrement <= tolerance + _ROUNDING * abs(height)
    if xp is np and is_settled.all():
        return GroupModes(effects + step, root, height + decrement / 2), height
    found = xp.where(is_settled, height + decrement / 2, np.nan)
    return GroupModes(xp.where(is_settled, effects + step, effects), root, found), height


def _evaluate(given: Conditional, effects: np.ndarray) -> np.ndarray:
    return np.nan_to_num(given.evaluate(effects), nan=-np.inf, posinf=-np.inf, neginf=-np.inf)


def choose_starts(given: Conditional, options: np.ndarray) -> np.ndarray:
    """For each pair, the highest of the options along their second axis."""
    places = _evaluate(given, options).argmax(axis=0)
    return np.take_along_axis(options, places[None, None], axis=1)[:, 0]


class _Bracket(NamedTuple):
    low: np.ndarray
    mode: np.ndarray
    high: np.ndarray
    height: np.ndarray
    drop: np.ndarray  # to the lower neighbour


def _bracket_top(given: Conditional, grid: np.ndarray) -> _Bracket:
    heights = _evaluate(given, grid[None])
    places = (heights.argmax(axis=0) + np.arange(-1, 2)[:, None, None]).clip(0, len(grid) - 1)
    effects, (left, height, right) = (np.take_along_axis(x, places, 0) for x in (grid, heights))
    lower = np.minimum(
        np.where(left > -np.inf, left, right), np.where(right > -np.inf, right, left)
    )
    return _Bracket(effects[0], effects[1], effects[2], height, height - lower)


def _is_coarse(bracket: _Bracket) -> np.ndarray:
    return bracket.drop > _DROP + _ROUNDING * abs(bracket.height)


def _narrow(given: Conditional, old: _Bracket, _: int) -> _Bracket:
    sides = np.where(_ZOOM < 0, old.mode - old.low, old.high - old.mode)
    return _bracket_top(given, old.mode + np.where(_is_coarse(old), _ZOOM, np.sign(_ZOOM)) * sides)


def _zoom_in(given: Conditional, start: np.ndarray) -> GroupModes:
    """For one effect, by ever finer grids, which neither a kink nor an edge can mislead. Its width
    is where its density has dropped, on the wider side."""
    grid = start + (1 + np.abs(start)) * np.insert(_OFFSETS, len(_OFFSETS) // 2, 0)[:, None, None]
    bracket = repeat(_narrow, _is_coarse, given, _bracket_top(given, grid), range(1, _MOST_ZOOMS))
    (low, mode, high, height, _), is_open = bracket, _is_coarse(bracket)
    steps = np.maximum(high - mode, mode - low) * _WIDTHS
    sides = np.maximum(*(_evaluate(given, (mode + x)[None]) for x in (steps, -steps)))
    width = np.take_along_axis(steps, np.maximum((sides > height - 1).sum(axis=0) - 1, 0)[None], 0)
    return GroupModes(
        mode[None], width[None], np.where(~is_open & (height > -np.inf), height, np.nan)
    )


def _search_again(given: Conditional, modes: GroupModes, pairs: np.ndarray) -> GroupModes:
    """By grids, or from a start within the support."""
    some, own = given.select(pairs), np.nan_to_num(take_pairs(modes.mode, pairs))
    if len(own) == 1:
        coarse = _zoom_in(some, own[0])  # its width can be four times off
        fine = _search(some, coarse.mode, False)[0]
        again = GroupModes(
            *map(functools.partial(np.where, np.isfinite(fine.height)), fine, coarse)
        )
    else:
        options = 0 * own[:, None] + np.append(0, _OFFSETS)[:, None, None]
        again = _search(some, choose_starts(some, options), False)[0]
    return GroupModes(*(put_pairs(x, pairs, y) for x, y in zip(modes, again, strict=True)))


def find_group_modes(given: Conditional, starts: Alike, is_normal: bool) -> GroupModes:
    """On the host, Newton's failures are mended. One group that cannot be leaves its point
    undefined, so where many have failed, one of each point's goes first."""
    modes, reached = _search(given, starts, is_normal)
    if is_normal or not isinstance(reached, np.ndarray) or np.isfinite(modes.height).all():
        return modes
    has_failed = ~np.isfinite(modes.height if len(starts) == 1 else reached)
    has_failed &= np.isfinite(given.constants).all(axis=1, keepdims=True)
    if has_failed.sum() > _MANY_FAILURES:
        is_first = has_failed & (has_failed.cumsum(axis=1) == 1)
        modes = _search_again(given, modes, np.flatnonzero(is_first))
        widths, mode = modes.widths, np.abs(modes.mode)
        is_mended = np.isfinite(modes.height) & is_resolved(widths, mode).all(axis=0)
        has_failed &= ~is_first & (is_mended | ~is_first).all(axis=1, keepdims=True)
    return _search_again(given, modes, np.flatnonzero(has_failed)) if has_failed.any() else modes
