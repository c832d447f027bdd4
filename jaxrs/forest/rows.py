"""The rows of one node at a time, within a program. Arrays have the points on their last axis."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrs.forest.forest import put, take
from jaxrs.quadrature.blocks import TermCode
from jaxrs.quadrature.segments import Segments
from jaxrs.symbolic.routines import Routine
from jaxrs.symbolic.tape import Value


class Rows(NamedTuple):
    """A block. Its `fixed` arrays have an entry for each row, or one for them all."""

    code: TermCode
    segments: Segments
    fixed: dict[Value, jax.Array]

    def run(self, routine: Routine, row: jax.Array, states: jax.Array) -> list[jax.Array]:
        own = {k: take(x, row) if len(x) > 1 else x[0] for k, x in self.fixed.items()}
        results = routine(own | {self.code.effects[0]: states}, jnp)
        return [jnp.broadcast_to(x, states.shape) for x in results]

    def loop(self, node: jax.Array, step: Callable[[jax.Array, Any], Any], first: Any) -> Any:
        if self.segments.has_one_each:
            return step(node, first)
        limits = np.append(0, self.segments.ends).astype(np.int32)
        return lax.fori_loop(take(limits, node), take(limits, node + 1), step, first)


def _add_up(
    blocks: Sequence[Rows], name: str, count: int, node: jax.Array, states: jax.Array
) -> list[jax.Array]:
    totals = [jnp.zeros(states.shape)] * count
    for block in blocks:

        def add(row: jax.Array, totals: list[jax.Array], block: Rows = block) -> list[jax.Array]:
            return list(map(jnp.add, totals, block.run(getattr(block.code, name), row, states)))

        totals = block.loop(node, add, totals)
    return totals


def evaluate(blocks: Sequence[Rows], node: jax.Array, states: jax.Array) -> jax.Array:
    """The curved part of the node's log-likelihood."""
    return _add_up(blocks, "value", 1, node, states)[0]


def expand(blocks: Sequence[Rows], node: jax.Array, states: jax.Array) -> list[jax.Array]:
    """With its first two derivatives."""
    return _add_up(blocks, "expansion", 3, node, states)


def begin_means(blocks: Sequence[Rows], points: int) -> list[list[jax.Array]]:
    return [[jnp.zeros((x.segments.rows, points)) for _ in x.code.slopes[0].means] for x in blocks]


def record_means(
    blocks: Sequence[Rows], node: jax.Array, states: jax.Array, masses: jax.Array, means: Any
) -> Any:
    """Of the varying parts of each row's slopes, over some states that have those masses."""

    def record(block: Rows, own: list[jax.Array]) -> list[jax.Array]:
        def step(row: jax.Array, own: list[jax.Array]) -> list[jax.Array]:
            _, *parts = block.run(block.code.slopes[0].varying, row, states)
            sums = (jnp.where(masses == 0, 0, masses * x).sum(axis=0) for x in parts)
            return [put(x, y, row) for x, y in zip(own, sums, strict=True)]

        return block.loop(node, step, own) if own else own

    return list(map(record, blocks, means))
