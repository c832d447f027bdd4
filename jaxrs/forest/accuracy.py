"""How well each rule integrates the states out. Every error is estimated from the next rule.

A bracket's half-width is the sum over the states of the size of the change in each one's share. So
errors cannot cancel in it, and it is the error of the coarser rule about the value of the finer.
"""

from typing import NamedTuple

import numpy as np

from jaxrs.errors import EnvelopeError, OutOfReach
from jaxrs.forest.conditional import States, count_rules
from jaxrs.forest.grid import OnePoint
from jaxrs.forest.rules import HERMITE
from jaxrs.forest.target import ForestTarget
from jaxrs.quadrature.accuracy import ROUNDING, UNDECIDED
from jaxrs.quadrature.target import ROUGH_ERROR
from jaxrs.settings import SETTINGS

_DOUBT = 2  # on an estimate
_LEFT_OPEN = 0.02  # about the share of the paths that the first rules may leave open
_SETTLED, _HIDDEN = 1e-3, 1e-4  # in the log: the errors allowed to a rule, and to a grid beside it


def _name_state(target: ForestTarget, node: int) -> str:
    matrix, names = target.reading.substitution.matrix, target.plain.layout.coordinate_names()
    return names[target.inner[matrix.rows[matrix.columns == node].min()]]


def report_unresolved(target: ForestTarget, point: np.ndarray, node: int) -> OutOfReach:
    causes = "several modes, a hard limit, or " * (target.concave_axes is None)
    return OutOfReach(
        f"Exact draws are out of reach, since quadrature cannot resolve the states near "
        f"{_name_state(target, node)}, at {target.describe(point)}. There they have {causes}steps "
        "far wider than the data can tell apart. Give the scale of the steps a prior with a "
        "lighter tail."
    )


def find_further_modes(target: ForestTarget, points: np.ndarray) -> str:
    """The signs of them at those points, in words, if there are any. Only the Hermite rules are
    compared, since the states' envelopes could not find all that the others can."""

    def examine(given: States, piece: slice) -> np.ndarray:
        fine, limits = given.integrate(1).gains, np.full(len(given.normal.log_mass), np.inf)
        for level in range(2, len(HERMITE)):
            coarse, fine = fine, given.integrate(level).gains
            errors = _DOUBT * np.abs(fine - coarse).sum(axis=0)
            is_settled = (errors < _SETTLED) | (level + 1 == len(HERMITE))
            values = given.normal.log_mass + fine.sum(axis=0) + np.minimum(errors, _SETTLED)
            limits = np.where(is_settled & (limits == np.inf), values, limits)
            if not np.isposinf(limits).any():
                break
        results = np.tile([-1, np.nan], (piece.stop - piece.start, 1))
        for lane in np.flatnonzero(np.isfinite(limits[: len(results)])).tolist():
            several, peaks = (own := OnePoint(target.reading.forest, given, lane)).find_peaks()
            if several.any():
                results[lane, 0] = several.argmax()
            else:
                results[lane, 1] = own.integrate(peaks) - limits[lane]
        return results

    nodes, excesses = target.map_batches(examine, points).T
    if (nodes >= 0).any():
        return f"the likelihood of {_name_state(target, int(nodes.max()))} has several peaks"
    if np.isnan(excesses).all():
        return "they range too widely, beside their steps, for a grid to rule that out"
    return "a grid finds mass away from the mode" * bool(np.nanmax(excesses) > _HIDDEN)


class Integrals:
    """The marginal density at some points. Each of the `values` is within its entry of `errors`."""

    def __init__(self, target: ForestTarget, level: int, points: np.ndarray) -> None:
        self._target, self._level, self._points = target, level, points
        self.values, self.errors, self._culprits = self._measure(points, level)

    def _measure(self, points: np.ndarray, level: int) -> tuple[np.ndarray, ...]:
        def measure(given: States, _: slice) -> tuple[np.ndarray, ...]:
            coarse, fine = (given.integrate(x).gains for x in (level, level + 1))
            changes = np.nan_to_num(np.abs(fine - coarse), nan=np.inf)
            values = given.add_up(fine)
            return values, _DOUBT * changes.sum(axis=0) + ROUNDING, changes.argmax(axis=0)

        return self._target.map_batches(measure, points)

    def settle(
        self, places: np.ndarray, thresholds: np.ndarray, at_least_once: bool = False
    ) -> None:
        """Refine until each value is known to lie on one side of its threshold."""
        for level in range(self._level + 1, count := count_rules(len(self._target.inner))):
            is_open = np.abs(self.values[places] - thresholds) <= self.errors[places]
            is_open = (is_open & (self.errors[places] > 2 * ROUNDING)) | at_least_once
            places, thresholds, at_least_once = places[is_open], thresholds[is_open], False
            if not len(places) or level + 1 == count:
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


def _choose_for_integrals(
    target: ForestTarget, points: np.ndarray, typical: int
) -> tuple[int, float, int]:
    """The first so many points are typical. The fit's rule must do at the others too."""
    values, bracket = list[np.ndarray](), None
    for level in range(count_rules(len(target.inner)) - 1):

        def measure(given: States, _: slice, level: int = level) -> tuple[np.ndarray, ...]:
            coarse, fine = (given.integrate(x).gains for x in (level, level + 1))
            changes = np.nan_to_num(np.abs(fine - coarse), nan=np.inf)
            return *map(given.add_up, (coarse, fine)), changes.sum(axis=0), changes.argmax(axis=0)

        coarse, fine, changes, culprits = target.map_batches(measure, points)
        values += [coarse] * (level < len(HERMITE))
        if not len(usable := np.flatnonzero(np.isfinite(values[0][:typical]))):
            raise EnvelopeError("The states have no mode near the posterior's.")
        if bracket is None and _DOUBT * np.median(changes[usable]) < SETTINGS.widest_bracket:
            bracket = level
        errors = (np.array(values) - fine)[:, np.isfinite(values[0])]
        biases = np.median(errors, axis=1)
        spreads = np.nan_to_num(np.abs(errors - biases[:, None]).max(axis=1), nan=np.inf)
        if bracket is not None and (spreads.min() < ROUGH_ERROR or level + 1 >= len(HERMITE)):
            rough = int(np.maximum(spreads, ROUGH_ERROR).argmin())
            return rough, float(biases[rough]), bracket
    worst = usable[changes[usable].argmax()]
    raise report_unresolved(target, points[worst], culprits[worst])


def choose_levels(target: ForestTarget, typical: np.ndarray, others: np.ndarray) -> Levels:
    """The coarsest rules that will do, at one batch of typical points."""

    def choose_for_states(given: States, _: slice) -> np.ndarray:
        levels = (x for x, _, doubts in given.list_messages(0) if np.nanmedian(doubts) < _LEFT_OPEN)
        return np.array([next(levels, -1), given.normal.spread[:, 0].argmax()])

    for_integrals = _choose_for_integrals(target, np.vstack([typical, others]), len(typical))
    level, widest = target.map_batches(choose_for_states, typical).tolist()
    if level < 0:
        raise report_unresolved(target, typical[0], widest)
    return Levels(*for_integrals, level)
