"""Finding the forest among the quadratic terms of a density, in coordinates that make it one.

A row that adds up the effects of several levels reads one *state*: their sum. Each partial sum of
those, from the widest level, is the parent of the next. A square that ties two states is a step
from the one to the other, and one that reads a state alone can be the prior of a root.
"""

from typing import NamedTuple

import numpy as np
import scipy

from jaxrs.errors import UnreadableError
from jaxrs.forest.forest import NO_PARENT, Forest
from jaxrs.linear.polynomials import (
    MatrixPolynomial,
    Sparse,
    build_diagonal,
    build_matrix,
    stack,
)
from jaxrs.linear.reading import QuadraticTerm, sum_terms
from jaxrs.linear.substitution import Substitution
from jaxrs.structure.fixed import Places

SEVERAL_DIMENSIONS = "its states have several dimensions, or its effects are crossed"


class Transitions(NamedTuple):
    forest: Forest
    substitution: Substitution  # from the states, in the forest's order
    quadratic: MatrixPolynomial  # a column: each field of a `Quadratic` in turn, and a constant


def select_rows(rows: Places, height: int) -> MatrixPolynomial:
    """A row of zeros stands for −1."""
    places = np.flatnonzero(rows >= 0)
    return build_matrix(places, rows[places], 1, (len(rows), height))


def _without_offsets(matrix: MatrixPolynomial) -> MatrixPolynomial:
    return matrix.rebuild(matrix.terms.take(matrix.terms.columns < matrix.shape[1] - 1))


def _sum_levels(predictors: MatrixPolynomial, ties: MatrixPolynomial) -> Substitution:
    """Each state also takes in its scale, so that it is in the units of the predictor."""
    predictors = _without_offsets(predictors)
    size, terms = predictors.shape[1], predictors.terms
    pattern = _without_offsets(ties).pattern
    is_tied = pattern[np.diff(pattern.indptr) > 1].sum(axis=0) > 0
    widths = 2 * np.bincount(terms.columns, minlength=size) + is_tied
    terms = terms.take(np.lexsort((terms.columns, -widths[terms.columns], terms.rows)))
    read, firsts = np.unique(terms.columns, return_index=True)
    own, unread = terms.take(firsts), np.delete(np.arange(size), read)
    scales = predictors.rebuild(own._replace(rows=read, coefficients=0.0 * read + 1), (size, size))
    scales += build_matrix(unread, unread, 1, (size, size))
    before = terms.take(firsts - 1)
    before = before._replace(rows=read, coefficients=-before.coefficients / own.coefficients)
    follows = (firsts > 0) & (terms.rows[firsts - 1] == own.rows)
    parents = predictors.rebuild(before.take(follows), (size, size)) @ scales.invert_terms()
    differences = build_diagonal(1, size) + parents
    pivots = scales @ build_matrix(np.arange(size), 0, 1, (size, 1))
    return Substitution(scales.invert_terms() @ differences, pivots, np.arange(size))


def _orient(pattern: Sparse, lengths: np.ndarray) -> tuple[Places, Places]:
    """Each state's parent, and the row that is its step or its prior. Earlier rows come first."""
    size, counts, starts = len(lengths), np.diff(pattern.indptr), pattern.indptr[:-1]
    pairs, lone = np.flatnonzero(counts == 2), np.flatnonzero(counts == 1)
    first, second = (pattern.indices[starts[pairs] + x] for x in (0, 1))
    ties = scipy.sparse.csr_array((np.ones(len(pairs)), (first, second)), (size + 1, size + 1))
    trees, labels = scipy.sparse.csgraph.connected_components(ties[:-1, :-1], directed=False)
    if counts.max(initial=0) > 2 or len(pairs) > size - trees:
        raise UnreadableError(SEVERAL_DIMENSIONS)
    np.minimum.at(rows := np.full(size, len(counts)), pattern.indices[starts[lone]], lone)
    ranked = np.lexsort((lengths, rows))
    roots = ranked[np.unique(labels[ranked], return_index=True)[1]]
    ties += scipy.sparse.csr_array((np.ones(trees), (0 * roots + size, roots)), ties.shape)
    parents = scipy.sparse.csgraph.breadth_first_order(ties, size, directed=False)[1][:-1]
    rows[np.where(parents[first] == second, first, second)] = pairs
    return np.where(parents == size, NO_PARENT, parents), np.where(rows < len(counts), rows, -1)


