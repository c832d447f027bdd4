"""The linear predictors of a row's terms, and their rows of the design matrix."""

from collections.abc import Sequence

import jax
import numpy as np

from jaxrs.regression.terms import Case
from jaxrs.symbolic import expressions as ex
from jaxrs.symbolic.expressions import Expression, Node
from jaxrs.symbolic.functions import Numbers
from jaxrs.symbolic.taylor_models import list_affine_parts, list_gaps
from jaxrs.symbolic.tracing import trace_expression
from jaxrs.symbolic.values import Values


class Predictors:
    """A few affine functions of the parameters, in which all the others can be written."""

    def __init__(self, terms: Sequence[Expression]) -> None:
        self._found: list[Expression] = []
        parts = dict.fromkeys(part for term in terms for part in list_affine_parts(term))
        written = {part: self._write(part) for part in parts}
        self.count = len(self._found)  # the others serve only to limit a remainder
        gaps = (y for term in terms for x in ex.walk(term) for y in list_gaps(x).values())
        written |= {gap: self._write(gap) for gap in gaps if gap not in written and ex.varies(gap)}
        # The remainder is bounded best through those that differ most from row to row.
        self.variables = sorted(
            self._found, key=lambda x: (not ex.on_rows(x), ex.op_of(x) == "entry")
        )
        self.slopes = {
            part: {self.variables.index(x): factor for x, factor in factors.items()}
            for part, factors in written.items()
        }

    def _write(self, x: Expression) -> dict[Expression, Expression]:
        """The factor, in the data alone, by which each predictor enters x."""
        terms = {node: k for node, k in ex.list_terms(x)[0].items() if node.varies}
        if not terms:
            return {}
        node = next(iter(terms))
        if len(terms) == 1 and node.op == "product":
            (inner,) = (y for y in node.args if ex.varies(y))
            factor = ex.compound([(terms[node], 1), (node, 1), (inner, -1)])
            return {y: ex.multiply(factor, k) for y, k in self._write(inner).items()}
        # The second of two cut points is the first plus a gap, which the data fix far better.
        for known in self._found:
            own = ex.list_terms(known)[0]
            for ratio in {terms[y] / k: None for y, k in own.items() if y in terms}:
                rest = ex.combine([*terms.items(), (known, -ratio)])
                gap = ex.list_terms(rest)[0]
                if len(gap) < len(terms) and not any(y.op == "product" for y in gap):
                    factors = self._write(rest)
                    return factors | {known: ex.add(factors.get(known, 0.0), ratio)}
        new = node if len(terms) == 1 else ex.combine(terms.items())
        self._found.append(new)
        return {new: terms[node] if len(terms) == 1 else 1.0}


def build_design(x: Expression, values: Values, dimension: int, rows: int) -> np.ndarray:
    """The gradient of an affine function, in a column for each row; or in one, if all are alike."""
    design = np.zeros((dimension, rows if ex.on_rows(x) else 1))
    _add_gradient(x, 1.0, values, design)
    return design


def _add_gradient(x: Expression, weight: Numbers, values: Values, design: np.ndarray) -> None:
    if not isinstance(x, Node) or not x.varies:
        return
    if x.op == "entry":
        design[int(x.numbers[0])] += weight
    elif x.op == "sum":
        for node, coefficient in x.pairs():
            _add_gradient(node, weight * coefficient, values, design)
    elif x.op == "product":
        for node, power in x.pairs():
            if not node.varies:
                weight = weight * (values(node) if power == 1 else values(node) ** power)
        _add_gradient(next(y for y in x.args if ex.varies(y)), weight, values, design)
    else:
        index = np.clip(values(x.args[0]), 0, len(x.args) - 2)
        for place, option in enumerate(x.args[1:]):
            _add_gradient(option, weight * (index == place), values, design)


def trace_on_design(case: Case, entries: jax.Array, centre: np.ndarray) -> jax.Array:
    """Each row's term in JAX, with each predictor as a dense matrix times the change from there."""
    at_centre = Values(centre, case.rows)

    def trace_predictor(x: Node) -> jax.Array:
        design = build_design(x, at_centre, len(centre), len(case.rows))
        return np.ascontiguousarray(design.T) @ (entries - centre) + at_centre(x)

    return trace_expression(case.total, entries, case.rows, trace_predictor)
