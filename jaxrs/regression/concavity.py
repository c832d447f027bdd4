"""Which terms are concave, by the rules of disciplined convex programming (Grant et al. 2006).

A model with an unknown scale σ is not concave in (β, σ), but often is in (β/σ, 1/σ). That change of
coordinates takes straight lines to straight lines, which is all that the envelope's tail needs.
"""

import numpy as np

from jaxrs.regression.terms import Case
from jaxrs.symbolic import expressions as ex
from jaxrs.symbolic.expressions import Expression, Node
from jaxrs.symbolic.functions import CONVEX, FUNCTIONS
from jaxrs.symbolic.values import NO_ROWS, Rows, evaluate_on_rows


def _measure_curvature(factors: dict[Node, float], scale: Node | None) -> int | None:
    """Of a product of factors that all vary: 0 if it is affine, and None if it is not known."""
    degree = 0.0 if scale is None else -factors.get(scale, 0)
    others = [(x, power) for x, power in factors.items() if x != scale]
    if len(others) > 1:
        return None
    if not others:
        return {0: 0, 1: 0, 2: CONVEX}.get(degree)  # type: ignore[call-overload]
    ((x, power),) = others
    is_homogeneous = scale is None or degree == power
    if x.is_affine:
        return {1: 0, 2: CONVEX}.get(power) if is_homogeneous else None  # type: ignore[call-overload]
    if power != 1 or x.op not in (*FUNCTIONS, "abs", "log1p_sum_exp"):
        return None
    if x.op == "log1p_sum_exp":
        return CONVEX if scale is None and all(map(ex.is_affine, x.args)) else None
    (argument,) = x.args
    if x.op == "abs" and is_homogeneous and ex.is_affine(argument):
        return CONVEX
    if x.op == "log" and argument == scale and not degree:
        return CONVEX
    parts = (
        {y: p for y, p in ex.list_factors(z)[0].items() if y.varies}
        for z in ex.list_terms(argument)[0]
    )
    if degree or any(_measure_curvature(part, scale) != 0 for part in parts):
        return None
    return CONVEX if x.op == "abs" else FUNCTIONS[x.op].curvature or None


def is_concave(term: Expression, rows: Rows = NO_ROWS, scale: Node | None = None) -> bool:
    factors, coefficient = ex.list_factors(term)
    curvature = _measure_curvature({x: p for x, p in factors.items() if x.varies}, scale)
    if not curvature:
        return curvature == 0
    weight = ex.compound([(coefficient, 1), *((x, p) for x, p in factors.items() if not x.varies)])
    return bool(np.all(curvature * evaluate_on_rows(weight, rows) <= 0))


def are_concave(cases: list[Case], scale: Node | None = None) -> bool:
    """Where their conditions hold. Elsewhere the density is zero, so any limit on it is right."""
    return all(is_concave(term, case.rows, scale) for case in cases for term in case.terms)
