"""A factor's blocks as computations: for the terms of each group, and for the rest.

    log f(θ, u) = s(θ) + Σⱼ hⱼ(uⱼ; leaves(θ))

The leaves are the offsets of the predictors and the scales of the effects. They are worked out once
for each θ, so that a node of a rule costs no gather and no work on θ.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.model.computation import Arrays, Computation, Traced
from jaxrs.quadrature.padded_rows import PaddedRows, lay_out
from jaxrs.runtime.arrays import Array
from jaxrs.runtime.internals import type_of
from jaxrs.structure.factors import NO_GROUP
from jaxrs.structure.fixed import Places
from jaxrs.structure.graph import Tensor
from jaxrs.structure.structure import Structure
from jaxrs.structure.terms import (
    Data,
    Operation,
    Part,
    Predictor,
    Selection,
    Term,
    combine,
    evaluate,
    list_in_order,
    pick,
    raise_to,
)

_SOURCES_OF_A_PARAMETER = 6  # entries that are kept of a source as long as the data

GetValue = Callable[[Tensor], Array]  # of one that depends on θ alone


class GroupTerms(NamedTuple):
    """Computations. The effects are a matrix, with a column for each group."""

    shared: Computation  # from θ, to s and the leaves
    groups: Computation  # from the effects and the leaves, to each h
    residuals: Computation | None  # likewise, to what a likelihood that is not normal squares
    sources: Computation  # from θ, to s and a short vector that the leaves are linear in
    shape: tuple[int, int]  # of the effects
    is_normal: bool  # whether every h is quadratic

    @property
    def packed_size(self) -> int:
        return sum(type_of(x).size for x in self.shared.jaxpr.outvars)

    def unpack(self, packed: jax.Array) -> list[jax.Array]:
        """The leaves, from the one vector that they travel in between programs."""
        kinds = list(map(type_of, self.shared.jaxpr.outvars[1:]))
        ends = np.cumsum([x.size for x in kinds], dtype=int)
        return [
            packed[end - x.size : end].reshape(x.shape) for x, end in zip(kinds, ends, strict=True)
        ]


def pack(leaves: Sequence[Array]) -> jax.Array:
    return jnp.concatenate([*map(jnp.ravel, leaves), jnp.zeros(1)])


class TermData(NamedTuple):
    """The operands of those."""

    shared: Arrays
    groups: Arrays
    residuals: Arrays
    sources: Arrays


class _Leaf(NamedTuple):
    parts: tuple[Part, ...]
    rows: Places


def _multiply(factors: Sequence[Array]) -> Array:
    """Data that are all ones are left out."""
    kept = [x for x in factors if not isinstance(x, np.ndarray) or (x != 1).any()]
    return functools.reduce(jnp.multiply, kept)


def _evaluate_selection(get_value: GetValue, selection: Selection) -> jax.Array:
    return raise_to(pick(get_value(selection.tensor), selection.places), selection.power)


def _evaluate_offset(get_value: GetValue, parts: Sequence[Part], rows: Places) -> Array:
    """Of parts that have no variable, at a matrix of rows."""
    sums: list[Array] = []
    for part in (x.without_zeros().map(functools.partial(lay_out, places=rows)) for x in parts):
        shared = [_evaluate_selection(get_value, x) for x in part.shared]
        data = math.prod(part.data, start=np.full((1, 1, 1), part.coefficient))
        if not shared:
            sums.append(data.sum(axis=-1))
        elif data.shape[-1] > 1 and all(x.shape == (1, 1, data.shape[-1]) for x in shared):
            sums.append(data @ _multiply(shared).ravel())  # a dense matrix
        else:
            sums.append(_multiply([*shared, data]).sum(axis=-1))
    return functools.reduce(jnp.add, sums) if sums else np.zeros((1, 1))


def _list_offsets(predictor: Predictor) -> tuple[Part, ...]:
    return tuple(part for part in predictor.parts if part.variable is None)


class Parted:
    def __init__(self, structure: Structure) -> None:
        self._structure, self._factor = structure, structure.factor
        self._constants = structure.fixed.list_constants()
        alike: dict[bytes, tuple[Places, list[Term]]] = {}
        for term, owners, _ in self._factor.blocks:
            if owners.max() > NO_GROUP:
                alike.setdefault(owners.tobytes(), (owners, []))[1].append(term)
        add = functools.partial(combine, "add")
        self._sums = [
            (PaddedRows.of(owners, self._factor.inner.shape[1]), functools.reduce(add, terms))
            for owners, terms in alike.values()
        ]
        self._leaves: dict[tuple[int, object], _Leaf] = {}
        self._slopes: dict[Predictor, list[Part]] = {}  # with one column each
        for number, (rows, term) in enumerate(self._sums):
            for predictor in (x for x in list_in_order([term]) if isinstance(x, Predictor)):
                if any(part.shared for part in _list_offsets(predictor)):
                    self._leaves[number, predictor] = _Leaf(_list_offsets(predictor), rows.places)
                parts = [x.without_zeros() for x in predictor.parts if x.variable]
                columns = [x.take_column(i) for x in parts for i in range(x.shape[1])]
                for column in self._slopes.setdefault(predictor, columns):
                    if column.shared:
                        scale = (Part(shared=column.shared),)
                        self._leaves[number, id(column)] = _Leaf(scale, rows.places)

    @jax.enable_x64()
    def trace(self) -> tuple[GroupTerms, TermData]:
        inner = self._factor.inner
        shared = np.zeros(self._structure.layout.dimension - inner.size)
        first = Traced(jax.make_jaxpr(self._evaluate_shared)(shared))
        arguments = np.zeros(inner.shape), *first.closed.out_avals[1:]

        def trace(function: Callable[..., object]) -> tuple[Computation, Arrays]:
            return Traced(jax.make_jaxpr(function)(*arguments)).parted()

        has_residuals = any(_list_residuals(term) for _, term in self._sums)
        residuals = trace(self._evaluate_residuals) if has_residuals else (None, ())
        rest, groups = first.parted(), trace(self._evaluate_groups)
        sources = Traced(jax.make_jaxpr(self._evaluate_sources)(shared)).parted()
        terms = GroupTerms(
            rest[0], groups[0], residuals[0], sources[0], inner.shape, self._factor.is_normal
        )
        return terms, TermData(rest[1], groups[1], residuals[1], sources[1])

    def _begin(self, shared: jax.Array) -> GetValue:
        graph, values = self._structure.graph, dict(self._constants)
        for tensor in graph.coordinates:
            if tensor in self._factor.effects:
                values[tensor] = np.zeros(tensor.size)
            else:
                values[tensor], shared = shared[: tensor.size], shared[tensor.size :]
        return lambda tensor: graph.evaluate([tensor], values)[0]

    def _evaluate_rest(self, get_value: GetValue) -> jax.Array:
        """The rows that no group owns, and the supports of the shared parameters."""
        totals = {True: jnp.zeros(()), False: jnp.zeros(())}
        for term, owners, is_prior in self._factor.blocks:
            if len(rows := np.flatnonzero(owners == NO_GROUP)[None].T):

                def of_leaf(leaf: Term, rows: Places = rows) -> Array | None:
                    if isinstance(leaf, Predictor):
                        offset = _evaluate_offset(get_value, _list_offsets(leaf), rows)
                        return offset.astype(leaf.dtype)
                    return lay_out(leaf.values, rows) if isinstance(leaf, Data) else None

                totals[is_prior] += jnp.broadcast_to(evaluate([term], of_leaf)[0], rows.shape).sum()
        graph, log_prior = self._structure.graph, totals[True]
        checks = [x for place, x in enumerate(graph.checks) if place not in self._factor.places]
        is_possible = jnp.stack([*map(get_value, checks), log_prior != -jnp.inf]).all()
        return jnp.where(is_possible, log_prior + totals[False], -jnp.inf)

    def _evaluate_shared(self, shared: jax.Array) -> list[Array]:
        get_value = self._begin(shared)
        leaves = [_evaluate_offset(get_value, *leaf) for leaf in self._leaves.values()]
        return [self._evaluate_rest(get_value), *leaves]

    def _evaluate_sources(self, shared: jax.Array) -> list[jax.Array]:
        get_value, sources = self._begin(shared), dict[tuple[object, ...], Array]()
        for part in (x for leaf in self._leaves.values() for x in leaf.parts if x.shared):
            if (key := tuple((x.tensor, x.power) for x in part.shared)) in sources:
                continue
            places = np.arange(part.shared[0].tensor.size)[None]
            if len(part.shared) > 1:
                each = np.broadcast_arrays(*(x.places for x in part.shared))
                places = np.unique(np.reshape(each, (len(each), -1)), axis=1)
            order = np.random.default_rng(0).permutation(places.shape[1])
            places = places[:, np.sort(order[: _SOURCES_OF_A_PARAMETER * len(shared)])]
            kept = (x._replace(places=y) for x, y in zip(part.shared, places, strict=True))
            sources[key] = _multiply([_evaluate_selection(get_value, x) for x in kept])
        return [self._evaluate_rest(get_value), pack(list(sources.values()))]

    def _evaluate_terms(
        self, number: int, terms: list[Term], effects: jax.Array, leaves: Sequence[jax.Array]
    ) -> list[Array]:
        rows, given = self._sums[number][0], dict(zip(self._leaves, leaves, strict=True))
        effects = rows.spread(effects)

        def evaluate_slope(column: Part) -> Array:
            assert column.variable is not None
            numbers = self._factor.effects[column.variable.tensor][column.variable.places[:, 0]]
            first, *others = np.unique(numbers := lay_out(numbers, rows.places))
            effect = effects[first]
            for other in others:
                effect = jnp.where(numbers == other, effects[other], effect)
            data = lay_out(math.prod(column.data, start=np.ones((1, 1)))[:, 0], rows.places)
            scales = [given[number, id(column)]] if column.shared else []
            return _multiply([effect, *scales, column.coefficient * data])

        def of_leaf(leaf: Term) -> Array | None:
            if not isinstance(leaf, Predictor):
                return lay_out(leaf.values, rows.places) if isinstance(leaf, Data) else None
            summands = list(map(evaluate_slope, self._slopes[leaf]))
            if (number, leaf) in given:
                summands.append(given[number, leaf])
            elif _list_offsets(leaf) or not summands:
                summands.append(
                    _evaluate_offset(
                        self._structure.fixed.get_value, _list_offsets(leaf), rows.places
                    )
                )
            return functools.reduce(jnp.add, summands).astype(leaf.dtype)

        return evaluate(terms, of_leaf)

    def _evaluate_groups(self, effects: jax.Array, *leaves: jax.Array) -> jax.Array:
        total = jnp.zeros(count := effects.shape[1])
        for number, (rows, term) in enumerate(self._sums):
            (values,) = self._evaluate_terms(number, [term], effects, leaves)
            total += rows.add_up(jnp.asarray(values), count)
        return total

    def _evaluate_residuals(self, effects: jax.Array, *leaves: jax.Array) -> list[jax.Array]:
        """All of them, and the group of each."""
        values, owners = [], []
        for number, (rows, term) in enumerate(self._sums):
            groups = np.arange(effects.shape[1]) if rows.groups is None else rows.groups
            groups = np.broadcast_to(np.expand_dims(groups, rows.axis), rows.places.shape)
            for value in self._evaluate_terms(number, _list_residuals(term), effects, leaves):
                values.append(jnp.broadcast_to(value, groups.shape).ravel())
                owners.append(groups.ravel())
        return [jnp.concatenate(values), jnp.concatenate(owners)]


def _list_residuals(term: Term) -> list[Term]:
    """A row whose term has a narrow peak has it where one of these is zero."""
    operations = [x for x in list_in_order([term]) if isinstance(x, Operation)]
    curved = [x for x in operations if x.degree > max(2, *(y.degree for y in x.inputs))]
    within = set(list_in_order(y for x in curved for y in x.inputs))
    return [x.inputs[0] for x in operations if x.is_square and x.degree and x in within]
