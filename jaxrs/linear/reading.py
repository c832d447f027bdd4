"""The sufficient statistics of a log-density that is quadratic in x, given the scales θ.

    log f(θ, x) = s(θ) − ½ Σₖ wₖ(θ) x̃ᵀ Aₖ x̃,   where x̃ = (x, 1)

Each predictor becomes a sparse matrix. Where a block's term multiplies two, their Gram matrix joins
the Aₖ. So the rows are read once, here.
"""

import functools
import math
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from jaxrs.errors import UnreadableError
from jaxrs.linear.polynomials import (
    MatrixPolynomial,
    Terms,
    add_up,
    build_diagonal,
    build_matrix,
    stack,
)
from jaxrs.linear.scalars import Scalars
from jaxrs.linear.substitution import Substitution, solve_equations
from jaxrs.linear.sums import LongSum, choose_disjoint
from jaxrs.marginal.programs import SharedBlock
from jaxrs.structure.degrees import read_power
from jaxrs.structure.fixed import Places
from jaxrs.structure.graph import Tensor
from jaxrs.structure.reader import RowBlock
from jaxrs.structure.structure import Structure
from jaxrs.structure.terms import (
    Data,
    Operation,
    Part,
    Predictor,
    Selection,
    Term,
    get_number,
    list_in_order,
)

# Products of scales in one part of a predictor. With more than these, and than two for each of x,
# the rows have no short statistics.
_MOST_DISTINCT = 32
_MOST_ENTRIES = 2**25  # of one matrix


class QuadraticTerm(NamedTuple):
    """A part of the log-density: Σᵢ weightsᵢ (left · x̃)ᵢ (right · x̃)ᵢ."""

    weights: MatrixPolynomial  # diagonal
    left: MatrixPolynomial
    right: MatrixPolynomial

    @property
    def is_square(self) -> bool:
        return self.left is self.right

    @property
    def is_linear(self) -> bool:
        return bool((self.right.terms.columns == self.right.shape[1] - 1).all())

    def list_precisions(self) -> MatrixPolynomial:
        """Of a square's rows, as a column."""
        rows = self.weights.shape[0]
        return self.weights @ build_matrix(np.arange(rows), 0, -2, (rows, 1))


