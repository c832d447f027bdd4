"""Sufficient statistics, for rows whose terms are at most quadratic in one predictor.

A weighted sum of squares |Xβ − y|² is |R(β, 1)|², where R is the triangle of the QR factorisation
of (X, −y). Unlike XᵀX, that keeps its accuracy when the columns are nearly collinear.
"""

from collections.abc import Sequence

import numpy as np

from jaxrs.regression.predictors import build_design
from jaxrs.regression.terms import Case
from jaxrs.runtime.deadline import check_deadline
from jaxrs.runtime.host import map_on_all_cores
from jaxrs.symbolic import expressions as ex
from jaxrs.symbolic.expressions import Expression, Node
from jaxrs.symbolic.values import Rows, Values, evaluate_on_rows

_ROWS_AT_ONCE = 2**12


def summarise(cases: Sequence[Case], entries: Sequence[Node]) -> list[Expression] | None:
    """Terms in the parameters alone that have the same sum, if there are such."""
    parted = [(case.rows, *_part(term)) for case in cases for term in case.terms]
    if any(case.conditions for case in cases) or any(x[-1] not in (0, 1, 2) for x in parted):
        return None
    terms = []
    for rows, shared, weight, predictor, power in parted:
        weights = evaluate_on_rows(weight, rows)
        sign = -1.0 if (weights <= 0).all() else 1.0
        if not np.isfinite(weights).all() or (power == 2 and (sign * weights < 0).any()):
            return None
        if power == 0:
            terms.append(ex.scale(shared, float(weights.sum())))
            continue
        for numbers in _compress(predictor, power, sign * weights, rows, len(entries)).tolist():
            affine = ex.combine(zip([*entries, 1.0], numbers, strict=True))
            terms.append(ex.compound([(sign, 1), (shared, 1), (affine, power)]))
    return terms


def _part(term: Expression) -> tuple[Expression, Expression, Expression, float]:
    """Its factor in the parameters alone, that in the data alone, its predictor and the power.

    The power is NaN if it is not of that form.
    """
    factors, coefficient = ex.list_factors(term)
    shared = ex.compound((x, p) for x, p in factors.items() if not x.on_rows)
    weight = ex.compound([(coefficient, 1), *((x, p) for x, p in factors.items() if not x.varies)])
    match [(x, power) for x, power in factors.items() if x.varies and x.on_rows]:
        case []:
            return shared, weight, 1.0, 0
        case [(predictor, power)] if predictor.is_affine:
            return shared, weight, predictor, power
    return shared, weight, 1.0, np.nan


def _compress(
    predictor: Expression, power: float, weights: np.ndarray, rows: Rows, dimension: int
) -> np.ndarray:
    """The slopes and the offsets of a few predictors, whose powers have the same sum."""

    def reduce(table: np.ndarray) -> np.ndarray:
        return (
            table.sum(axis=0, keepdims=True) if power == 1 else np.asarray(np.linalg.qr(table, "r"))
        )

    def compress_chunk(start: int) -> np.ndarray:
        check_deadline()
        chunk = rows.take(part := slice(start, start + _ROWS_AT_ONCE))
        values = Values(np.zeros(dimension), chunk)
        table = np.vstack(
            [build_design(predictor, values, dimension, len(chunk)), values(predictor)]
        )
        return reduce((table * weights[part] ** (1 / power)).T)

    return reduce(np.vstack(map_on_all_cores(compress_chunk, range(0, len(rows), _ROWS_AT_ONCE))))
