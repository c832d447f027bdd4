"""A factor that is written as columns of dummies in a design matrix.

The same vector may hold other coefficients, which are then shared. If the columns were centred, at
their means m, the rows read only their own level once the intercept α is measured as

    α′ = α − m·u.

Its normal prior then ties the levels together, but that is a tangent at any t, less a square:

    log p(α) = log p(t) + g (α′ + m·u − t) − λ (α − t)² / 2.

The tangent is a sum over the levels. The square gives a chance of acceptance, which is near one.
"""

import math
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.errors import UnreadableError
from jaxrs.runtime.arrays import Alike, Array
from jaxrs.settings import SETTINGS
from jaxrs.structure.fixed import Places, compact
from jaxrs.structure.graph import Graph, Tensor
from jaxrs.structure.reader import Reader
from jaxrs.structure.terms import (
    Operation,
    Part,
    Predictor,
    Selection,
    Term,
    evaluate,
    list_in_order,
    substitute,
)

Read = Callable[[Collection[Tensor], list[Tensor]], Reader]
_ROWS_TRIED_FIRST = 2048  # which show at once that most designs have no dummies
_ONLY = np.zeros((1, 1), np.int32)  # the places of a scalar


class Centring(NamedTuple):
    intercept: Tensor
    axis: int  # its coordinate
    means: np.ndarray  # of each level's column
    prior_mean: float
    precision: float
    tangent_at: float

    def compute_log_chances(self, intercepts: Alike) -> Alike:
        return -self.precision / 2 * (intercepts - self.tangent_at) ** 2

    def list_corrections(self, levels: Selection) -> tuple[Predictor, Predictor]:
        """What makes the prior at α′ into the tangent at α: a term for each level, and one more."""
        at, alone = self.tangent_at, Selection(self.intercept, _ONLY)
        slopes = self.precision * (self.prior_mean - at) * self.means
        square = self.precision / 2 * np.array([at**2, -2 * at, 1]).reshape(3, 1, 1)
        return Predictor((Part(data=(slopes[:, None],), variable=levels),)), Predictor(
            tuple(Part(data=(x,), shared=(alone,) * power) for power, x in enumerate(square))
        )


class Dummies(NamedTuple):
    coefficients: Tensor
    levels: Places  # among those
    centring: Centring | None

    def rewrite(self, term: Term, is_prior: bool) -> Term:
        """So that only the levels are variables, and a row reads no level but its own."""

        def rewrite(x: Term) -> Term | None:
            if not isinstance(x, Predictor):
                return None
            parts = x.parts if is_prior else self._uncentre(x)
            return replace(x, parts=tuple(z for y in parts for z in self._part_levels(y)))

        return substitute(term, rewrite)

    def _uncentre(self, predictor: Predictor) -> tuple[Part, ...]:
        if self.centring is None:
            return predictor.parts
        if not (weights := _weigh_intercept(predictor, self.centring.intercept)).any():
            return predictor.parts
        design = _add_up_design(predictor, self.coefficients, len(weights))
        design[:, self.levels] += weights * self.centring.means
        whole = Selection(self.coefficients, np.arange(design.shape[1], dtype=np.int32)[None])
        others = (x for x in predictor.parts if not _is_dense(x, self.coefficients))
        return *others, Part(data=(design,), variable=whole)

    def _part_levels(self, part: Part) -> Iterator[Part]:
        if part.variable is None:
            yield part
            return
        is_level = np.isin(part.variable.places, self.levels)
        if is_level.any():
            yield _keep(part, is_level).without_zeros()
        if not is_level.all():
            other = _keep(part, ~is_level)
            assert other.variable is not None
            yield other._replace(shared=(*other.shared, other.variable), variable=None)


def _keep(part: Part, is_kept: np.ndarray) -> Part:
    if is_kept.all():
        return part
    if len(is_kept) > 1:
        return part._replace(data=(*part.data, is_kept))
    return part.map(lambda x: x if x.shape[1] == 1 else x[:, is_kept[0]])


def _is_dense(part: Part, coefficients: Tensor) -> bool:
    if part.variable is None or part.variable.tensor is not coefficients or part.shared:
        return False
    return np.array_equal(part.variable.places, [np.arange(coefficients.size)])


def _add_up_design(predictor: Predictor, coefficients: Tensor, rows: int = 1) -> np.ndarray:
    parts = [x for x in predictor.parts if _is_dense(x, coefficients)]
    design = np.zeros((max([rows, *(x.shape[0] for x in parts)]), coefficients.size))
    for part in parts:
        design += math.prod(part.data, start=part.coefficient)
    return design


