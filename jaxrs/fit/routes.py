"""From the structure of a density to the routes by which it is to be drawn, the quickest first.

A route is tried only if those before it fail, or do poorly. The last needs no structure.
"""

import enum
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from jaxrs.certify.certify import MAX_DIMENSION
from jaxrs.errors import UnreadableError
from jaxrs.forest.reading import ForestReading, read_forest
from jaxrs.quadrature.factor import PartedFactor, part_factor
from jaxrs.regression.coefficients import Coefficients, find_regression_on_coefficients
from jaxrs.regression.regression import Regression, find_regression
from jaxrs.settings import SETTINGS
from jaxrs.structure.degrees import find_degrees
from jaxrs.structure.series import has_series
from jaxrs.structure.structure import Structure

_MOST_SHARED_FOR_AN_EFFECT = 4  # with more, integrating the effects out gains little


class Route(enum.StrEnum):
    REGRESSION = "regression"
    LINEAR_MIXED = "linear mixed"
    FOREST = "forest"
    QUADRATURE = "quadrature"
    STRAIGHTENED = "straightened"
    TABLE = "table"
    PLAIN = "plain"


class Choice(NamedTuple):
    route: Route
    obstacle: str = ""  # why it does not apply, if it does not


class Outline(Structure):
    """A structure, with its readings as a regression, as groups and as a forest."""

    @functools.cached_property
    def parted_factor(self) -> PartedFactor:
        return part_factor(self)

    @functools.cached_property
    def forest(self) -> ForestReading:
        return read_forest(self)

    @functools.cached_property
    def regression(self) -> Regression:
        return find_regression(self)

    @functools.cached_property
    def regression_on_coefficients(self) -> tuple[Regression, Coefficients]:
        return find_regression_on_coefficients(self)

    @functools.cached_property
    def is_concave_in_coefficients(self) -> bool:
        """Or is normal, and so has sufficient statistics."""
        try:
            regression, _ = self.regression_on_coefficients
        except UnreadableError:
            return False
        return regression.is_concave or not regression.on_rows

    @property
    def has_fixed_factor(self) -> bool:
        """Whether it has groups to integrate out, with no scale to be learned."""
        return not (_find_obstacle(_require_groups, self) or self.factor.has_shared_scale)

    @property
    def crossed_effects(self) -> int:
        """Those with a learned scale that would be left once its groups were integrated out. A
        parameter with an entry for each group may be further effects of the same groups."""
        if _find_obstacle(lambda x: x.factor, self):
            return 0
        effects, _ = self.find_scaled(self.factor.places)
        supports, groups = (self.layout.supports[x] for x in effects), self.factor.inner.shape[1]
        return sum(x.dimension for x in supports if groups not in x.shape)


def describe_crossed(outline: Outline) -> str:
    return (
        f"it has {outline.crossed_effects} effects beside those of its largest factor, and the "
        f"limit under a likelihood that is not normal is {SETTINGS.most_crossed_in_quadrature}"
    )


def describe_series(outline: Outline) -> str:
    """Why no route integrates it out, if it has a series and none does."""
    if _find_obstacle(lambda x: x.graph, outline) or not has_series(outline):
        return ""
    obstacles = [_find_obstacle(x, outline) for x in (_require_linear_mixed, _require_forest)]
    return f"it has a series that cannot be integrated out: {obstacles[1]}" * all(obstacles)


_Test = tuple[Route, Callable[[Outline], None]]  # which raises if the route does not apply


def choose_routes(
    outline: Outline, certify: bool = False, draw_first: Sequence[str] | None = None
) -> Iterator[Choice]:
    """Each is worked out only when it is asked for, since a reading takes a pass over the rows."""
    if outline.layout.discrete().any() and not certify:
        is_large = outline.layout.dimension > SETTINGS.max_dimension
        yield Choice(Route.TABLE, f"it has over {SETTINGS.max_dimension} parameters" * is_large)
        return
    regression: _Test = Route.REGRESSION, functools.partial(_require_regression, certify=certify)
    for_groups: list[_Test] = [
        (Route.LINEAR_MIXED, _require_linear_mixed),
        (Route.FOREST, _require_forest),
        (Route.QUADRATURE, _require_groups),
    ]
    straightened: _Test = Route.STRAIGHTENED, _require_scaled_coefficients
    if draw_first is not None:
        order: list[_Test] = [(Route.QUADRATURE, functools.partial(_require_split, draw_first))]
    elif certify:
        order = [regression]
    elif _is_regression_first(outline):
        order = [regression, *for_groups, straightened]
    else:
        order = [*for_groups, regression, straightened]
    yield from (Choice(route, _find_obstacle(require, outline)) for route, require in order)
    yield Choice(Route.PLAIN)


def _find_obstacle(require: Callable[[Outline], object], outline: Outline) -> str:
    try:
        require(outline)
    except UnreadableError as error:
        return str(error)
    return ""


