"""The value of an expression on some rows of the data, and its range over a box of parameters."""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxrs.errors import UnreadableError
from jaxrs.symbolic.expressions import IN_NUMPY, TESTS, Expression, Node
from jaxrs.symbolic.functions import FUNCTIONS, Numbers, Range, power_function

_ROWS_AT_ONCE = 2**15


@dataclass(frozen=True, eq=False)
class Rows:
    """Some rows of the data."""

    arrays: Sequence[np.ndarray]  # each with its rows on the first axis, where it has rows
    places: np.ndarray | range
    length: int  # of the data that they are among

    @classmethod
    def all_of(cls, arrays: Sequence[np.ndarray], length: int) -> "Rows":
        return cls(arrays, range(length), length)

    @property
    def indices(self) -> np.ndarray:
        places = self.places
        return np.arange(places.start, places.stop) if isinstance(places, range) else places

    def __len__(self) -> int:
        return len(self.places)

    def take(self, index: np.ndarray | slice) -> "Rows":
        if isinstance(index, slice):
            return replace(self, places=self.places[index])
        return replace(self, places=self.indices[index])

    def chunks(self, size: int = _ROWS_AT_ONCE) -> Iterator["Rows"]:
        return (self.take(slice(start, start + size)) for start in range(0, len(self), size))

    def columns(self, array: int) -> np.ndarray:
        if len(self.arrays[array]) != self.length:
            raise UnreadableError("it pairs the rows of two sets of data")
        places = self.places
        index = slice(places.start, places.stop) if isinstance(places, range) else places
        return np.ascontiguousarray(self.arrays[array][index].reshape(len(self), -1).T, float)


NO_ROWS = Rows.all_of((), 1)


class Values:
    """At `entries`, whose first axis runs over the parameters. The rows take the last axis."""

    def __init__(self, entries: np.ndarray | None = None, rows: Rows = NO_ROWS) -> None:
        self._entries, self._columns = entries, functools.cache(rows.columns)
        self._known: dict[Node, Numbers] = {}

    def __call__(self, x: Expression) -> Numbers:
        if not isinstance(x, Node):
            return x
        if x not in self._known:
            self._known[x] = self._compute(x)
        return self._known[x]

    def _compute(self, x: Node) -> Numbers:
        if x.op == "entry":
            assert self._entries is not None
            return self._entries[int(x.numbers[0])]
        if x.op == "column":
            return self._columns(int(x.numbers[0]))[int(x.numbers[1])]
        if x.op == "sum":
            return sum((self(y) if k == 1 else k * self(y) for y, k in x.pairs()), x.numbers[-1])
        if x.op == "product":
            first, *others = (
                self(y) if p == 1 else np.float64(1) * self(y) ** p for y, p in x.pairs()
            )
            return math.prod(others, start=first)
        if x.op == "select" and x.varies and x.is_affine:  # each option is one number
            numbers = np.broadcast_arrays(*(np.atleast_1d(self(y)) for y in x.args[1:]))
            return np.concatenate(numbers, axis=-1)[..., np.asarray(self(x.args[0]), int)]
        if x.op == "select":
            index, *options = np.broadcast_arrays(*map(self, x.args))
            places = np.clip(index, 0, len(options) - 1).astype(int)
            return np.take_along_axis(np.array(options), places[None], axis=0)[0]
        return IN_NUMPY[x.op](*map(self, x.args))


def evaluate_on_rows(x: Expression, rows: Rows) -> np.ndarray:
    """For an expression in the data alone."""
    return np.concatenate([np.broadcast_to(Values(rows=y)(x), len(y)) for y in rows.chunks()])


def add_ranges(ranges: Sequence[Range], coefficients: Sequence[float]) -> Range:
    """The last coefficient is the constant."""
    pairs = list(zip(ranges, coefficients, strict=False))
    low, high = (sum(k * ends[side ^ (k < 0)] for ends, k in pairs) for side in (0, 1))
    return low + coefficients[-1], high + coefficients[-1]


def multiply_ranges(a: Range, b: Range) -> Range:
    corners = [x * y for x in a for y in b]
    return functools.reduce(np.minimum, corners), functools.reduce(np.maximum, corners)


def raise_range(ends: Range, power: float) -> Range:
    if power == 1:
        return ends
    low, high = power_function(power).image(*ends)
    has_pole = (power < 0) & (ends[0] < 0) & (ends[1] >= 0)
    return np.where(has_pole, -np.inf, low), np.where(has_pole, np.inf, high)


def enclose(x: Expression, lows: np.ndarray, highs: np.ndarray) -> Range:
    """Limits on an expression in the parameters alone, where it is defined. NaN means none."""

    @functools.cache
    def range_of(x: Expression) -> Range:
        if not isinstance(x, Node):
            return x, x
        if x.op == "entry":
            return lows[int(x.numbers[0])], highs[int(x.numbers[0])]
        ranges = list(map(range_of, x.args))
        if x.op == "sum":
            return add_ranges(ranges, x.numbers)
        if x.op == "product":
            return functools.reduce(multiply_ranges, map(raise_range, ranges, x.numbers))
        if x.op == "select":
            least, most = zip(*ranges[1:], strict=True)
            return functools.reduce(np.minimum, least), functools.reduce(np.maximum, most)
        if x.op in TESTS:
            return 0.0, 1.0
        if x.op == "log1p_sum_exp":
            return IN_NUMPY[x.op](*(y for y, _ in ranges)), IN_NUMPY[x.op](*(y for _, y in ranges))
        low, high = ranges[0]
        if x.op == "abs":
            return np.maximum(np.maximum(low, -high), 0), np.maximum(-low, high)
        return FUNCTIONS[x.op].image(low, high)

    return range_of(x)
