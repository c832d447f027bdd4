"""A regression on many rows: under a radial envelope, or else by the usual fit of a surrogate."""

import logging
from collections.abc import Iterator

import numpy as np

from jaxrs.certify.certify import MAX_DIMENSION, require_certifiable
from jaxrs.envelope.state import EnvelopeState
from jaxrs.fit.candidates import Candidate
from jaxrs.fit.survey import Survey
from jaxrs.model.density import Density
from jaxrs.optimize.types import Whitening
from jaxrs.regression.envelope import (
    Draft,
    Forecast,
    complete_draft,
    draft_envelope,
    forecast_draft,
)
from jaxrs.regression.regression import Regression, find_regression
from jaxrs.regression.surrogate import build_surrogate
from jaxrs.rewrites.rows import count_rows
from jaxrs.settings import SETTINGS
from jaxrs.symbolic.expressions import UnreadableError

EARLIEST_RANK = -1  # the other strategies survey the posterior, which reads the data many times


def rank(survey: Survey) -> float | None:
    return EARLIEST_RANK


def propose(survey: Survey) -> Iterator[Candidate]:
    try:
        plan = _plan(survey)
    except UnreadableError as error:
        logging.getLogger("jaxrs").debug("not fitted as a regression, since %s", error)
        if survey.request.certify:
            require_certifiable(
                survey.target.layout, f"It is not proved as a regression, since {error}. "
            )
    else:
        yield Candidate("a regression", plan)


def _plan(survey: Survey) -> EnvelopeState | Density:
    request, density = survey.request, survey.target.density
    length, rng = count_rows(density.operands.arrays), survey.stream.child("regression").generator()
    if (
        not request.tries_brackets
        or request.draw_first
        or density.definition.literal
        or density.definition.continued
        or density.surrogate
    ):
        raise UnreadableError("another way of fitting it was called for")
    if density.layout.dimension > SETTINGS.max_in_a_regression:
        raise UnreadableError(f"it has over {SETTINGS.max_in_a_regression} parameters")
    if length < SETTINGS.rows_worth_a_proof and not _has_no_other_proof(survey):
        raise UnreadableError("it has few rows")
    regression, is_tall = find_regression(density), length >= SETTINGS.rows_worth_a_search
    try:
        return _build_radial(regression, survey, is_tall and not request.certify, rng)
    except UnreadableError as error:
        # A surrogate hides which groups are independent, so it must save much to be worth that.
        is_plain = not regression.on_rows and regression.has_independent_priors
        if request.certify or not (is_tall or is_plain):
            raise
        logging.getLogger("jaxrs").debug("no radial envelope, since %s", error)
    return density.with_surrogate(build_surrogate(regression, rng))


def _has_no_other_proof(survey: Survey) -> bool:
    return survey.request.certify and survey.target.layout.dimension > MAX_DIMENSION


def _build_radial(
    regression: Regression, survey: Survey, may_search: bool, rng: np.random.Generator
) -> EnvelopeState:
    target = survey.target
    if survey.known_rows:
        raise UnreadableError("an earlier bound was exceeded")
    if not (regression.is_concave or may_search):
        raise UnreadableError("its likelihood is not seen to be concave")
    survey.fit_log.stage("expanding the likelihood of a regression")
    if regression.on_rows or may_search:
        row = regression.limits.choose_start()[None]
        survey.precompile(lambda: target.evaluate_rows(row), lambda: target.reference.evaluate(row))
    outcome: EnvelopeState | Whitening | None = None
    while not isinstance(outcome, EnvelopeState):
        outcome = _complete(draft_envelope(regression, rng, outcome), survey, may_search, rng)
    return outcome


def _complete(
    draft: Draft, survey: Survey, may_search: bool, rng: np.random.Generator
) -> EnvelopeState | Whitening:
    target, request = survey.target, survey.request
    if not (draft.is_proved or may_search):
        raise UnreadableError("no limit on its tails could be proved")
    forecast = forecast_draft(draft, target, rng)
    is_hopeless = not forecast.acceptance > max(
        request.least_acceptance, SETTINGS.least_radial_acceptance
    )
    if is_hopeless or not (_has_no_other_proof(survey) or _pays(forecast, survey)):
        raise UnreadableError("it is too far from normal for a radial envelope")
    if not draft.is_proved:
        survey.fit_log.stage("searching for other modes on a sample of the rows")
    return complete_draft(draft, forecast, target, request.search_options, survey.stream)


def _pays(forecast: Forecast, survey: Survey) -> bool:
    """Whether the draws would take less work than a fit of the usual kind and its draws."""
    work, dimension = survey.target.batched.cost.work, survey.target.layout.dimension
    request, proposing = survey.request, 30 * dimension + dimension**3 / 12
    draws = SETTINGS.draws_worth_compiling if request.certify else request.draws
    own = draws * (proposing + forecast.undecided * work)
    usual = (SETTINGS.evaluations_in_a_fit + 2 * draws) * (proposing + work)
    return own < (usual + SETTINGS.work_of_compiling) * forecast.acceptance
