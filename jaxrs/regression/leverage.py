"""The leverage of each row: how far it alone can move the fit."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import scipy

from jaxrs.regression.expansion import list_chunks, prepare_terms
from jaxrs.regression.predictors import build_design
from jaxrs.regression.terms import Case
from jaxrs.symbolic import expressions as ex
from jaxrs.symbolic.values import Rows, Values

_HIGH = 1 / 200  # as in a category of 200 rows, whose likelihood is still far from normal
_MOST_SET_APART = 1024
_SINGULAR = 1e-12  # an eigenvalue of a matrix of correlations


def _list_designs(cases: Sequence[Case], dimension: int) -> Iterator[tuple[Rows, np.ndarray]]:
    """For each chunk of rows, the design matrix of each affine function that its terms read."""
    for case, rows in list_chunks(cases, dimension):
        values = Values(rows=rows)
        for part in prepare_terms((*case.terms, *case.requirements))[1].slopes:
            design = build_design(part, values, dimension, len(rows))
            yield rows, np.broadcast_to(design, (dimension, len(rows)))


def measure_gram_matrix(cases: Sequence[Case], dimension: int) -> np.ndarray:
    blank = np.zeros((dimension, dimension))
    return sum((design @ design.T for _, design in _list_designs(cases, dimension)), blank)


def find_unread_directions(cases: Sequence[Case], dimension: int) -> tuple[list[int], np.ndarray]:
    """A parameter to hold still for each direction that moves no predictor; and the projection,
    along those directions, of any change onto one that leaves those parameters alone."""
    gram = measure_gram_matrix(cases, dimension)
    scales = np.where(np.diag(gram) > 0, np.diag(gram), 1) ** -0.5
    eigenvalues, vectors = np.linalg.eigh(gram * np.outer(scales, scales))
    if not (null := vectors[:, eigenvalues < _SINGULAR]).size:
        return [], np.eye(dimension)
    held = scipy.linalg.qr(null.T, pivoting=True)[2][: null.shape[1]].tolist()
    null = scales[:, None] * null
    return held, np.eye(dimension) - null @ np.linalg.solve(null[held], np.eye(dimension)[held])


def measure_leverages(cases: Sequence[Case], dimension: int, length: int) -> np.ndarray:
    """The diagonal of the hat matrix, for the data of that length."""
    # A term that is linear has no curvature, so it moves no fit far.
    cases = [replace(x, terms=tuple(y for y in x.terms if not ex.is_affine(y))) for x in cases]
    gram, leverages = measure_gram_matrix(cases, dimension), np.zeros(length)
    scales = np.where(np.diag(gram) > 0, np.diag(gram), np.inf) ** -0.5
    inverse = np.linalg.pinv(gram * np.outer(scales, scales), _SINGULAR) * np.outer(scales, scales)
    for rows, design in _list_designs([x for x in cases if x.rows.length == length], dimension):
        leverages[rows.indices] += np.einsum("dn,dn->n", inverse @ design, design)
    return leverages.clip(0)


def set_apart_high_leverage(cases: Sequence[Case], dimension: int) -> tuple[list[Case], list[Case]]:
    """The cases on their ordinary rows; and on the few others, with a copy of just those."""
    length = max(case.rows.length for case in cases)
    leverages = measure_leverages(cases, dimension, length)
    least = max(_HIGH, np.sort(leverages)[max(length - 1 - _MOST_SET_APART, length // 2)])
    ordinary, apart = [], []
    for case in cases:
        rows = case.rows
        is_high = (
            leverages[rows.indices] > least if rows.length == length else np.zeros(len(rows), bool)
        )
        if not is_high.all():
            ordinary.append(replace(case, rows=rows.take(np.flatnonzero(~is_high))))
        if len(places := rows.indices[is_high]):
            arrays = [x[places] if x.shape[:1] == (length,) else np.empty(0) for x in rows.arrays]
            apart.append(replace(case, rows=Rows.all_of(arrays, len(places))))
    return ordinary, apart
