"""The compiled forms of `Conditional`, for many values of the shared parameters."""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.bijectors.straightening import Quadratic, Straightening
from jaxrs.evaluation.batched import map_in_chunks
from jaxrs.evaluation.cost import measure
from jaxrs.model.layout import Layout
from jaxrs.quadrature.conditional import Conditional
from jaxrs.quadrature.terms import GroupTerms, TermData, pack
from jaxrs.runtime.arrays import Either
from jaxrs.runtime.compilation import Program, Use
from jaxrs.runtime.deadline import check_deadline
from jaxrs.runtime.sizes import power_of_two


class InBlocks:
    """`function(*varying, *fixed)` for any number of rows of the varying arrays."""

    def __init__(self, function: Callable[..., Any], block: int, chunk: int, use: Use) -> None:
        def on_block(varying: Any, fixed: Any, count: jax.Array) -> Any:
            return map_in_chunks(lambda row: function(*row, *fixed), varying, chunk, count)

        self._program, self._block, self._chunk = Program(on_block, use), block, chunk

    def __call__(self, varying: tuple[Any, ...], *fixed: Any) -> Any:
        arrays, structure = jax.tree.flatten(varying)
        pieces = []
        for start in range(0, len(arrays[0]), self._block):
            check_deadline()
            count = min(len(arrays[0]) - start, self._block)
            padded = jax.tree.unflatten(
                structure, [self._pad(x[start : start + count]) for x in arrays]
            )
            results, shape = jax.tree.flatten(self._program.launch(padded, fixed, np.int32(count)))
            pieces.append([np.asarray(x)[:count] for x in results])
        if len(pieces) == 1:
            return jax.tree.unflatten(shape, pieces[0])
        return jax.tree.unflatten(shape, map(np.concatenate, zip(*pieces, strict=True)))

    def _pad(self, array: np.ndarray) -> np.ndarray:
        if len(array) == self._block:
            return array
        whole = np.empty((self._block, *array.shape[1:]), array.dtype)
        whole[: len(array)] = array
        whole[len(array) : -(-len(array) // self._chunk) * self._chunk] = array[-1]
        return whole


class Prepared(NamedTuple, Generic[Either]):
    shared: Either  # the model's own coordinates
    log_volume: Either  # of the straightening
    rest: Either  # the terms of no group
    leaves: Either


class Programs:
    """Each is small, so that they compile side by side."""

    def __init__(
        self, layout: Layout, terms: GroupTerms, inner: np.ndarray, locations: np.ndarray
    ) -> None:
        self._layout, self._terms, self._inner = layout, terms, inner
        self.straightening = Straightening(terms.sources, locations) if len(locations) else None
        cost, (effects, groups) = measure(terms.groups.jaxpr), terms.shape
        self.work_of_a_node = cost.work
        # Every call pays for a whole block of its arguments and results.
        self.block = power_of_two(2**14 / max(effects * groups, terms.packed_size / 2), 1, 512)
        self.chunk = power_of_two(2**11 / cost.widest, 1, min(16, self.block))

        def compile_(function: Callable[..., Any], use: Use = Use.SAMPLING) -> InBlocks:
            return InBlocks(function, self.block, self.chunk, use)

        def given_leaves(method: Callable[..., Any]) -> Callable[..., Any]:
            return lambda leaves, at, data, *rest: method(
                Conditional(terms, data, leaves), at, *rest
            )

        self.prepare = compile_(self.trace_prepared, Use.FITTING)
        self.pull_back = compile_(self._pull_back, Use.FITTING)
        self.join = compile_(self._join, Use.FITTING)
        self.search = compile_(
            lambda leaves, data, start: Conditional(terms, data, leaves).search(start)
        )
        self.integrate = compile_(given_leaves(Conditional.integrate))
        self.differentiate = compile_(given_leaves(Conditional.differentiate))
        self.find_roots = Program(given_leaves(Conditional.find_roots), Use.BRIEF)
        if self.straightening:
            self.straighten = compile_(self.straightening.inverse, Use.BRIEF)

    def trace_prepared(self, point: jax.Array, data: TermData, quadratic: Quadratic) -> Prepared:
        shared, log_volume = point, jnp.zeros(())
        if self.straightening:
            shared, log_volume = self.straightening.forward(point, data.sources, quadratic)
        rest, *leaves = self._terms.shared([shared], data.shared)
        return Prepared(shared, log_volume, rest, pack(leaves))

    def _pull_back(self, point: jax.Array, slopes: jax.Array, *fixed: Any) -> jax.Array:
        def total(point: jax.Array) -> jax.Array:
            _, log_volume, rest, leaves = self.trace_prepared(point, *fixed)
            return log_volume + rest + (leaves * slopes).sum()

        return jax.grad(total)(point)

    def _join(self, shared: jax.Array, effects: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The parameters as a row, and the log-Jacobian; which is infinite off their support."""
        order = np.append(np.delete(np.arange(self._layout.dimension), self._inner), self._inner)
        joined, places = jnp.concatenate([shared, effects.ravel()]), np.argsort(order)

        def read(part: slice) -> jax.Array:
            own = places[part]
            is_run = len(own) and (np.diff(own) == 1).all()
            return joined[own[0] : own[-1] + 1] if is_run else joined[own]

        params, log_jacobian = self._layout.constrain_parts(read)
        return self._layout.to_row(params), jnp.where(
            self._layout.contains(params), log_jacobian, np.inf
        )
