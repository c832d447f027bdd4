"""A regression on many rows, under a radial envelope that follows from its Taylor polynomial."""

import logging
from collections.abc import Iterator

import numpy as np

from jaxrs.certify.certify import MAX_DIMENSION, require_certifiable
from jaxrs.envelope.state import EnvelopeState
from jaxrs.fit.candidates import Candidate
from jaxrs.fit.survey import Survey
from jaxrs.regression.envelope import Forecast, complete_draft, draft_envelope, forecast_draft
from jaxrs.regression.regression import find_regression
from jaxrs.rewrites.rows import count_rows
from jaxrs.settings import SETTINGS
from jaxrs.symbolic.expressions import UnreadableError

EARLIEST_RANK = -1  # the other strategies survey the posterior, which reads the data many times


def rank(survey: Survey) -> float | None:
    return EARLIEST_RANK


def propose(survey: Survey) -> Iterator[Candidate]:
    try:
        state = _build_state(survey)
    except UnreadableError as error:
        logging.getLogger("jaxrs").debug("not fitted as a regression, since %s", error)
        if survey.request.certify:
            require_certifiable(
                survey.target.layout, f"It is not proved as a regression, since {error}. "
            )
    else:
        yield Candidate("a radial envelope", state)


def _build_state(survey: Survey) -> EnvelopeState:
    target, request, stream = survey.target, survey.request, survey.stream.child("regression")
    length, dimension = count_rows(target.density.operands.arrays), target.layout.dimension
    needs_proof = request.certify and dimension > MAX_DIMENSION
    if survey.known_rows or request.draw_first or target.density.definition.literal:
        raise UnreadableError("another way of fitting it was called for")
    if dimension > SETTINGS.max_in_a_regression:
        raise UnreadableError(f"it has over {SETTINGS.max_in_a_regression} parameters")
    if length < SETTINGS.rows_worth_a_proof and not needs_proof:
        raise UnreadableError("it has few rows")
    regression, rng = find_regression(target.density), stream.child("draft").generator()
    may_search = length >= SETTINGS.rows_worth_a_search and not request.certify
    if not (regression.is_concave or may_search):
        raise UnreadableError("its likelihood is not seen to be concave")
    survey.fit_log.stage("expanding the likelihood of a regression")
    survey.precompile(lambda: target.evaluate_rows(np.ones((1, dimension))))
    draft = draft_envelope(regression, rng)
    if not (draft.is_proved or may_search):
        raise UnreadableError("no limit on its tails could be proved")
    forecast = forecast_draft(draft, target, rng)
    if not (forecast.acceptance > 1e-3 if needs_proof else _pays(forecast, survey)):
        raise UnreadableError("it is too far from normal for a radial envelope")
    if not draft.is_proved:
        survey.fit_log.stage("searching for other modes on a sample of the rows")
    return complete_draft(draft, forecast, target, request.search_options, stream)


def _pays(forecast: Forecast, survey: Survey) -> bool:
    """Whether the draws would take less work than a fit of the usual kind and its draws."""
    work, dimension = survey.target.batched.cost.work, survey.target.layout.dimension
    request, proposing = survey.request, 30 * dimension + dimension**3 / 12
    draws = SETTINGS.draws_worth_compiling if request.certify else request.draws
    own = draws * (proposing + forecast.undecided * work)
    usual = SETTINGS.work_of_compiling + (SETTINGS.evaluations_in_a_fit + 2 * draws) * (
        proposing + work
    )
    return own < usual * forecast.acceptance and forecast.acceptance > max(
        request.least_acceptance, 1e-3
    )
