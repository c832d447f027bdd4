"""The proposals for a forest's shared parameters, decided by a bracket and given their states."""

from dataclasses import dataclass

import numpy as np

from jaxrs.envelope.ratio import Block, Bracketed, Completed
from jaxrs.forest.accuracy import Integrals, report_unresolved
from jaxrs.forest.conditional import States
from jaxrs.forest.draws import NONE
from jaxrs.forest.programs import BATCH
from jaxrs.forest.target import ForestTarget
from jaxrs.marginal.ratio import SharedRatio
from jaxrs.runtime.sizes import power_of_two

_MOST_IN_A_BLOCK = 2**21  # numbers of its rows


@dataclass(frozen=True, eq=False)
class ForestRatio(SharedRatio):
    target: ForestTarget
    level: int  # of the coarser rule of a proposal's first bracket
    level_of_states: int  # likewise for the states' decisions

    @property
    def block_size(self) -> int:
        return power_of_two(_MOST_IN_A_BLOCK / self.target.layout.size, 4 * BATCH, 256)

    def enclose(self, rng: np.random.Generator) -> Bracketed:
        points, log_q, uniforms = self.propose(rng)
        integrals, target = Integrals(self.target, self.level, points), self.target

        def evaluate(places: np.ndarray) -> Block:
            log_uniforms = np.log(uniforms[places])
            integrals.check(places, log_q[places] + log_uniforms + self.log_bound)
            _, lp, rows = target.evaluate(points[places])
            return Block(points[places], rows, lp, (integrals.values - log_q)[places], log_uniforms)

        def complete(places: np.ndarray) -> Completed:
            lp, rows, is_above = draw_states(target, self.level_of_states, points[places], rng)
            offenders = Block(points[places], rows, lp, lp + np.inf, 0 * lp).take(is_above)
            error = float(integrals.errors[places].max())
            return Completed(rows, lp, error, offenders if is_above.any() else None)

        limits = self.limit_chances(integrals.values - log_q, *[integrals.errors] * 2)
        none = np.empty((0, target.layout.size))
        return Bracketed(none, uniforms, *limits, evaluate, complete=complete)


def draw_states(
    target: ForestTarget, level: int, points: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The model's own log-density, the rows, and where some state was above its envelope."""
    seed = rng.integers(2**63, size=2).tolist()

    def draw(given: States, piece: slice) -> tuple[np.ndarray, ...]:
        count = piece.stop - piece.start
        paths = given.draw(level, count, np.random.default_rng([*seed, piece.start]))
        return *given.place(paths.standard, paths.heights.sum(axis=0)), paths.stop, paths.exceeded

    *placed, stops, exceeded = target.map_batches(draw, points)
    # Under a concave likelihood a bound is exceeded only by a rule's error, so it is mended.
    culprits = np.maximum(stops, exceeded if target.concave_axes is None else NONE)
    for place in np.flatnonzero(culprits != NONE):
        raise report_unresolved(target, points[place], culprits[place])
    return *target.join(*placed), exceeded != NONE
