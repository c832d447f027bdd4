"""The sufficient statistics of a log-density that is quadratic in x, given the scales θ.

    log f(θ, x) = s(θ) − ½ Σₖ wₖ(θ) x̃ᵀ Aₖ x̃,   where x̃ = (x, 1)

Each array that is linear in x is followed through the formula as a sparse matrix. Where two are
multiplied and summed, their Gram matrix joins the Aₖ. So the rows are read once, here.
"""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jaxrs.linear.degrees import PRODUCTS, SUMS, find_degrees, read_number, read_power
from jaxrs.linear.polynomials import MatrixPolynomial, Monomial, add_up, build_selection
from jaxrs.quadrature.graph import Graph, Node, Step
from jaxrs.quadrature.owners import list_combined
from jaxrs.runtime.arrays import Array
from jaxrs.symbolic.expressions import UnreadableError

_MOST_DISTINCT = 16  # entries of an array that is a nonlinear function of the scales
_MOST_PRODUCTS = 2**24  # in one product of matrices


class Scalar(NamedTuple):
    """An entry of an array that the scales alone move, to the power of 1 or −1."""

    node: Node
    entry: int
    power: int


class Product(NamedTuple):
    """A part of the log-density: Σᵢ weightsᵢ (left · x̃)ᵢ (right · x̃)ᵢ."""

    weights: MatrixPolynomial
    left: MatrixPolynomial
    right: MatrixPolynomial


def _spread(source: Node, result: Node) -> MatrixPolynomial:
    entries = np.broadcast_to(np.arange(source.size).reshape(source.shape), result.shape)
    return build_selection(entries.ravel(), source.size)


def _add_rows(count: int, length: int) -> MatrixPolynomial:
    return build_selection(np.arange(count).repeat(length), count).transpose()


def _pair_up(step: Step) -> list[MatrixPolynomial]:
    """Matrices that make a product `total @ ((left @ first) * (right @ last))` of its inputs."""
    (node,), sides = step.outputs, (step.inputs if step.name in PRODUCTS else step.inputs[:1] * 2)
    if step.name != "dot_general":
        return [_spread(node, node), *(_spread(x, node) for x in sides)]
    summed = math.prod(sides[0].shape[i] for i in step.equation.params["dimension_numbers"][0][0])
    if node.size * summed > _MOST_PRODUCTS:
        raise UnreadableError("it multiplies large matrices")
    pairs = zip(list_combined(step), sides, strict=True)
    return [_add_rows(node.size, summed), *(build_selection(x.ravel(), y.size) for x, y in pairs)]


