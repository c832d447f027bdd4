"""The marginal density at some points, each by ever finer rules until it is known well enough."""

from typing import Any

import numpy as np

from jaxrs.errors import EnvelopeError
from jaxrs.quadrature.accuracy import (
    ROUNDING,
    UNDECIDED,
    Accuracy,
    build_dense_rule,
    estimate_errors,
)
from jaxrs.quadrature.adaptive import Adaptive
from jaxrs.quadrature.compiled import CompiledGroups
from jaxrs.quadrature.draws import Drawn
from jaxrs.quadrature.rules import Integral
from jaxrs.quadrature.target import IntegratedTarget

_DOUBT = 8  # on an estimate at an unusual point, where the rules may be slow to converge
_WORTH_SELECTING = 0.8  # a share of the pairs; with more, all are refined


class Integrals:
    """Each of the `values` is within its entry of `errors`, as far as is estimated."""

    def __init__(
        self,
        target: IntegratedTarget,
        accuracy: Accuracy,
        points: np.ndarray,
        compiled: CompiledGroups | None = None,
    ) -> None:
        self._target, self._accuracy, self._compiled = target, accuracy, compiled
        self._is_compiled: np.ndarray  # which points the programs served, if there are any
        rules = accuracy.rules[: (usual := accuracy.usual) + 1]
        self.given, integrals, self._is_compiled = (
            target.condition_by(compiled, points, rules)
            if compiled
            else target.condition(points, rules)
        )
        self._sums, self._tops = (np.array(x) for x in integrals[0][:2])
        self.errors, self.values = np.zeros((2, len(points)))
        self._levels, self._pair_errors = np.zeros(len(points), int), np.zeros(self._sums.shape)
        self._record(slice(None), usual, integrals[-1])
        self._is_unusual = self.errors > accuracy.usual_error + accuracy.get_allowance(usual)
        self.errors[self._is_unusual] *= _DOUBT

    def _record(
        self, places: np.ndarray | slice, level: int, integral: Integral, is_new: Any = True
    ) -> None:
        sums, tops, errors = self._sums[places], self._tops[places], self._pair_errors[places]
        errors = np.where(is_new, estimate_errors(integral, Integral(sums, None)), errors)
        self._sums[places] = sums = np.where(is_new, integral.sums, sums)
        self._tops[places] = np.where(is_new, np.maximum(tops, integral.tops), tops)
        self._pair_errors[places], self._levels[places] = errors, level
        self.errors[places] = errors.sum(axis=1) + self._accuracy.get_allowance(level)
        self.values[places] = self.given.take(places).add_up(sums)

    def _refine(self, places: np.ndarray, every_group: bool = False) -> bool:
        """By the next rule. The places must have had the same ones. False if there is none."""
        if (level := self._levels[places][0] + 1) == len(self._accuracy.rules):
            return False
        errors = self._pair_errors[places]
        is_wanted = ~(_DOUBT * errors.shape[1] * errors < UNDECIDED)
        is_wanted[np.arange(len(places)), errors.argmax(axis=1)] = True
        some = None if every_group or is_wanted.mean() > _WORTH_SELECTING else is_wanted
        integral = self.given.take(places).integrate(self._accuracy.rules[level], some)
        self._record(places, level, integral, some is None or some)
        if level == self._accuracy.usual + 1:
            self.errors[places[self._is_unusual[places]]] *= _DOUBT
        return True

    def settle(self, places: np.ndarray, thresholds: np.ndarray, slack: Any = 0.0) -> None:
        """Refine until each value is known to lie on one side of its threshold, or is known to
        within its `slack`: a further error, which no rule can lessen."""
        slack = np.broadcast_to(slack, places.shape)
        while True:
            errors = self.errors[places]
            is_open = np.abs(self.values[places] - thresholds) <= errors + slack
            is_open &= errors > np.maximum(slack, ROUNDING)
            places, thresholds, slack = places[is_open], thresholds[is_open], slack[is_open]
            if not (len(places) and self._refine(places)):
                break
        for place in places[self.errors[places] > UNDECIDED]:
            raise self.report(place, int(self._pair_errors[place].argmax()))

    def check(self, places: np.ndarray, thresholds: np.ndarray, slack: Any = 0.0) -> None:
        """Likewise, but by one finer rule at least."""
        self._refine(places, every_group=True)
        self.settle(places, thresholds, slack)

    def bound_groups(self, places: np.ndarray) -> np.ndarray | Adaptive:
        """Each group's ratio to its proposal, for a height of one; or the rule for its panels."""
        if isinstance(rule := self._accuracy.rules[0], Adaptive):
            return rule
        tops = self._tops[places]
        if (is_unusual := self._is_unusual[places]).any():
            dense = build_dense_rule(self._target.terms.shape[0])
            found = self.given.take(places[is_unusual]).integrate(dense).tops
            tops[is_unusual] = np.maximum(tops[is_unusual], found)
        return tops * np.exp(self._accuracy.margin)

    def draw(
        self, places: np.ndarray, bounds: np.ndarray | Adaptive, rng: np.random.Generator
    ) -> Drawn:
        given = self.given.take(places)
        if not (self._compiled and self._is_compiled[places].all()) or given.terms.is_normal:
            return given.draw(bounds, rng)
        assert isinstance(bounds, np.ndarray)
        return self._compiled.draw(given.prepared.sources, given.modes, bounds, rng)

    def report(self, place: int, group: int) -> EnvelopeError:
        layout, given = self._target.plain.layout, self.given.take([place])
        name = layout.coordinate_names()[self._target.factor.inner[0, group]]
        (row,) = self._target.join(given, given.modes.mode, given.modes.height)[1]
        return EnvelopeError(
            f"Quadrature cannot resolve the group of {name} at {layout.describe(row)}. There it "
            "has several modes, a step or a hard limit. Smooth those, or give the group one effect."
        )
