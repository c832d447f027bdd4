"""What exact draws and a Markov chain are forecast to cost, for a call that may take either.

Work is counted and never timed, so a key still fixes the draws. A unit is one number computed,
which takes about half a nanosecond on two cores. The constants are from `benchmarks.mixed` and
`benchmarks.fallback`, and need hold only within a factor of two.
"""

import math

from jaxrs.errors import OutOfReach
from jaxrs.evaluation.cost import measure
from jaxrs.fit.attempt import Attempt
from jaxrs.fit.request import Request
from jaxrs.model.density import Density
from jaxrs.optimize.modes import count_heavy
from jaxrs.settings import SETTINGS
from jaxrs.target.target import Target

_CLEARLY_SLOWER = 3  # times the chain
_COMPILING_NUTS, _TUNING_STEPS, _EVALUATIONS_FOR_A_STEP = 7.5e9, 2000, 14
_SEARCHED_FOR_AN_AXIS, _IN_A_ROUND = 1000, 1200  # evaluations
_BESIDE_AN_EVALUATION, _BESIDE_A_PROPOSAL = 1e5, 2e3  # the host's work, in a fit and in the draws
_ROUND_OF_A_FLOW, _SEARCH_OF_A_FLOW = 1.2e9, 1.2e10  # the same, in many dimensions
_HOPED = 0.3  # the acceptance that training may reach; each round gains about a factor of ten


class SlowerThanChainError(OutOfReach):
    """It ends the fit, since the candidates that are left are dearer still."""


def require_worth_fitting(request: Request, target: Target, work: float) -> None:
    """Before anything is known of a target but its size, and the `work` of an evaluation."""
    if request.may_fall_back:
        _require_quicker(request, target.density, _forecast_evaluations(target, work, 0))


def require_worth_training(request: Request, attempt: Attempt) -> None:
    """A chain is no substitute where there are several modes, or integers."""
    target, acceptance = attempt.plan.target, attempt.best.acceptance
    if not request.may_fall_back or attempt.plan.table or count_heavy(attempt.plan.modes) > 1:
        return
    rounds = len(attempt.records) - 1
    if not attempt.is_trained(request.draws):
        rounds += math.ceil(max(math.log10(_HOPED / max(acceptance, 1e-300)), 0))
        acceptance = max(acceptance, _HOPED)
    work = _forecast_evaluations(target, target.work, rounds)
    if attempt.uses_flow and target.layout.dimension > SETTINGS.few_dimensions:
        work += rounds * _ROUND_OF_A_FLOW + _SEARCH_OF_A_FLOW
    work += request.draws / max(acceptance, 1e-300) * (target.work / 2 + _BESIDE_A_PROPOSAL)
    _require_quicker(request, target.density, work)


def _forecast_evaluations(target: Target, work: float, rounds: int) -> float:
    count = _SEARCHED_FOR_AN_AXIS * target.layout.dimension + _IN_A_ROUND * rounds
    return count * (work + _BESIDE_AN_EVALUATION)


def _require_quicker(request: Request, density: Density, work: float) -> None:
    definition = (density.whole or density).definition
    each = (
        measure(definition.computation.jaxpr, len(density.layout.names)).work * definition.heaviness
    )
    chain = _COMPILING_NUTS + (_TUNING_STEPS + request.draws) * _EVALUATIONS_FOR_A_STEP * each
    if work > _CLEARLY_SLOWER * chain:
        raise SlowerThanChainError(
            f"Exact draws were forecast to take over {_CLEARLY_SLOWER} times as long as a chain."
        )