class Reading:
    """Of the formula, in the parameters at the `normal` places."""

    def __init__(self, graph: Graph, normal: frozenset[int]) -> None:
        self._graph, self._degrees = graph, find_degrees(graph, normal)
        self._known = graph.work_out(frozenset(range(len(graph.inputs))))
        inputs = [graph.inputs[place] for place in sorted(normal)]
        ends = np.cumsum([x.size for x in inputs])
        self._starts = {x: end - x.size for x, end in zip(inputs, ends, strict=True)}
        self.size, self._scalars = int(ends[-1]), dict[Scalar, int]()
        self._read = functools.cache(self._build)
        self._label = functools.cache(self._find_labels)

    def _degree(self, node: Node) -> float:
        return self._degrees.get(node, 0)

    def _origins(self, node: Node) -> np.ndarray:
        if (origins := self._known[node].ravel()).min(initial=0) < 0:
            raise UnreadableError("an index is out of range")
        return origins

    def _find_labels(self, node: Node) -> np.ndarray:
        """For an array that x does not move. Entries with one label are equal, and labels count
        up from zero."""
        step, labels = node.step, np.arange(node.size)
        if not node.parameters:
            labels = self._known[node].ravel()
        elif step and node.size > 1 and step.moved:
            parts = [self._label(x) * len(step.moved) + i for i, x in enumerate(step.moved)]
            labels = np.concatenate(parts)[self._origins(node)]
        elif step and step.is_entrywise and not any(map(self._degree, step.inputs)):
            parts = [self._label(x).reshape(x.shape) for x in step.inputs]
            parts = [np.broadcast_to(x, node.shape) for x in parts]
            labels = np.ravel_multi_index(parts, [x.max() + 1 for x in parts]).ravel()
        return np.unique(labels, return_inverse=True)[1]

    def _as_column(self, values: np.ndarray) -> MatrixPolynomial:
        return build_selection(np.full(values.size, self.size), self.size + 1, values.ravel())

    def _read_distinct(self, node: Node, power: int) -> MatrixPolynomial:
        """With a scalar for each distinct entry."""
        if not node.parameters:
            return self._as_column(self._known[node].astype(float) ** power)
        if (labels := self._label(node)).max() >= _MOST_DISTINCT:
            raise UnreadableError("its scales differ from row to row")
        terms = []
        for label, entry in enumerate(np.unique(labels, return_index=True)[1].tolist()):
            number = self._scalars.setdefault(Scalar(node, entry, power), len(self._scalars))
            terms.append(((number,), self._as_column(labels == label).terms[()]))
        return MatrixPolynomial(terms, (node.size, self.size + 1))

    def _build(self, node: Node) -> MatrixPolynomial:
        """The matrix that gives the entries of an array from x̃."""
        if node in self._starts:
            return build_selection(self._starts[node] + np.arange(node.size), self.size + 1)
        is_few = not self._degree(node) and self._label(node).max() < _MOST_DISTINCT
        if is_few or not node.parameters or node.step is None:
            return self._read_distinct(node, 1)
        return add_up(matrix @ self._read(x) for x, matrix in self._linearise(node.step, node))

    def _linearise(self, step: Step, node: Node) -> Iterator[tuple[Node, MatrixPolynomial]]:
        """Inputs, each with the matrix that gives its share of the result."""
        first, name = step.inputs[0], step.name
        if step.moved:
            origins = self._origins(node)
            for source in step.moved:
                yield source, build_selection(origins, source.size)
                origins = origins - source.size
        elif name == "reduce_sum":
            (entries,) = list_combined(step)
            yield first, _add_rows(*entries.shape) @ build_selection(entries.ravel(), first.size)
        elif name == "cumsum" and len(node.shape) == 1 and node.size**2 <= _MOST_PRODUCTS:
            ones = np.tri(node.size)
            ones = ones.T if step.equation.params["reverse"] else ones
            yield first, MatrixPolynomial.constant(ones)
        elif name in SUMS - {"cumsum"} or read_power(step) == 1:
            for place, source in enumerate(step.inputs if name in SUMS else [first]):
                sign = -1 if name == "neg" or (name, place) == ("sub", 1) else 1
                signs = build_selection(np.arange(node.size), node.size, sign)
                yield source, signs @ _spread(source, node)
        elif name == "div":
            factors = _spread(step.inputs[1], node) @ self._read_distinct(step.inputs[1], -1)
            yield first, factors.diagonal() @ _spread(first, node)
        elif name in PRODUCTS:
            total, *sides = _pair_up(step)
            ranks = [(self._degree(x), bool(x.parameters)) for x in step.inputs]
            kept = int(ranks[1] > ranks[0])
            factors = sides[1 - kept] @ self._read(step.inputs[1 - kept])
            yield step.inputs[kept], total @ factors.diagonal() @ sides[kept]
        elif name == "select_n" and len(branches := self._list_possible(step)) == 1:
            yield branches[0], _spread(node, node)
        else:
            raise UnreadableError(f"its effects or their scales pass through {name}")

    def _list_possible(self, step: Step) -> list[Node]:
        """The branches of a selection, but for those that only refuse a value."""
        return [x for x in step.inputs[1:] if math.isfinite(read_number(x) or 0)]

    def list_products(self, output: Node) -> Iterator[Product]:
        """Those that an output of the graph adds up. The weights are passed back through it."""
        weights = {output: MatrixPolynomial.constant(np.ones((1, 1)))}
        for step in reversed(self._graph.find_needed([output])):
            for node in (x for x in step.outputs if x in weights and self._degree(x) == 2):
                own, degrees = weights.pop(node), list(map(self._degree, step.inputs))
                if max(degrees) == 1:
                    total, left, right = _pair_up(step)
                    other = step.inputs[step.name in PRODUCTS]
                    sides = left @ self._read(step.inputs[0]), right @ self._read(other)
                    yield Product(total.transpose() @ own, *sides)
                    continue
                for source, matrix in self._linearise(step, node):
                    if self._degree(source):
                        share = matrix.transpose() @ own
                        weights[source] = weights[source] + share if source in weights else share
        for node, own in weights.items():
            if self._degree(node):
                yield Product(own, self._read(node), self._as_column(np.ones(node.size)))

    def evaluate_weights(self, monomials: list[Monomial], scales: jax.Array) -> jax.Array:
        """The wₖ, from the coordinates of the other parameters."""
        values: dict[Node, Array] = {x: y for x, y in self._known.items() if not x.parameters}
        for node in self._graph.inputs:
            if node in self._starts:
                values[node] = np.zeros(node.size)
            else:
                values[node], scales = scales[: node.size], scales[node.size :]
        scalars = [
            jnp.ravel(self._graph.evaluate([node], values)[0])[entry].astype(float) ** power
            for node, entry, power in self._scalars
        ]
        return jnp.stack(
            [math.prod((scalars[i] for i in x), start=jnp.ones(())) for x in monomials]
        )

    def count_scales(self, monomials: list[Monomial]) -> int:
        """The coordinates of the parameters that any of those depend on."""
        scalars = list(self._scalars)
        places = {place for x in monomials for i in x for place in scalars[i].node.parameters}
        return sum(self._graph.inputs[place].size for place in places)


def sum_products(products: list[Product], basis: MatrixPolynomial) -> MatrixPolynomial:
    """Σ wₖ Aₖ, in coordinates that `basis` maps to x̃."""
    total = add_up(
        (left @ basis).transpose() @ (weights.diagonal() @ (right @ basis))
        for weights, left, right in products
    )
    negation = MatrixPolynomial.constant(-scipy.sparse.eye_array(total.shape[0]))
    return negation @ (total + total.transpose())
