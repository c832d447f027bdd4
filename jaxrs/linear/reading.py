"""The sufficient statistics of a log-density that is quadratic in x, given the scales θ.

    log f(θ, x) = s(θ) − ½ Σₖ wₖ(θ) x̃ᵀ Aₖ x̃,   where x̃ = (x, 1)

Each predictor becomes a sparse matrix. Where a block's term multiplies two, their Gram matrix joins
the Aₖ. So the rows are read once, here.
"""

import functools
import math
from collections.abc import Collection, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jaxrs.errors import UnreadableError
from jaxrs.linear.polynomials import MatrixPolynomial, Monomial, add_up, build_diagonal
from jaxrs.marginal.programs import GetValue, SharedBlock
from jaxrs.structure.degrees import read_power
from jaxrs.structure.fixed import Places, compact, spread
from jaxrs.structure.graph import Tensor
from jaxrs.structure.reader import RowBlock
from jaxrs.structure.structure import Structure
from jaxrs.structure.terms import Data, Operation, Part, Predictor, Selection, Term, get_number

_MOST_DISTINCT = 32  # products of scales in one part of a predictor, each of which is a matrix
_MOST_ENTRIES = 2**25  # of one matrix


class Scalar(NamedTuple):
    """An entry of a tensor that the scales alone move, to the power of 1 or −1."""

    tensor: Tensor
    entry: int
    power: int


class QuadraticTerm(NamedTuple):
    """A part of the log-density: Σᵢ weightsᵢ (left · x̃)ᵢ (right · x̃)ᵢ."""

    weights: MatrixPolynomial  # diagonal
    left: MatrixPolynomial
    right: MatrixPolynomial


