"""A regression on many rows: under a radial envelope, or else by the usual fit of a surrogate."""

import logging
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jaxrs.certify.certify import MAX_DIMENSION
from jaxrs.envelope.state import EnvelopeState
from jaxrs.errors import UnreadableError
from jaxrs.fit.candidates import Candidate
from jaxrs.fit.routes import Outline
from jaxrs.fit.survey import Survey
from jaxrs.model.density import Density
from jaxrs.optimize.types import Whitening
from jaxrs.regression.coefficients import Coefficients
from jaxrs.regression.envelope import (
    Draft,
    Forecast,
    complete_draft,
    draft_envelope,
    forecast_draft,
)
from jaxrs.regression.regression import Regression
from jaxrs.regression.surrogate import Surrogate, build_surrogate
from jaxrs.settings import SETTINGS


def propose(survey: Survey) -> Iterator[Candidate]:
    outline, rng = survey.outline, survey.stream.child("regression").generator()
    is_tall, certify = outline.rows >= SETTINGS.rows_worth_a_search, survey.request.certify
    regression, plan = None, None
    try:
        regression = outline.regression
        if is_tall and not certify and _is_curved_by_its_scales(outline):
            raise UnreadableError("its coefficients are products of its parameters")
        plan = _build_radial(regression, survey, is_tall and not certify, rng)
    except UnreadableError as error:
        # A surrogate hides which groups are independent, so it must save much to be worth that.
        is_plain = regression and not regression.on_rows and regression.has_independent_priors
        if certify or not (is_plain or (is_tall and not outline.has_fixed_factor)):
            raise
        logging.getLogger("jaxrs").debug("no radial envelope, since %s", error)
    yield Candidate("a regression", plan or _replace_likelihood(survey, regression, rng))


def _is_curved_by_its_scales(outline: Outline) -> bool:
    is_curved = not outline.regression.is_concave and bool(outline.regression.on_rows)
    return is_curved and outline.is_concave_in_coefficients


def _replace_likelihood(
    survey: Survey, regression: Regression | None, rng: np.random.Generator
) -> Density:
    coefficients = Coefficients()
    if regression is None or (regression.on_rows and not regression.is_concave):
        regression, coefficients = survey.outline.regression_on_coefficients
    surrogate = build_surrogate(regression, coefficients, rng)
    if surrogate.is_exact and not coefficients.products:  # a normal, which is soon found
        return survey.target.density.with_surrogate(surrogate)
    return _with_locations(surrogate, survey)


def propose_on_all_rows(survey: Survey) -> Iterator[Candidate]:
    """For coefficients with a learned scale, where the likelihood has no ceiling. Each evaluation
    then reads all the rows, but the funnel is straightened, as no plain proposal could do."""
    regression, coefficients = survey.outline.regression_on_coefficients
    surrogate = Surrogate([regression.shared, *regression.on_rows], None, coefficients)
    yield Candidate("a regression on all its rows", _with_locations(surrogate, survey))


def _with_locations(surrogate: Surrogate, survey: Survey) -> Density:
    locations = tuple(np.flatnonzero(survey.outline.find_locations()).tolist())
    return survey.target.density.with_surrogate(replace(surrogate, locations=locations))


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
