"""Which group each entry of each array in a log-density depends on.

If the groups are conditionally independent, entries depend on one group at most until they are
added up, and whatever follows that is linear.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxrs.quadrature.graph import Graph, Node, Step
from jaxrs.symbolic.expressions import UnreadableError

NO_GROUP, SEVERAL = -1, -2
MOST_COMBINED = 16  # entries in a reduction or a product, beyond which it must be a final sum
REDUCTIONS = frozenset("reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum".split())


class Summand(NamedTuple):
    """An array whose weighted entries are terms of the log-density."""

    node: Node
    weights: np.ndarray
    scalings: tuple[tuple[Step, int], ...]  # steps by shared scalars, and its place in each


def _merge(owners: np.ndarray, axis: int) -> np.ndarray:
    highest = owners.max(axis=axis, initial=NO_GROUP)
    lowest = np.where(owners == NO_GROUP, np.expand_dims(highest, axis), owners).min(axis=axis)
    return np.where((lowest == highest) & (owners != SEVERAL).all(axis=axis), highest, SEVERAL)


def list_combined(step: Step) -> list[np.ndarray]:
    """For a reduction or a product: the entries of each input, in a row for each of the result."""
    places = [np.arange(x.size, dtype=np.int32).reshape(x.shape) for x in step.inputs]
    count = step.outputs[0].size
    if step.name in REDUCTIONS:
        axes = step.equation.params["axes"]
        return [np.moveaxis(places[0], axes, range(-len(axes), 0)).reshape(count, -1)]
    summed, batched = step.equation.params["dimension_numbers"]
    for side, array in enumerate(places):
        free = [i for i in range(array.ndim) if i not in (*summed[side], *batched[side])]
        sizes = [int(np.prod([array.shape[i] for i in x])) for x in (batched[side], free)]
        ordered = array.transpose(*batched[side], *free, *summed[side]).reshape(*sizes, -1)
        places[side] = np.expand_dims(ordered, 2 - side)
    return [x.reshape(count, -1) for x in np.broadcast_arrays(*places)]


class Ownership:
    def __init__(
        self, graph: Graph, known: dict[Node, np.ndarray], of_inputs: dict[Node, np.ndarray]
    ) -> None:
        """`known` is from `Graph.work_out`. Owners are flat, with one for each entry."""
        self.graph, self.known, self.owners = graph, known, dict(of_inputs)
        self.sums: set[Node] = set()  # the arrays that have several groups in an entry
        for step in graph.find_needed(graph.outputs):
            if any(x in self.owners for x in step.inputs):
                for node in step.outputs:
                    self._add(node, self._follow(step, node))

    def _add(self, node: Node, owners: np.ndarray) -> None:
        if (owners != NO_GROUP).any():
            self.owners[node] = owners
        if (owners == SEVERAL).any():
            self.sums.add(node)

    def of(self, node: Node) -> np.ndarray:
        return self.owners.get(node, np.broadcast_to(np.int32(NO_GROUP), node.size))

    def among_combined(self, step: Step, combined: list[np.ndarray]) -> np.ndarray:
        """The owner of each of those entries, or of each pair in a product."""
        pairs = list(zip(step.inputs, combined, strict=True))
        owners = _merge(np.stack([self.of(node)[places] for node, places in pairs]), 0)
        for node, places in pairs:
            if not node.parameters:
                owners[self.known[node].ravel()[places] == 0] = NO_GROUP
        return owners

    def _follow(self, step: Step, node: Node) -> np.ndarray:
        if step.moved:
            if (origins := self.known[node].ravel()).min(initial=0) < 0:
                raise UnreadableError("an index is out of range")
            return np.concatenate(list(map(self.of, step.moved)))[origins]
        if step.is_entrywise:
            inputs = [self.of(x).reshape(x.shape) for x in step.inputs if x in self.owners]
            spread = [np.broadcast_to(x, node.shape).ravel() for x in inputs]
            return spread[0] if len(spread) == 1 else _merge(np.stack(spread), 0)
        if step.name not in REDUCTIONS | {"dot_general"}:
            raise UnreadableError(f"the groups pass through {step.name}")
        owners = self.among_combined(step, list_combined(step))
        counted = (
            owners != NO_GROUP if step.name in ("reduce_sum", "dot_general") else 1 + 0 * owners
        )
        return np.where(counted.sum(axis=1) > MOST_COMBINED, SEVERAL, _merge(owners, 1))

    def list_summands(self) -> list[Summand]:
        return [x for node in self.graph.outputs for x in self._expand(node, np.ones(1), ())]

    def _expand(
        self, node: Node, weights: np.ndarray, scalings: tuple[tuple[Step, int], ...]
    ) -> Iterator[Summand]:
        if node not in self.owners:
            return
        if node not in self.sums:
            yield Summand(node, weights, scalings)
            return
        step = node.step
        assert step is not None
        if step.moved:
            ends = np.cumsum([x.size for x in step.moved])
            shares = np.bincount(self.known[node].ravel(), weights, ends[-1])
            for source, share in zip(step.moved, np.split(shares, ends[:-1]), strict=True):
                yield from self._expand(source, share, scalings)
            return
        for place, source in enumerate(step.inputs):
            if source in self.owners:
                share, is_scaled = self._weigh(step, place, weights)
                yield from self._expand(source, share, ((step, place),) * is_scaled + scalings)

    def _weigh(self, step: Step, place: int, weights: np.ndarray) -> tuple[np.ndarray, bool]:
        """The weights of an input, and whether the step scales it by shared parameters too."""
        name, source, (node,) = step.name, step.inputs[place], step.outputs
        others = step.inputs[:place] + step.inputs[place + 1 :]
        if name == "reduce_sum":
            shares = np.empty(source.size)
            shares[list_combined(step)[0]] = weights[:, None]
            return shares, False
        if name == "select_n":
            others = step.inputs[:1]
        is_linear = name in ("mul", "select_n") or (name, place) == ("div", 0)
        is_linear &= not any(x in self.owners for x in others)
        is_scaled = is_linear and bool(others[0].parameters)
        if name == "neg" or (name, place) == ("sub", 1):
            weights = -weights
        elif is_linear and not is_scaled:
            factors = np.broadcast_to(self.known[others[0]], node.shape).ravel()
            weights = weights * factors if name == "mul" else weights / factors
        elif not (is_scaled and others[0].size == 1):
            is_cast = name == "convert_element_type" and node.dtype == np.float64
            if not (is_cast or name in ("add", "add_any", "sub", "copy")):
                raise UnreadableError(f"several groups meet in {name}")
        spread = np.broadcast_to(np.arange(source.size).reshape(source.shape), node.shape)
        return np.bincount(spread.ravel(), weights, source.size), is_scaled
