"""The marginal density at some points, each by ever finer rules until it is known well enough."""

from typing import Any

import numpy as np

from jaxrs.errors import EnvelopeError
from jaxrs.quadrature.accuracy import ROUNDING, Accuracy, estimate_errors
from jaxrs.quadrature.rules import list_trapezoids
from jaxrs.quadrature.target import IntegratedTarget

_UNDECIDED = 1e-5  # the widest bracket whose middle may decide, once there is no finer rule


class Integrals:
    """Each of the `values` is within its entry of `errors`, as far as is estimated."""

    def __init__(self, target: IntegratedTarget, accuracy: Accuracy, points: np.ndarray) -> None:
        self._target, self._accuracy, self.given = target, accuracy, target.condition(points)
        self._rules = accuracy.list_rules(len(target.start))[: 1 if self.given.is_normal else None]
        self._integrals, self._tops = map(np.array, self.given.integrate(self._rules[0][0]))
        self.errors, self._levels = np.zeros(len(points)), np.zeros(len(points), int)
        self._earlier, self.values = self._integrals.copy(), self.given.add_up(self._integrals)
        self._refine(slice(None))
        self._is_unusual = self.errors > accuracy.usual_error + accuracy.allowances[0]

    def _refine(self, places: Any) -> bool:
        """By the next rule. The places must have had the same ones. False if there is none."""
        if (level := self._levels[places][0] + 1) == len(self._rules):
            return False
        (rule, allowance), given = self._rules[level], self.given.take(places)
        (integrals, tops), self._earlier[places] = given.integrate(rule), self._integrals[places]
        self.errors[places] = estimate_errors(integrals, self._earlier[places]) + allowance
        self._integrals[places], self._levels[places] = integrals, level
        self._tops[places] = np.maximum(self._tops[places], tops)
        self.values[places] = given.add_up(integrals)
        return True

    def settle(self, places: np.ndarray, thresholds: np.ndarray) -> None:
        """Refine until each value is known to lie on one side of its threshold."""
        while True:
            errors = self.errors[places]
            is_open = (np.abs(self.values[places] - thresholds) <= errors) & (errors > ROUNDING)
            places, thresholds = places[is_open], thresholds[is_open]
            if not (len(places) and self._refine(places)):
                break
        for place in places[self.errors[places] > _UNDECIDED]:
            raise self.report(place, int(np.abs(self._integrals - self._earlier)[place].argmax()))

    def check(self, places: np.ndarray, thresholds: np.ndarray) -> None:
        """Likewise, but by one finer rule at least."""
        self._refine(places)
        self.settle(places, thresholds)

    def bound_groups(self, places: np.ndarray) -> np.ndarray:
        """Each group's ratio to its proposal, for a height of one."""
        tops = self._tops[places]
        if (is_unusual := self._is_unusual[places]).any():
            dense = list_trapezoids(len(self._target.start))[0]
            found = self.given.take(places[is_unusual]).integrate(dense)[1]
            tops[is_unusual] = np.maximum(tops[is_unusual], found)
        return tops * np.exp(self._accuracy.margin)

    def report(self, place: int, group: int) -> EnvelopeError:
        layout, given = self._target.plain.layout, self.given.take([place])
        name = layout.coordinate_names()[self._target.factor.inner[0, group]]
        return EnvelopeError(
            f"Quadrature cannot resolve the group of {name} at "
            f"{layout.describe(given.join(*given.nearby)[1][0])}. There it has several modes, a "
            "step or a hard limit. Smooth those, or name the shared parameters in fit_envelope's "
            "draw_first so that the groups are drawn under hulls."
        )
