"""A model as a forest of states, with the rows of each, as functions of the shared parameters.

    log f(θ, x) = s(θ) + a quadratic in the states + Σᵥ Σ_(rows of v) term(state v, leaves, data)

The rows are lowered as those of independent groups are, with a group for each state.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.errors import UnreadableError
from jaxrs.forest.forest import Forest
from jaxrs.forest.transitions import SEVERAL_DIMENSIONS, Transitions, find_transitions
from jaxrs.linear.polynomials import MatrixPolynomial, Monomial, stack
from jaxrs.linear.reading import QuadraticForm
from jaxrs.linear.substitution import WeightedSubstitution, keep_all
from jaxrs.linear.weights import WeightedMatrix, Weights
from jaxrs.marginal.programs import GetValue, trace_shared
from jaxrs.model.computation import Arrays, Computation
from jaxrs.quadrature.blocks import TermBlock
from jaxrs.quadrature.factor import require_second_derivatives
from jaxrs.quadrature.lowering import RowFormula, list_formulas
from jaxrs.quadrature.sources import Sources
from jaxrs.runtime.arrays import Array
from jaxrs.settings import SETTINGS
from jaxrs.structure.degrees import find_degrees
from jaxrs.structure.factors import Factor, OwnedBlock
from jaxrs.structure.fixed import Places, compact
from jaxrs.structure.graph import MOST_SPELLED_OUT, Tensor
from jaxrs.structure.reader import RowBlock
from jaxrs.structure.structure import Structure
from jaxrs.structure.terms import ALL_ROWS, Part, Predictor, Selection, Term, substitute

_FEWEST_PARENTS = 3
_MOST_TRIED = 8  # parameters, each of which takes a reading
_STATES_FOR_AN_EFFECT = 4  # of a parameter that is left among the shared ones


class ForestReading(NamedTuple):
    places: tuple[int, ...]  # of the parameters that the states stand for
    forest: Forest
    quadratic: WeightedMatrix  # see `Transitions`
    substitution: WeightedSubstitution  # from the states to the model's own coordinates
    blocks: tuple[TermBlock, ...]
    formulas: list[RowFormula]  # one for each of those
    sources: Sources  # of the rows; the weights follow them
    scales: set[Tensor]  # all that the weights are made of
    rest: list[Term]  # of s
    shared: Computation  # from θ, to s, the sources and the weights
    data: Arrays  # its operands
    locations: Places  # among the shared coordinates: those to straighten, if effects are there
    width: int  # the number of sources and weights


class _Candidate(NamedTuple):
    places: tuple[int, ...]
    form: QuadraticForm
    transitions: Transitions


def _list_predictors(term: Term) -> list[Predictor]:
    """But for those that only a library's check of all the rows reads."""
    found: list[Predictor] = []

    def visit(x: Term) -> Term | None:
        found.extend([x] if isinstance(x, Predictor) and x.degree else [])
        return x if getattr(x, "name", "") == ALL_ROWS else None

    substitute(term, visit)
    return found


def _keep_variables(predictor: Predictor) -> Predictor:
    return Predictor(tuple(x for x in predictor.parts if x.variable))


def _read_candidate(structure: Structure, places: tuple[int, ...]) -> _Candidate:
    graph = structure.graph
    degrees = find_degrees(graph, [graph.coordinates[x] for x in places])
    form = QuadraticForm(structure, places)
    if max(degrees.get(x, 0) for x in (graph.prior, graph.log_jacobian)) > 2:
        raise UnreadableError("the steps from one state to the next are not linear and normal")
    terms = [
        y for x in (graph.prior, graph.likelihood, graph.log_jacobian) for y in form.list_terms(x)
    ]
    predictors = [
        form.read(_keep_variables(y), x.rows) for x in form.curved for y in _list_predictors(x.term)
    ]
    if not predictors:
        raise UnreadableError("it is normal in its states")
    transitions = find_transitions(terms, stack(predictors), form.lengths)
    return _Candidate(places, form, transitions)


