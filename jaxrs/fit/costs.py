"""What exact draws and a Markov chain are forecast to cost: to choose one, and to show the wait.

Work is counted and never timed, so a key still fixes the draws. A unit is one number computed,
which takes about half a nanosecond on two cores. The constants are from `benchmarks.mixed` and
`benchmarks.fallback`, and need hold only within a factor of two.
"""

import math
from typing import NamedTuple

from jaxrs.errors import OutOfReach
from jaxrs.evaluation.cost import measure
from jaxrs.fit.attempt import Attempt
from jaxrs.fit.request import Request
from jaxrs.model.density import Density
from jaxrs.settings import SETTINGS
from jaxrs.target.target import Target

_CLEARLY_SLOWER = 3  # times the chain
_COMPILING_NUTS, _TUNING_STEPS, _EVALUATIONS_FOR_A_STEP = 7.5e9, 2000, 14
_SEARCHED_FOR_AN_AXIS, _IN_A_ROUND = 1000, 1200  # evaluations
_BESIDE_AN_EVALUATION, _BESIDE_A_PROPOSAL = 1e5, 2e3  # the host's work, in a fit and in the draws
_ROUND_OF_A_FLOW, _SEARCH_OF_A_FLOW = 1.2e9, 1.2e10  # the same, in many dimensions
_FEWEST_ROUNDS, _COMPILING_A_STRAIGHTENING = 1, 8e9
_HOPED = 0.3  # the acceptance that training may reach; each round gains about a factor of ten


class Forecast(NamedTuple):
    whole: float
    left: float


class SlowerThanChainError(OutOfReach):
    """It ends the fit, since the candidates that are left are dearer still."""


def forecast_fit(request: Request, target: Target, work: float, is_straightened: bool) -> float:
    """Before anything is known of a target but its size, and the `work` of an evaluation."""
    total = _forecast_evaluations(target, work, _FEWEST_ROUNDS)
    total += _forecast_draws(request, work, _HOPED if is_straightened else 1)
    return total + _COMPILING_A_STRAIGHTENING * is_straightened


def forecast_attempt(request: Request, attempt: Attempt) -> Forecast:
    """From the acceptance that its rounds have reached."""
    target, acceptance, spent = attempt.plan.target, attempt.best.acceptance, len(attempt.records)
    rounds, each = 0, min(target.work, attempt.plan.most_work)
    if not attempt.is_trained(request.draws):
        rounds = math.ceil(max(math.log10(_HOPED / max(acceptance, 1e-300)), 0))
        acceptance = max(acceptance, _HOPED)
    is_wide_flow = attempt.uses_flow and target.layout.dimension > SETTINGS.few_dimensions

    def add_up(rounds: int) -> float:
        work = _forecast_evaluations(target, each, rounds)
        work += is_wide_flow * (rounds * _ROUND_OF_A_FLOW + _SEARCH_OF_A_FLOW)
        return work + _forecast_draws(request, each, acceptance)

    return Forecast(add_up(spent - 1 + rounds), add_up(rounds))


def _forecast_draws(request: Request, work: float, acceptance: float) -> float:
    """A fit that is kept makes none."""
    proposals = request.draws / max(acceptance, 1e-300) * (request.max_proposals is not None)
    return proposals * (work / 2 + _BESIDE_A_PROPOSAL)


def _forecast_evaluations(target: Target, work: float, rounds: int) -> float:
    count = _SEARCHED_FOR_AN_AXIS * target.layout.dimension + _IN_A_ROUND * rounds
    return count * (work + _BESIDE_AN_EVALUATION)


def require_quicker_than_chain(request: Request, density: Density, work: float) -> None:
    if not request.may_fall_back:
        return
    definition = (density.whole or density).definition
    each = (
        measure(definition.computation.jaxpr, len(density.layout.names)).work * definition.heaviness
    )
    chain = _COMPILING_NUTS + (_TUNING_STEPS + request.draws) * _EVALUATIONS_FOR_A_STEP * each
    if work > _CLEARLY_SLOWER * chain:
        raise SlowerThanChainError(
            f"Exact draws were forecast to take over {_CLEARLY_SLOWER} times as long as a chain."
        )
