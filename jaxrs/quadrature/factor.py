"""Finding the factor to integrate out: the parameters that have a few effects for each group.

Each candidate is read from the density's formula, so groups that are found are truly independent.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxrs.model.density import Density
from jaxrs.model.layout import Layout
from jaxrs.model.supports import Between
from jaxrs.quadrature.graph import Graph, Step
from jaxrs.quadrature.owners import MOST_COMBINED, Ownership
from jaxrs.quadrature.terms import Parted, TermData, Terms
from jaxrs.rewrites.rows import count_rows
from jaxrs.settings import SETTINGS
from jaxrs.symbolic.expressions import UnreadableError

_MOST_TRIED = 12
_FEWEST_EFFECTS = 3  # in a parameter, for a shared scale to make a funnel of it

Members = tuple[tuple[int, int], ...]  # the place of each parameter, and its axis of groups


class Factor(NamedTuple):
    inner: np.ndarray  # the coordinate of each effect of each group
    terms: Terms
    data: TermData
    has_shared_scale: bool
    # Among the shared coordinates: those to straighten, if another factor's effects are there.
    locations: np.ndarray
    row_owners: np.ndarray


def find_factor(density: Density, graph: Graph | None = None) -> Factor:
    """The one with the most effects, of those that leave few enough parameters shared."""
    layout = density.layout
    if not (candidates := _list_candidates(layout)):
        raise UnreadableError("no parameter has an entry for each of many groups")
    graph = graph or Graph(density)
    mixed = {place for step in graph.steps for place in _find_mixed(step)}
    candidates = [x for x in candidates if not mixed.intersection(dict(x))][:_MOST_TRIED]
    failure = UnreadableError("a matrix mixes the entries of its long parameters")
    known = graph.work_out(frozenset(x for y in candidates for x, _ in y)) if candidates else {}
    for members in candidates:
        inner = np.concatenate([_arrange(layout, *member) for member in members])
        numbers, groups = np.zeros((2, layout.dimension), np.int32)
        numbers[inner], groups[inner] = np.indices(inner.shape)
        spans = {graph.inputs[place]: layout.owners() == place for place, _ in members}
        try:
            ownership = Ownership(graph, known, {x: groups[y] for x, y in spans.items()})
            parted = Parted(ownership, {x: numbers[y] for x, y in spans.items()})
        except UnreadableError as error:
            failure = error
        else:
            for step in graph.find_needed(graph.outputs):
                if not step.has_second_derivatives:
                    raise UnreadableError(f"JAX cannot differentiate {step.name} twice")
            locations = np.delete(_find_locations(graph, layout, set(dict(members))), inner.ravel())
            rows = parted.find_row_owners(count_rows(density.operands.arrays))
            (terms, data), axes = parted.trace(), np.flatnonzero(locations)
            return Factor(inner, terms, data, parted.has_shared_scale, axes, rows)
    raise failure


def _arrange(layout: Layout, place: int, axis: int) -> np.ndarray:
    coordinates = np.flatnonzero(layout.owners() == place).reshape(layout.supports[place].shape)
    return np.moveaxis(coordinates, axis, -1).reshape(-1, coordinates.shape[axis])


def _list_candidates(layout: Layout) -> list[Members]:
    """Parameters of one length may belong to one factor, or to several that are crossed."""
    by_length: dict[int, list[tuple[int, int]]] = {}
    for place, support in enumerate(layout.supports):
        for axis, length in enumerate(support.shape if isinstance(support, Between) else ()):
            if length >= SETTINGS.fewest_groups:
                by_length.setdefault(length, []).append((place, axis))
    sizes = {}
    for length, alike in by_length.items():
        for members in _list_subsets(alike[:_MOST_TRIED]):
            size = sum(layout.supports[place].dimension for place, _ in members)
            has_room = 0 < layout.dimension - size <= SETTINGS.most_shared
            if has_room and size <= SETTINGS.most_effects * length:
                sizes[members] = size
    return sorted(sizes, key=sizes.__getitem__, reverse=True)


def _list_subsets(alike: list[tuple[int, int]]) -> Iterator[Members]:
    for count in range(SETTINGS.most_effects):
        yield from itertools.combinations(alike, count + 1)


def _find_mixed(step: Step) -> frozenset[int]:
    """The parameter that a dense matrix of data multiplies, as in a regression."""
    if step.name == "dot_general":
        for matrix, other in (step.inputs, step.inputs[::-1]):
            if matrix.given is None or len(other.parameters) != 1:
                continue
            if np.count_nonzero(matrix.given) > MOST_COMBINED * step.outputs[0].size:
                return other.parameters
    return frozenset()


def _find_locations(graph: Graph, layout: Layout, integrated: set[int]) -> np.ndarray:
    """The unconstrained parameters that are not scales, if any shared effects have a scale."""
    is_real = ~(layout.logarithmic() | layout.bounded())
    real = {int(place) for place in layout.owners()[is_real]} - set(layout.owners()[~is_real])
    effects = {place for place in real if layout.supports[place].dimension >= _FEWEST_EFFECTS}
    scales = set[int]()
    for step in graph.steps:
        if step.name in ("mul", "div", "dot_general"):
            sides = [x.parameters for x in step.inputs]
            for side, other in (sides, sides[::-1]):
                if side & effects and not (other & effects or (side | other) & integrated):
                    scales |= other
    return np.isin(layout.owners(), list(real - scales)) & bool(scales)
