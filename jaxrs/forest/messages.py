"""What Laplace's approximation leaves out, passed up the forest; and the slopes of the result.

Let ξ be a standardised state, and r(ξ) its log-likelihood less the quadratic that stood for it.

    Fᵥ(ξ) = exp rᵥ(ξ) · Π_children g(ξ),   where gᵥ(ξ_parent) = E[Fᵥ(ξ) | ξ_parent]

Products are taken at the nodes of a rule, so for a lone state this is adaptive quadrature. Arrays
have the axes (state, node of the rule, point).
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.forest.forest import Forest, take
from jaxrs.forest.normal import Normal, Quadratic
from jaxrs.forest.rows import Rows, begin_means, evaluate, record_means
from jaxrs.forest.rules import HermiteRule, Rule
from jaxrs.rewrites.elementary import log

_BULK, _WIDEST = 2.0, 3.0  # in the approximation's standard deviations


class Passed(NamedTuple):
    gains: Any  # each state's share of the log-integral, with no axis for the rule
    heights: Any  # the sum of ℓ at the means, for each point
    messages: Any  # what the rule keeps of g
    values: Any  # F at the nodes, as a share of its mean


def measure_remainder(own: Normal, standard: Any, values: jax.Array) -> jax.Array:
    """r, but for a constant, from the `values` of ℓ there."""
    move = own.spread * standard
    return values - move * (own.slope - own.curvature * move / 2)


def _limit_tails(values: jax.Array, nodes: np.ndarray) -> jax.Array:
    """To what a posterior can be there that is not far wider than its approximation."""
    edge = int(np.argmax(nodes > _BULK))
    inner = jnp.where(nodes > 0, abs(values[edge]), abs(values[-1 - edge]))
    growth = np.exp((nodes**2 - nodes[edge] ** 2) * (1 - _WIDEST**-2) / 2)
    limits = jnp.where(abs(nodes) > (nodes[edge] + nodes[edge + 1]) / 2, inner * growth, np.inf)
    return jnp.clip(values, -limits, limits)


def integrate(
    forest: Forest, blocks: Sequence[Rows], normal: Normal, rule: Rule, is_rough: bool
) -> Passed:
    """Where a rule is far too coarse, the errors of several children multiply at its outer nodes.
    A search would take that for a mode, so a rough pass limits them. A bracket must show them."""
    has_several = forest.count_children() > 1

    def visit(node: jax.Array, product: jax.Array, own: Normal) -> Any:
        terms = evaluate(blocks, node, own.mean + own.spread * rule.nodes)
        height = terms[rule.size // 2]
        values = jnp.exp(measure_remainder(own, rule.nodes, terms - height)) * product
        if is_rough and has_several.any():
            values = jnp.where(take(has_several, node), _limit_tails(values, rule.nodes), values)
        mean, kept, message = rule.send(values, own.correlation, own.width)
        return message, (mean, height, kept, values * (1 / mean))

    blank, entries = jnp.ones((rule.size, normal.mean.shape[1])), normal._replace(log_mass=None)
    means, heights, *arrays = forest.pass_up(visit, jnp.multiply, blank, entries)
    # Where a rule is far too coarse a mean may be negative, and the next rule shows as much.
    return Passed(heights + log(abs(means)), heights.sum(axis=0), *arrays)


def differentiate(
    forest: Forest,
    blocks: Sequence[Rows],
    given: Quadratic,
    normal: Normal,
    rule: HermiteRule,
    values: jax.Array,
) -> tuple[Quadratic, Any]:
    """The log-integral's slopes are the posterior means of those of the terms (Fisher's identity).

    Gives them for the quadratic terms, and the means that the rows need. A state sends down its
    masses at the nodes, and then its mean and its spread.
    """
    roots, nodes = np.sqrt(np.arange(1, rule.size))[:, None], rule.nodes

    def visit(node: jax.Array, received: jax.Array, entry: Any, means: Any) -> Any:
        (terms, own, values), above, (centre, spread) = entry, received[:-2], received[-2:]
        powers, coefficients = rule.raise_to_degrees(own.correlation), rule.analyse(values)
        without = jnp.where(above == 0, 0, above / rule.synthesise(powers * coefficients))
        rest = rule.polynomials @ without  # the coefficients of all that is not below it
        masses = rule.weights * values * rule.synthesise(powers * rest)
        # By Stein's lemma, the moments of its noise are means of F's derivatives.
        first = roots * coefficients[1:]
        second, lowered = roots[:-1] * first[1:], roots * rest[1:]
        raised = jnp.pad(roots[:-1] * rest[:-2], [(1, 0), (0, 0)])
        noise, with_parent = (
            own.width * (powers[:-1] * first * x).sum(axis=0) for x in (rest[:-1], lowered + raised)
        )
        square = 1 + own.width**2 * (powers[:-2] * second * rest[:-2]).sum(axis=0)
        parent, of_parent = ((above * x).sum(axis=0) for x in (nodes, nodes**2))
        # Its step is a + b · its parent + c · its noise.
        a, c = own.variance * own.pull, jnp.sqrt(own.variance)
        b = -own.variance * own.information * terms.slope * spread
        step, across = a + b * parent + c * noise, a * parent + b * of_parent + c * with_parent
        squared = a * step + b * across + c * (a * noise + b * with_parent + c * square)
        states = own.mean + own.spread * nodes
        slopes = Quadratic(
            -squared / 2,
            terms.precision * (centre * step + spread * across),
            terms.precision * step,
            (masses * states).sum(axis=0),
            -(masses * states**2).sum(axis=0) / 2,
        )
        message = jnp.vstack([masses, own.mean, own.spread])
        return message, slopes, record_means(blocks, node, states, masses, means)

    points = normal.mean.shape[1]
    blank = jnp.broadcast_to(np.pad(rule.weights, [(0, 2), (0, 0)]), (rule.size + 2, points))
    entries = given, normal._replace(log_mass=None), values
    return forest.carry_down(visit, blank, entries, begin_means(blocks, points))
