"""The groups given one value of the shared parameters: their modes and their integrals.

The quadrature is adaptive (Liu and Pierce 1994; Pinheiro and Bates 1995): each group's effects are
u = mode + root · z, where root · rootᵀ is the inverse of the curvature at the mode.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxrs.bijectors.cholesky import Pair, factorise
from jaxrs.model.computation import Arrays
from jaxrs.quadrature.rules import Rule
from jaxrs.quadrature.terms import GroupTerms, TermData, pack
from jaxrs.rewrites.vectorising import vectorise
from jaxrs.runtime.arrays import Array, Either

_MOST_STEPS = 48  # of Newton's method
_SETTLED = 1e-3  # the square of a step, in widths; the rules allow for a mode that is a little off
_SETTLED_IF_NORMAL = 1e3  # one step is then exact, unless it is so long that digits cancel
_ROUNDING = 1e-13  # of a height, which no step can be seen to gain
_SHORTEST_STRIDE = 1e-8  # a step that still falls when cut to this is going nowhere
_BACKTRACKING = 5  # a step that falls is cut by so much, since it has often overflowed
_LONGEST_STEP = 10  # times the size of the effects
_STEADY = 0.7  # of the last step; near a mode, each is far shorter than that
_LEAST_PIVOT = 1e-11  # as a share of its diagonal entry


class GroupModes(NamedTuple, Generic[Either]):
    """The last axis of each is that of the groups."""

    mode: Either
    root: Either  # upper triangular
    height: Either

    def place(self, standard: Array) -> Array:
        return self.mode + sum(self.root[:, i] * z for i, z in enumerate(standard))


class Search(NamedTuple, Generic[Either]):
    effects: Either  # the best so far
    height: Either
    root: Either
    step: Either
    decrement: Either  # twice the rise that the step promises
    stride: Either  # the share of the step to try

    def is_settled(self, is_normal: bool) -> Array:
        tolerance = _SETTLED_IF_NORMAL if is_normal else _SETTLED
        size = cast(Array, abs(self.height))
        return self.decrement < tolerance + _ROUNDING * size

    def conclude(self, is_normal: bool) -> GroupModes:
        """A group whose mode was not found has a height of NaN."""
        where = (np if isinstance(self.height, np.ndarray) else jnp).where
        height = where(self.is_settled(is_normal), self.height + self.decrement / 2, np.nan)
        return GroupModes(self.effects + self.step, self.root, height)


_Newton = tuple[int, Search, jax.Array]  # its count of steps, its state and its next trial
Totals = TypeVar("Totals")


def weigh_standard(standard: Array) -> Array:
    """The inverse of the density of a group's proposal, less a constant factor: a Student-t with 2
    degrees of freedom for each effect. Its tails cover a skewed group's, and most priors'."""
    product = functools.reduce(operator.mul, 2 + standard**2)
    return product * product**0.5


def _invert_curvature(hessian: jax.Array, is_normal: bool) -> jax.Array:
    """It is NaN where a pivot is all that is left of far larger numbers. On the way to the mode of
    a group that is not normal, signs are ignored."""
    root, _, pivots = factorise(-hessian)
    pivots = pivots if is_normal else abs(pivots)
    return jnp.where(pivots >= _LEAST_PIVOT * abs(hessian.diagonal().T), root, np.nan)


class Conditional:
    """It is traced within a program, for one point."""

    def __init__(self, terms: GroupTerms, data: TermData, packed: jax.Array) -> None:
        self._terms, self._data, self._leaves = terms, data, terms.unpack(packed)

    def _log_densities(
        self, effects: jax.Array, leaves: list[jax.Array], data: Arrays
    ) -> jax.Array:
        return self._terms.groups([effects, *leaves], data)[0]

    def _hoist(
        self, function: Callable[..., object], rows: int
    ) -> Callable[[jax.Array], list[jax.Array]]:
        """`function(matrix, leaves, data)`, with all that needs no matrix worked out now."""
        fixed = self._leaves, self._data.groups
        closed = jax.make_jaxpr(function)(np.zeros((rows, self._terms.shape[1])), *fixed)
        return vectorise(closed, jax.tree.leaves(fixed), exact=False)

    def _expand(self, effects: jax.Array, leaves: list[jax.Array], data: Arrays) -> list[jax.Array]:
        """The value, gradient and Hessian of each group."""
        units = [np.broadcast_to(x[:, None], effects.shape) for x in np.eye(len(effects))]

        def slope(unit: np.ndarray, at: jax.Array) -> tuple[jax.Array, jax.Array]:
            return jax.jvp(lambda x: self._log_densities(x, leaves, data), (at,), (unit,))

        gradient, hessian = [], {}
        for i, unit in enumerate(units):
            for j, other in enumerate(units[: i + 1]):
                first, second = jax.jvp(functools.partial(slope, unit), (effects,), (other,))
                hessian[i, j] = hessian[j, i] = second[1]
            gradient.append(first[1])
        entries = jnp.stack([hessian[pair] for pair in sorted(hessian)])
        return [first[0], jnp.stack(gradient), entries.reshape(len(units), *effects.shape)]

    def search(self, start: jax.Array) -> Search:
        """For the modes, by Newton's method."""
        expand, is_normal = self._hoist(self._expand, len(start)), self._terms.is_normal

        def is_going(search: Search) -> Array:
            return ~search.is_settled(is_normal) & (search.stride > _SHORTEST_STRIDE)

        def aim(search: Search) -> jax.Array:
            step = search.stride * search.step
            if not is_normal:  # where there is little curvature, a step can be absurd
                reach = _LONGEST_STEP * (1 + abs(search.effects) + abs(start))
                step /= jnp.maximum((abs(step) / reach).max(axis=0), 1)
            return search.effects + step

        def advance(carry: _Newton) -> _Newton:
            count, old, trial = carry
            height, gradient, hessian = expand(trial)
            root = _invert_curvature(hessian, is_normal)
            whitened = (root * gradient[:, None]).sum(axis=0)
            step, decrement = (root * whitened).sum(axis=1), (whitened**2).sum(axis=0)
            # Down the side of an exponential, each step is only as long as the last.
            is_steady = (step * old.step).sum(axis=0) > _STEADY * (old.step**2).sum(axis=0)
            stride = jnp.where(is_steady & (count > 0), jnp.maximum(2 * old.stride, 1), 1)
            if not is_normal:  # once a step has had to be cut, the next is little longer
                room = 2 * lax.sqrt(
                    ((trial - old.effects) ** 2).sum(axis=0) / (step**2).sum(axis=0)
                )
                stride = jnp.where((old.stride < 1) & (count > 0), jnp.fmin(room, 1), stride)
            is_better = (height >= old.height) & (abs(height) + decrement < np.inf) & is_going(old)
            new = Search(trial, height, root, step, decrement, stride)
            keep = functools.partial(jnp.where, is_better)
            new = jax.tree.map(keep, new, old._replace(stride=old.stride / _BACKTRACKING))
            return count + 1, new, aim(new)

        def goes_on(carry: _Newton) -> ArrayLike:
            return is_going(carry[1]).any() & (carry[0] < _MOST_STEPS)

        ones, root = jnp.ones(start.shape[1]), jnp.zeros((len(start), *start.shape))
        first = Search(0 * start, -1e300 * ones, root, start, np.inf * ones, ones)
        return lax.while_loop(goes_on, advance, (0, first, start))[1]

    def _sweep(
        self,
        laplace: GroupModes,
        rule: Rule,
        nodes: np.int32 | None,
        add: Callable[..., Totals],
        first: Totals,
    ) -> Totals:
        """`add(total, effects, node, weight)` at each node of the product rule."""
        count, powers = nodes or rule.size, range(len(laplace.mode))

        def locate(index: ArrayLike) -> tuple[Array, ...]:
            digits = [lax.rem(lax.div(jnp.int32(index), count**power), count) for power in powers]
            node = jnp.stack([rule.nodes[x] for x in digits])
            weight = functools.reduce(lax.mul, (rule.weights[x] for x in digits))
            return laplace.place(node), node, weight

        # The effects are made a turn ahead. Fused with the rows, they stop XLA from vectorising.
        def visit(
            index: jax.Array, carry: tuple[Totals, Sequence[Array]]
        ) -> tuple[Totals, Sequence[Array]]:
            return add(carry[0], *carry[1]), locate(index + 1)

        start = np.int32(0)
        return lax.fori_loop(start, count ** len(powers), visit, (first, locate(start)))[0]

    def integrate(
        self, laplace: GroupModes, rule: Rule, nodes: np.int32 | None = None
    ) -> tuple[jax.Array, jax.Array]:
        """Each group's integral over z, and its highest ratio to its proposal at a node; both of
        its density as a share of the height.

        JAX can differentiate it only if the rule's number of `nodes` is given as a constant.
        """
        evaluate = self._hoist(self._log_densities, len(laplace.mode))

        def add(totals: Pair, effects: jax.Array, node: jax.Array, weight: jax.Array) -> Pair:
            rises = evaluate(effects)[0] - laplace.height
            # Code overflows far out. If it did so near the mass, the rules would disagree.
            shares = jnp.exp(jnp.where(rises < np.inf, rises, -np.inf))
            return totals[0] + shares * weight, jnp.maximum(
                totals[1], shares * weigh_standard(node)
            )

        zeros = jnp.zeros_like(laplace.height)
        return self._sweep(laplace, rule, nodes, add, (zeros, zeros))

    def differentiate(self, laplace: GroupModes, rule: Rule) -> jax.Array:
        """The sum of those integrals, by the leaves. With the nodes held fixed, and heights that
        make each integral one, it is the gradient of the sum of their logs."""

        def total(matrix: jax.Array, leaves: list[jax.Array], data: Arrays) -> jax.Array:
            return jnp.exp(self._log_densities(matrix[:-1], leaves, data) - matrix[-1]).sum()

        slopes = self._hoist(jax.grad(total, 1), len(laplace.mode) + 1)

        def add(totals: Arrays, effects: jax.Array, _: Array, weight: Array) -> Arrays:
            parts = slopes(jnp.vstack([effects, laplace.height]))
            return tuple(x + weight * part for x, part in zip(totals, parts, strict=True))

        return pack(self._sweep(laplace, rule, None, add, tuple(map(jnp.zeros_like, self._leaves))))

    def find_roots(self, laplace: GroupModes) -> tuple[jax.Array, ...]:
        """For each residual: its group, the nearest z at which its tangent is 0, and its slope."""
        computation = self._terms.residuals
        assert computation is not None

        def residuals(standard: jax.Array) -> list[jax.Array]:
            return computation([laplace.place(standard), *self._leaves], self._data.residuals)

        origin = jnp.zeros(len(laplace.mode))
        (values, owners), slopes = residuals(origin), jax.jacfwd(lambda z: residuals(z)[0])(origin)
        squares = (slopes**2).sum(axis=1, keepdims=True)
        return owners, -slopes * values[:, None] / squares, jnp.sqrt(squares)
