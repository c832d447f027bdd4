"""The code for the tables, in the form that a block's term has.

    term(t) = P(c) + ∇P(c) · (t − c),   where P(c) = Σₖ Cₖ cᵏ, and c is t held within the reach

A quadratic is not continued. This is written by hand, since on a tape the derivatives of a
polynomial in two levels take thousands of calls.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxrs.quadrature.blocks import Slopes, list_pairs
from jaxrs.runtime.arrays import Alike, namespace_of
from jaxrs.symbolic.routines import Known
from jaxrs.symbolic.tape import Level, Tape, Value

REACH = 5.5  # of a level
_MOST_BY_MONOMIALS = (
    2**16
)  # entries of them all; Horner's rule has more calls, but stays in the cache


@functools.cache
def list_powers(effects: int, degree: int) -> np.ndarray:
    """Of each level in each monomial, the lowest degrees first."""
    choose = functools.partial(itertools.combinations_with_replacement, range(effects))
    factors = (x for count in range(degree + 1) for x in choose(count))
    return np.array([[x.count(effect) for effect in range(effects)] for x in factors])


@functools.cache
def _index_slopes(effects: int, degree: int, level: int) -> tuple[np.ndarray, np.ndarray]:
    """The monomials that have this level, in the order of their slopes; and its power in each."""
    powers = list_powers(effects, degree)[:, level]
    return np.flatnonzero(powers), powers[powers > 0].astype(float)


@functools.cache
def _nest_places(effects: int, degree: int) -> Any:
    """Of the monomials, in a list for each level's powers."""
    places = {tuple(x): i for i, x in enumerate(list_powers(effects, degree).tolist())}

    def nest(*powers: int) -> Any:
        if len(powers) == effects:
            return places[powers]
        return [nest(*powers, x) for x in range(degree - sum(powers) + 1)]

    return nest()


def _list_monomials(levels: np.ndarray, degree: int) -> np.ndarray:
    count = len(levels)
    monomials, end = np.empty((math.comb(degree + count, count), *levels.shape[1:])), 1
    monomials[0] = 1
    for order in range(degree):
        lower = monomials[:end]
        for level, values in enumerate(levels):
            length = math.comb(order + count - level - 1, order)
            np.multiply(lower[-length:], values, out=monomials[end : (end := end + length)])
    return monomials


def _sum_monomials(weights: np.ndarray, levels: np.ndarray, degree: int) -> np.ndarray:
    """Each times the weights, over the nodes."""
    sums = np.empty((math.comb(degree + len(levels), degree), *weights.shape[1:]))

    def add(places: Any, product: np.ndarray, levels: np.ndarray) -> None:
        for power, place in enumerate(places):
            product = product * levels[0] if power else product
            if len(levels) > 1:
                add(place, product, levels[1:])
            else:
                np.add.reduce(product, out=sums[place])

    add(_nest_places(len(levels), degree), weights, levels)
    return sums


class _Polynomial(NamedTuple):
    coefficients: Alike  # (monomial, point, group)
    effects: int
    degree: int

    def differentiate(self, level: int) -> "_Polynomial":
        places, powers = _index_slopes(self.effects, self.degree, level)
        coefficients = self.coefficients[places] * powers[:, None, None]
        return _Polynomial(coefficients, self.effects, self.degree - 1)

    def apply_horner(self, levels: Alike, places: Any = None) -> Alike:
        *lower, top = places or _nest_places(self.effects, self.degree)

        def find_coefficient(place: Any) -> Alike:
            return self.apply_horner(levels[1:], place) if levels[1:] else self.coefficients[place]

        total = find_coefficient(top)
        for turn, place in enumerate(reversed(lower)):
            total = operator.imul(total, levels[0]) if turn else total * levels[0]
            total += find_coefficient(place)
        return total


