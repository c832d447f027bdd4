"""The rows of a factor's groups, parted into cases that share one formula.

    log f(θ, u) = s(θ) + Σⱼ hⱼ(uⱼ; w(θ)),   where hⱼ = Σ_cases Σ_(rows of j) term(uⱼ, leaves, data)

A term passes through the normal form, which undoes the guards and the kinks of a library's code.
Entrywise work on θ joins the term too, so that the form sees which numbers are positive.
"""

import contextlib
import functools
import hashlib
import math
from collections.abc import Iterator
from typing import NamedTuple, cast

import jax
import numpy as np

from jaxrs.errors import UnreadableError
from jaxrs.quadrature.sources import LinearLeaf, Sources
from jaxrs.regression.terms import build_case
from jaxrs.runtime.arrays import Alike
from jaxrs.structure import terms
from jaxrs.structure.factors import NO_GROUP, Factor
from jaxrs.structure.fixed import Fixed, Places, compact, spread
from jaxrs.structure.graph import Tensor
from jaxrs.structure.terms import (
    ALL_ROWS,
    Data,
    Operation,
    Part,
    Predictor,
    Selection,
    Term,
    list_in_order,
)
from jaxrs.symbolic import expressions as ex
from jaxrs.symbolic.entrywise import Opaque
from jaxrs.symbolic.expressions import Expression, Node
from jaxrs.symbolic.operations import apply_operation

_WITHOUT_DERIVATIVES = ex.OF_DATA.keys() - {"power"}  # on a tape
_LONGEST = 8192  # operations in a row's term; usual ones have under 100, and 15,000 take 30 s
_MOST_CASES = 24  # of one block; with more, its choices are left in its formula


class Slope(NamedTuple):
    """One effect's share of a predictor: data · scale · effect."""

    predictor: Predictor
    effect: int
    data: np.ndarray
    scale: LinearLeaf | None


class RowFormula:
    """Some rows, sorted by group. Its entries are the effects, and then any opaque operations. Its
    columns are data or leaves."""

    def __init__(self, factor: Factor, fixed: Fixed, sources: Sources, owners: Places) -> None:
        self._factor, self._fixed, self._sources = factor, fixed, sources
        self.owners, self.total = owners, ex.add()
        self.columns: dict[Node, np.ndarray | LinearLeaf] = {}
        self.opaque: dict[Node, tuple[Opaque, list[Expression]]] = {}
        self.slopes: list[Slope] = []
        self.offsets: set[Node] = set()  # the leaves that are added to effects
        self._names: dict[object, Node] = {}

    def add(self, term: Term, rows: Places) -> None:
        def take(array: np.ndarray) -> np.ndarray:
            return array if len(array) == 1 else compact(array[rows])

        @functools.cache
        def lower(term: Term) -> Expression:
            if isinstance(term, Data):
                return self._name_data(take(term.values))
            if isinstance(term, Predictor):
                return ex.add(*(self._lower_part(x.map(take), term) for x in term.parts))
            if term.name == ALL_ROWS:
                return self._lower_check(term)
            if term.name == "select_n" and not isinstance(index := lower(term.inputs[0]), Node):
                return lower(term.inputs[1 + int(index)])
            return self._apply(term, list(map(lower, term.inputs)))

        self.total = ex.add(self.total, lower(term))

    def _lower_check(self, check: Operation) -> Expression:
        """A library's check of all the rows would tie the groups together, unless it must hold."""
        assert check.step is not None
        rows = np.arange(check.step.inputs[0].size)
        (alone := RowFormula(self._factor, self._fixed, Sources(), rows)).add(check.inputs[0], rows)
        if alone.total != 1:
            raise check.step.refuse("its {} reads all the groups")
        return 1.0

    def _apply(self, operation: Operation, inputs: list[Expression]) -> Expression:
        with contextlib.suppress(UnreadableError):
            result = _cancel(apply_operation(operation, inputs))
            if ex.op_of(result) not in _WITHOUT_DERIVATIVES or not self._is_moved(result):
                return result
        name = ex.entry(len(self._factor.inner) + len(self.opaque), is_positive=False)
        self.opaque[name] = Opaque(functools.partial(_trace, operation)), inputs
        return name

    def _is_moved(self, x: Expression) -> bool:
        return any(y.varies or isinstance(self.columns.get(y), LinearLeaf) for y in ex.walk(x))

    def _name(self, key: object, column: np.ndarray | LinearLeaf, *facts: bool) -> Node:
        """Equal data must be the same column, for their terms to cancel."""
        if key not in self._names:
            self._names[key] = name = ex.column(len(self._names), 0, *facts)
            self.columns[name] = column
        return self._names[key]

    def _name_data(self, values: np.ndarray) -> Expression:
        if len(values := np.ascontiguousarray(values, float)) == 1:
            return float(values[0])
        is_real = bool(np.isfinite(values).all())
        return self._name(_digest(values), values, is_real, is_real and bool(values.min() > 0))

    def _name_leaf(self, part: Part, is_scale: bool = False) -> Node:
        arrays = *part.data, *(x.places for x in part.shared)
        key = is_scale, *(x[::2] for x in part.shared), *map(_digest, arrays)
        if key in self._names:
            return self._names[key]
        return self._name(key, self._sources.build_leaf(part, is_scale), True, False)

    def _lower_part(self, part: Part, predictor: Predictor | None) -> Expression:
        if not (is_used := part.find_used()).any():
            return 0.0
        if part.variable is not None:
            assert predictor is not None
            part = part.without_zeros()
            columns = map(part.take_column, range(part.shape[1]))
            return ex.add(*(y for x in columns for y in self._lower_slope(x, predictor)))
        if not part.shared:
            values = np.where(is_used, math.prod(part.data, start=part.coefficient), 0)
            return self._name_data(compact(values.sum(axis=1)))
        if part.shape[1] > 1 or len(part.shared) > 1:
            result: Expression = self._name_leaf(part)
        else:
            data = (self._name_data(x[:, 0]) for x in part.data)
            result = ex.multiply(self._lower_shared(part.shared[0]), *data)
        if predictor and predictor.degree:
            self.offsets.update(ex.walk(result))
        return ex.scale(result, part.coefficient)

    def _lower_slope(self, column: Part, predictor: Predictor) -> Iterator[Expression]:
        assert column.variable is not None
        effects = self._factor.effects[column.variable.tensor][column.variable.places[:, 0]]
        data = math.prod(column.data, start=np.full((1, 1), column.coefficient))[:, 0]
        scale = self._name_leaf(Part(shared=column.shared), True) if column.shared else 1.0
        for effect in np.flatnonzero(np.bincount(effects)).tolist():
            own = compact(np.where(effects == effect, data, 0))
            leaf = cast(LinearLeaf, self.columns[scale]) if isinstance(scale, Node) else None
            self.slopes.append(Slope(predictor, effect, own, leaf))
            yield ex.multiply(self._name_data(own), scale, ex.entry(effect, is_positive=False))

    def _lower_shared(self, selection: Selection) -> Expression:
        tensor, places, power = selection
        return ex.compound([(self._open(tensor, compact(places[:, 0])), power)])

    def _open(self, tensor: Tensor, places: Places) -> Expression:
        """Entries of a tensor that no effect moves. A short vector is left whole, since the rows
        are linear in it where they may not be in its parts."""
        step, reader = tensor.step, self._factor.reader
        if not tensor.parameters:
            return self._name_data(compact(self._fixed.get_value(tensor).ravel()[places]))
        if step and step.moved:
            (source, own, _), *others = self._fixed.find_origins(tensor, places)
            if not others:
                return self._open(source, compact(own))
        is_long = tensor.size >= len(self.owners) or len(places) == 1
        if step and step.is_entrywise and is_long:
            inputs = [self._open(x, compact(spread(x, tensor, places))) for x in step.inputs]
            return self._apply(Operation(step.name, (), 0, step), inputs)
        parts = reader.expand(tensor, places)
        if not step or any(y.tensor is tensor for x in parts for y in x.shared):
            return self._name_leaf(Part(shared=(Selection(tensor, places[:, None]),)))
        return ex.add(*(self._lower_part(x, None) for x in parts))


