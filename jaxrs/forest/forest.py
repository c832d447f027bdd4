"""The shape of a forest, and the loops that pass messages up it and down it.

Nodes are numbered with children before parents, and the child with the most descendants first. That
child's message waits in its parent's own *slot*, so a chain needs one slot, and any forest at most
the logarithm of its size (Sethi and Ullman 1970).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrs.structure.fixed import Places

NO_PARENT = -1

# From a node's number, what it has received and its own entries: what it sends, and its results.
Visit = Callable[[jax.Array, jax.Array, Any], tuple[jax.Array, Any]]


class Forest(NamedTuple):
    parents: Places
    slots: Places  # from 1. Slot 0 stands for the parent of every root

    @classmethod
    def arrange(cls, parents: Places) -> tuple["Forest", Places]:
        """With the place that each of its nodes had among the `parents`."""
        children: list[list[int]] = [[] for _ in range(len(parents) + 1)]
        for node, parent in enumerate(listed := parents.tolist()):
            children[parent].append(node)
        downwards, sizes = list(children[NO_PARENT]), [1] * len(children)
        for node in downwards:
            downwards += children[node]
        for node in reversed(downwards):
            sizes[listed[node]] += sizes[node]
        visited, waiting = [], [(x, 1) for x in children[NO_PARENT]]
        while waiting:
            visited.append(last := waiting.pop())
            ranked = sorted(children[last[0]], key=lambda x: -sizes[x])
            waiting += [(x, last[1] + (rank > 0)) for rank, x in enumerate(ranked)]
        order, slots = np.array(visited[::-1], np.int32).T
        numbers = np.append(np.argsort(order), NO_PARENT).astype(np.int32)
        return cls(numbers[parents[order]], np.ascontiguousarray(slots)), order

    @property
    def size(self) -> int:
        return len(self.parents)

    def count_children(self) -> np.ndarray:
        return np.bincount(self.parents[self.parents != NO_PARENT], minlength=self.size)

    def loop_over_children(self, node: jax.Array, step: Callable[..., Any], first: Any) -> Any:
        """`step` takes a child's number, and what the step before has given."""
        limits = np.append(0, self.count_children().cumsum()).astype(np.int32)
        children = np.argsort(self.parents % (self.size + 1), kind="stable").astype(np.int32)
        ends = take(limits, node), take(limits, node + 1)
        return lax.fori_loop(*ends, lambda place, x: step(take(children, place), x), first)

    def take_parents(self, values: np.ndarray) -> np.ndarray:
        """Zeros for the roots."""
        return np.where(self.parents[:, None] == NO_PARENT, 0, values[self.parents])

    def _begin(self, blank: jax.Array, entries: Any) -> tuple[jax.Array, Any]:
        slots = jnp.broadcast_to(blank, (self.slots.max() + 1, *blank.shape))
        above = np.append(self.slots, np.int32(0))[self.parents]
        return slots, (jnp.arange(self.size, dtype=np.int32), self.slots, above, entries)

    def pass_up(
        self, visit: Visit, combine: Callable[..., jax.Array], blank: jax.Array, entries: Any
    ) -> Any:
        """A node receives its children's messages combined, or `blank` if it has none."""

        def step(slots: jax.Array, row: Any) -> tuple[jax.Array, Any]:
            node, own, above, (is_leaf, entry) = row
            message, results = visit(node, jnp.where(is_leaf, blank, take(slots, own)), entry)
            earlier = jnp.where(own == above, blank, take(slots, above))
            return put(slots, combine(earlier, message), above), results

        return lax.scan(step, *self._begin(blank, (self.count_children() == 0, entries)))[1]

    def pass_down(self, visit: Visit, blank: jax.Array, entries: Any) -> Any:
        """A node receives its parent's message, or `blank` if it has none."""

        def visit_alone(node: jax.Array, received: jax.Array, entry: Any, _: None) -> Any:
            return *visit(node, received, entry), None

        return self.carry_down(visit_alone, blank, entries, None)[0]

    def carry_down(
        self, visit: Callable[..., Any], blank: jax.Array, entries: Any, carried: Any
    ) -> tuple[Any, Any]:
        """Likewise, but `visit` also takes and gives something that is carried along."""

        def step(state: Any, row: Any) -> Any:
            (slots, carried), (node, own, above, entry) = state, row
            message, results, carried = visit(node, take(slots, above), entry, carried)
            return (put(slots, message, own), carried), results

        slots, rows = self._begin(blank, entries)
        (_, carried), results = lax.scan(step, (slots, carried), rows, reverse=True)
        return results, carried


def take(array: Any, place: jax.Array) -> jax.Array:
    return lax.dynamic_index_in_dim(array, place, keepdims=False, allow_negative_indices=False)


def put(array: jax.Array, item: jax.Array, place: jax.Array) -> jax.Array:
    return lax.dynamic_update_index_in_dim(array, item, place, 0, allow_negative_indices=False)
