"""How well each rule integrates the states out. Every error is estimated from the next rule.

A bracket's half-width is the sum over the states of the size of the change in each one's share. So
errors cannot cancel in it, and it is the error of the coarser rule about the value of the finer.
"""

from typing import NamedTuple

import numpy as np

from jaxrs.errors import EnvelopeError
from jaxrs.forest.conditional import States
from jaxrs.forest.messages import SIZES, Passed, build_rule
from jaxrs.forest.target import ForestTarget
from jaxrs.quadrature.accuracy import ROUNDING, UNDECIDED
from jaxrs.quadrature.target import ROUGH_ERROR
from jaxrs.settings import SETTINGS

_DOUBT = 2  # on an estimate
_REDRAWN = 0.003  # the share of the paths that may be left open, if the forest is large
_REDRAWN_IF_SMALL, _SMALL = 1e-4, 512  # there finer rules cost less than compiling them later
_SPARE_RULES = 2  # beyond those that typical points need


class UnresolvedError(EnvelopeError):
    """At a `point` of the shared parameters."""

    point: np.ndarray

    def __reduce__(self) -> tuple[object, ...]:
        return EnvelopeError, self.args


def report_unresolved(target: ForestTarget, point: np.ndarray, node: int) -> UnresolvedError:
    matrix, names = target.reading.substitution.matrix, target.plain.layout.coordinate_names()
    name = names[target.inner[matrix.rows[matrix.columns == node].min()]]
    error = UnresolvedError(
        f"The states cannot be integrated out near {name}, at {target.describe(point)}. There they "
        "have several modes, a hard limit, or steps far wider than what the data can tell apart. "
        "Give the scale of the steps a prior with a lighter tail, or use a likelihood that is "
        "concave in them."
    )
    error.point = point
    return error


class Integrals:
    """The marginal density at some points. Each of the `values` is within its entry of `errors`."""

    def __init__(self, target: ForestTarget, level: int, points: np.ndarray) -> None:
        self._target, self._level, self._points = target, level, points
        self.values, self.errors, self._culprits = self._measure(points, level)

    def _measure(self, points: np.ndarray, level: int) -> tuple[np.ndarray, ...]:
        def measure(given: States, _: slice) -> tuple[np.ndarray, ...]:
            coarse, fine = (given.integrate(x).gains for x in (level, level + 1))
            changes = np.nan_to_num(np.abs(fine - coarse), nan=np.inf)
            values = given.add_up(Passed(fine, None, None, None))
            return values, _DOUBT * changes.sum(axis=0) + ROUNDING, changes.argmax(axis=0)

        return self._target.map_batches(measure, points)

    def settle(
        self, places: np.ndarray, thresholds: np.ndarray, at_least_once: bool = False
    ) -> None:
        """Refine until each value is known to lie on one side of its threshold."""
        for level in range(self._level + 1, len(SIZES)):
            is_open = np.abs(self.values[places] - thresholds) <= self.errors[places]
            is_open = (is_open & (self.errors[places] > 2 * ROUNDING)) | at_least_once
            places, thresholds, at_least_once = places[is_open], thresholds[is_open], False
            if not len(places) or level + 1 == len(SIZES):
                break
            results = self._measure(self._points[places], level)
            self.values[places], self.errors[places], self._culprits[places] = results
        for place in places[self.errors[places] > UNDECIDED]:
            raise report_unresolved(self._target, self._points[place], self._culprits[place])

    def check(self, places: np.ndarray, thresholds: np.ndarray) -> None:
        """Likewise, but by one finer rule at least."""
        self.settle(places, thresholds, at_least_once=True)


class Levels(NamedTuple):
    rough: int  # the rule for the fit
    bias: float  # its usual error
    bracket: int  # the coarser rule of a proposal's first bracket
    states: int  # likewise for the states' decisions


def _compare_messages(coarse: np.ndarray, fine: np.ndarray) -> np.ndarray:
    """For each state, about the chance that they decide its parent's proposal differently."""
    difference = fine - np.pad(coarse, [(0, 0), (0, fine.shape[1] - coarse.shape[1]), (0, 0)])
    return np.sqrt(np.square(difference).sum(axis=1))


def choose_levels(target: ForestTarget, typical: np.ndarray, others: np.ndarray) -> Levels:
    """The coarsest rules that will do at typical points. The fit's must do at the others too."""
    points, count = np.vstack([typical, others]), len(typical)
    redrawn = _REDRAWN if len(target.inner) > _SMALL else _REDRAWN_IF_SMALL
    values, bracket, states = list[np.ndarray](), None, None
    for level in range(len(SIZES) - _SPARE_RULES):

        def measure(given: States, _: slice, level: int = level) -> tuple[np.ndarray, ...]:
            coarse, fine = (given.integrate(x, with_messages=True) for x in (level, level + 1))
            changes = np.nan_to_num(np.abs(fine.gains - coarse.gains), nan=np.inf)
            doubts = _compare_messages(coarse.messages, fine.messages).sum(axis=0)
            return (
                *map(given.add_up, (coarse, fine)),
                changes.sum(axis=0),
                doubts,
                changes.argmax(axis=0),
            )

        coarse, fine, changes, doubts, culprits = target.map_batches(measure, points)
        values.append(coarse)
        if not (is_usable := np.isfinite(values[0]) & (np.arange(len(points)) < count)).any():
            raise EnvelopeError("The states have no mode near the posterior's.")
        if bracket is None and _DOUBT * np.median(changes[is_usable]) < SETTINGS.widest_bracket:
            bracket = level
        is_last = level + 1 == len(SIZES) - _SPARE_RULES
        if states is None and np.median(doubts[is_usable]) < (1 if is_last else redrawn):
            states = level
        errors = (np.array(values) - fine)[:, np.isfinite(values[0])]
        biases = np.median(errors, axis=1)
        is_fine = np.abs(errors - biases[:, None]).max(axis=1) < ROUGH_ERROR
        if bracket is not None and states is not None and (is_fine.any() or is_last):
            rough = int(is_fine.argmax()) if is_fine.any() else level
            return Levels(rough, float(biases[rough]), bracket, states)
    worst = np.where(is_usable, changes, 0).argmax()
    raise report_unresolved(target, points[worst], culprits[worst])