def _cancel(x: Expression) -> Expression:
    """The shapes of a beta, φμ and φ(1 − μ), add up to a number that no effect moves."""
    if ex.op_of(x) != "sum" or ex.is_affine(x):
        return x
    return x if ex.varies(expanded := build_case(x).total) else expanded


def _digest(array: np.ndarray) -> tuple[object, ...]:
    return array.shape, hashlib.sha1(np.ascontiguousarray(array).data).digest()


def _trace(operation: Operation, *args: jax.Array) -> Alike:
    assert operation.step is not None
    pairs = zip(args, operation.step.inputs, strict=True)
    given: dict[Term, Alike] = {Data(np.empty(0)): x.astype(y.dtype) for x, y in pairs}
    alone = Operation(operation.name, tuple(given), 0, operation.step)
    return terms.evaluate([alone], given.get)[0].astype(float)


def _list_choices(term: Term, factor: Factor) -> Iterator[np.ndarray]:
    """Whatever makes the formula of one row another than that of the next."""
    for x in list_in_order([term]):
        if isinstance(x, Operation) and x.name == "select_n" and isinstance(x.inputs[0], Data):
            yield x.inputs[0].values
        elif isinstance(x, Data) and x.values.dtype == float:
            yield np.isinf(x.values) * np.sign(np.nan_to_num(x.values))
        for part in x.parts if isinstance(x, Predictor) else ():
            if not math.isfinite(part.coefficient):
                yield part.find_used()[:, 0]
            elif part.variable and part.shape[1] == 1:
                yield factor.effects[part.variable.tensor][part.variable.places[:, 0]]


def _split_rows(term: Term, owners: Places, factor: Factor) -> list[Places]:
    rows = np.flatnonzero(owners != NO_GROUP)
    pieces: list[Places] = [rows[np.argsort(owners[rows], kind="stable")]] if len(rows) else []
    for choice in (x for x in _list_choices(term, factor) if len(compact(x)) > 1):
        finer = [x[choice[x] == y] for x in pieces for y in np.unique(choice[x])]
        pieces = finer if len(finer) <= _MOST_CASES else pieces
    return pieces


def list_formulas(factor: Factor, fixed: Fixed, sources: Sources) -> list[RowFormula]:
    """Terms on the same rows are added up in one case. It adds to the `sources`."""
    cases: dict[object, RowFormula] = {}
    for term, owners, is_prior in factor.blocks:
        if len(list_in_order([term])) > _LONGEST:
            raise UnreadableError(f"a row's term has over {_LONGEST:,} operations")
        for rows in _split_rows(term, owners, factor):
            if (key := (is_prior, _digest(own := owners[rows]))) not in cases:
                cases[key] = RowFormula(factor, fixed, sources, own)
            cases[key].add(term, rows)
    return [x for x in cases.values() if x.total != 0]
