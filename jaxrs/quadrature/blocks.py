"""A block of the groups' rows: their data, their leaves, and the code for their term.

    term = constant + linear · u + curved(u)

The first two are added up by group once for each θ, so a node of a rule costs only the last.
"""

import functools
import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from jaxrs.quadrature.lowering import RowFormula
from jaxrs.quadrature.segments import Segments
from jaxrs.quadrature.sources import LinearLeaf
from jaxrs.regression.terms import build_case
from jaxrs.runtime.arrays import Alike, namespace_of
from jaxrs.structure.fixed import Places
from jaxrs.symbolic import expressions as ex
from jaxrs.symbolic.routines import Routine, list_needed
from jaxrs.symbolic.tape import Formula, Level, Tape, Value, get_level

Choices = tuple[float | None, ...]  # None stands for one that differs among the rows or the points


def _is_fixed(x: Value) -> bool:
    return x.level < Level.EFFECTS


def _is_data(x: Value) -> bool:
    return x.level is Level.DATA


def list_pairs(effects: int) -> list[tuple[int, int]]:
    """The entries of a Hessian that are worked out."""
    return list(itertools.combinations_with_replacement(range(effects), 2))


class Slopes(NamedTuple):
    """Of a term by its leaves, averaged over the effects: Σ fixed · E[varying]."""

    varying: Routine  # the curved part, and then each of those
    means: list[Value]
    by_leaves: Routine


class TermCode:
    """Its routines are built when they are first needed, but never by two threads at once."""

    def __init__(self, tape: Tape, term: Formula, leaves: Iterable[Value], effects: int) -> None:
        self._tape, self._term, self.leaves = tape, term, list(leaves)
        self.effects = [tape.given(effect, Level.EFFECTS) for effect in range(effects)]
        parts = tape.split(term)
        self._sums = [parts.pop(1.0, 0.0), *(parts.pop(x, 0.0) for x in self.effects)]
        self._curved = curved = tape.join(parts)
        first = [tape.differentiate(curved, x) for x in self.effects]
        second = [tape.differentiate(first[i], self.effects[j]) for i, j in list_pairs(effects)]
        self.value, self.expansion = (
            Routine([curved, *x], _is_fixed) for x in ((), first + second)
        )
        self.fixed, self.hoist = self._hoist(self.value, self.expansion)

    def _hoist(self, *routines: Routine, also: Iterable[Value] = ()) -> tuple[list[Value], Routine]:
        """What the routines need that no effect moves; and the code for the sums and for that."""
        inputs = (x for routine in routines for x in routine.inputs if _is_fixed(x))
        fixed = list(dict.fromkeys([*inputs, *also]))
        return fixed, Routine([*self._sums, *fixed], _is_data)

    @functools.cached_property
    def slopes(self) -> tuple[Slopes, list[Value], Routine]:
        with (tape := self._tape).lock:
            parts = [tape.split(tape.differentiate(self._term, x)) for x in self.leaves]
            varying = list(dict.fromkeys(x for part in parts for x in part if x != 1))
            means = {x: tape.given(("mean", x), Level.SHARED) for x in varying}
            outputs = [tape.join({means.get(x, x): k for x, k in y.items()}) for y in parts]
        moments = Routine([self._curved, *varying], _is_fixed)
        known = {*self.fixed, *moments.inputs}
        by_leaves = Routine(outputs, lambda x: x in known or _is_data(x))
        also = (x for x in by_leaves.inputs if x not in means.values())
        hoisted = self._hoist(self.value, self.expansion, moments, also=also)
        return Slopes(moments, list(means.values()), by_leaves), *hoisted

    @functools.cached_property
    def rounding(self) -> Routine:
        with self._tape.lock:
            return Routine([self._tape.bound_rounding(self._term)], _is_data)


