"""The compiled forms of `Conditional`, for many values of the shared parameters."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.bijectors.groups import is_resolved
from jaxrs.evaluation.batched import map_in_chunks
from jaxrs.evaluation.cost import measure
from jaxrs.model.layout import Layout
from jaxrs.quadrature.conditional import Conditional, Laplace
from jaxrs.quadrature.rules import Rule
from jaxrs.quadrature.terms import TermData, Terms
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
            padded = structure.unflatten([self._pad(x[start : start + count]) for x in arrays])
            results, shape = jax.tree.flatten(self._program.launch(padded, fixed, np.int32(count)))
            pieces.append([np.asarray(x)[:count] for x in results])
        return shape.unflatten(map(np.concatenate, zip(*pieces, strict=True)))

    def _pad(self, array: np.ndarray) -> np.ndarray:
        if len(array) == self._block:
            return array
        whole = np.empty((self._block, *array.shape[1:]), array.dtype)
        whole[: len(array)] = array
        whole[len(array) : -(-len(array) // self._chunk) * self._chunk] = array[-1]
        return whole


class AtModes(NamedTuple):
    laplace: Laplace
    rest: Any  # the terms of no group; NaN if some group is narrower than float64 can resolve
    lp: Any  # the model's log-density at the row
    row: Any  # the parameters, with the groups near their modes


class Drawn(NamedTuple):
    rows: Any
    lp: Any
    extremes: Any  # the least and the greatest of the groups' ratios, as shares of their bounds


class Programs:
    def __init__(self, layout: Layout, terms: Terms, inner: np.ndarray) -> None:
        self._layout, self._terms, self._inner = layout, terms, inner
        cost = measure(terms.groups.jaxpr)
        self.work_of_a_node, (effects, groups) = cost.work, terms.shape
        self.block = power_of_two(min(2**15 / effects / groups, 2**23 / cost.work), 4, 1024)
        self.chunk = power_of_two(2**10 / cost.widest, 1, min(16, self.block // 2))
        compile_ = functools.partial(InBlocks, block=self.block, chunk=self.chunk, use=Use.SAMPLING)
        self.find_modes, self.integrate = compile_(self.trace_modes), compile_(self._integrate)
        self.differentiate, self.draw = compile_(self._differentiate), compile_(self._draw)
        self.find_roots = Program(lambda x, at, data: Conditional(terms, data, x).find_roots(at), Use.BRIEF)

    def _join(self, shared: jax.Array, effects: jax.Array, value: jax.Array) -> tuple[Any, ...]:
        """The parameters as a row, their own log-density, and whether they are in the support."""
        order = np.append(np.delete(np.arange(self._layout.dimension), self._inner), self._inner)
        joined, places = jnp.concatenate([shared, effects.ravel()]), np.argsort(order)

        def read(part: slice) -> jax.Array:
            own = places[part]
            is_run = len(own) and (np.diff(own) == 1).all()
            return joined[own[0] : own[-1] + 1] if is_run else joined[own]

        params, log_jacobian = self._layout.constrain_parts(read)
        is_inside = self._layout.contains(params)
        lp = jnp.where(is_inside, value - log_jacobian, -np.inf)
        return self._layout.to_row(params), lp, is_inside

    def trace_modes(self, shared: jax.Array, data: TermData, start: jax.Array) -> AtModes:
        conditional = Conditional(self._terms, data, shared)
        laplace, effects, log_densities = conditional.find_modes(start)
        row, lp, is_inside = self._join(shared, effects, conditional.rest + log_densities.sum())
        widths = jnp.stack([x[i] for i, x in enumerate(laplace.root)])
        is_sound = is_resolved(widths, abs(laplace.mode)).all() | (conditional.rest == -np.inf)
        rest = jnp.where(is_inside, jnp.where(is_sound, conditional.rest, np.nan), -np.inf)
        return AtModes(laplace, rest, jnp.where(lp > -1e299, lp, -np.inf), row)

    def _integrate(self, shared: jax.Array, laplace: Laplace, data: TermData, rule: Rule) -> Any:
        return Conditional(self._terms, data, shared).integrate(laplace, rule)

    def _differentiate(
        self, shared: jax.Array, laplace: Laplace, integrals: jax.Array, data: TermData, rule: Rule
    ) -> jax.Array:
        return Conditional(self._terms, data, shared).differentiate(laplace, integrals, rule)

    def _draw(
        self,
        shared: jax.Array,
        laplace: Laplace,
        log_bounds: jax.Array,
        index: jax.Array,
        data: TermData,
        key_data: jax.Array,
    ) -> Drawn:
        conditional = Conditional(self._terms, data, shared)
        effects, log_densities, shares = conditional.draw(laplace, log_bounds, key_data, index)
        row, lp, _ = self._join(shared, effects, conditional.rest + log_densities.sum())
        return Drawn(row, lp, jnp.stack([shares.min(), shares.max()]))
