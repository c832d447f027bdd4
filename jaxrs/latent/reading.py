"""A latent normal model (Rue, Martino and Chopin 2009), as it is read from a structure.

    log f(θ, x) = s(θ) − ½ x̃ᵀ Q(θ) x̃ + Σᵢ ℓᵢ(ηᵢ; θ),   where η = A(θ) x̃ and x̃ = (x, 1)

A row may have several predictors, as an ordinal one has.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.errors import UnreadableError
from jaxrs.linear.polynomials import MatrixPolynomial, build_diagonal
from jaxrs.linear.reading import QuadraticForm, QuadraticTerm, sum_terms
from jaxrs.marginal.programs import GetValue, SharedBlock, evaluate_offset, trace_shared
from jaxrs.runtime.arrays import Array
from jaxrs.runtime.compilation import Program, Use
from jaxrs.settings import SETTINGS
from jaxrs.structure.degrees import find_degrees
from jaxrs.structure.reader import RowBlock
from jaxrs.structure.structure import Structure
from jaxrs.structure.terms import (
    ALL_ROWS,
    Data,
    Operation,
    Part,
    Predictor,
    Term,
    combine,
    evaluate,
    list_in_order,
    substitute,
)

_MOST_PREDICTORS = 4  # in a row, since the work grows with their square
_FEW = 8  # entries of a parameter; so few, with a predictor of their own, are left among the scales


class Expansion(NamedTuple):
    """Of a block's rows, to the second order. The rows are on the last axis."""

    at: np.ndarray  # the predictors
    values: np.ndarray
    slopes: np.ndarray
    precisions: np.ndarray  # less the Hessians


class Given(NamedTuple):
    """All that depends on θ alone."""

    scalars: np.ndarray  # which the matrices are polynomials in
    shared: list[list[np.ndarray]]  # what else each block reads


class CurvedBlock:
    """Rows whose term is not quadratic in its predictors."""

    def __init__(self, block: RowBlock, form: QuadraticForm) -> None:
        self.rows, holds = block.rows, Data(np.ones(1, bool))
        self._term = _part_shapes(
            substitute(block.term, lambda x: holds if _is_a_check(x) else None)
        )
        self._predictors = list(dict.fromkeys(_list_predictors(self._term)))
        if len(self._predictors) > _MOST_PREDICTORS:
            raise UnreadableError(f"a row has over {_MOST_PREDICTORS} predictors")
        self.matrices = [form.read(x, self.rows) for x in self._predictors]
        others = list_in_order([self._hold(np.zeros((len(self._predictors), 1)))])
        self.shared = [x for x in others if isinstance(x, Predictor)]
        self.reads_scales = any(y.shared for x in self.shared for y in x.parts)
        self._data = [
            x for x in list_in_order([self._term]) if isinstance(x, Data) and len(x.values) > 1
        ]
        self._ones, self._expand = (
            form.read(Data(np.ones(1)), self.rows),
            Program(self._trace, Use.BRIEF),
        )

    def _hold(self, at: np.ndarray) -> Term:
        return substitute(self._term, dict(zip(self._predictors, map(Data, at), strict=True)).get)

    def _trace(self, at: jax.Array, shared: list[jax.Array], data: list[jax.Array]) -> Expansion:
        def compute(predictors: jax.Array) -> tuple[Array, Array]:
            leaves: list[Term] = [*self._predictors, *self.shared, *self._data]
            known = dict(zip(leaves, [*predictors, *shared, *data], strict=True))
            (values,) = evaluate([self._term], lambda x: known.get(x, getattr(x, "values", None)))
            return values.sum(), values

        slopes, along, values = jax.linearize(jax.grad(compute, has_aux=True), at, has_aux=True)
        units = (jnp.broadcast_to(x[:, None], at.shape) for x in np.eye(len(at)))
        return Expansion(at, values, slopes, -jnp.stack(list(map(along, units))))  # type: ignore[arg-type]

    def expand(self, at: np.ndarray, shared: list[np.ndarray]) -> Expansion:
        return self._expand(at, shared, [x.values for x in self._data])

    def list_terms(self, expansion: Expansion) -> Iterator[QuadraticTerm]:
        """Those that make up the expansion, but for a constant."""
        at, _, slopes, precisions = expansion
        pulls = slopes + (precisions * at).sum(axis=1)
        for i, left in enumerate(self.matrices):
            yield QuadraticTerm(build_diagonal(pulls[i], self.rows), left, self._ones)
            for j, right in enumerate(self.matrices[: i + 1]):
                weights = -precisions[i, j] / (2 if i == j else 1)
                yield QuadraticTerm(build_diagonal(weights, self.rows), left, right)

    def list_rest(self, at: np.ndarray) -> list[SharedBlock]:
        """How it depends on θ, with the predictors held at some values."""
        return [(self._hold(at), np.arange(self.rows), False)] if self.reads_scales else []