def _weigh_intercept(predictor: Predictor, intercept: Tensor) -> np.ndarray:
    """Its multiple in each row, as a column."""
    total = np.zeros((1, 1))
    for part in predictor.parts:
        if any(x.tensor.parameters & intercept.parameters for x in part.shared):
            (source, _, power), *others = part.selections
            if others or source is not intercept or power != 1 or part.shape[1] > 1:
                raise UnreadableError("its intercept is more than added to centred dummies")
            total = total + math.prod(part.data, start=part.coefficient)
    return compact(total)


def _find_longest_run(is_used: np.ndarray) -> Places:
    """Of columns side by side, no two of which are used by one row."""
    latest, start, longest = np.full(len(is_used), -1), 0, range(0)
    for column, rows in enumerate(is_used.T):
        start = max(start, latest[rows].max(initial=-1) + 1)
        latest[rows], longest = column, max(longest, range(start, column + 1), key=len)
    return np.array(longest, np.int32)


def find_dummies(
    graph: Graph, read: Read, coefficients: Tensor, terms: list[Term]
) -> Dummies | None:
    """In the likelihood's `terms`, if there are too many levels to draw together."""
    if coefficients.size <= SETTINGS.most_drawn_jointly:
        return None
    predictors = (x for x in list_in_order(terms) if isinstance(x, Predictor))
    dense = (x for x in predictors if any(_is_dense(y, coefficients) for y in x.parts))
    if (predictor := next(dense, None)) is None:
        return None
    stride = max(x.shape[0] for x in predictor.parts) // _ROWS_TRIED_FIRST + 1
    few = Predictor(tuple(x.map(lambda y: y[::stride]) for x in predictor.parts))
    found = _find_in(graph, read, coefficients, few)
    return found and _find_in(graph, read, coefficients, predictor) if stride > 1 else found


def _find_in(
    graph: Graph, read: Read, coefficients: Tensor, predictor: Predictor
) -> Dummies | None:
    design = _add_up_design(predictor, coefficients)
    if len(levels := _find_longest_run(design != 0)) > SETTINGS.most_drawn_jointly:
        return Dummies(coefficients, levels, None)
    added = {x.shared[0].tensor for x in predictor.parts if x.shared and not x.variable}
    for intercept in (x for x in graph.coordinates if x in added and x.size == 1):
        weights = np.broadcast_to(_weigh_intercept(predictor, intercept), (len(design), 1))
        if len(np.unique(np.abs(weights[weights != 0]))) == 1:
            unweighted = design[weights[:, 0] != 0] / weights[weights[:, 0] != 0]
            lows = unweighted.min(axis=0)
            if len(levels := _find_longest_run(unweighted != lows)) > SETTINGS.most_drawn_jointly:
                axis = sum(x.size for x in graph.coordinates[: graph.coordinates.index(intercept)])
                mean, precision = _read_normal_prior(graph, read, intercept)
                centring = Centring(intercept, axis, -lows[levels], mean, precision, mean)
                return Dummies(coefficients, levels, centring)
    return None


def _is_separable(term: Term) -> bool:
    """Whether it is a function of the variable alone, plus one of the other parameters."""
    if not term.degree:
        return True
    if isinstance(term, Operation) and (term.name == "add" or (term.step and term.step.signs)):
        return all(map(_is_separable, term.inputs))
    predictors = (x for x in list_in_order([term]) if isinstance(x, Predictor))
    return not any(y.shared and (y.variable or x is not term) for x in predictors for y in x.parts)


@jax.enable_x64()
def _read_normal_prior(graph: Graph, read: Read, intercept: Tensor) -> tuple[float, float]:
    """Its mean and its precision, which is zero if it is flat."""
    blocks = [x for x in read([intercept], [graph.prior]).list_blocks(graph.prior) if x.term.degree]
    refusal = UnreadableError(
        "its dummies are centred, and its intercept's prior is no fixed normal"
    )
    if not all(x.term.degree <= 2 and _is_separable(x.term) for x in blocks):
        raise refusal

    def log_prior(value: jax.Array) -> jax.Array:
        def of_leaf(leaf: Term) -> Array | None:
            if not isinstance(leaf, Predictor):
                return getattr(leaf, "values", None)
            total = jnp.zeros(1)
            for part in leaf.parts:
                weights = math.prod(part.data, start=np.full(part.shape, part.coefficient))
                total += weights.sum(axis=1) * (value if part.variable else 1)
            return total

        terms = evaluate([x.term for x in blocks], of_leaf)
        return sum((x.mean() * y.rows for x, y in zip(terms, blocks, strict=True)), 0 * value)

    slope, curvature = map(float, jax.jit(jax.value_and_grad(jax.grad(log_prior)))(0.0))
    if not (curvature < 0 or curvature == slope == 0):
        raise refusal
    return slope / (-curvature or 1), -curvature