class QuadraticForm:
    """Of a structure, in the parameters at some `places`.

    Its *unknowns* are x, the states of any recurrences, any partial sums, and 1. Its matrices are
    in as many coordinates as x̃ has, which a `substitution` takes to those if they are others.
    """

    def __init__(self, structure: Structure, places: Collection[int]) -> None:
        self._structure, graph = structure, structure.graph
        inputs = [graph.coordinates[place] for place in sorted(places)]
        self.is_inner = np.isin(structure.layout.owners(), list(places))
        outputs = [graph.prior, graph.likelihood, graph.log_jacobian]
        self.reader = reader = structure.read(inputs, outputs)
        self._blocks = {x: list(reader.list_blocks(x)) for x in outputs}
        # What `list_terms` has read, and the parts of that which it has taken for its own.
        self.rest, self.summed = list[SharedBlock](), set[Term]()
        self.curved = list[RowBlock]()  # what it has left out, as not quadratic
        self.scalars, self.size = Scalars(structure.fixed), int(self.is_inner.sum())
        self._read_unknowns = functools.cache(self._build)
        self.read = functools.cache(self._read_coordinates)
        states = [x for step in reader.steps for x in step.outputs if x in graph.states]
        self._begin_unknowns(inputs + states, [reader.read_definition(x) for x in states])

    def _begin_unknowns(self, tensors: list[Tensor], definitions: list[Predictor]) -> None:
        sizes, states = [x.size for x in tensors], tensors[len(tensors) - len(definitions) :]
        self.starts = dict(zip(tensors, np.cumsum([0, *sizes]).tolist(), strict=False))
        predictors = [*zip(definitions, (x.size for x in states), strict=True)] + [
            (x, max(y.shape[0] for y in x.parts))
            for block in (y for x in self._blocks.values() for y in x)
            for x in list_in_order([block.term])
            if isinstance(x, Predictor) and x.degree
        ]
        found = (self._find_sum(y) for x, _ in predictors for y in x.parts)
        sums = choose_disjoint(x[0] for x in found if x)
        sizes += [len(x.columns) for x in sums]
        self._sums = [*zip(sums, np.cumsum(sizes)[len(tensors) :].tolist(), strict=True)]
        self._width = sum(sizes) + 1
        self.substitution: Substitution | None = None
        self.lengths = np.repeat(sizes, sizes)  # of the array that each coordinate is in
        if self._width == self.size + 1:
            return
        equations = []
        for tensor, (definition, count) in zip(states, predictors, strict=False):
            every, shape = np.arange(count), (count, self._width)
            own = build_matrix(every, self.starts[tensor] + every, -1, shape)
            equations.append(own + self._read_unknowns(definition, count))
        patterns = [x.pattern for x in equations]
        patterns += [self._read_unknowns(*x).pattern for x in predictors if sums]
        for one, end in self._sums:
            equations.append(one.build_equations(patterns, end - len(one.columns), self._width))
        ranks = np.where(np.arange(self._width - 1) < self.size, 1 + self.lengths, 1)
        self.substitution = solve_equations(stack(equations), np.append(ranks, 0))
        self.lengths = self.lengths[self.substitution.kept[:-1]]

    def _find_sum(self, part: Part) -> tuple[LongSum, Part] | None:
        return part.variable and LongSum.of(part, self.starts[part.variable.tensor])

    def _build_matrix(self, part: Part, rows: int, columns: Places) -> MatrixPolynomial:
        """With a monomial for each distinct product of the part's scales."""
        if rows * part.shape[1] > _MOST_ENTRIES:
            raise UnreadableError("its predictors have too many entries")
        labels, distinct = self.scalars.label(part.shared)
        if len(distinct) > max(_MOST_DISTINCT, 2 * self.size):
            raise UnreadableError("its scales differ from row to row")
        values = math.prod(part.data, start=np.full((rows, part.shape[1]), part.coefficient))
        places = np.nonzero(values)
        others = (np.broadcast_to(x, values.shape)[places] for x in (columns, values, labels))
        monomials = [self.scalars.multiply(part.shared, x) for x in distinct]
        return MatrixPolynomial(Terms(places[0], *others), monomials, (rows, self._width))

    def _read_part(self, part: Part, rows: int) -> MatrixPolynomial:
        if found := self._find_sum(part):
            for end in (y for x, y in self._sums if x.equals(found[0])):
                return self._build_matrix(found[1], rows, np.array(end - 1))
        if (part := part.without_zeros()).variable is None:
            return self._build_matrix(part, rows, np.array(self._width - 1))
        tensor, places, _ = part.variable
        return self._build_matrix(part, rows, self.starts[tensor] + places)

    def _read_coordinates(self, term: Term, rows: int) -> MatrixPolynomial:
        """The matrix that gives a term of degree one or zero."""
        matrix = self._read_unknowns(term, rows)
        return matrix.substitute(self.substitution.matrix) if self.substitution else matrix

    def _read_scale(self, term: Term, rows: int, power: int = 1) -> MatrixPolynomial:
        """The diagonal matrix of a term that x does not move."""
        if power == 1:
            return self._read_unknowns(term, rows).diagonal()
        if isinstance(term, Data):
            return build_diagonal(1 / term.values, rows)
        if not isinstance(term, Predictor) or term.whole is None or not term.parts:
            raise UnreadableError("it divides by a sum of scales")
        if (product := self._factorise(term.whole)) is None:
            product = Part(shared=(term.whole,))
        shared = tuple(x._replace(power=-x.power) for x in product.shared)
        inverse = Part(1 / product.coefficient, tuple(1 / x for x in product.data), shared)
        return self._read_part(inverse, rows).diagonal()

    def _factorise(self, scale: Selection) -> Part | None:
        """If it is data times a few scales, as with known weights, or is the square of that."""
        (tensor, places, _), step = scale, scale.tensor.step
        if step and read_power(step) == 2 and len(places) > 1:
            root = self._factorise(Selection(step.inputs[0], places))
            return root and Part(root.coefficient**2, 2 * root.data, 2 * root.shared)
        parts = self.reader.expand(tensor, places[:, 0])
        is_product = len(parts) == 1 and parts[0].shape[1] == 1 and parts[0].find_used().all()
        return parts[0] if is_product else None

    def _linearise(self, term: Operation, rows: int) -> Iterator[tuple[Term, MatrixPolynomial]]:
        """Its inputs, each with the diagonal matrix that gives its share of the result."""
        name, step, inputs = term.name, term.step, term.inputs
        if name == "add" or (step and (step.signs or read_power(step) == 1)):
            for source, sign in zip(inputs, step.signs or (1,) if step else (1, 1), strict=False):
                yield source, build_diagonal(sign, rows)
        elif name in ("mul", "div"):
            kept = int(inputs[1].degree > inputs[0].degree)
            yield inputs[kept], self._read_scale(inputs[1 - kept], rows, -1 if name == "div" else 1)
        elif name == "select_n" and isinstance(inputs[0], Data):
            for choice in np.unique(inputs[0].values):
                yield inputs[1 + int(choice)], build_diagonal(inputs[0].values == choice, rows)
        elif name == "select_n" and len(branches := _list_possible(inputs[1:])) == 1:
            yield branches[0], build_diagonal(1, rows)
        else:
            what = "its effects or their scales pass through {}"
            raise step.refuse(what) if step else UnreadableError(what.format(f"`{name}`"))

    def _build(self, term: Term, rows: int) -> MatrixPolynomial:
        if isinstance(term, Operation):
            return add_up(y @ self._read_unknowns(x, rows) for x, y in self._linearise(term, rows))
        parts = term.parts if isinstance(term, Predictor) else [Part(data=(term.values[:, None],))]
        return add_up(self._read_part(x, rows) for x in parts or [Part(0.0)])

    def list_terms(self, output: Tensor) -> Iterator[QuadraticTerm]:
        """Those that an output of the graph adds up. The weights are passed back to them."""
        for rows, whole in self._blocks[output]:
            if whole.degree > 2:
                self.curved.append(RowBlock(rows, whole))
                continue
            waiting, ones = [(whole, build_diagonal(1, rows))], Data(np.ones(1))
            self.rest.append((whole, np.arange(rows), output is self._structure.graph.prior))
            for term, weights in waiting:
                if term.degree == 1:
                    self.summed.add(term)
                    yield QuadraticTerm(weights, self.read(term, rows), self.read(ones, rows))
                elif isinstance(term, Operation) and term.degree:
                    if max(x.degree for x in term.inputs) > 1:
                        waiting += [
                            (x, y @ weights) for x, y in self._linearise(term, rows) if x.degree
                        ]
                    elif term.is_square or term.name == "mul":
                        self.summed.add(term)
                        sides = term.inputs[0], term.inputs[0 if term.is_square else 1]
                        yield QuadraticTerm(weights, *(self.read(x, rows) for x in sides))
                    else:
                        raise UnreadableError(f"its effects pass through `{term.name}`")


def _list_possible(branches: tuple[Term, ...]) -> list[Term]:
    """All but those that only refuse a value."""
    return [x for x in branches if math.isfinite(get_number(x) or 0)]


def sum_terms(terms: list[QuadraticTerm], basis: MatrixPolynomial) -> MatrixPolynomial:
    """Σ wₖ Aₖ, in coordinates that `basis` maps to the terms' own."""
    total = add_up(
        (left @ basis).transpose() @ (weights @ (right @ basis)) for weights, left, right in terms
    )
    return build_diagonal(-1, total.shape[0]) @ (total + total.transpose())