def _is_a_check(term: Term) -> bool:
    return isinstance(term, Operation) and term.name == ALL_ROWS


def _part_shapes(term: Term) -> Term:
    """Takes out of each predictor any offset that the term also reads by itself. A negative
    binomial has the log of its shape in its logit, yet its best mean does not move with that."""
    others = (x for x in list_in_order([term]) if isinstance(x, Predictor) and not x.degree)
    shapes = {z for x in others for y in x.parts for z in _list_parameters(y)}

    def part(x: Term) -> Term | None:
        if not isinstance(x, Predictor) or not x.degree:
            return None
        apart = tuple(y for y in x.parts if not y.variable and shapes & _list_parameters(y))
        kept = tuple(y for y in x.parts if not any(y is z for z in apart))
        return combine("add", Predictor(kept), Predictor(apart)) if apart else None

    return substitute(term, part)


def _list_parameters(part: Part) -> set[int]:
    return {y for x in part.shared for y in x.tensor.parameters}


def _list_predictors(term: Term) -> Iterator[Term]:
    """A scale on top of a predictor counts as a part of it, so that an expansion follows that."""
    inputs = getattr(term, "inputs", ())
    is_scaled = any(isinstance(x, Predictor) and not x.degree for x in inputs)
    is_scaled &= getattr(term, "name", "") in ("mul", "div")
    if term.degree == 1 and (is_scaled or not inputs):
        yield term
    elif term.degree:
        yield from (y for x in inputs for y in _list_predictors(x))


def _only_refuses(term: Term) -> bool:
    """As a library's check of its arguments does."""
    if not isinstance(term, Operation) or term.name != "select_n":
        return False
    return not any(x.degree for x in term.inputs[1:])


def find_latent_parameters(structure: Structure) -> frozenset[int]:
    """The places of as many as are normal under the prior, and keep the predictors linear."""
    graph, layout, chosen = structure.graph, structure.layout, frozenset[int]()
    limited = set(layout.owners()[layout.logarithmic() | layout.bounded()].tolist())
    steps, predictors = graph.find_needed([graph.likelihood]), set[object]()
    for place in sorted(range(len(layout.names)), key=lambda x: -graph.coordinates[x].size):
        if place in limited:
            continue
        degrees = find_degrees(graph, [graph.coordinates[x] for x in chosen | {place}])
        curved = (x for x in steps if any(degrees.get(y, 0) > 1 for y in x.outputs))
        own = {y for x in curved for y in x.inputs if degrees.get(y) == 1}
        is_long = graph.coordinates[place].size > _FEW or not chosen
        is_linear = own >= predictors and (is_long or own == predictors)
        if is_linear and max(degrees.get(x, 0) for x in (graph.prior, graph.log_jacobian)) <= 2:
            chosen, predictors = chosen | {place}, set(own)
    return chosen


class LatentModel:
    def __init__(self, structure: Structure) -> None:
        places, layout, graph = find_latent_parameters(structure), structure.layout, structure.graph
        self.inner = np.flatnonzero(np.isin(layout.owners(), list(places)))
        if (scales := layout.dimension - len(self.inner)) > min(
            SETTINGS.most_scales, len(self.inner)
        ):
            raise UnreadableError(
                f"{scales:,} of its parameters are not normal effects or coefficients"
            )
        self.structure, self.form = structure, QuadraticForm(structure, places)
        self.priors = list(self.form.list_terms(graph.prior))
        self.others = [
            y for x in (graph.likelihood, graph.log_jacobian) for y in self.form.list_terms(x)
        ]
        self.blocks = [
            CurvedBlock(x, self.form) for x in self.form.curved if not _only_refuses(x.term)
        ]
        self._sizes = list[int]()
        computation, operands = trace_shared(structure, self.inner, [], self._trace_given)
        program = Program(lambda point, data: computation([point], data)[1], Use.BRIEF)
        self._compute_given = lambda point: program(point, operands)

    def _trace_given(self, get_value: GetValue) -> jax.Array:
        numbers = range(1, len(self.form.scalars) + 1)
        parts: list[Array] = [self.form.scalars.trace([*zip(numbers)], get_value)]
        parts += [
            evaluate_offset(get_value, y, np.arange(x.rows)) for x in self.blocks for y in x.shared
        ]
        self._sizes = [len(x) for x in parts]
        return jnp.concatenate(parts, dtype=float)

    def given(self, point: np.ndarray) -> Given:
        parts = iter(np.split(self._compute_given(point), np.cumsum(self._sizes)))
        return Given(
            next(parts), [[next(parts).astype(y.dtype) for y in x.shared] for x in self.blocks]
        )

    @functools.cached_property
    def precision(self) -> MatrixPolynomial:
        """Q."""
        unit = build_diagonal(1, len(self.inner) + 1)
        return sum_terms([*self.priors, *self.others], unit)
