"""Whether rows are concave in their effects and their offsets together, given the other sources.

If they are, a tangent lies above them, and only those other sources can give the marginal
likelihood a second mode (Prékopa 1973).
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from jaxrs.errors import UnreadableError
from jaxrs.quadrature.lowering import RowFormula
from jaxrs.quadrature.sources import LinearLeaf, Sources
from jaxrs.regression.concavity import are_concave
from jaxrs.regression.terms import build_case
from jaxrs.structure.degrees import find_degrees
from jaxrs.structure.graph import Tensor
from jaxrs.structure.structure import Structure
from jaxrs.structure.terms import Predictor, Selection, Term, list_in_order
from jaxrs.symbolic import expressions as ex
from jaxrs.symbolic.values import Rows, evaluate_on_rows

_WEIGHTS = {1: 1, -1: 3}  # on a degree, by the power of its tensor; a divisor is over any limit


def find_curved_sources(formulas: Sequence[RowFormula], usual: np.ndarray) -> np.ndarray:
    """Which sources are those others. They are held at their `usual` values in the proof."""
    is_curved = np.zeros(len(usual), bool)
    for formula in formulas:
        if formula.opaque:
            raise UnreadableError("its likelihood is not seen to be concave")
        count = len(formula.owners)
        values = (
            x.evaluate(usual[None])[0] if isinstance(x, LinearLeaf) else x
            for x in formula.columns.values()
        )
        rows, total = Rows.all_of([np.broadcast_to(x, count) for x in values], count), formula.total
        for index in [x.args[0] for x in ex.walk(total) if x.op == "select"]:
            assert isinstance(index, ex.Node)
            if (
                not ex.varies(index)
                and len(choices := np.unique(evaluate_on_rows(index, rows))) == 1
            ):
                total = ex.substitute(total, {index: float(choices[0])})
        leaves = {x: y for x, y in formula.columns.items() if isinstance(y, LinearLeaf)}
        offsets = [x for x in leaves if x in formula.offsets]
        for freed in (offsets, [x for x in offsets if not _is_called(x, total)], []):
            entries = {x: ex.entry(-1 - place, is_positive=False) for place, x in enumerate(freed)}
            if are_concave([build_case(ex.substitute(total, entries), rows)]):
                break
        else:
            raise UnreadableError("its likelihood is not seen to be concave")
        for name in leaves.keys() & set(ex.walk(total)) - set(freed):
            is_curved[leaves[name].span] = True
    return is_curved


def _is_called(leaf: ex.Node, total: ex.Expression) -> bool:
    """Whether some function of it stands apart from the effects, as a scale does."""
    calls = (x for x in ex.walk(total) if not x.varies and x.op not in ("sum", "product", "column"))
    return any(leaf in ex.walk(x) for x in calls)


def find_concave_axes(
    structure: Structure,
    inner: np.ndarray,
    formulas: Sequence[RowFormula],
    sources: Sources,
    rest: Iterable[Term],
    usual: np.ndarray,
    scales: Iterable[Tensor] = (),
) -> tuple[int, ...] | None:
    """Among the coordinates that are not `inner`: those that only move offsets, linearly, move no
    `scales`, and in which the `rest` is normal. None if the rows are not concave at the `usual`
    sources."""
    try:
        is_curved = find_curved_sources(formulas, usual)
    except UnreadableError:
        return None
    graph, layout, chosen = structure.graph, structure.layout, list[int]()
    limits = [(x, 0 if is_curved[span].any() else 1) for span, x in sources.list_products()]
    limits += [y for x in rest for y in _list_limits(x)]
    limits += [((Selection(x, np.zeros((1, 1), int)),), 0) for x in scales]
    for place in set(range(len(layout.names))) - set(layout.owners()[inner.ravel()].tolist()):
        degrees = find_degrees(graph, [graph.coordinates[x] for x in (*chosen, place)])
        totals = (
            (sum(degrees.get(x.tensor, 0) * _WEIGHTS[x.power] for x in y), z) for y, z in limits
        )
        if all(total <= limit for total, limit in totals):
            chosen.append(place)
    owners = np.delete(layout.owners(), inner.ravel())
    return tuple(np.flatnonzero(np.isin(owners, chosen)).tolist())


def _list_limits(term: Term) -> Iterator[tuple[tuple[Selection, ...], int]]:
    """The products in a term of no group, each with the degree up to which the term is normal."""
    for x in list_in_order([term]):
        for part in x.parts if isinstance(x, Predictor) else ():
            yield part.shared, 2 * (x is term)
