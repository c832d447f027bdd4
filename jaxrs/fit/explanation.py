"""`explain`: a model's structure and its route, in plain sentences."""

import contextlib
from collections.abc import Sequence

import numpy as np

from jaxrs.errors import UnreadableError
from jaxrs.fit.envelope import simplify_density
from jaxrs.fit.routes import Outline, Route, choose_routes
from jaxrs.frontends.sources import read_model
from jaxrs.model.data import name_arrays
from jaxrs.model.model import Model
from jaxrs.regression.families import name_family
from jaxrs.runtime.host import host_numerics
from jaxrs.settings import SETTINGS
from jaxrs.structure.factors import NO_GROUP
from jaxrs.structure.series import find_series
from jaxrs.structure.structure import Structure

_METHODS = {
    Route.REGRESSION: "the rows are summed up once, and few proposals read them again",
    Route.LINEAR_MIXED: "the scales are drawn first, and then all the effects in closed form",
    Route.FOREST: "the states are integrated out in one pass, and then drawn one after another",
    Route.QUADRATURE: "the groups are integrated out, and drawn once the shared parameters are",
    Route.STRAIGHTENED: "the coefficients are measured from their mode given their scales",
    Route.TABLE: "the integers are drawn from a table, and the other parameters given those",
    Route.PLAIN: "a proposal is fitted to the density, and each proposal evaluates all of it",
}
_TOO_MANY = (
    f"With over {SETTINGS.max_dimension} parameters, it is refused unless its gradients show "
    'independent groups. Pass fallback="mcmc" to get a Markov chain then.'
)


class Explanation(str):
    """Text that prints as it is. `route` is what a result would record."""

    route: str

    def __repr__(self) -> str:
        return str(self)


def explain(model: Model) -> Explanation:
    """Say what structure jaxrs reads in a model, and by which route `sample` will draw it.

    It fits nothing, so it cannot foresee that a route will do poorly and give way to a later one.
    A result records the route that was taken, in `sample_stats.attrs["route"]`.

    Args:
        model: A `Model`, or a PyMC or Bambi model.

    Returns:
        A few sentences, which also say why each quicker route does not apply. Their attribute
        `route` is the name of the route.

    Raises:
        ModelError: The model is at fault.

    Examples:
        >>> model = jaxrs.Model({"x": jaxrs.real()}, lambda p: -p["x"] ** 2 / 2)
        >>> jaxrs.explain(model).route
        'plain'
    """
    whole = read_model(model)
    with host_numerics():
        model = whole._reduced()._snapshot()
        as_written = outline = Outline(model._density())
        if (simpler := simplify_density(outline.density)) is not outline.density:
            outline = Outline(simpler)
        sentences, blocked = [_describe(model, as_written)], dict[str, list[str]]()
        for route, obstacle in choose_routes(outline):
            if not obstacle:
                break
            blocked.setdefault(obstacle, []).append(route)
    if later := [f"`{name}`" for name in whole.params if name not in model.params]:
        sentences.append(f"The fit leaves out {_join(later, 'and')}, to be drawn afterwards.")
    sentences += [] if obstacle else [f"It takes the {route} route: {_METHODS[route]}."]
    if outline.layout.dimension > SETTINGS.max_dimension and route is Route.PLAIN:
        sentences.append(_TOO_MANY)
    sentences += [
        f"It cannot take the {_join(y, 'or')} route, since {x}." for x, y in blocked.items()
    ]
    explanation = Explanation("\n".join(sentences))
    explanation.route = str(route)
    return explanation


def _join(words: Sequence[str], conjunction: str) -> str:
    return f" {conjunction} ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def _count(number: int, noun: str) -> str:
    return f"one {noun}" if number == 1 else f"{number:,} {noun}s"


def _describe(model: Model, structure: Structure) -> str:
    size, parts = _count(structure.layout.dimension, "parameter"), list[str]()
    try:
        rows, family = name_family(structure)
    except UnreadableError as error:
        ending = f", and cannot be read, since {error}."
    else:
        ending = "."
        if family or rows > 1:
            parts.append(f"{family} regression, " * bool(family) + _count(rows, "row"))
    with contextlib.suppress(UnreadableError):
        try:
            parts.append(_describe_groups(model, structure))
        except UnreadableError:
            parts.append(_describe_series(structure))
    if not parts:
        return f"The model has {size}{ending}"
    return f"The model is read as: {'; '.join(parts)}; {size} in all."


def _describe_groups(model: Model, structure: Structure) -> str:
    (effects, groups), name = structure.factor.inner.shape, _name_groups(model, structure)
    return f"{groups:,} groups {name}, with {_count(effects, 'effect')} each"


def _name_groups(model: Model, structure: Structure) -> str:
    """By the data that tell them apart; or else by their dimension, or their parameter."""
    factor, layout = structure.factor, structure.layout
    place, groups = factor.places[0], factor.inner.shape[1]
    for name, codes in name_arrays(model.data).items():
        if codes.ndim == 1 and codes.dtype.kind in "iu":
            owners = factor.find_row_owners(len(codes))
            if (is_owned := owners != NO_GROUP).any() and not np.ptp((codes - owners)[is_owned]):
                return f"by `{name}`"
    dims = model._unreduced()._description().dims.get(layout.names[place], ())
    dim = dict(zip(layout.supports[place].shape, dims, strict=False)).get(groups)
    return f"by `{dim.removesuffix('__factor_dim')}`" if dim else f"in `{layout.names[place]}`"


def _describe_series(structure: Structure) -> str:
    place, order = find_series(structure)
    length, name = structure.layout.supports[place].dimension, structure.layout.names[place]
    return f"a series of order {order} in `{name}`, with {length:,} steps"
