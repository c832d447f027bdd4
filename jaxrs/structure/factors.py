"""Finding a grouping factor: parameters that have a few effects for each of many groups.

Each row must read the effects of one group at most. So groups that are found are truly independent,
given the other parameters.
"""

import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxrs.errors import UnreadableError
from jaxrs.model.layout import Layout
from jaxrs.model.supports import Between
from jaxrs.settings import SETTINGS
from jaxrs.structure.dummies import Centring, Dummies, Read, find_dummies
from jaxrs.structure.fixed import Places
from jaxrs.structure.graph import Graph, Tensor
from jaxrs.structure.reader import Reader, RowBlock
from jaxrs.structure.terms import (
    ALL_ROWS,
    Data,
    Operation,
    Predictor,
    Selection,
    Term,
    list_in_order,
)

NO_GROUP = -1
_MOST_TRIED = 12  # sets of parameters, each of which takes a reading

Members = tuple[tuple[int, int], ...]  # the place of each parameter, and its axis of groups


class OwnedBlock(NamedTuple):
    term: Term
    owners: Places  # the group of each row
    is_prior: bool


class Factor(NamedTuple):
    places: tuple[int, ...]  # of its parameters
    inner: Places  # the coordinate of each effect of each group
    effects: dict[Tensor, Places]  # for each of their entries, its place among its group's effects
    blocks: list[OwnedBlock]
    reader: Reader
    dummies: Dummies | None = None

    @property
    def centring(self) -> Centring | None:
        return self.dummies and self.dummies.centring

    def with_tangent(self, at: float | None) -> "Factor":
        """With that in the place of the intercept's prior, if its dummies are centred."""
        if not (self.dummies and (centring := self.centring)):
            return self
        centring = centring if at is None else centring._replace(tangent_at=at)
        coefficients, levels, _ = self.dummies
        of_levels, shared = centring.list_corrections(Selection(coefficients, levels[:, None]))
        blocks = [
            *self.blocks,
            OwnedBlock(of_levels, np.arange(len(levels), dtype=np.int32), True),
            OwnedBlock(shared, np.full(1, NO_GROUP), True),
        ]
        return self._replace(blocks=blocks, dummies=self.dummies._replace(centring=centring))

    @property
    def is_normal(self) -> bool:
        """Whether each group's terms are quadratic in its effects."""
        return all(x.term.degree <= 2 for x in self.blocks)

    @property
    def has_shared_scale(self) -> bool:
        """Whether a shared parameter multiplies the effects before any data join them."""
        has_data: dict[Term, bool] = {}
        for term in list_in_order(x.term for x in self.blocks):
            if isinstance(term, Data):
                has_data[term] = len(term.values) > 1 and term.values.dtype != bool
            elif isinstance(term, Predictor):
                has_data[term] = any(x.dtype != bool for part in term.parts for x in part.data)
                if any(x.variable and x.shared for x in term.parts):
                    return True
            else:
                has_data[term] = any(has_data[x] for x in term.inputs)
                has_scale = any(
                    isinstance(x, Predictor | Operation) and not x.degree for x in term.inputs
                )
                if term.name in ("mul", "div") and has_scale and term.degree and not has_data[term]:
                    return True
        return False

    def find_row_owners(self, rows: int) -> Places:
        """The group of each row of the data; or none, if no block has that many rows."""
        owners = [x.owners for x in self.blocks if len(x.owners) == rows]
        return np.max(owners, axis=0) if owners else np.empty(0, int)


def find_factor(graph: Graph, layout: Layout, read: Read) -> Factor:
    """The one with the most effects, of those that leave few enough parameters shared."""
    failure = None
    for members in _list_candidates(layout)[:_MOST_TRIED]:
        try:
            return _read_factor(graph, layout, read, members)
        except UnreadableError as error:
            failure = failure or error
    raise failure or UnreadableError("no parameter has a few effects for each of many groups")