def _choose_parameters(structure: Structure) -> _Candidate:
    """The longest, and each other with which it is still a forest. An intercept may be a root."""
    sizes = [x.size for x in structure.graph.coordinates]
    longest, *others = sorted(range(len(sizes)), key=lambda x: -sizes[x])
    chosen = _read_candidate(structure, (longest,))
    most = max(MOST_SPELLED_OUT, sizes[longest] // _STATES_FOR_AN_EFFECT)
    for place in [x for x in others if x in structure.find_real()][:_MOST_TRIED]:
        try:
            chosen = _read_candidate(structure, (*chosen.places, place))
        except UnreadableError:
            if sizes[place] > most:
                raise
    if (shared := sum(sizes) - chosen.form.size) > SETTINGS.most_beside_a_forest:
        raise UnreadableError(
            f"it has {shared:,} parameters beside its states, "
            f"and the limit is {SETTINGS.most_beside_a_forest}"
        )
    scaled, _ = structure.find_scaled(chosen.places)
    if sum(sizes[x] for x in scaled) > SETTINGS.most_crossed_with_a_forest:
        raise UnreadableError(
            f"it has over {SETTINGS.most_crossed_with_a_forest} effects with a learned scale "
            "that are crossed with its states"
        )
    if np.count_nonzero(chosen.transitions.forest.count_children()) < _FEWEST_PARENTS:
        raise UnreadableError("its effects are neither nested nor in a series")
    return chosen


class _RowsOnStates:
    """Rewrites the rows so that they read the states. Monomials become tensors of their own."""

    def __init__(self, candidate: _Candidate) -> None:
        _, self._form, self._transitions = candidate
        self.states = Tensor((self._form.size,), np.dtype(float), frozenset(candidate.places))
        self.monomials: dict[Tensor, list[Monomial]] = {}

    def rewrite(self, block: RowBlock) -> OwnedBlock:
        form, size, owners, matrices = self._form, self._form.size, np.full(block.rows, -1), {}
        for predictor in _list_predictors(block.term):
            matrix = form.read(_keep_variables(predictor), block.rows)
            matrices[predictor] = matrix.substitute(self._transitions.substitution.matrix)
            rows, columns, *_ = (terms := matrices[predictor].terms).take(terms.columns < size)
            if ((owners[rows] >= 0) & (owners[rows] != columns)).any():
                raise UnreadableError(SEVERAL_DIMENSIONS)
            owners[rows] = columns
        owners = owners.clip(0).astype(np.int32)  # a row that reads no state may belong to any

        def replace(term: Term) -> Term | None:
            if not (isinstance(term, Predictor) and term in matrices):
                return term if getattr(term, "name", "") == ALL_ROWS else None
            offsets = (x for x in term.parts if not x.variable)
            return Predictor((*offsets, *self._list_parts(matrices[term], owners)))

        return OwnedBlock(substitute(block.term, replace), owners, False)

    def _list_parts(self, matrix: MatrixPolynomial, owners: Places) -> Iterator[Part]:
        """One for the states and one for the offset, with a column for each of a row's terms."""
        is_offset = matrix.terms.columns == self._form.size
        for is_own, variable in (
            (~is_offset, Selection(self.states, owners[:, None])),
            (is_offset, None),
        ):
            own = matrix.rebuild(matrix.terms.take(is_own))
            rows, _, coefficients, labels = own.terms
            if not len(rows):
                continue
            columns = np.arange(len(rows)) - rows.searchsorted(rows)
            data = np.zeros((len(owners), columns.max() + 1))
            places = np.full(data.shape, labels[0], np.int32)
            data[rows, columns], places[rows, columns], shared = coefficients, labels, []
            if own.monomials != [()]:
                tensor = Tensor((len(own.monomials),), np.dtype(float), self.states.parameters)
                self.monomials[tensor] = own.monomials
                shared.append(Selection(tensor, compact(places)))
            yield Part(1.0, (compact(data),), tuple(shared), variable)


@np.errstate(all="ignore")
def read_forest(structure: Structure) -> ForestReading:
    places, form, (forest, levels, quadratic) = candidate = _choose_parameters(structure)
    require_second_derivatives(structure.graph)
    rewriter, sources, weights = _RowsOnStates(candidate), Sources(), Weights()
    effects = {x: np.zeros(x.size, int) for x in (*form.starts, rewriter.states)}
    blocks = list(map(rewriter.rewrite, form.curved))
    factor = Factor(places, np.arange(form.size)[None], effects, blocks, form.reader)
    formulas = list_formulas(factor, structure.fixed, sources)
    substitution = (form.substitution or keep_all(form.size + 1)).follow(levels)
    tabulated = weights.tabulate(quadratic), WeightedSubstitution.of(substitution, weights)

    def trace_sources(get_value: GetValue) -> jax.Array:
        def get_any_value(tensor: Tensor) -> Array:
            own = rewriter.monomials.get(tensor)
            return form.scalars.trace(own, get_value) if own else get_value(tensor)

        own = form.scalars.trace(weights.monomials, get_value)
        return jnp.concatenate([sources.trace(get_any_value), own])

    inner = np.flatnonzero(form.is_inner)
    shared, data = trace_shared(structure, inner, form.rest, trace_sources, form.summed)
    return ForestReading(
        places,
        forest,
        *tabulated,
        blocks=tuple(TermBlock.of(x, (1, form.size)) for x in formulas),
        formulas=formulas,
        sources=sources,
        scales=form.scalars.tensors,
        rest=[term for term, _, _ in form.rest],
        shared=shared,
        data=data,
        locations=np.flatnonzero(structure.find_locations(places)[~form.is_inner]),
        width=sources.size + len(weights.monomials),
    )
