"""Entrywise formulas as a tape (Wengert 1964), with their derivatives and their rounding errors.

Each value has a level: it depends on the data alone, on the shared parameters, or on the effects.
Sums and products are arranged as `fixed + varying` and `fixed · varying`, so that all the work that
the effects do not move is done once, before any loop over them.
"""

import enum
import functools
import threading
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass

from jaxrs.errors import UnreadableError
from jaxrs.symbolic import expressions as ex
from jaxrs.symbolic.entrywise import IN_NUMPY, Opaque

_LOG_ROOT_TAU = 0.9189385332046728
_STEPS = ("ceil", "floor", "gammasgn", "rint", "round_away", "sign", "trunc", *ex.TESTS)
_MOST_MULTIPLIED = 4  # a whole power up to this is quicker as products


class Level(enum.IntEnum):
    NUMBER = 0
    DATA = 1
    SHARED = 2
    EFFECTS = 3


@dataclass(frozen=True, eq=False, repr=False)
class Value:
    op: str | Opaque  # "given" for an input
    args: tuple["Formula", ...]
    level: Level
    place: int  # on its tape, so after all its arguments


Formula = Value | float


def get_level(x: Formula) -> Level:
    return x.level if isinstance(x, Value) else Level.NUMBER


def _is_varying(x: Formula) -> bool:
    return isinstance(x, Value) and x.level is Level.EFFECTS


def _order(x: Formula) -> tuple[float, float]:
    return (x.level, x.place) if isinstance(x, Value) else (0, 0)


