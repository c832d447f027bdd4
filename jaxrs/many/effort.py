"""How hard a data set is worked on among the others, before it is left to the single fit."""

from typing import NamedTuple

MAX_DIMENSION = 16
MARGIN = 0.1  # wider than the single fit's, since the search is shorter and proposals cost little
FARTHEST_TOP = 100.0  # in posterior scales
MODE_STEPS, RATIO_STEPS, SECTION_STEPS = (24, 80), 20, 8
MOST_REFINEMENTS, MOST_WAVES = 5, 5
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


EFFORTS = Effort(1, 1, 4, 0.08), Effort(4, 4, 8, 0.02)
