"""Sums by index with no scatter-add, which is serial on a GPU if it must be deterministic."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxrs.runtime.internals import ClosedJaxpr, Equation, type_of
from jaxrs.runtime.jaxprs import Replacement, apply, replace_equations


def replace_scatter_adds(closed: ClosedJaxpr) -> ClosedJaxpr:
    def rule(equation: Equation, _: Any) -> Replacement | None:
        if equation.primitive.name != "scatter-add":
            return None
        operand, _, updates = map(type_of, equation.invars)
        if operand.dtype.kind != "f" or not updates.size:
            return None
        return Replacement(functools.partial(_by_sorting, equation), equation.invars)

    return replace_equations(closed, rule)


def _by_sorting(
    equation: Equation, operand: jax.Array, indices: jax.Array, updates: jax.Array
) -> jax.Array:
    """Updates are sorted by their targets, and each run of them is summed by a parallel scan."""
    scatter = jax.linear_transpose(
        lambda x: apply(equation, [jnp.zeros_like(operand), indices, x])[0], updates
    )
    numbers = jnp.arange(1, operand.size + 1, dtype=operand.dtype)
    targets = scatter(numbers.reshape(operand.shape))[0].ravel()  # 0 for one that is dropped
    order = jnp.argsort(targets)
    targets = targets[order]

    def joined(earlier: Any, later: Any) -> Any:
        return later[0], later[1] + jnp.where(earlier[0] == later[0], earlier[1], 0)

    _, sums = lax.associative_scan(joined, (targets, updates.ravel()[order]))
    lasts = jnp.maximum(jnp.searchsorted(targets, numbers, side="right") - 1, 0)
    return operand + jnp.where(targets[lasts] == numbers, sums[lasts], 0).reshape(operand.shape)