def _is_regression_first(outline: Outline) -> bool:
    """Its bracket reads no rows, but its cost grows with the cube of the number of effects."""
    dimension = outline.layout.dimension
    if outline.rows < SETTINGS.rows_worth_a_proof or dimension > SETTINGS.max_in_a_regression:
        return False
    if _find_obstacle(_require_enough_parameters, outline) or not outline.has_indexed_effects:
        return True
    is_tall = outline.rows >= SETTINGS.rows_worth_a_search
    is_linear = not _find_obstacle(_require_linear_mixed, outline)
    return is_tall and dimension <= SETTINGS.most_effects_in_a_regression and not is_linear


def _require_room_for_a_regression(outline: Outline, has_no_other_proof: bool = False) -> None:
    if outline.layout.dimension > SETTINGS.max_in_a_regression:
        raise UnreadableError(f"it has over {SETTINGS.max_in_a_regression} parameters")
    if outline.rows < SETTINGS.rows_worth_a_proof and not has_no_other_proof:
        raise UnreadableError(f"it has fewer than {SETTINGS.rows_worth_a_proof:,} distinct rows")


def _require_regression(outline: Outline, certify: bool) -> None:
    rows = outline.rows
    _require_room_for_a_regression(outline, certify and outline.layout.dimension > MAX_DIMENSION)
    is_tall = rows >= SETTINGS.rows_worth_a_search and not certify
    if obstacle := _find_obstacle(lambda x: x.regression, outline):
        if not (is_tall and outline.is_concave_in_coefficients):
            raise UnreadableError(obstacle)
    elif not (is_tall or outline.regression.is_concave or not outline.regression.on_rows):
        raise UnreadableError(
            "its likelihood is not seen to be concave"
            + f", and it has fewer than {SETTINGS.rows_worth_a_search:,} rows" * (not certify)
        )


def _require_scaled_coefficients(outline: Outline) -> None:
    """A scale must multiply them, or else be read by their prior alone."""
    _require_room_for_a_regression(outline)
    _require_enough_parameters(outline)
    if (locations := outline.find_locations()).any():
        graph, (_, coefficients) = outline.graph, outline.regression_on_coefficients
        factors = ([graph.tensors[x[0]].parameters for x in y] for y in coefficients.products)
        scales = set(outline.layout.owners()[~locations].tolist())
        if scales - graph.likelihood.parameters or any(len(set().union(*x)) > 1 for x in factors):
            return
    raise UnreadableError("no coefficients have a learned scale")


def _require_enough_parameters(outline: Outline) -> None:
    if outline.layout.dimension < SETTINGS.fewest_to_integrate:
        raise UnreadableError(f"it has fewer than {SETTINGS.fewest_to_integrate} parameters")
    _ = outline.graph


def _require_linear_mixed(outline: Outline) -> None:
    _require_effects(outline)
    normal = sum(outline.layout.supports[place].dimension for place in outline.normal_parameters)
    scales = outline.layout.dimension - normal
    if not scales and normal <= SETTINGS.max_in_a_regression:
        raise UnreadableError("it has no scale")
    if scales > min(SETTINGS.most_scales, normal):
        raise UnreadableError(f"{scales:,} of its parameters are not normal given the others")


def _require_effects(outline: Outline) -> None:
    """A few parameters are quicker to draw together, unless a scale makes a funnel of some."""
    try:
        _require_enough_parameters(outline)
    except UnreadableError:
        if _find_obstacle(lambda x: x.factor, outline) or not outline.factor.has_shared_scale:
            raise


def _require_forest(outline: Outline) -> None:
    _require_enough_parameters(outline)
    if not _find_obstacle(lambda x: x.factor, outline):
        others, _ = outline.find_scaled(outline.factor.places)
        if sum(outline.layout.supports[x].dimension for x in others) < SETTINGS.fewest_parents:
            raise UnreadableError("its groups are independent, or lie within very few others")
    _ = outline.forest


def _require_groups(outline: Outline) -> None:
    _require_effects(outline)
    factor, graph, count = outline.factor, outline.graph, outline.factor.inner.size
    degrees = find_degrees(graph, [graph.coordinates[x] for x in factor.places])
    is_plain = degrees.get(graph.prior, 0) <= 2 and not factor.has_shared_scale
    if count <= SETTINGS.most_drawn_jointly and is_plain:
        raise UnreadableError("its effects are few, and share no scale")
    if _MOST_SHARED_FOR_AN_EFFECT * count < outline.layout.dimension - count:
        raise UnreadableError("most of its parameters are in no group")
    if outline.crossed_effects > SETTINGS.most_crossed_in_quadrature:
        raise UnreadableError(describe_crossed(outline))
    _ = outline.parted_factor


def _require_split(shared: Sequence[str], outline: Outline) -> None:
    names = outline.layout.names
    if not shared or set(shared) != set(names) - {names[x] for x in outline.factor.places}:
        raise UnreadableError("draw_first names other parameters than its groups share")
    _ = outline.parted_factor
