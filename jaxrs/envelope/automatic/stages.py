"""The automatic fit: survey, list the charts that suit, try each, train the best, bound it."""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxrs.envelope.automatic import effort
from jaxrs.envelope.automatic.bounding import finished
from jaxrs.envelope.automatic.candidates import Candidate, candidates
from jaxrs.envelope.automatic.integers import cover_with_integers
from jaxrs.envelope.automatic.journal import Journal
from jaxrs.envelope.automatic.roofs import FailedAuditError
from jaxrs.envelope.automatic.rounds import Fit
from jaxrs.envelope.automatic.site import Site
from jaxrs.envelope.automatic.survey import outcome, surveyed
from jaxrs.envelope.automatic.training import ends_the_trials, promise, tried
from jaxrs.envelope.automatic.verdict import Demand
from jaxrs.envelope.cover import Cover
from jaxrs.errors import JaxrsError, ModelError, OutOfReach
from jaxrs.model.density import Density
from jaxrs.model.layout import Layout
from jaxrs.runtime.compilation import Rehearse, compiling_ahead
from jaxrs.runtime.streams import Stream
from jaxrs.search.directions import rehearse_directions
from jaxrs.surface.surface import Surface, posterior_surface


def automatic_cover(
    density: Density,
    stream: Stream,
    demand: Demand,
    draw_first: Sequence[str] | None,
    journal: Journal,
) -> Cover:
    layout = density.layout
    if layout.dimension > (
        effort.MAX_DIMENSION if layout.discrete().any() else effort.MAX_IN_GROUPS
    ):
        raise _too_large(layout)
    journal.acceptances.clear()
    journal.stage("surveying the posterior")
    target = posterior_surface(density)
    with compiling_ahead() as rehearse:
        rehearse(lambda: target.witness.testify(np.ones((1, layout.size))))
        if layout.dimension <= effort.MAX_DIMENSION:
            rehearse(lambda: rehearse_directions(layout.dimension))
            rehearse(lambda: target.log_priors(np.ones((1, layout.size))))
        if layout.discrete().any():
            return cover_with_integers(target, stream, demand, journal)
        survey = surveyed(target, draw_first, demand.rigour, stream, rehearse)
        listed = candidates(survey, demand.rigour, stream.child("sites"), journal, rehearse)
        if (cover := _best_of(listed, stream, demand, journal, rehearse)) is None:
            raise _too_large(layout)
        return cover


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
    journal: Journal,
    rehearse: Rehearse,
) -> Cover | None:
    """Only if the best on trial then fails, or ends poorly, do the untried get their turn."""
    results: list[Cover | JaxrsError] = []
    tried_out: list[Fit] = []
    is_exhausted = False
    while not is_exhausted and not any(_is_fair(result) for result in results):
        trials: list[Fit] = []
        while not any(map(ends_the_trials, trials)):
            if is_exhausted := (candidate := next(untried, None)) is None:
                break
            if _is_refuted(candidate.site, results):
                continue
            trial = outcome(
                tried, candidate, stream, demand, journal, rehearse, grouped=candidate.grouped
            )
            if isinstance(trial, Fit):
                trials.append(trial)
            else:
                results.append(trial)
            acceptance = trial.best.acceptance if isinstance(trial, Fit) else None
            journal.reached(candidate.name, acceptance, "tried")
        tried_out += trials
        for trial in sorted(trials, key=promise, reverse=True):
            if _is_refuted(trial.site, results):
                continue
            informed = trial._replace(summits=_known_peaks(trial.site.target, tried_out, results))
            result = outcome(finished, informed, demand, journal, grouped=trial.site.is_grouped)
            results.append(result)
            if isinstance(result, Cover):
                break
            if not isinstance(result, OutOfReach):
                journal.reached(trial.name, None, "bounding")
    if covers := [result for result in results if isinstance(result, Cover)]:
        return max(covers, key=lambda cover: cover.acceptance)
    if not results:
        return None
    raise min(results, key=_vagueness)  # type: ignore[misc]


def _is_refuted(site: Site | JaxrsError, results: list[Cover | JaxrsError]) -> bool:
    """Whether its hulls have failed an audit. No other proposal under them could mend that."""
    failed = (x.roof for x in results if isinstance(x, FailedAuditError))
    return isinstance(site, Site) and any(site.target is roof for roof in failed)


def _known_peaks(target: Surface, fits: list[Fit], results: list[Cover | JaxrsError]) -> np.ndarray:
    """Starts for the bound's search: what any trial met on this target, and what audits found."""
    peaks = [fit.summits for fit in fits if fit.site.target is target]
    found = (target.locate(x.row[None]) for x in results if isinstance(x, FailedAuditError))
    return np.vstack([*peaks, *(point for point in found if np.isfinite(point).all())])


def _is_fair(result: Cover | JaxrsError) -> bool:
    return isinstance(result, Cover) and result.acceptance > effort.POOR_RESULT


def _vagueness(failure: Cover | JaxrsError) -> int:
    """A fault of the model says the most; then a group's; then a verdict on all that was tried."""
    kinds = ModelError, FailedAuditError, OutOfReach, object
    return next(rank for rank, kind in enumerate(kinds) if isinstance(failure, kind))
