"""The states' density at one batch of points: its integral by each rule, its slopes, and draws."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxrs.forest.draws import NONE, Paths
from jaxrs.forest.messages import Passed
from jaxrs.forest.normal import Quadratic
from jaxrs.forest.programs import ForestPrograms
from jaxrs.forest.reading import ForestReading
from jaxrs.forest.rules import HERMITE, RULES, GridMessages, Messages, SeriesMessages
from jaxrs.marginal.programs import Prepared
from jaxrs.quadrature.conditional import Conditional
from jaxrs.quadrature.rules import pull_back

_MOST_KEPT = 2**22  # states times the nodes of a rule, for the memory of its messages
_WORTH_A_TRY = 0.3  # about the chance that a path is left open


def count_rules(states: int) -> int:
    """That so many can have."""
    return max(sum(rule.size * states <= _MOST_KEPT for rule in RULES), 3)


class States:
    """Rules go by their `level` in `RULES`. Arrays of states have the axes (node, point)."""

    def __init__(
        self,
        reading: ForestReading,
        programs: ForestPrograms,
        prepared: Prepared,
        starts: np.ndarray,
        for_slopes: bool = False,
    ) -> None:
        self._reading, self._programs, self.prepared = reading, programs, prepared
        # A point that is not possible would call for other code, and is given another's sources.
        is_possible = np.isfinite(prepared.rest + prepared.sources.sum(axis=1))
        lanes = np.where(is_possible, np.arange(len(is_possible)), is_possible.argmax())
        sources, self._weights = np.split(prepared.sources[lanes], [reading.sources.size], axis=1)
        self.given = Conditional.of(reading.blocks, sources, for_slopes=for_slopes)
        table = np.zeros((reading.quadratic.shape[0], len(lanes)))
        table[reading.quadratic.rows] = reading.quadratic.list_entries(self._weights)
        own = Quadratic(*np.split(table[:-1], len(Quadratic._fields)))
        self.quadratic = own._replace(pull=own.pull + self.given.linear[0].T)
        rest = prepared.rest + table[-1] + self.given.constants.sum(axis=1)
        self._rest = np.where(is_possible, rest, np.nan)
        self.normal = programs.approximate(self.given.rows, self.quadratic, starts[lanes].T)

    def integrate(self, level: int, with_messages: bool = False) -> Passed:
        return self._programs.integrate(self.given.rows, self.normal, RULES[level], with_messages)

    def integrate_roughly(self, level: int) -> Passed:
        """For the fit and its searches."""
        return self._programs.integrate_roughly(self.given.rows, self.normal, HERMITE[level])

    def _conclude(self, values: np.ndarray) -> np.ndarray:
        values = np.where(np.isfinite(values := values + self._rest), values, np.nan)
        return np.where(self.prepared.rest == -np.inf, -np.inf, values)

    def add_up(self, gains: np.ndarray) -> np.ndarray:
        """The marginal log-density."""
        log_jacobians = self._reading.substitution.measure_log_jacobians(self._weights)
        log_jacobians += self.prepared.log_volume
        return self._conclude(self.normal.log_mass + gains.sum(axis=0) + log_jacobians)

    def differentiate(self, level: int) -> tuple[Passed, np.ndarray]:
        """With the slopes of that by the sources."""
        reading, weights = self._reading, self._weights
        passed, slopes, means = self._programs.differentiate(
            self.given.rows, self.quadratic, self.normal, HERMITE[level]
        )
        table = np.vstack([*slopes, np.ones(len(weights))])[reading.quadratic.rows]
        own = reading.quadratic.pull_back(table, weights.shape[1])
        reading.substitution.add_slopes(weights, own)
        of_rows = pull_back(self.given, [[y.T for y in x] for x in means], reading.sources.size)
        return passed, np.hstack([of_rows, own])

    def list_messages(self, first: int) -> Iterator[tuple[int, Messages, np.ndarray]]:
        """By each rule from that one and the next. With each pair, its level and for each point
        about the chance that it leaves a path open."""
        fine = self.integrate(first, with_messages=True)
        for level in range(first, count_rules(len(fine.gains)) - 1):
            coarse, fine = fine, self.integrate(level + 1, with_messages=True)
            if level + 1 < len(HERMITE):
                series = SeriesMessages.of(coarse.messages, fine.messages)
                yield level, series, series.measure_doubts()
            elif level >= len(HERMITE):
                steps = self.normal.correlation, self.normal.width
                doubts = np.sqrt(np.abs(fine.gains - coarse.gains).sum(axis=0))
                yield level, GridMessages(coarse.messages, fine.messages, *steps), doubts

    def draw(self, first: int, count: int, rng: np.random.Generator) -> Paths:
        """At the first `count` points, by rules from that one on. Some may still have stopped."""
        paths = Paths.begin(len(self.normal.mean), np.arange(len(self._rest)) < count)
        for _, messages, doubts in self.list_messages(first):
            if (doubts[paths.stop != NONE] < _WORTH_A_TRY).any():
                words = rng.integers(2**32, size=2, dtype=np.uint32)
                paths = self._programs.draw(self.given.rows, self.normal, messages, paths, words)
            if (paths.stop == NONE).all():
                break
        return paths

    def place(self, standard: Any, heights: np.ndarray) -> tuple[np.ndarray, ...]:
        """The model's own θ and x, and the log-density there, given the sum of ℓ."""
        states = self.normal.mean + self.normal.spread * standard
        precision, slope, shift, pull, curvature = self.quadratic
        steps = states - slope * self._reading.forest.take_parents(states) - shift
        terms = states * (pull - curvature * states / 2) - precision * steps**2 / 2
        whole = np.vstack([states, np.ones(states.shape[1])])
        effects = self._reading.substitution.matrix.multiply(self._weights, whole)[:-1].T
        return self.prepared.shared, effects, self._conclude(terms.sum(axis=0) + heights)