class QuadraticForm:
    """Of a structure, in the parameters at some `places`."""

    def __init__(self, structure: Structure, places: Collection[int]) -> None:
        self._structure, graph = structure, structure.graph
        inputs = [graph.coordinates[place] for place in sorted(places)]
        self.is_inner = np.isin(structure.layout.owners(), list(places))
        self._reader = structure.read(inputs, [graph.prior, graph.likelihood, graph.log_jacobian])
        # What `list_terms` has read, and the parts of that which it has taken for its own.
        self.rest, self.summed = list[SharedBlock](), set[Term]()
        self.curved = list[RowBlock]()  # what it has left out, as not quadratic
        ends = np.cumsum([x.size for x in inputs])
        self._starts = {x: end - x.size for x, end in zip(inputs, ends, strict=True)}
        self.size, self._scalars = int(ends[-1]), dict[Scalar, int]()
        self.read = functools.cache(self._build)
        self._find_equal = functools.cache(self._find_equal_entries)
        self._solve = functools.cache(self._solve_recurrence)

    def _find_equal_entries(self, tensor: Tensor) -> Places:
        """For each entry of a tensor that x does not move, the first that is seen to equal it."""
        step, fixed, labels = tensor.step, self._structure.fixed, np.arange(tensor.size)
        if not tensor.parameters:
            labels = fixed.get_value(tensor).ravel()
        elif step and tensor.size > 1 and step.moved:
            every, origins = labels, list(fixed.find_origins(tensor, labels))
            for number, (source, places, is_chosen) in enumerate(origins):
                own = self._find_equal(source)[places] * len(origins) + number
                labels = np.where(is_chosen, np.broadcast_to(own, every.shape), labels)
        elif step and tensor.size > 1 and step.is_entrywise:
            each = [self._find_equal(x)[spread(x, tensor, labels)] for x in step.inputs]
            labels = np.broadcast_to(_label_together(each)[0], tensor.size)
        _, firsts, places = np.unique(labels, return_index=True, return_inverse=True)
        return firsts[places]

    def _build_matrix(self, part: Part, rows: int, columns: Places, width: int) -> MatrixPolynomial:
        """With a monomial for each distinct product of the part's scales."""
        if rows * part.shape[1] > _MOST_ENTRIES:
            raise UnreadableError("its predictors have too many entries")
        labels, distinct = _label_together(
            [self._find_equal(x.tensor)[x.places] for x in part.shared]
        )
        if len(distinct) > _MOST_DISTINCT:
            raise UnreadableError("its scales differ from row to row")
        values = math.prod(part.data, start=np.full((rows, part.shape[1]), part.coefficient))
        labels, columns = (np.broadcast_to(x, values.shape) for x in (labels, columns))
        terms = []
        for label, entries in enumerate(distinct):
            scalars = (
                Scalar(x.tensor, y, x.power) for x, y in zip(part.shared, entries, strict=True)
            )
            monomial = sorted(self._scalars.setdefault(x, len(self._scalars)) for x in scalars)
            places = np.nonzero((labels == label) & (values != 0))
            matrix = scipy.sparse.csr_array(
                (values[places], (places[0], columns[places])), (rows, width)
            )
            terms.append((tuple(monomial), matrix))
        return MatrixPolynomial(terms, (rows, width))

    def _read_part(self, part: Part, rows: int) -> MatrixPolynomial:
        part = part.without_zeros()
        if part.variable is None:
            return self._build_matrix(part, rows, np.array(self.size), self.size + 1)
        tensor, places, _ = part.variable
        if tensor in self._starts:
            return self._build_matrix(part, rows, self._starts[tensor] + places, self.size + 1)
        return self._build_matrix(part, rows, places, tensor.size) @ self._solve(tensor)

    def _solve_recurrence(self, states: Tensor) -> MatrixPolynomial:
        """States that are T · states + B · x̃ are (I + T)(I + T²)(I + T⁴)… B · x̃."""
        parts, size = self._reader.read_definition(states).parts, states.size
        lags = [x for x in parts if x.variable and x.variable.tensor not in self._starts]
        if size**2 > _MOST_ENTRIES or any(
            x.shared or x.selections[-1].tensor != states for x in lags
        ):
            raise UnreadableError("its series is long, or its steps depend on the scales")
        total = add_up(self._read_part(x, size) for x in parts if not any(x is y for y in lags))
        lag = add_up(self._build_matrix(x, size, x.selections[-1].places, size) for x in lags)
        while lag.terms:
            total, lag = total + lag @ total, lag @ lag
        return total

    def _read_scale(self, term: Term, rows: int, power: int = 1) -> MatrixPolynomial:
        """The diagonal matrix of a term that x does not move."""
        if power == 1:
            return self.read(term, rows).diagonal()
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
        parts = self._reader.expand(tensor, places[:, 0])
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
        """The matrix that gives a term of degree one or zero from x̃."""
        if isinstance(term, Operation):
            return add_up(matrix @ self.read(x, rows) for x, matrix in self._linearise(term, rows))
        parts = term.parts if isinstance(term, Predictor) else [Part(data=(term.values[:, None],))]
        return add_up(self._read_part(x, rows) for x in parts or [Part(0.0)])

    def list_terms(self, output: Tensor) -> Iterator[QuadraticTerm]:
        """Those that an output of the graph adds up. The weights are passed back to them."""
        for rows, whole in self._reader.list_blocks(output):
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

    @property
    def scalars(self) -> int:
        """How many the monomials have been made of so far."""
        return len(self._scalars)

    def trace_weights(self, monomials: list[Monomial], get_value: GetValue) -> jax.Array:
        """The wₖ."""
        scalars = [
            jnp.ravel(get_value(tensor))[entry].astype(float) ** power
            for tensor, entry, power in self._scalars
        ]
        return jnp.stack(
            [math.prod((scalars[i] for i in x), start=jnp.ones(())) for x in monomials]
        )


def _label_together(arrays: list[Places]) -> tuple[Places, list[list[int]]]:
    """A number for each distinct combination of their entries, and those combinations."""
    if not arrays:
        return np.zeros(1, int), [[]]
    arrays = list(np.broadcast_arrays(*map(compact, arrays)))
    labels = np.zeros(arrays[0].size, int)
    for array in arrays:
        _, firsts, labels = np.unique(labels * (array.max() + 1) + array.ravel(), True, True)
    return labels.reshape(arrays[0].shape), np.transpose(
        [x.ravel()[firsts] for x in arrays]
    ).tolist()


def _list_possible(branches: tuple[Term, ...]) -> list[Term]:
    """All but those that only refuse a value."""
    return [x for x in branches if math.isfinite(get_number(x) or 0)]


def sum_terms(terms: list[QuadraticTerm], basis: MatrixPolynomial) -> MatrixPolynomial:
    """Σ wₖ Aₖ, in coordinates that `basis` maps to x̃."""
    total = add_up(
        (left @ basis).transpose() @ (weights @ (right @ basis)) for weights, left, right in terms
    )
    return build_diagonal(-1, total.shape[0]) @ (total + total.transpose())
