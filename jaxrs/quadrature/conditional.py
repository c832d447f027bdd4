"""The groups given one value of the shared parameters: their modes, their integrals, and draws.

The quadrature is adaptive (Liu and Pierce 1994; Pinheiro and Bates 1995): each group's effects are
u = mode + root · z, where root · rootᵀ is the inverse of the curvature at the mode.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrs.quadrature.rules import Rule
from jaxrs.quadrature.terms import TermData, Terms
from jaxrs.rewrites.elementary import cos_of_turns, log
from jaxrs.rewrites.vectorising import vectorise
from jaxrs.runtime.arrays import Array
from jaxrs.runtime.streams import block_uniforms

_MOST_STEPS = 48  # of Newton's method
_SETTLED = 1e-3  # the square of a step, in widths; the rules allow for a mode that is a little off
_SETTLED_IF_NORMAL = 1e3  # one step is then exact, unless it is so long that digits cancel
_SHORTEST_STRIDE = 1e-8
MOST_ROUNDS = 2**13  # of proposals to each group


class Laplace(NamedTuple):
    """The last axis of each is that of the groups."""

    mode: Any
    root: Any  # upper triangular
    height: Any

    def place(self, standard: Array) -> jax.Array:
        return self.mode + sum(self.root[:, i] * z for i, z in enumerate(standard))

    def log_volume(self) -> jax.Array:
        return log(functools.reduce(lax.mul, (x[i] for i, x in enumerate(self.root))))


class _Search(NamedTuple):
    effects: jax.Array
    height: jax.Array
    root: jax.Array
    step: jax.Array
    decrement: jax.Array  # twice the rise that the step promises
    stride: jax.Array  # the share of the step to try


def score_standard(standard: Array) -> Array:
    """The log-density of a group's proposal, less a constant: a Student-t with 2 degrees of
    freedom for each effect. Its tails cover those of a skewed group, and of most priors."""
    return -1.5 * (np if isinstance(standard, np.ndarray) else jnp).log(2 + standard**2).sum(axis=0)


def _invert_curvature(hessian: jax.Array) -> jax.Array:
    """By Gram and Schmidt's method, ignoring signs so that it cannot fail."""
    columns: list[jax.Array] = []
    for unit in np.eye(len(hessian))[:, :, None]:
        pulled = (hessian * unit).sum(axis=1)
        column = unit + sum((pulled * x).sum(axis=0) * x for x in columns)
        length = abs((pulled * column).sum(axis=0))
        columns.append(column * lax.rsqrt(length + 1e-200))
    return jnp.stack(columns, axis=1)


