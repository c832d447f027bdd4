"""The automatic fit: survey, list the bijectors that suit, try each, train the best, bound it."""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxrs.envelope.state import EnvelopeState
from jaxrs.errors import JaxrsError, ModelError, OutOfReach
from jaxrs.fit import effort
from jaxrs.fit.bounding import finished
from jaxrs.fit.candidates import Candidate, candidates
from jaxrs.fit.fit_log import FitLog
from jaxrs.fit.integers import envelope_with_integers
from jaxrs.fit.marginals import FailedAuditError
from jaxrs.fit.plan import ProposalPlan
from jaxrs.fit.rounds import Fit
from jaxrs.fit.survey import outcome, surveyed
from jaxrs.fit.training import ends_the_trials, promise, tried
from jaxrs.fit.verdict import Demand, ImproperError
from jaxrs.model.density import Density
from jaxrs.model.layout import Layout
from jaxrs.optimize.directions import precompile_directions
from jaxrs.runtime.compilation import Precompile, compiling_ahead
from jaxrs.runtime.streams import Stream
from jaxrs.target.target import Target, posterior_target


def automatic_envelope(
    density: Density,
    stream: Stream,
    demand: Demand,
    draw_first: Sequence[str] | None,
    fit_log: FitLog,
) -> EnvelopeState:
    layout = density.layout
    if layout.dimension > (
        effort.MAX_DIMENSION if layout.discrete().any() else effort.MAX_IN_GROUPS
    ):
        raise _too_large(layout)
    fit_log.acceptances.clear()
    fit_log.stage("surveying the posterior")
    target = posterior_target(density)
    with compiling_ahead() as precompile:
        precompile(lambda: target.reference.evaluate_with_errors(np.ones((1, layout.size))))
        if layout.dimension <= effort.MAX_DIMENSION:
            precompile(lambda: precompile_directions(layout.dimension))
            precompile(lambda: target.log_priors(np.ones((1, layout.size))))
        if layout.discrete().any():
            return envelope_with_integers(target, stream, demand, fit_log)
        survey = surveyed(target, draw_first, demand.search_options, stream, precompile)
        listed = candidates(
            survey, demand.search_options, stream.child("sites"), fit_log, precompile
        )
        if (state := _best_of(listed, stream, demand, fit_log, precompile)) is None:
            raise _too_large(layout)
        return state


def _too_large(layout: Layout) -> ModelError:
    return ModelError(
        f"The model has {layout.dimension:,} parameters, and the automatic proposal handles at "
        f"most {effort.MAX_DIMENSION}; or {effort.MAX_IN_GROUPS:,} if all but a few are in "
        "independent groups, each of one parameter or else normal given those few. Integrate some "
        "out, pass your own proposal, or use NUTS."
    )


def _best_of(
    untried: Iterator[Candidate],
    stream: Stream,
    demand: Demand,
    fit_log: FitLog,
    precompile: Precompile,
) -> EnvelopeState | None:
    """Only if the best on trial then fails, or ends poorly, do the untried get their turn."""
    results: list[EnvelopeState | JaxrsError] = []
    tried_out: list[Fit] = []
    is_exhausted = False
    while not is_exhausted and not any(_is_fair(result) for result in results):
        trials: list[Fit] = []
        while not any(map(ends_the_trials, trials)):
            if is_exhausted := (candidate := next(untried, None)) is None:
                break
            if _is_refuted(candidate.plan, results):
                continue
            trial = outcome(
                tried, candidate, stream, demand, fit_log, precompile, grouped=candidate.grouped
            )
            if isinstance(trial, Fit):
                trials.append(trial)
            else:
                results.append(trial)
            acceptance = trial.best.acceptance if isinstance(trial, Fit) else None
            fit_log.reached(candidate.name, acceptance, "tried")
        tried_out += trials
        for trial in sorted(trials, key=promise, reverse=True):
            if _is_refuted(trial.plan, results):
                continue
            informed = trial._replace(
                known_maxima=_known_maxima(trial.plan.target, tried_out, results)
            )
            result = outcome(finished, informed, demand, fit_log, grouped=trial.plan.is_grouped)
            results.append(result)
            if isinstance(result, EnvelopeState):
                break
            if not isinstance(result, OutOfReach):
                fit_log.reached(trial.name, None, "bounding")
    if states := [result for result in results if isinstance(result, EnvelopeState)]:
        return max(states, key=lambda state: state.acceptance)
    if not results:
        return None
    raise _most_telling([result for result in results if isinstance(result, JaxrsError)])


def _is_refuted(plan: ProposalPlan | JaxrsError, results: list[EnvelopeState | JaxrsError]) -> bool:
    """Whether its hulls have failed an audit. No other proposal under them could mend that."""
    failed = (x.marginal for x in results if isinstance(x, FailedAuditError))
    return isinstance(plan, ProposalPlan) and any(plan.target is marginal for marginal in failed)


def _known_maxima(
    target: Target, fits: list[Fit], results: list[EnvelopeState | JaxrsError]
) -> np.ndarray:
    """Starts for the bound's search: what any trial met on this target, and what audits found."""
    maxima = [fit.known_maxima for fit in fits if fit.plan.target is target]
    found = (target.locate(x.row[None]) for x in results if isinstance(x, FailedAuditError))
    return np.vstack([*maxima, *(point for point in found if np.isfinite(point).all())])


def _is_fair(result: EnvelopeState | JaxrsError) -> bool:
    return isinstance(result, EnvelopeState) and result.acceptance > effort.POOR_RESULT


def _most_telling(failures: list[JaxrsError]) -> JaxrsError:
    """A fault of the model says the most, then the last audit, then a verdict on all trials."""
    audits = [failure for failure in failures if isinstance(failure, FailedAuditError)]
    faults = [failure for failure in failures if isinstance(failure, ModelError | ImproperError)]
    verdicts = [failure for failure in failures if isinstance(failure, OutOfReach)]
    return [*faults, *audits[::-1], *verdicts, *failures][0]
