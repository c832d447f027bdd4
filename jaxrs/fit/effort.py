"""How hard the automatic fit works. All of it is counted, never timed, so a key fixes the draws."""

from jaxrs.target.target import Target

MAX_DIMENSION, MAX_IN_GROUPS = 300, 25_000
FEW_DIMENSIONS = 8  # beyond this, draws alone no longer show a posterior's shape or its worst ratio
FEW_MODES = 16  # with more components, the ratio is searched under each of them

# The survey. These are relative effective sample sizes under Laplace's approximation.
CLOSE_WITHOUT_FLOW, CLOSE_WITHOUT_GROUPS = 0.3, 0.8  # below these, each is tried first

# The trials.
SHAPING_ROUNDS, SHAPING_STEPS = 6, 60
TRIAL_ROUNDS = 3, 5  # under a flow, the fewest and the most; otherwise there are two
POOR_START = 3e-3  # an acceptance before training that ends the trial of a proposal with no flow
PROMISING = 0.38  # an acceptance on trial that leaves the other candidates untried
PROMISING_IN_GROUPS = 0.05  # likewise under groups and a flow together, which little else beats

# Training.
MOST_ROUNDS, STEPS_IN_A_ROUND = 24, 80
FAIR, WELL_TRAINED, BEST_HOPE = 0.7, 0.73, 0.95  # acceptances
COST_OF_A_ROUND = 17_000  # in proposals, at the least
MANY_COMPONENTS, COST_OF_THEIR_ROUND = 128, 1_000_000

# The search for the bound, which is repeated only if it finds far more than training did.
MOST_SEARCHES = 3
WILL_DO = 0.33  # an acceptance at which it is not repeated for a few draws' sake
MOST_RESTARTS = 2  # on finding further modes
# Wider than a user's proposal's, since training levels many maxima to one value.
MARGIN = 0.02
POOR_RESULT = 0.05  # below this, a candidate that has not had its turn gets one

# Flows take seconds to compile, which only this many draws, or proposals, repay.
DRAWS_WORTH_COMPILING, PROPOSALS_WORTH_COMPILING = 100_000, 1_000_000


def sample_size(dimension: int, modes: int) -> int:
    """Proposals in one round."""
    if dimension <= 2 and modes <= 2:
        return 1024
    return 2048 if dimension <= FEW_DIMENSIONS and modes <= 4 else 4096


def points_trained_on(sample: int, are_dear: bool) -> int:
    return 512 if are_dear else sample // 2


def ascents(target: Target, modes: int) -> int:
    """In one round."""
    return target.affordable(2**21, 8, 40 + 2 * min(modes, 64))


def adversaries(target: Target, dimension: int) -> int:
    return 0 if dimension <= FEW_DIMENSIONS else target.affordable(2**23, 0, 256)
