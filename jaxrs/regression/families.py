"""The usual name of a regression, from the functions that a row's term applies to its predictors.

It serves only to describe a model. No route depends on it.
"""

import itertools
from collections.abc import Collection, Hashable

import numpy as np

from jaxrs.errors import UnreadableError
from jaxrs.regression.coefficients import choose_variables
from jaxrs.regression.terms import separate
from jaxrs.structure.graph import Tensor
from jaxrs.structure.reader import RowBlock
from jaxrs.structure.structure import Structure
from jaxrs.structure.terms import Predictor, Term
from jaxrs.symbolic import expressions as ex
from jaxrs.symbolic.expressions import Expression, Node
from jaxrs.symbolic.lowering import Lowering
from jaxrs.symbolic.values import evaluate_on_rows

_NAMES = {
    "square": "linear",
    "softplus": "logistic",
    "log_ndtr": "probit",
    "count exp": "Poisson",
    "log1p_sum_exp": "softmax",
    "lgamma softplus": "negative binomial",
    "log1p square": "Student-t",
    "log_ndtr square": "censored linear",
}
_OF_A_ROW = ex.column(-1, 0, is_real=True, is_positive=False)


class _Abridgement(Lowering):
    """Each predictor that differs from row to row is one symbol, whatever it reads or scales it."""

    fewest_rows = 2

    def _lower(self, term: Term, row: int | None) -> Expression:
        if isinstance(term, Predictor) and any(x.variable and x.shape[0] > 1 for x in term.parts):
            return _name_predictor(term)
        lowered = super()._lower(term, row)
        factors = ex.list_factors(lowered)[0]
        is_scaled = factors.get(_OF_A_ROW) == 1 and not ex.is_affine(lowered)
        is_scaled &= not any(x.varies and x.on_rows for x in factors)
        return _name_predictor(lowered) if is_scaled else lowered


def _name_predictor(predictor: Hashable) -> Expression:
    return ex.multiply(ex.entry(hash(predictor), is_positive=False), _OF_A_ROW)


def _list_functions(x: Node) -> set[str]:
    if x.op != "product":
        return {x.op} - {"sum", "select"}
    powers = {power for y, power in x.pairs() if y == _OF_A_ROW or (y.varies and y.on_rows)}
    return {"square" if power == 2 else "power" for power in powers - {1}}


def name_family(structure: Structure) -> tuple[int, str]:
    """The number of its rows; and its name, or "" if it has none that is usual."""
    graph = structure.graph
    pairs = zip(graph.values, structure.layout.supports, strict=True)
    positive = {x for x, y in pairs if np.all(np.array(getattr(y, "low", None), float) >= 0)}
    lowering = _Abridgement(
        lambda x, at: ex.entry(hash((x[0].tensor, at)), x[0].tensor in positive)
    )

    def read(variables: Collection[Tensor]) -> list[RowBlock]:
        blocks = structure.read(variables, [graph.likelihood]).list_blocks(graph.likelihood, True)
        return [x for x in blocks if x.term.degree]

    try:
        blocks = read([*graph.values, *graph.states])
    except UnreadableError:
        if not (variables := choose_variables(graph)):
            raise
        blocks = read(variables)
    rows = max((x.rows for x in blocks), default=0)
    try:
        cases, _ = separate(lowering, (x for x in blocks if x.rows == rows))
    except UnreadableError:
        return rows, ""
    terms = [x for case in cases for x in case.terms]
    nodes = {x for x in itertools.chain(*map(ex.walk, terms)) if x.varies and x.on_rows}
    functions = set[str]().union(*map(_list_functions, nodes))
    # Only the counts that multiply its predictor tell a Poisson from a survival time.
    weights = {y for x in nodes if x.op == "product" and x.is_affine for y in x.args} - {_OF_A_ROW}
    counts = (evaluate_on_rows(x, y.rows) for x in weights if not ex.varies(x) for y in cases)
    if functions == {"exp"} and any(x.max() > 1 and not (x % 1).any() for x in counts):
        functions.add("count")
    return rows, _NAMES.get(" ".join(sorted(functions)), "")