class _Branches:
    """The code for a formula, with its choices on θ alone made beforehand where they can be."""

    def __init__(self, formula: RowFormula, effects: int) -> None:
        self._formula, self._effects, self.tape = formula, effects, Tape()
        self.read = functools.cache(self._read)  # or nested opaque operations double the work
        self.inputs = {
            name: self.tape.given(name, Level.SHARED if isinstance(x, LinearLeaf) else Level.DATA)
            for name, x in formula.columns.items()
        }
        indices = (x.args[0] for x in ex.walk(formula.total) if x.op == "select")
        self._indices = [x for x in dict.fromkeys(indices) if not ex.varies(x)]
        self.choices = Routine(list(map(self.read, self._indices)), _is_data)
        self._codes: dict[Choices, TermCode] = {}

    def _read(self, x: ex.Expression) -> Formula:
        def name(node: ex.Node) -> Formula:
            if node in self._formula.opaque:
                operation, inputs = self._formula.opaque[node]
                return self.tape.call(operation, *map(self.read, inputs))
            return self.inputs.get(node) or self.tape.given(int(node.numbers[0]), Level.EFFECTS)

        return self.tape.read(x, name)

    def get_code(self, choices: Choices | None) -> TermCode:
        """With no choices, any code that has been made will do."""
        if choices is None:
            choices = next(iter(self._codes), (None,) * len(self._indices))
        with self.tape.lock:
            if choices not in self._codes:
                made: Any = {
                    x: y for x, y in zip(self._indices, choices, strict=False) if y is not None
                }
                case = build_case(ex.substitute(self._formula.total, made))
                term = self.read(case.total)
                inputs = list_needed([term], lambda _: False)[0]
                leaves = (x for x in inputs if x.level is Level.SHARED)
                self._codes[choices] = TermCode(self.tape, term, leaves, self._effects)
            return self._codes[choices]


@dataclass(frozen=True, eq=False)
class TermBlock:
    segments: Segments
    data: dict[Value, np.ndarray]  # it gains what is worked out from the data alone
    leaves: dict[Value, LinearLeaf]
    get_code: Callable[[Choices | None], TermCode]
    choices: Routine = field(default_factory=lambda: Routine([], _is_data))
    residuals: Routine | None = None  # a narrow peak of a term lies where one of these is zero

    @classmethod
    def of(cls, formula: RowFormula, shape: tuple[int, ...]) -> "TermBlock":
        """`shape` is that of the effects."""
        branches = _Branches(formula, shape[0])
        columns = {branches.inputs[name]: x for name, x in formula.columns.items()}
        data = {name: x for name, x in columns.items() if not isinstance(x, LinearLeaf)}
        leaves = {name: x for name, x in columns.items() if isinstance(x, LinearLeaf)}
        segments, tape = Segments(np.bincount(formula.owners, minlength=shape[1])), branches.tape
        effects = [tape.given(effect, Level.EFFECTS) for effect in range(shape[0])]
        residuals = [
            y
            for x in map(branches.read, _list_residuals(formula.total))
            for y in (x, *(tape.differentiate(x, effect) for effect in effects))
        ]
        routine = Routine(residuals, _is_data) if residuals else None
        return cls(segments, data, leaves, branches.get_code, branches.choices, routine)

    def evaluate_leaves(self, sources: Alike) -> dict[Value, Alike]:
        return {name: x.evaluate(sources) for name, x in self.leaves.items()}

    def run(self, routine: Routine, given: dict[Value, Alike], rows: Places | None = None) -> Any:
        """From the leaves and any effects that are `given`, on all the rows or on some."""
        inputs = [x for x in routine.inputs if get_level(x) is Level.DATA]
        if missing := [x for x in inputs if x not in self.data]:
            self.data.update(
                zip(missing, Routine(missing, self.data.__contains__)(self.data), strict=False)
            )
        data = {x: self.data[x] if rows is None else self.data[x][rows] for x in inputs}
        return routine(given | data, namespace_of(*given.values()))

    def choose(self, leaves: dict[Value, Alike], rows: Places | None = None) -> Choices:
        choices = self.run(self.choices, leaves, rows) if self.choices.inputs else ()
        return tuple(float(x.flat[0]) if (x == x.flat[0]).all() else None for x in choices)

    def keep(self, rows: Places) -> "TermBlock":
        """Some of its rows, in order."""
        sizes = np.bincount(self.segments.owners[rows], minlength=len(self.segments.sizes))
        data = {name: x[rows] for name, x in self.data.copy().items()}
        leaves = {name: x.take(rows) for name, x in self.leaves.items()}
        return TermBlock(Segments(sizes), data, leaves, self.get_code, self.choices, self.residuals)


def _list_residuals(total: ex.Expression) -> list[ex.Node]:
    """What a function of the effects squares, or takes the size of, before it is called."""
    calls = (x for x in ex.walk(total) if x.op not in ("sum", "product", "select"))
    within = dict.fromkeys(y for x in calls for argument in x.args for y in ex.walk(argument))
    squared = (y for x in within if x.op == "product" for y, power in x.pairs() if power == 2)
    sized = (x.args[0] for x in within if x.op == "abs")
    return [x for x in dict.fromkeys([*squared, *sized]) if isinstance(x, ex.Node) and x.varies]