class Tape:
    """Equal formulas are one value, so nothing is worked out twice."""

    def __init__(self) -> None:
        self.lock = threading.RLock()  # for whoever adds to it once it is shared
        self._values: dict[Hashable, Value] = {}
        self._derivatives: dict[tuple[Value, Value], Formula] = {}

    def given(self, name: Hashable, level: Level) -> Value:
        return self._values.setdefault(name, Value("given", (), level, len(self._values)))

    def _record(self, op: str | Opaque, *args: Formula) -> Formula:
        if not (level := max(map(get_level, args))) and isinstance(op, str):
            return float(IN_NUMPY[op](*args))
        if (value := self._values.get(key := (op, *args))) is None:
            value = self._values[key] = Value(op, args, level, len(self._values))
        return value

    def _gather(self, op: str, parts: Iterable[Formula], neutral: float) -> Formula:
        """A sum or a product, the lowest levels first."""
        fixed, varying = list[Formula](), list[Formula]()
        for part in parts:
            if isinstance(part, Value) and part.op == op and get_level(part.args[0]) < _lead(part):
                fixed.append(part.args[0])
                part = part.args[1]
            (varying if _is_varying(part) else fixed).append(part)

        def join(x: Formula, y: Formula) -> Formula:
            return y if x == neutral else x if y == neutral else self._record(op, x, y)

        sides = (
            functools.reduce(join, [neutral, *sorted(x, key=_order)]) for x in (fixed, varying)
        )
        return join(*sides)

    def add(self, *terms: Formula) -> Formula:
        return self._gather("add", terms, 0.0)

    def multiply(self, *factors: Formula) -> Formula:
        return 0.0 if 0 in factors else self._gather("multiply", factors, 1.0)

    def subtract(self, x: Formula, y: Formula) -> Formula:
        return self.add(x, self.multiply(-1.0, y))

    def raise_to(self, x: Formula, power: float) -> Formula:
        if power < 0:
            return self._record("reciprocal", self.raise_to(x, -power))
        if power % 1 == 0 and power <= _MOST_MULTIPLIED:
            return self.multiply(*[x] * int(power))
        return self._record("sqrt", x) if power == 0.5 else self._record("power", x, float(power))

    def select(self, index: Formula, *options: Formula) -> Formula:
        if not isinstance(index, Value):
            return options[int(min(max(index, 0), len(options) - 1))]
        return options[0] if len(set(options)) == 1 else self._record("select", index, *options)

    def call(self, op: str | Opaque, *args: Formula) -> Formula:
        if op == "sigmoid":  # its softplus is nearly always wanted too
            return self.call("exp", self.subtract(args[0], self.call("softplus", args[0])))
        if op == "log1p_sum_exp":
            return functools.reduce(
                lambda x, y: self.add(x, self.call("softplus", self.subtract(y, x))), [0.0, *args]
            )
        return self._record(op, *args)

    def read(self, x: ex.Expression, name: Callable[[ex.Node], Formula]) -> Formula:
        """From the normal form. `name` gives the formula of an entry or a column."""
        known: dict[ex.Expression, Formula] = {}
        for node in ex.walk(x):
            args = [known[y] if isinstance(y, ex.Node) else float(y) for y in node.args]
            if node.op == "sum":
                terms = map(self.multiply, [*args, 1.0], map(float, node.numbers))
                known[node] = self.add(*terms)
                if node.is_affine:  # with one slope for each effect
                    known[node] = self.join(self.split(known[node]))
            elif node.op == "product":
                known[node] = self.multiply(*map(self.raise_to, args, node.numbers))
            elif node.op == "select":
                known[node] = self.select(*args)
            else:
                known[node] = self.call(node.op, *args) if args else name(node)
        return known[x] if isinstance(x, ex.Node) else float(x)

    def _differentiate_call(self, x: Value, place: int) -> Formula:
        """By one of its arguments."""
        first, times, call = x.args[0], self.multiply, self.call
        if isinstance(x.op, Opaque):
            return call(x.op.differentiate(place), *x.args)
        match x.op:
            case "add" | "round_to_float32":
                return 1.0
            case "multiply":
                return x.args[1 - place]
            case "exp" | "expm1":
                return call("exp", first)
            case "log" | "log1p":
                return self.raise_to(self.add(first, float(x.op == "log1p")), -1)
            case "log1mexp":
                return self.raise_to(call("expm1", first), -1)
            case "softplus":
                return call("sigmoid", first)
            case "reciprocal":
                return times(-1.0, x, x)
            case "sqrt":
                return times(0.5, self.raise_to(x, -1))
            case "power" if place:
                return times(x, call("log", first))
            case "power":
                return times(x.args[1], call("power", first, self.add(x.args[1], -1.0)))
            case "ndtr" | "log_ndtr":
                exponent = self.add(times(-0.5, first, first), -_LOG_ROOT_TAU)
                return call("exp", exponent if x.op == "ndtr" else self.subtract(exponent, x))
            case "lgamma":
                return call("polygamma", first, 0.0)
            case "polygamma":
                return call("polygamma", first, self.add(x.args[1], 1.0))
            case "abs":
                return call("sign", first)
            case "clip":
                return call("is_equal", first, x)
            case name if name in _STEPS:
                return 0.0
        raise UnreadableError(f"it applies {x.op} to its parameters")

    def differentiate(self, x: Formula, by: Formula) -> Formula:
        """Forwards, so that a branch which is not taken cannot spread a NaN."""
        assert isinstance(by, Value)
        if not isinstance(x, Value) or x.level < by.level or x.place <= by.place:
            return float(x is by)
        if (x, by) not in self._derivatives:
            slopes = [self.differentiate(y, by) for y in x.args]
            self._derivatives[x, by] = self._chain(x, slopes, lambda partial: partial)
        return self._derivatives[x, by]

    def _chain(
        self, x: Value, changes: Sequence[Formula], weigh: Callable[[Formula], Formula]
    ) -> Formula:
        if x.op == "select":
            return self.select(x.args[0], *changes[1:])
        moved = [(place, change) for place, change in enumerate(changes) if change != 0]
        return self.add(
            *(self.multiply(weigh(self._differentiate_call(x, i)), y) for i, y in moved)
        )

    def bound_rounding(self, x: Formula) -> Formula:
        """To first order, and in units of the spacing of floats (Wilkinson 1963)."""
        size = functools.partial(self.call, "abs")

        @functools.cache
        def bound(x: Formula) -> Formula:
            if not isinstance(x, Value) or x.level is Level.DATA or x.op in _STEPS:
                return 0.0
            return self.add(size(x), self._chain(x, list(map(bound, x.args)), size))

        return bound(x)

    def split(self, x: Formula) -> dict[Formula, Formula]:
        """As Σ fixed · varying: the coefficient of each varying part, and that of 1."""
        parts: dict[Formula, Formula] = {}
        waiting: list[tuple[Formula, Formula]] = [(1.0, x)]
        for weight, y in waiting:
            if not (isinstance(y, Value) and _is_varying(y)):
                weight, y = self.multiply(weight, y), 1.0
            elif y.op == "add":
                waiting += [(weight, z) for z in y.args]
                continue
            elif y.op == "multiply" and not _is_varying(y.args[0]):
                waiting.append((self.multiply(weight, y.args[0]), y.args[1]))
                continue
            parts[y] = self.add(parts.get(y, 0.0), weight)
        return parts

    def join(self, parts: dict[Formula, Formula]) -> Formula:
        return self.add(*map(self.multiply, parts, parts.values()))


def _lead(x: Value) -> Level:
    """A first argument below this level is taken out of a sum or a product, to join its like."""
    return Level.EFFECTS if x.level is Level.EFFECTS else Level.DATA
