"""A log-density parted into the terms of each group, and the rest.

    log f(θ, u) = s(θ) + Σⱼ hⱼ(uⱼ; leaves(θ))

The rows of a group are laid side by side in *tiles*, so that all groups are evaluated at once.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.model.formula import Arrays, Formula, Traced
from jaxrs.quadrature import expressions
from jaxrs.quadrature.expressions import Constant, Expression, Operation, Reader, Shared, combine
from jaxrs.quadrature.graph import Node
from jaxrs.quadrature.owners import NO_GROUP, Ownership, Summand
from jaxrs.runtime.arrays import Array
from jaxrs.runtime.internals import type_of
from jaxrs.runtime.jaxprs import apply

_WORK_OF_A_TILE = 2  # in rows: its effects are fetched, and its sum is added to its group's
_WIDTH_OF_VECTORS = 32
_SOURCES_OF_A_PARAMETER = 6  # entries that are kept of a source as long as the data
_WIDTHS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 128)


class Tiles(NamedTuple):
    places: np.ndarray  # of the entries of a summand
    is_filled: np.ndarray
    axis: int  # along which a tile runs; XLA vectorises the last, so that is the longer
    groups: np.ndarray | None  # of each tile, unless each group has one in turn

    @classmethod
    def of(cls, owners: np.ndarray, count: int) -> "Tiles":
        """Of the width that wastes least."""
        entries = np.flatnonzero(owners != NO_GROUP)
        entries = entries[np.argsort(owners[entries], kind="stable")]
        sizes = np.bincount(owners[entries], minlength=count)
        work = {x: np.ceil(sizes / x).sum() * (x + _WORK_OF_A_TILE) for x in _WIDTHS}
        width = min(work, key=work.__getitem__)
        if has_one_each := sizes.max() * count <= work[width]:
            width = sizes.max()
        counts = np.ones(count, int) if has_one_each else -(-sizes // width)
        groups = np.repeat(np.arange(count, dtype=np.int32), counts)
        ranks = (np.arange(len(groups)) - (counts.cumsum() - counts)[groups])[:, None] * width
        ranks, last = ranks + np.arange(width), (sizes - 1)[groups, None]
        places = entries[(sizes.cumsum() - sizes)[groups, None] + np.minimum(ranks, last)]
        axis = int(width >= min(len(groups), _WIDTH_OF_VECTORS))
        places, is_filled = (np.moveaxis(x, 1, axis).copy() for x in (places, ranks <= last))
        return cls(places, is_filled, axis, None if has_one_each else groups)

    def spread(self, effects: jax.Array) -> jax.Array:
        return jnp.expand_dims(
            effects if self.groups is None else effects[:, self.groups], 1 + self.axis
        )

    def add_up(self, terms: jax.Array, count: int) -> jax.Array:
        terms, width = jnp.broadcast_to(terms, self.places.shape), self.places.shape[self.axis]
        if not self.is_filled.all():
            terms = jnp.where(self.is_filled, terms, 0)
        # XLA vectorises a sum along the last axis best as a product.
        sums = terms @ jnp.ones(width) if self.axis and width > 1 else terms.sum(self.axis)
        if self.groups is None:
            return sums
        return jax.ops.segment_sum(sums, self.groups, count, indices_are_sorted=True)


class Terms(NamedTuple):
    """Formulas. The effects are a matrix, with a column for each group."""

    shared: Formula  # from θ, to s and the leaves
    groups: Formula  # from the effects and the leaves, to each h
    residuals: Formula | None  # likewise, to what a likelihood that is not normal squares
    sources: Formula  # from θ, to s and a short vector that the leaves are linear in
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


def pack(leaves: Sequence[jax.Array]) -> jax.Array:
    return jnp.concatenate([*map(jnp.ravel, leaves), jnp.zeros(1)])


class TermData(NamedTuple):
    """The operands of those."""

    shared: Arrays
    groups: Arrays
    residuals: Arrays
    sources: Arrays


class Parted:
    def __init__(self, ownership: Ownership, effects: dict[Node, np.ndarray]) -> None:
        self._ownership, self._effects = ownership, effects
        count = max(int(ownership.owners[x].max()) for x in effects) + 1
        self._shape = sum(x.size for x in effects) // count, count
        reader, alike = Reader(ownership, effects), dict[bytes, list[Summand]]()
        for summand in ownership.list_summands():
            if (owners := self._find_owners(summand)).max() > NO_GROUP:
                alike.setdefault(owners.tobytes(), []).append(summand)
        self._sums: list[tuple[Tiles, Expression]] = []
        for summands in alike.values():
            tiles = Tiles.of(self._find_owners(summands[0]), count)
            terms = (_read_summand(reader, x, tiles.places) for x in summands)
            self._sums.append((tiles, functools.reduce(functools.partial(combine, "add"), terms)))
        self._parts = expressions.list_in_order([terms for _, terms in self._sums])
        self._leaves = [x for x in self._parts if isinstance(x, Shared)]

    def _find_owners(self, summand: Summand) -> np.ndarray:
        return np.where(summand.weights == 0, NO_GROUP, self._ownership.owners[summand.node])

    def find_row_owners(self, length: int) -> np.ndarray:
        """The group of each row of the data; or none, if no terms are that many."""
        summands = [x for x in self._ownership.list_summands() if x.node.size == length]
        return np.max(list(map(self._find_owners, summands)), axis=0) if summands else np.empty(0)

    @property
    def has_shared_scale(self) -> bool:
        """Whether a shared parameter multiplies the effects before any data join them."""
        has_data: dict[Expression, bool] = {}
        for part in self._parts:
            inputs = part.inputs if isinstance(part, Operation) else ()
            is_data = isinstance(part, Constant) and part.values.ndim and part.values.dtype != bool
            has_data[part] = bool(is_data) or any(has_data[x] for x in inputs)
            is_product = isinstance(part, Operation) and part.name in ("mul", "div", "square")
            has_scale = any(isinstance(x, Shared | Operation) and not x.degree for x in inputs)
            if is_product and has_scale and part.degree and not has_data[part]:
                return True
        return False

    @jax.enable_x64()
    def trace(self) -> tuple[Terms, TermData]:
        inputs = self._ownership.graph.inputs
        shared = np.zeros(sum(x.size for x in inputs if x not in self._effects))
        first = Traced(jax.make_jaxpr(self._evaluate_shared)(shared))
        arguments = np.zeros(self._shape), *first.closed.out_avals[1:]

        def trace(function: Callable[..., Any]) -> tuple[Formula, Arrays]:
            return Traced(jax.make_jaxpr(function)(*arguments)).parted()

        residuals = trace(self._evaluate_residuals) if any(self._list_residuals()) else (None, ())
        sources = Traced(jax.make_jaxpr(self._evaluate_sources)(shared)).parted()
        parts: list[Any] = [first.parted(), trace(self._evaluate_groups), residuals, sources]
        (rest, groups, residual, source), data = zip(*parts, strict=True)
        is_normal = all(terms.degree <= 2 for _, terms in self._sums)
        return Terms(rest, groups, residual, source, self._shape, is_normal), TermData(*data)

    def _evaluate_sources(self, shared: jax.Array) -> list[jax.Array]:
        sources, seen, waiting = [], set(), [leaf.node for leaf in self._leaves]
        while waiting:
            if (node := waiting.pop()) in seen or not node.parameters or node in self._effects:
                continue
            seen.add(node)
            if node.step and node.step.is_linear:
                waiting += node.step.inputs
            elif node.dtype == np.float64 and node not in self._ownership.owners:
                rng, most = np.random.default_rng(0), _SOURCES_OF_A_PARAMETER * len(shared)
                sources.append(Shared(node, np.sort(rng.permutation(node.size)[:most])))
        rest, *values = self._evaluate_shared(shared, sources)
        return [rest, pack(values)]

    def _evaluate_shared(
        self, shared: jax.Array, leaves: list[Shared] | None = None
    ) -> list[jax.Array]:
        ownership, graph, start = self._ownership, self._ownership.graph, 0
        values: dict[Node, Array] = {x: y for x, y in ownership.known.items() if not x.parameters}
        for node in graph.inputs:
            is_shared = node not in self._effects
            values[node] = shared[start : start + node.size] if is_shared else jnp.zeros(node.size)
            start += node.size * is_shared

        @functools.cache
        def without_groups(node: Node, is_sum: bool = False) -> jax.Array:
            """With zero for each entry that a group owns, or for those that it adds up."""
            if node.step and (is_sum or node in ownership.sums):
                outputs = apply(node.step.equation, list(map(without_groups, node.step.inputs)))
                return outputs[node.step.outputs.index(node)]
            if (is_owned := ownership.of(node).reshape(node.shape) != NO_GROUP).all():
                return jnp.zeros(node.shape, node.dtype)
            (value,) = graph.evaluate([node], values)
            return jnp.where(is_owned, 0, value) if is_owned.any() else value

        def read(leaf: Shared) -> jax.Array:
            if leaf.is_remainder:
                return _pick(without_groups(leaf.node, True), leaf.places)
            return _pick(graph.evaluate([leaf.node], values)[0], leaf.places)

        log_prior, log_likelihood = map(without_groups, graph.outputs)
        rest = jnp.where(log_prior == -jnp.inf, log_prior, log_prior + log_likelihood)
        checks = [
            x
            for x, node in zip(graph.checks, graph.inputs, strict=True)
            if node not in self._effects
        ]
        rest = jnp.where(jnp.stack(graph.evaluate(checks, values)).all(), rest, -jnp.inf)
        return [rest, *(read(leaf).astype(float) for leaf in leaves or self._leaves)]

    def _name(self, leaves: Sequence[jax.Array]) -> dict[Shared, jax.Array]:
        return {x: leaf.astype(x.node.dtype) for x, leaf in zip(self._leaves, leaves, strict=True)}

    def _evaluate_groups(self, effects: jax.Array, *leaves: jax.Array) -> jax.Array:
        shared, total = self._name(leaves), jnp.zeros(self._shape[1])
        for tiles, terms in self._sums:
            (values,) = expressions.evaluate([terms], tiles.spread(effects), shared)
            total += tiles.add_up(values.astype(float), self._shape[1])
        return total

    def _list_residuals(self) -> list[list[Expression]]:
        """For each sum. A row whose term has a narrow peak has it where one of these is zero."""
        found = []
        for _, terms in self._sums:
            parts = [x for x in expressions.list_in_order([terms]) if isinstance(x, Operation)]
            curved = [x for x in parts if x.degree > max(2, *(y.degree for y in x.inputs))]
            within = expressions.list_in_order([y for x in curved for y in x.inputs])
            found.append(
                [x.inputs[0] for x in parts if x.name == "square" and x.degree and x in within]
            )
        return found

    def _evaluate_residuals(self, effects: jax.Array, *leaves: jax.Array) -> list[jax.Array]:
        """All of them, and the group of each."""
        shared, values, owners = self._name(leaves), [], []
        for (tiles, _), residuals in zip(self._sums, self._list_residuals(), strict=True):
            groups = np.arange(self._shape[1]) if tiles.groups is None else tiles.groups
            for value in expressions.evaluate(residuals, tiles.spread(effects), shared):
                values.append(jnp.broadcast_to(value, tiles.places.shape).ravel())
                owners.append(
                    np.broadcast_to(np.expand_dims(groups, tiles.axis), tiles.places.shape).ravel()
                )
        return [jnp.concatenate(values), jnp.concatenate(owners)]


def _read_summand(reader: Reader, summand: Summand, places: np.ndarray) -> Expression:
    term = reader.read(summand.node, places)
    for step, place in summand.scalings:
        zero, first = Constant(np.zeros(())), np.zeros((), int)
        inputs: Sequence[Expression] = [
            term if i == place else zero if i and step.name == "select_n" else reader.read(x, first)
            for i, x in enumerate(step.inputs)
        ]
        term = expressions.repeat_step(step, *inputs)
    weights = expressions.compact(summand.weights[places])
    if (weights == 1).all():
        return term
    return combine("mul", term, Constant(weights), function=jnp.multiply)


def _pick(array: jax.Array, places: np.ndarray) -> jax.Array:
    flat, first = jnp.ravel(array), int(places.min())
    if (places.ravel() == first + np.arange(places.size)).all():  # a slice is quicker
        return flat[first : first + places.size].reshape(places.shape)
    return flat.at[places].get(mode="promise_in_bounds")