class Conditional:
    """It is traced within a program, for one point."""

    def __init__(self, terms: Terms, data: TermData, shared: jax.Array) -> None:
        self._terms, self._data, self._shared = terms, data, shared
        self.rest, *self._leaves = terms.shared([shared], data.shared)

    def _log_densities(self, effects: jax.Array, leaves: list[jax.Array], data: Any) -> jax.Array:
        return self._terms.groups([effects, *leaves], data)[0]

    def _hoist(self, function: Callable[..., Any], rows: int) -> Callable[[jax.Array], list[Any]]:
        """`function(matrix, leaves, data)`, with the work that the matrix has no part in done now."""
        fixed = self._leaves, self._data.groups
        closed = jax.make_jaxpr(function)(np.zeros((rows, self._terms.shape[1])), *fixed)
        return vectorise(closed, jax.tree.leaves(fixed), exact=False)

    def _expand(self, effects: jax.Array, *fixed: Any) -> list[jax.Array]:
        """The value, gradient and Hessian of each group."""
        units = [np.broadcast_to(x[:, None], effects.shape) for x in np.eye(len(effects))]

        def slope(unit: np.ndarray, at: jax.Array) -> tuple[jax.Array, jax.Array]:
            return jax.jvp(lambda x: self._log_densities(x, *fixed), (at,), (unit,))

        gradient, hessian = [], {}
        for i, unit in enumerate(units):
            for j, other in enumerate(units[: i + 1]):
                first, second = jax.jvp(functools.partial(slope, unit), (effects,), (other,))
                hessian[i, j] = hessian[j, i] = second[1]
            gradient.append(first[1])
        entries = jnp.stack([hessian[pair] for pair in sorted(hessian)])
        return [first[0], jnp.stack(gradient), entries.reshape(len(units), *effects.shape)]

    def find_modes(self, start: jax.Array) -> tuple[Laplace, jax.Array, jax.Array]:
        """By Newton's method. A group for which it fails has a height of NaN.

        Also gives the last effects that were evaluated, and their log-densities.
        """
        expand, is_normal = self._hoist(self._expand, len(start)), self._terms.is_normal

        def is_settled(search: _Search) -> jax.Array:
            tolerance = _SETTLED_IF_NORMAL if is_normal else _SETTLED
            return search.decrement < tolerance + 1e-13 * abs(search.height)

        def is_going(search: _Search) -> jax.Array:
            return ~is_settled(search) & (search.stride > _SHORTEST_STRIDE)

        def advance(carry: tuple[int, _Search]) -> tuple[int, _Search]:
            count, old = carry
            step = old.stride * old.step
            if not is_normal:  # where there is little curvature, a step can be absurd
                reach = 10 * (1 + abs(old.effects) + abs(start))
                step /= jnp.maximum((abs(step) / reach).max(axis=0), 1)
            height, gradient, hessian = expand(trial := old.effects + step)
            root = _invert_curvature(hessian)
            whitened = (root * gradient[:, None]).sum(axis=0)
            step, decrement = (root * whitened).sum(axis=1), (whitened**2).sum(axis=0)
            # Down the side of an exponential, each step is only as long as the last.
            is_steady = (step * old.step).sum(axis=0) > 0.7 * (old.step**2).sum(axis=0)
            stride = jnp.where(is_steady & (count > 0), jnp.maximum(2 * old.stride, 1), 1)
            is_better = (height >= old.height) & (abs(height) + decrement < np.inf) & is_going(old)
            new = _Search(trial, height, root, step, decrement, stride)
            keep = functools.partial(jnp.where, is_better)
            return count + 1, jax.tree.map(keep, new, old._replace(stride=old.stride / 5))

        def goes_on(carry: tuple[int, _Search]) -> jax.Array:
            return is_going(carry[1]).any() & (carry[0] < _MOST_STEPS) & (self.rest > -np.inf)

        ones, root = jnp.ones(start.shape[1]), jnp.zeros((len(start), *start.shape))
        first = _Search(0 * start, -1e300 * ones, root, start, np.inf * ones, ones)
        last = lax.while_loop(goes_on, advance, (0, first))[1]
        height = jnp.where(is_settled(last), last.height + last.decrement / 2, np.nan)
        return Laplace(last.effects + last.step, last.root, height), last.effects, last.height

    def _sweep(
        self, rule: Rule, nodes: int | None, add: Callable[[Any, jax.Array, jax.Array], Any], first: Any
    ) -> Any:
        """`add(total, node, log_weight)` at each node of the product rule."""
        effects, count = self._terms.shape[0], nodes or rule.count

        def visit(index: jax.Array, total: Any) -> Any:
            digits = [lax.rem(lax.div(index, count**i), count) for i in range(effects)]
            node = jnp.stack([rule.nodes[x] for x in digits])
            return add(total, node, sum(rule.log_weights[x] for x in digits))

        return lax.fori_loop(np.int32(0), count**effects, visit, first)

    def integrate(
        self, laplace: Laplace, rule: Rule, nodes: np.int32 | None = None
    ) -> tuple[jax.Array, jax.Array]:
        """The log of each group's integral, and its highest log-ratio to its proposal at a node.

        JAX can differentiate it only if the rule's number of `nodes` is given as a constant.
        """
        evaluate = self._hoist(self._log_densities, len(laplace.mode))

        def add(totals: Any, node: jax.Array, log_weight: jax.Array) -> Any:
            rises = evaluate(laplace.place(node))[0] - laplace.height
            # Code overflows far out. If it did so near the mass, the rules would disagree.
            rises = jnp.where(rises < np.inf, rises, -np.inf)
            highest = jnp.maximum(totals[1], rises - score_standard(node))
            return totals[0] + jnp.exp(rises + log_weight), highest

        zeros = jnp.zeros_like(laplace.height)
        sums, highest = self._sweep(rule, nodes, add, (zeros, zeros - np.inf))
        log_sums = jnp.where(sums < np.inf, log(sums), highest)
        return laplace.height + laplace.log_volume() + log_sums, laplace.height + highest

    def differentiate(self, laplace: Laplace, log_integrals: jax.Array, rule: Rule) -> jax.Array:
        """The gradient of the marginal log-density: the mean over the nodes of the whole one's."""
        places = [i for i, x in enumerate(self._leaves) if jnp.issubdtype(x.dtype, jnp.floating)]

        def weigh(matrix: jax.Array, leaves: list[jax.Array], data: Any) -> list[jax.Array]:
            def total(floats: list[jax.Array]) -> jax.Array:
                moved = dict(enumerate(leaves)) | dict(zip(places, floats, strict=True))
                log_densities = self._log_densities(matrix[:-1], list(moved.values()), data)
                return jnp.exp(log_densities + matrix[-1]).sum()

            return jax.grad(total)([leaves[i] for i in places])

        weighed = self._hoist(weigh, len(laplace.mode) + 1)
        offsets = laplace.log_volume() - log_integrals

        def add(totals: list[jax.Array], node: jax.Array, log_weight: jax.Array) -> Any:
            matrix = jnp.vstack([laplace.place(node), offsets + log_weight])
            return list(map(jnp.add, totals, weighed(matrix)))

        def prepare(shared: jax.Array) -> tuple[jax.Array, list[jax.Array]]:
            rest, *leaves = self._terms.shared([shared], self._data.shared)
            return rest, [leaves[i] for i in places]

        slopes = self._sweep(rule, None, add, [jnp.zeros_like(self._leaves[i]) for i in places])
        return jax.vjp(prepare, self._shared)[1]((1.0, slopes))[0]

    def draw(
        self, laplace: Laplace, log_bounds: jax.Array, key_data: jax.Array, index: jax.Array
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Each group's effects, their log-density, and their ratio as a share of its bound.

        A ratio above the bound is always accepted, so the shares check every proposal that counts.
        """
        (count, groups), evaluate = self._terms.shape, self._hoist(self._log_densities, len(laplace.mode))
        if self._terms.is_normal:  # Box and Muller's method
            radii, turns = jnp.split(block_uniforms(key_data, index, (2 * count, groups)), 2)
            effects = laplace.place(jnp.sqrt(-2 * log(1 - radii)) * cos_of_turns(turns))
            return effects, evaluate(effects)[0], jnp.ones(groups)

        def propose(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            round_, *kept = carry
            uniforms = block_uniforms(key_data, index, (count + 1, groups), round_)
            squares = 2 * uniforms[1:] * (1 - uniforms[1:])  # of 1 / √(2 + z²)
            effects = laplace.place((2 * uniforms[1:] - 1) * lax.rsqrt(squares))
            (log_densities,), product = evaluate(effects), functools.reduce(lax.mul, squares)
            shares = jnp.exp(log_densities - log_bounds) * lax.rsqrt(product) / product
            is_taken = (kept[2] == 0) & (uniforms[0] < shares)
            keep = functools.partial(jnp.where, is_taken)
            return round_ + 1, *map(keep, (effects, log_densities, shares), kept)

        def goes_on(carry: tuple[Any, ...]) -> jax.Array:
            return (carry[3] == 0).any() & (carry[0] < MOST_ROUNDS)

        first = np.int32(0), laplace.mode, laplace.height, jnp.zeros(groups)
        return lax.while_loop(goes_on, propose, first)[1:]

    def find_roots(self, laplace: Laplace) -> tuple[jax.Array, jax.Array]:
        """For each residual, its group and the nearest z at which its tangent is zero."""
        assert (formula := self._terms.residuals) is not None

        def residuals(standard: jax.Array) -> list[jax.Array]:
            return formula([laplace.place(standard), *self._leaves], self._data.residuals)

        origin = jnp.zeros(len(laplace.mode))
        (values, owners), slopes = residuals(origin), jax.jacfwd(lambda z: residuals(z)[0])(origin)
        return owners, -slopes * (values / (slopes**2).sum(axis=1))[:, None]
