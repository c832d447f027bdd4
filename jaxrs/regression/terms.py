"""A log-density as a sum of terms, with the rows parted into cases that share one expression."""

import functools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxrs.errors import UnreadableError
from jaxrs.structure.reader import RowBlock
from jaxrs.symbolic import expressions as ex
from jaxrs.symbolic.expressions import Expression, Node
from jaxrs.symbolic.lowering import Lowering
from jaxrs.symbolic.values import NO_ROWS, Rows, Values, evaluate_on_rows

SAMPLED_ROWS = 2048  # enough to show roughly what all the rows would
_MOST_CASES = 64


@dataclass(frozen=True)
class Case:
    """Terms that are summed over some rows. The density is zero where a condition fails."""

    terms: tuple[Expression, ...]
    conditions: tuple[Expression, ...] = ()
    rows: Rows = NO_ROWS
    weight: float = 1.0

    @functools.cached_property
    def requirements(self) -> list[Expression]:
        """The conditions, as terms that are zero where they hold."""
        return [ex.select(condition, [-math.inf, 0.0]) for condition in self.conditions]

    @functools.cached_property
    def total(self) -> Expression:
        return ex.add(*self.terms, *self.requirements)

    def evaluate(self, entries: np.ndarray) -> np.ndarray:
        """At each column of `entries`, on all the rows at once."""
        values = Values(entries[:, :, None], self.rows)(self.total)
        return self.weight * np.broadcast_to(values, (entries.shape[1], len(self.rows))).sum(axis=1)


def thin_cases(cases: Sequence[Case], count: int, rng: np.random.Generator) -> list[Case]:
    """On a weighted sample of about that many rows, with enough of each case."""
    thinned, total = [], sum(len(case.rows) for case in cases)
    for case in cases:
        if (own := max(count * len(case.rows) // total, 128)) < len(case.rows):
            places = np.sort(rng.choice(len(case.rows), own, replace=False))
            case = replace(case, rows=case.rows.take(places), weight=len(case.rows) / own)
        thinned.append(case)
    return thinned


def separate(lowering: Lowering, blocks: Iterable[RowBlock]) -> tuple[list[Case], Case]:
    """The cases of the long blocks, and all that depends on the parameters alone."""
    by_length, shared = lowering.add_up(blocks)
    cases: list[Case] = []
    for length, row in by_length.items():
        for case in _split_cases(row, Rows.all_of(lowering.arrays, length)):
            cases.append(case)
            if len(cases) > _MOST_CASES:
                raise UnreadableError(f"its rows fall into over {_MOST_CASES} kinds")
    return cases, build_case(shared)


def build_case(total: Expression, rows: Rows = NO_ROWS) -> Case:
    """With its sums multiplied out."""
    parts = list(_peel(total, 1.0))
    conditions = tuple(x for x, is_condition in parts if is_condition)
    affine = [x for x, is_condition in parts if not is_condition and ex.is_affine(x) and x != 0]
    # Once the data are multiplied out, the kinks of a library's stable form cancel.
    curved = ex.add(*(x for x, is_condition in parts if not (is_condition or ex.is_affine(x))))
    collected, constant = ex.list_terms(curved)
    terms = (*affine, *map(ex.scale, collected, collected.values()), *filter(None, [constant]))
    return Case(terms, conditions, rows)


def _is_impossible(x: Expression) -> bool:
    return not isinstance(x, Node) and not x > -math.inf


def _peel(x: Expression, weight: Expression) -> Iterator[tuple[Expression, bool]]:
    """The terms of `weight` times x, and the conditions for it to be finite; and which each is."""
    if not isinstance(x, Node) or x.is_affine:
        yield ex.multiply(weight, x), False
    elif x.op == "sum":
        yield ex.multiply(weight, ex.sum_affine_terms(x)), False
        for node, coefficient in x.pairs():
            if not node.is_affine:
                yield from _peel(node, ex.scale(weight, coefficient))
    elif x.op == "select" and len(x.args) == 3 and any(map(_is_impossible, x.args[1:])):
        holds = _is_impossible(x.args[1])
        condition = x.args[0] if holds else ex.negate(x.args[0])
        yield from ((truth, True) for truth in ex.list_factors(condition)[0])
        known = {x.args[0]: float(holds)} if isinstance(x.args[0], Node) else {}
        yield from _peel(ex.substitute(x.args[2 if holds else 1], known), weight)
    else:
        varying = [pair for pair in x.pairs() if pair[0].varies] if x.op == "product" else []
        if len(varying) == 1 and varying[0][1] == 1:
            yield from _peel(varying[0][0], ex.compound([(weight, 1), (x, 1), (varying[0][0], -1)]))
        else:
            yield ex.multiply(weight, x), False


def _split_cases(row: Expression, rows: Rows) -> Iterator[Case]:
    """Until no choice between expressions is left to the data."""
    choices = [x for x in ex.walk(row) if x.op == "select" and not (x.is_affine and x.is_real)]
    if not (choices := [x for x in choices if not ex.varies(x.args[0])]):
        yield build_case(row, rows)
        return
    index = choices[-1].args[0]
    assert isinstance(index, Node)
    values = evaluate_on_rows(index, rows)
    if len(distinct := np.unique(values)) > _MOST_CASES or np.isnan(distinct).any():
        raise UnreadableError(f"its rows fall into over {_MOST_CASES} kinds")
    for value in distinct.tolist():
        some = rows if len(distinct) == 1 else rows.take(np.flatnonzero(values == value))
        yield from _split_cases(ex.substitute(row, {index: value}), some)