def find_transitions(
    terms: list[QuadraticTerm], predictors: MatrixPolynomial, lengths: np.ndarray
) -> Transitions:
    """The prior's terms come first. `predictors` are those of all the other rows, and `lengths`
    are of the array that each coordinate is in."""
    squares, size = [x for x in terms if x.is_square], len(lengths)
    if not squares:
        raise UnreadableError("the steps from one state to the next are not normal")
    precisions = stack([x.list_precisions() for x in squares])
    is_used = np.bincount(precisions.terms.rows, minlength=precisions.shape[0]) > 0
    ties = build_diagonal(is_used, len(is_used)) @ stack([x.left for x in squares])
    levels = _sum_levels(predictors, ties)
    if np.diff(_without_offsets(predictors.substitute(levels.matrix)).pattern.indptr).max() > 1:
        raise UnreadableError(SEVERAL_DIMENSIONS)
    parents, rows = _orient(_without_offsets(ties.substitute(levels.matrix)).pattern, lengths)
    forest, order = Forest.arrange(parents)
    ordering = select_rows(np.append(order, size), size + 1).transpose()
    levels = levels._replace(matrix=levels.matrix @ ordering)
    ties, choice = ties.substitute(levels.matrix), select_rows(rows[order], len(is_used))
    is_used[rows[rows >= 0]] = False
    weights = build_diagonal(-is_used.astype(float) / 2, len(is_used)) @ precisions.diagonal()
    others = [QuadraticTerm(weights, ties, ties)]
    for weights, *sides in (x for x in terms if not x.is_square):
        others.append(QuadraticTerm(weights, *(x.substitute(levels.matrix) for x in sides)))
    columns = _list_steps(choice @ ties, choice @ precisions) + _list_sites(others, size)
    return Transitions(forest, levels, stack(columns))


def _as_column(matrix: MatrixPolynomial, is_kept: np.ndarray) -> MatrixPolynomial:
    kept = matrix.terms.take(is_kept)
    return matrix.rebuild(kept._replace(columns=0 * kept.columns), (matrix.shape[0], 1))


def _list_steps(ties: MatrixPolynomial, precisions: MatrixPolynomial) -> list[MatrixPolynomial]:
    """P, a and c, from a square for each state."""
    (rows, columns, *_), size = ties.terms, ties.shape[0]
    kinds = columns == rows, (columns != rows) & (columns < size), columns == size
    own, *others = (_as_column(ties, x) for x in kinds)
    if len(np.unique(own.terms.rows)) < len(own.terms.rows):
        raise UnreadableError("a state is multiplied by a sum of scales")
    inverse = build_diagonal(-1, size) @ own.diagonal().invert_terms()
    return [own.diagonal() @ own.diagonal() @ precisions, *(inverse @ x for x in others)]


def _list_sites(terms: list[QuadraticTerm], size: int) -> list[MatrixPolynomial]:
    """h, J and the constant, from the other quadratic terms."""
    total = sum_terms(terms, build_diagonal(1, size + 1))
    rows, columns, *_ = total.terms
    if ((rows != columns) & (np.maximum(rows, columns) < size)).any():
        raise UnreadableError("its states are tied by terms that are not squares")
    last, diagonal = _as_column(total, columns == size), _as_column(total, columns == rows)
    states, constant = (
        select_rows(np.arange(size), size + 1),
        build_matrix([0], size, -0.5, (1, size + 1)),
    )
    return [build_diagonal(-1, size) @ states @ last, states @ diagonal, constant @ last]
