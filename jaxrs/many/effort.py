"""How hard a data set is worked on among the others, before it is left to the single fit."""

from typing import NamedTuple

from jaxrs.many.tiles import LANES, POINTS
from jaxrs.optimize.multistart import Budget

MAX_DIMENSION = 16
MARGIN = 0.1  # wider than the single fit's, since the search is shorter and proposals cost little
FARTHEST_TOP = 100.0  # in posterior scales
FIRST_STEPS, RATIO_STEPS, SECTION_STEPS, MOST_WAVES = 24, 20, 8, 5
TRAINING_STEPS, TRAINED_ON, LEARNING_RATE = 20, 256, 0.1
_COST_OF_A_ROUND, _HOPE = 6000, 0.6  # in proposals; and the acceptance that rounds may bring


class Effort(NamedTuple):
    size: int  # a multiple of every sweep, sample and wave
    most_modes: int
    rounds: int
    least_acceptance: float

    def enough(self, draws: int, round_: int) -> float:
        """The acceptance at which a further round would not pay."""
        if round_ == self.rounds - 1:
            return self.least_acceptance
        repaid = _HOPE / (1 + _HOPE * _COST_OF_A_ROUND * self.size * 2**round_ / draws)
        # Training also draws the top of the ratio in from the tails, where it is hardest to find.
        return max(repaid, 0.25 * 0.6**round_, self.least_acceptance)


def mode_budget(work: Effort) -> Budget:
    points = work.size * POINTS
    return Budget(work.size * LANES, steps=40, on_a_line=points, images=points, modes=6)


EFFORTS = Effort(1, 1, 4, 0.08), Effort(4, 4, 8, 0.02)
