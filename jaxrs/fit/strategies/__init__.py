"""The ways to build a proposal. Each gives its candidates one at a time, the likeliest first."""

import logging
from collections.abc import Callable, Iterator

from jaxrs.certify.certify import require_certifiable
from jaxrs.errors import OutOfReach, UnreadableError
from jaxrs.fit.candidates import Candidate
from jaxrs.fit.routes import Choice, Route, choose_routes, describe_crossed, describe_series
from jaxrs.fit.strategies import forest, laplace, linear_mixed, plain, quadrature, regression, table
from jaxrs.fit.survey import Survey, Turn
from jaxrs.settings import SETTINGS

Strategy = Callable[[Survey], Iterator[Candidate]]

_OF_ROUTES: dict[Route, Strategy] = {
    Route.REGRESSION: regression.propose,
    Route.LINEAR_MIXED: linear_mixed.propose,
    Route.FOREST: forest.propose,
    Route.QUADRATURE: quadrature.propose,
    Route.STRAIGHTENED: regression.propose_on_all_rows,
    Route.TABLE: table.propose,
}
_WITHIN_FLOATS = Route.REGRESSION, Route.LINEAR_MIXED, Route.FOREST, Route.STRAIGHTENED
# For groups that the survey has found from gradients, as it can in a model with loops.
_FOR_GROUPS: tuple[Strategy, ...] = (
    laplace.propose_normal,
    laplace.propose_nearly_normal,
)


def _list_strategies(survey: Survey, route: Route) -> Iterator[Strategy]:
    if route is not Route.PLAIN:
        yield _OF_ROUTES[route]
        return
    if survey.target.layout.dimension > SETTINGS.max_by_gradients:
        return
    if _find_hopeless_structure(survey):
        yield _refuse
        return
    yield laplace.propose_straightened
    yield from _FOR_GROUPS if survey.turn_of_groups is Turn.FIRST else ()
    yield plain.propose
    yield from _FOR_GROUPS if survey.turn_of_groups is Turn.LAST else ()


def _find_hopeless_structure(survey: Survey) -> str:
    """Drawing a largest factor or a long series with all the rest could only do worse than the
    routes that integrate it out."""
    outline, dimension = survey.outline, survey.target.layout.dimension
    if _is_left_unread(survey) or dimension <= SETTINGS.max_in_a_regression:
        return ""
    if dimension > SETTINGS.max_dimension and (obstacle := describe_series(outline)):
        return obstacle
    is_crossed = outline.crossed_effects > SETTINGS.most_crossed_in_quadrature
    return describe_crossed(outline) if is_crossed else ""


def _refuse(survey: Survey) -> Iterator[Candidate]:
    reason = _find_hopeless_structure(survey)
    yield Candidate("the whole", OutOfReach(f"Exact draws are out of reach, since {reason}."))


def _is_left_unread(survey: Survey) -> bool:
    """A density that a check has made safer is no longer the computation that would be read."""
    density = survey.target.density
    is_changed = density.definition.literal or density.definition.by_differences
    return bool(is_changed or density.surrogate or not survey.request.tries_brackets)


def _list_choices(survey: Survey) -> Iterator[Choice]:
    request, density = survey.request, survey.target.density
    if _is_left_unread(survey) and not density.layout.discrete().any():
        yield Choice(Route.PLAIN)
        return
    choices = choose_routes(survey.outline, request.certify, request.draw_first)
    left_out = {*request.failed_routes, *(_WITHIN_FLOATS if density.definition.continued else ())}
    yield from (choice for choice in choices if choice.route not in left_out)


def list_candidates(survey: Survey) -> Iterator[tuple[Route, Candidate]]:
    tried = set[Strategy]()
    for route, obstacle in _list_choices(survey):
        try:
            for strategy in () if obstacle else _list_strategies(survey, route):
                if strategy not in tried:
                    tried.add(strategy)
                    survey.fit_log.turn_to(route)
                    yield from ((route, candidate) for candidate in strategy(survey))
        except UnreadableError as error:
            obstacle = str(error)
        if obstacle:
            logging.getLogger("jaxrs").debug("the %s route is not taken, since %s", route, obstacle)
        if obstacle and survey.request.certify:
            reason = f"It is not proved as a regression, since {obstacle}. "
            require_certifiable(survey.target.layout, reason * (route is Route.REGRESSION))
