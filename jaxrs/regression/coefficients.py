"""A likelihood as a regression on coefficients φ that are any function of the parameters.

    log-likelihood = Σᵢ term(Aᵢ φ),   where for example φ = (β, τ z)

A non-centred effect makes the likelihood a curved function of z and τ, but leaves it concave in φ.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.errors import UnreadableError
from jaxrs.model.computation import Arrays, Computation
from jaxrs.regression.limits import Limits
from jaxrs.regression.regression import Regression, build_regression
from jaxrs.regression.terms import separate
from jaxrs.runtime import primitives
from jaxrs.runtime.arrays import Array
from jaxrs.settings import SETTINGS
from jaxrs.structure.graph import Graph, Tensor
from jaxrs.structure.structure import Structure
from jaxrs.structure.terms import Selection, pick, raise_to
from jaxrs.symbolic import expressions as ex
from jaxrs.symbolic.lowering import FEWEST_ROWS, Lowering

# For each of its factors: the place of a tensor among the graph's, an entry of that, and a power.
Product = tuple[tuple[int, int, int], ...]


class Coefficients(NamedTuple):
    """Each is a product of entries of short tensors. With none, they are the parameters."""

    products: tuple[Product, ...] = ()

    def trace(
        self, computation: Computation, operands: Arrays, values: list[jax.Array]
    ) -> jax.Array:
        if not self.products:
            return jnp.concatenate([jnp.ravel(x) for x in values])
        graph = Graph(computation, operands)
        given = dict[Tensor, Array](zip(graph.values, values, strict=True))
        alike: dict[tuple[tuple[int, int], ...], list[int]] = {}
        for place, product in enumerate(self.products):
            alike.setdefault(tuple((number, power) for number, _, power in product), []).append(
                place
            )
        pieces = []
        for kind, places in alike.items():
            arrays = graph.evaluate([graph.tensors[number] for number, _ in kind], given)
            entries = np.array([self.products[place] for place in places])[:, :, 1].T
            factors = zip(arrays, entries, kind, strict=True)
            pieces.append(math.prod(raise_to(pick(x, y), power) for x, y, (_, power) in factors))
        return pick(jnp.concatenate(pieces), np.argsort(np.concatenate(list(alike.values()))))


def choose_variables(graph: Graph) -> set[Tensor]:
    """The short tensors that are spread over the rows, but for any that then multiply others."""
    sources: dict[Tensor, frozenset[Tensor]] = {}
    scales = set[Tensor]()
    for step in graph.find_needed([graph.likelihood]):
        varying = [x for x in step.inputs if x.parameters]
        if not varying or (
            step.outputs[0].size < FEWEST_ROWS and sources.keys().isdisjoint(varying)
        ):
            continue
        sides = [sources.get(x, frozenset([x])) for x in varying]
        sources |= dict.fromkeys(step.outputs, frozenset[Tensor]().union(*sides))
        if step.name in primitives.SCALING and len(sides) == 2 and not sides[0] & sides[1]:
            scales |= min(sides[::-1], key=lambda side: sum(x.size for x in side))
    return {x for own in sources.values() for x in own if x.dtype == float} - scales


def find_regression_on_coefficients(structure: Structure) -> tuple[Regression, Coefficients]:
    graph, products = structure.graph, dict[Product, ex.Node]()
    numbers = {tensor: number for number, tensor in enumerate(graph.tensors)}

    def name_product(selections: tuple[Selection, ...], places: tuple[int, ...]) -> ex.Node:
        pairs = zip(selections, places, strict=True)
        product = tuple(sorted((numbers[x.tensor], place, x.power) for x, place in pairs))
        if len(products) > SETTINGS.max_in_a_regression:
            raise UnreadableError(f"it has over {SETTINGS.max_in_a_regression} coefficients")
        return products.setdefault(product, ex.entry(len(products), is_positive=False))

    reader = structure.read(choose_variables(graph), [graph.likelihood])
    cases, shared = separate(Lowering(name_product), reader.list_blocks(graph.likelihood, True))
    ends = np.full((2, len(products)), [[-np.inf], [np.inf]])
    limits = Limits(ends[0], ends[1], np.empty(0, int))
    regression = build_regression(limits, list(products.values()), cases, shared)
    return regression, Coefficients(tuple(products))