class _Term:
    """At some effects."""

    def __init__(self, code: "TableCode", known: Known) -> None:
        self.maps, coefficients = (known[x] for x in code.leaves)
        self.effects = [known[x] for x in code.effects]
        xp = self.xp = namespace_of(*self.effects)
        levels = xp.asarray([sum(map(xp.multiply, x[:-1], self.effects), x[-1]) for x in self.maps])
        inside = xp.clip(levels, -REACH, REACH) if code.degree > 2 else levels
        self.inside, self.beyond, self._monomials = inside, levels - inside, None
        if xp is np and inside[0].size * len(coefficients) <= _MOST_BY_MONOMIALS:
            self._monomials = _list_monomials(inside, code.degree)
        self.continued = [x for x, y in enumerate(self.beyond) if xp is not np or y.any()]
        self._whole = _Polynomial(coefficients, len(levels), code.degree)
        self._polynomials: dict[tuple[int, ...], _Polynomial] = {(): self._whole}
        self._values: dict[tuple[int, ...], Alike] = {}

    def _get_polynomial(self, by: tuple[int, ...]) -> _Polynomial:
        if by not in self._polynomials:
            self._polynomials[by] = self._get_polynomial(by[:-1]).differentiate(by[-1])
        return self._polynomials[by]

    def _evaluate_inside(self, *by: int) -> Alike:
        if (key := tuple(sorted(by))) not in self._values:
            if len(key) > self._whole.degree:
                return 0.0
            polynomial = self._get_polynomial(key)
            if self._monomials is None:
                self._values[key] = polynomial.apply_horner(list(self.inside))
            else:
                own = polynomial.coefficients
                self._values[key] = np.einsum("kpg,k...pg->...pg", own, self._monomials[: len(own)])
        return self._values[key]

    def evaluate(self, *by: int) -> Alike:
        """Or its derivative by some levels. It is linear in each that is beyond the reach."""
        result = self._evaluate_inside(*by)
        if not self.continued:
            return result
        held = sum(self.beyond[x] != 0 for x in by)
        tangent = sum(self.beyond[x] * self._evaluate_inside(*by, x) for x in self.continued)
        return result * (held < 2) + tangent * (held == 0)

    def expand(self) -> list[Alike]:
        """With its gradient and its Hessian in the effects."""
        maps, levels = self.maps, range(len(self.maps))
        slopes, pairs = [self.evaluate(x) for x in levels], list_pairs(len(maps))
        second = {pair: self.evaluate(*pair) for pair in pairs}
        half = [
            [sum(second[min(x, y), max(x, y)] * maps[y, effect] for y in levels) for x in levels]
            for effect in levels
        ]
        return [
            self.evaluate(),
            *(sum(slopes[x] * maps[x, effect] for x in levels) for effect in levels),
            *(sum(half[i][x] * maps[x, j] for x in levels) for i, j in pairs),
        ]

    def differentiate_by_leaves(self) -> list[Any]:
        """After its value. Each is a function from the nodes' weights to its sum over them."""
        return [self.evaluate(), self._sum_by_maps, self._sum_by_coefficients]

    def _sum_by_maps(self, weights: np.ndarray) -> np.ndarray:
        slopes = (weights * self.evaluate(x) for x in range(len(self.maps)))
        return np.array([[*((x * y).sum(0) for y in self.effects), x.sum(0)] for x in slopes])

    def _sum_by_coefficients(self, weights: np.ndarray) -> np.ndarray:
        sums = _sum_monomials(weights, self.inside, degree := self._whole.degree)
        for level in self.continued:
            places, powers = _index_slopes(len(self.inside), degree, level)
            lower = _sum_monomials(weights * self.beyond[level], self.inside, degree - 1)
            sums[places] += powers[:, None, None] * lower
        return sums


class _Routine(NamedTuple):
    function: Callable[[Known], list[Alike]]
    length: int = 0  # about how many operations it takes for each group
    inputs: tuple[Value, ...] = ()  # of the data

    @property
    def cost(self) -> int:
        return self.length

    def __call__(self, known: Known, xp: object = np) -> list[Alike]:
        return self.function(known)


class TableCode:
    """It has two leaves, each with leading axes: the maps from the effects and a one to the levels,
    and the coefficients."""

    def __init__(self, effects: int, degree: int) -> None:
        self.degree, tape = degree, Tape()
        self.effects = [tape.given(x, Level.EFFECTS) for x in range(effects)]
        *self.leaves, by_maps, by_coefficients = (
            tape.given(-x, Level.SHARED) for x in (1, 2, 3, 4)
        )
        self.fixed, means = self.leaves, [by_maps, by_coefficients]
        length = 2 * len(list_powers(effects, degree)) + 2 * effects**2
        self.hoist = _Routine(lambda known: [0.0] * (1 + effects) + [known[x] for x in self.leaves])
        self.value = _Routine(lambda known: [_Term(self, known).evaluate()], length)
        self.expansion = _Routine(lambda known: _Term(self, known).expand())
        self.rounding = _Routine(lambda known: [abs(_Term(self, known).evaluate())])
        varying: Any = _Routine(lambda known: _Term(self, known).differentiate_by_leaves())
        by_leaves: Any = _Routine(lambda known: [known[x] for x in means])
        self.slopes = Slopes(varying, means, by_leaves), self.fixed, self.hoist
