"""Quadrature rules for ∫ g(z) dz, where g is near a standard normal; and the groups' integrals.

Gauss–Hermite rules need the fewest nodes for that. The trapezoid rule after a sinh map (Takahasi
and Mori 1974) needs more, but it converges as quickly for skewed shapes and heavy tails. For
several effects, a rule is the product of one for each.
"""

import functools
import operator
from typing import Any, NamedTuple

import numpy as np
import scipy

from jaxrs.quadrature.conditional import Conditional
from jaxrs.quadrature.loops import sweep
from jaxrs.quadrature.newton import GroupModes
from jaxrs.runtime.arrays import Alike, namespace_of

_BEND = 2.0  # the nodes of a trapezoid rule are evenly spaced out to about here
MOST_GAUSS_HERMITE = {1: 20, 2: 15, 3: 12}  # nodes, by the number of effects


class Rule(NamedTuple):
    nodes: np.ndarray  # (node, effect)
    weights: np.ndarray

    @property
    def size(self) -> int:
        return len(self.weights)


class Integral(NamedTuple):
    """For each pair, of its density over z as a share of its height."""

    sums: Any
    tops: Any  # its highest ratio to its proposal at a node
    errors: Any = None  # in the log, if the rule estimates its own
    means: Any = None  # for each block, what its slopes need, on each row


def weigh_standard(standard: Any) -> Alike:
    """The inverse of the density of a group's proposal, less a constant factor: a Student-t with 2
    degrees of freedom for each effect. Its tails cover a skewed group's, and most priors'."""
    product = functools.reduce(operator.mul, 2 + standard**2)
    return product * namespace_of(product).sqrt(product)


@functools.cache
def build_rule(count: int, effects: int) -> Rule:
    """With so many nodes for each effect. A trapezoid rule with more is both wider and finer."""
    if count <= MOST_GAUSS_HERMITE[effects]:
        nodes, weights = scipy.special.roots_hermitenorm(count)
        weights = weights * np.exp(nodes**2 / 2)
    else:
        places, step = np.linspace(-1, 1, count, retstep=True)
        reach = 1.1 * np.sqrt(count) / _BEND
        nodes, weights = (
            _BEND * np.sinh(reach * places),
            _BEND * reach * step * np.cosh(reach * places),
        )
    index = np.indices((count,) * effects).reshape(effects, -1).T
    return Rule(nodes[index], weights[index].prod(axis=1))


def compute_shares(log_densities: Alike, height: Alike) -> Alike:
    """Code gives NaN far out. If it did so near the mass, the rules would disagree."""
    xp = namespace_of(log_densities)
    return xp.fmax(xp.exp(log_densities - height), 0)


def integrate(given: Conditional, modes: GroupModes, rule: Rule) -> Integral:
    xp = namespace_of(modes.mode)

    def add(totals: tuple[Any, Any], nodes: Alike, weights: Alike, inverse: Alike) -> Any:
        shares = compute_shares(given.evaluate(modes.place(nodes.T[..., None, None])), modes.height)
        sums, tops = _weigh(weights, shares), (shares * inverse[:, None, None]).max(axis=0)
        return totals[0] + sums, xp.maximum(totals[1], tops)

    zeros = xp.zeros_like(modes.height)
    return Integral(*sweep(add, given, (zeros, zeros), *rule, weigh_standard(rule.nodes.T)))


def _weigh(weights: Alike, shares: Alike) -> Alike:
    if len(weights) == 1:
        return weights[0] * shares[0]
    return (weights @ shares.reshape(len(shares), -1)).reshape(shares.shape[1:])


def _sum_over_nodes(weights: np.ndarray, part: Any) -> np.ndarray:
    """A part may be NaN where it has no weight. A table's parts are functions that do this."""
    if callable(part):
        return part(weights)
    if np.isnan(total := np.einsum("npr,npr->pr", weights, part)).any():
        return np.einsum("npr,npr->pr", weights, np.where(weights > 0, part, 0))
    return total


def sum_moments(
    given: Conditional, modes: GroupModes, nodes: np.ndarray, weights: np.ndarray
) -> tuple[Any, ...]:
    """Each pair's integral; and for each block, those of the varying parts of its slopes. Nodes
    have the axes (node, effect, point, group), and weights all but the second."""

    def add(totals: tuple[Any, ...], nodes: np.ndarray, weights: np.ndarray) -> tuple[Any, ...]:
        effects = modes.place(nodes.swapaxes(0, 1))
        results = [x.run(x.code.slopes[0].varying, effects) for x in given.rows]
        shares = compute_shares(given.add_up(effects, [x[0] for x in results]), modes.height)
        shares, sums = shares * weights, []
        for rows, (_, *parts), earlier in zip(given.rows, results, totals[1:], strict=True):
            own = rows.segments.spread(shares) if parts else shares
            sums.append([_sum_over_nodes(own, x) + y for x, y in zip(parts, earlier, strict=False)])
        return totals[0] + shares.sum(axis=0), *sums

    first = 0.0, *([0.0] * len(x.code.slopes[0].means) for x in given.rows)
    return sweep(add, given, first, nodes, weights)


def integrate_with_means(given: Conditional, modes: GroupModes, rule: Rule) -> Integral:
    nodes, weights = (x[..., None, None] for x in rule)
    sums, *moments = sum_moments(given, modes, nodes, weights)
    return Integral(sums, None, None, divide_moments(given, moments, sums))


def divide_moments(given: Conditional, moments: list[Any], sums: np.ndarray) -> list[Any]:
    inverses = (x.segments.spread(1 / sums) for x in given.rows)
    return [[x * inverse for x in own] for own, inverse in zip(moments, inverses, strict=True)]


def pull_back(given: Conditional, means: list[Any], count: int) -> np.ndarray:
    """The sum of the log-integrals, by each of `count` sources: the mean slope of the terms."""
    slopes = np.zeros((len(given.constants), count))
    for rows, own in zip(given.rows, means, strict=True):
        _, names, by_leaves = rows.code.slopes[0]
        results = by_leaves(rows.fixed | dict(zip(names, own, strict=True)))
        for name, result in zip(rows.code.leaves, results, strict=True):
            leaf, shape = rows.block.leaves[name], (len(slopes), rows.segments.rows)
            result = result if np.shape(result)[-2:] == shape else result + np.zeros(shape)
            slopes[:, leaf.span] += leaf.pull_back(result)
    return slopes
