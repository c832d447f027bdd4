"""The third and fourth stages: a few rounds for each candidate, and all it needs for the best."""

import math

from jaxrs.errors import JaxrsError
from jaxrs.fit import effort
from jaxrs.fit.candidates import Candidate
from jaxrs.fit.fit_log import FitLog
from jaxrs.fit.rounds import Fit, advanced, begun
from jaxrs.fit.verdict import Demand
from jaxrs.runtime.compilation import Precompile
from jaxrs.runtime.streams import Stream


def tried(
    candidate: Candidate, stream: Stream, demand: Demand, fit_log: FitLog, precompile: Precompile
) -> Fit | JaxrsError:
    name = candidate.name
    fit_log.stage(f"trying {name}")
    if isinstance(plan := candidate.plan, JaxrsError):
        return plan
    precompile(
        *plan.precompilations(candidate.uses_flow and demand.draws >= effort.DRAWS_WORTH_COMPILING)
    )
    fit = begun(name, plan, candidate.uses_flow, stream.child(name))
    if not (fit.uses_flow or fit.plan.inner) and fit.best.acceptance < effort.POOR_START:
        return fit
    while not is_promising(fit) and not _has_shown_its_worth(fit):
        fit_log.reached(name, fit.best.acceptance, "trying")
        fit = advanced(fit)
    return fit


def _has_shown_its_worth(fit: Fit) -> bool:
    """Flows start with tails that are too light, so their trial lasts while they gain quickly."""
    fewest, most = effort.TRIAL_ROUNDS if fit.uses_flow else (2, 2)
    count = len(fit.rounds)
    return count >= most or (count >= fewest and fit.best.top > fit.rounds[-3].top - 1)


def promise(fit: Fit) -> float:
    """Flows go on gaining for longer than the plain coordinates do."""
    return fit.best.acceptance ** (0.5 if fit.uses_flow else 1)


def is_promising(fit: Fit) -> bool:
    return promise(fit) > effort.PROMISING


def ends_the_trials(fit: Fit) -> bool:
    has_it_all = fit.uses_flow and fit.plan.is_grouped
    return promise(fit) > (effort.PROMISING_IN_GROUPS if has_it_all else effort.PROMISING)


def is_within_reach(fit: Fit, demand: Demand) -> bool:
    """Whether further rounds may yet bring the acceptance to what is needed."""
    since_search = next((i for i, r in enumerate(fit.rounds[::-1]) if r.searched), math.inf)
    spent = min(len(fit.rounds) / (effort.MOST_ROUNDS / 2), 1)
    return since_search < 3 or promise(fit) ** (0.3 + 0.7 * spent) > demand.least_acceptance


def trained(fit: Fit, demand: Demand, fit_log: FitLog) -> Fit:
    while not _has_stalled(fit, demand.draws) and is_within_reach(fit, demand):
        fit = advanced(fit)
        fit_log.reached(fit.name, fit.best.acceptance, "training")
    return fit


def is_repaid(acceptance: float, draws: int) -> bool:
    """Whether another round could save more proposals than it costs."""
    return draws * (1 - acceptance / effort.BEST_HOPE) > effort.COST_OF_A_ROUND * acceptance


def _has_stalled(fit: Fit, draws: int) -> bool:
    best, acceptance = fit.best, fit.best.acceptance
    if (
        len(best.ratio.proposal.main.degrees) > effort.MANY_COMPONENTS
        and draws < effort.COST_OF_THEIR_ROUND * acceptance
    ):
        return True
    repaid = is_repaid(acceptance, draws)
    # Training goes on to here however few draws are wanted, since it also draws the top of the
    # ratio in from the tails, where it is hardest to find.
    if (acceptance > effort.WELL_TRAINED and not repaid) or len(fit.rounds) >= effort.MOST_ROUNDS:
        return True
    patience = 1 if acceptance > effort.FAIR else 2 if acceptance > 0.45 else 3 + 2 * fit.uses_flow
    if fit.uses_flow and acceptance > effort.PROMISING and not repaid:
        patience = 1  # their rounds are dearer
    earlier = min((round_.top for round_ in fit.rounds[:-patience]), default=float("inf"))
    return best.top > earlier - (0.15 if acceptance > effort.FAIR else 0.08)