def _read_factor(
    graph: Graph,
    layout: Layout,
    read: Read,
    members: Members,
) -> Factor:
    inner = np.concatenate([_arrange(layout, *member) for member in members])
    spans = {graph.coordinates[place]: layout.owners() == place for place, _ in members}
    outputs = [graph.prior, graph.log_jacobian, graph.likelihood]
    reader, dummies = read(spans, outputs), None
    unowned = [(y, x is not graph.likelihood) for x in outputs for y in reader.list_blocks(x)]
    if len(inner) == 1:
        terms = [block.term for block, is_prior in unowned if not is_prior]
        if dummies := find_dummies(graph, read, next(iter(spans)), terms):
            inner = inner[:, dummies.levels]
            unowned = [(x._replace(term=dummies.rewrite(x.term, y)), y) for x, y in unowned]
    numbers, groups = np.zeros((2, layout.dimension), np.int32)
    numbers[inner], groups[inner] = np.indices(inner.shape)
    owners = {x: groups[span] for x, span in spans.items()}
    names = " and ".join(f"`{layout.names[place]}`" for place, _ in members)
    find_owners = functools.partial(_find_owners, owners, f"a term reads several groups of {names}")
    blocks = [OwnedBlock(block.term, find_owners(block), is_prior) for block, is_prior in unowned]
    if not 0 < layout.dimension - inner.size <= SETTINGS.most_shared:
        raise UnreadableError(f"its groups must share from 1 to {SETTINGS.most_shared} parameters")
    effects = {x: numbers[span] for x, span in spans.items()}
    return Factor(tuple(dict(members)), inner, effects, blocks, reader, dummies)


def _find_owners(groups: dict[Tensor, Places], refusal: str, block: RowBlock) -> Places:
    @functools.cache
    def of_term(term: Term) -> Places:
        if isinstance(term, Predictor):
            return merge(_list_owners(groups, refusal, term))
        if isinstance(term, Operation) and term.name == ALL_ROWS:
            return merge(iter(()))  # whoever evaluates the term must prove that this holds
        inputs = list(map(of_term, getattr(term, "inputs", ())))
        if (
            isinstance(term, Operation)
            and term.name == "select_n"
            and isinstance(term.inputs[0], Data)
        ):
            return np.choose(term.inputs[0].values.astype(int), inputs[1:])
        return merge(iter(inputs))

    def merge(each: Iterator[Places]) -> Places:
        owners = np.full(1, NO_GROUP, np.int32)
        for own in each:
            if ((own != owners) & (own != NO_GROUP) & (owners != NO_GROUP)).any():
                raise UnreadableError(refusal)
            owners = np.maximum(owners, own)
        return owners

    return np.broadcast_to(of_term(block.term), block.rows)


def _list_owners(groups: dict[Tensor, Places], refusal: str, term: Predictor) -> Iterator[Places]:
    for part in term.parts:
        if part.variable is not None:
            if part.variable.tensor not in groups:  # the states of a recurrence
                raise UnreadableError(refusal)
            owners, is_used = groups[part.variable.tensor][part.variable.places], part.find_used()
            owners = np.broadcast_to(owners, is_used.shape)
            yield owners.max(axis=1, where=is_used, initial=NO_GROUP)
            least = owners.min(axis=1, where=is_used, initial=len(groups[part.variable.tensor]))
            yield np.where(is_used.any(axis=1), least, NO_GROUP)


def _arrange(layout: Layout, place: int, axis: int) -> Places:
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
            may_hold_dummies = size == length > SETTINGS.most_drawn_jointly
            has_room = (not may_hold_dummies) <= layout.dimension - size <= SETTINGS.most_shared
            if has_room and size <= SETTINGS.most_effects * length:
                sizes[members] = size
    return sorted(sizes, key=sizes.__getitem__, reverse=True)


def _list_subsets(alike: list[tuple[int, int]]) -> Iterator[Members]:
    for count in range(SETTINGS.most_effects):
        yield from itertools.combinations(alike, count + 1)
