"""Taylor models (Makino and Berz 2003): a polynomial, and a proved limit on what it leaves out.

The variables are the changes in a row's affine predictors, each scaled to be at most the whitened
distance from the centre. An expression is its Taylor polynomial in those, to within a *remainder*:
a polynomial in their sizes whose terms are all of the next degree. That holds wherever no variable
is larger than the *reach*.

A branch whose condition changes within the reach is taken both ways, and the difference between the
polynomials is added as *slack*. So a kink that cancels, as in most code for Φ, costs only rounding.
"""

import functools
import itertools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from jaxrs.errors import UnreadableError
from jaxrs.symbolic import expressions as ex
from jaxrs.symbolic.expressions import Expression, Node
from jaxrs.symbolic.functions import (
    FUNCTIONS,
    Function,
    Numbers,
    Range,
    log1p_sum_exp,
    power_function,
)
from jaxrs.symbolic.values import add_ranges, multiply_ranges, raise_range

Monomial = tuple[int, ...]  # variables, in order and with repeats
Polynomial = dict[Monomial, Numbers]

_MOST_BRANCHES = 32


class TaylorModel(NamedTuple):
    polynomial: Polynomial
    remainder: Polynomial
    limits: Range  # of its values

    @property
    def value(self) -> Numbers:
        return self.polynomial[()]


def constant(value: Numbers) -> TaylorModel:
    return TaylorModel({(): value}, {}, (value, value))


def add_terms(total: Polynomial, terms: Iterable[tuple[Monomial, Numbers]]) -> Polynomial:
    """It changes `total`, though none of its arrays."""
    for monomial, value in terms:
        total[monomial] = total[monomial] + value if monomial in total else value
    return total


def _times(a: Polynomial, b: Polynomial, degree: int) -> Iterable[tuple[Monomial, Numbers]]:
    pairs = itertools.product(a.items(), b.items())
    return ((tuple(sorted(m + n)), x * y) for (m, x), (n, y) in pairs if len(m + n) <= degree)


def _scaled(a: Polynomial, factor: Numbers) -> Iterable[tuple[Monomial, Numbers]]:
    is_one = isinstance(factor, float) and factor == 1
    return a.items() if is_one else ((monomial, factor * x) for monomial, x in a.items())


class Arithmetic:
    """With a reach of zero there is no remainder."""

    def __init__(self, degree: int, reach: float) -> None:
        self.degree, self.reach = degree, reach

    def size(self, polynomial: Polynomial) -> Numbers:
        """A limit on all but its constant."""
        return sum(np.abs(x) * self.reach ** len(m) for m, x in polynomial.items() if m)

    def _model(
        self, polynomial: Polynomial, remainder: Polynomial, limits: Callable[[], Range]
    ) -> TaylorModel:
        value = polynomial[()]
        if not self.reach:
            return TaylorModel(polynomial, {}, (value, value))
        (low, high), size = limits(), self.size(polynomial) + self.size(remainder)
        return TaylorModel(
            polynomial, remainder, (np.fmax(low, value - size), np.fmin(high, value + size))
        )

    def affine(self, value: Numbers, slopes: Polynomial) -> TaylorModel:
        return self._model({(): value} | slopes, {}, lambda: (-np.inf, np.inf))

    def combine(self, models: list[TaylorModel], coefficients: tuple[float, ...]) -> TaylorModel:
        """The last coefficient is the constant."""
        polynomial: Polynomial = {(): coefficients[-1]}
        remainder: Polynomial = {}
        for model, coefficient in zip(models, coefficients, strict=False):
            add_terms(polynomial, _scaled(model.polynomial, coefficient))
            add_terms(remainder, _scaled(model.remainder, abs(coefficient)))
        ranges = [model.limits for model in models]
        return self._model(polynomial, remainder, lambda: add_ranges(ranges, coefficients))

    def majorise(self, polynomial: Polynomial, remainder: Polynomial) -> list[Polynomial]:
        """For each degree, a polynomial of that degree alone that limits all from there upwards."""
        majorants = [remainder]
        for degree in range(self.degree, -1, -1):
            own: Polynomial = {m: np.abs(x) for m, x in polynomial.items() if len(m) == degree}
            lowered = ((m[:-1], self.reach * x) for m, x in majorants[0].items())
            majorants.insert(0, add_terms(own, lowered))
        return majorants

    def _product(
        self, a: TaylorModel, b: Polynomial, majorants: list[Polynomial]
    ) -> tuple[Polynomial, Polynomial]:
        remainder: Polynomial = {}
        beyond = self.degree + 1
        for monomial, x in (a.polynomial | a.remainder).items() if self.reach else ():
            add_terms(
                remainder, _times({monomial: np.abs(x)}, majorants[beyond - len(monomial)], beyond)
            )
        return add_terms({}, _times(a.polynomial, b, self.degree)), remainder

    def multiply(self, a: TaylorModel, b: TaylorModel) -> TaylorModel:
        a, b = (a, b) if len(a.polynomial) >= len(b.polynomial) else (b, a)
        majorants = self.majorise(b.polynomial, b.remainder) if self.reach else []
        return self._model(
            *self._product(a, b.polynomial, majorants), lambda: multiply_ranges(a.limits, b.limits)
        )

    def apply(self, function: Function, a: TaylorModel, image: Callable[[], Range]) -> TaylorModel:
        """By Taylor's theorem, with Lagrange's form of the remainder."""
        change = {m: x for m, x in a.polynomial.items() if m}
        majorants = self.majorise(change, a.remainder) if self.reach else []
        power = a._replace(polynomial=change)
        polynomial: Polynomial = {(): function.value(a.value)}
        remainder: Polynomial = {}
        for order, coefficient in enumerate(function.series(a.value, self.degree), 1):
            if order > 1:
                power = TaylorModel(*self._product(power, change, majorants), a.limits)
            add_terms(polynomial, _scaled(power.polynomial, coefficient))
            add_terms(remainder, _scaled(power.remainder, np.abs(coefficient)))
        if self.reach:
            last: Polynomial = {(): function.limit_coefficient(*a.limits, self.degree + 1)}
            for order in range(1, self.degree + 2):
                last = add_terms({}, _times(last, majorants[1], order))
            add_terms(remainder, last.items())
        return self._model(polynomial, remainder, image)

    def log1p_sum_exp(self, exponents: list[TaylorModel]) -> TaylorModel:
        """Its value at the centre is taken off the exponents, so that nothing overflows."""

        def compute(name: str, a: TaylorModel) -> TaylorModel:
            return self.apply(FUNCTIONS[name], a, lambda: FUNCTIONS[name].image(*a.limits))

        value = constant(log1p_sum_exp(*(x.value for x in exponents)))
        shares = [compute("exp", self.combine([x, value], (1.0, -1.0, 0.0))) for x in exponents]
        shares.append(constant(np.exp(-value.value)))
        total = self.combine(shares, (1.0,) * len(shares) + (0.0,))
        return self.combine([compute("log", total), value], (1.0, 1.0, 0.0))

    def log1p_sum_exp_of_affine(self, gaps: dict[tuple[int, int], TaylorModel]) -> TaylorModel:
        """A cubic, from the gap between each pair of its K exponents, of which the first is zero.

        Its fourth derivative is a cumulant, of the changes δ under the shares p. That is at most
        (2 − 3/K) Σ pⱼ pₖ (δⱼ − δₖ)⁴ over the pairs, which is far less than its parts would give.
        """
        exponents = [gap for (first, _), gap in gaps.items() if not first]
        cubic = Arithmetic(self.degree, 0).log1p_sum_exp(exponents)
        shares = [np.exp(x.value - cubic.value) for x in (constant(0.0), *exponents)]
        strays: list[Numbers] = [0.0] * len(shares)  # limits on how far each δ is from their mean
        for (j, k), gap in gaps.items():
            strays[j] = strays[j] + shares[k] * (size := self.size(gap.polynomial))
            strays[k] = strays[k] + shares[j] * size
        remainder: Polynomial = {}
        for (j, k), gap in gaps.items():
            # The integral form of the remainder has a mean of a fifth of the way from the centre.
            product = shares[j] * shares[k] * (1 + np.expm1(strays[j] + strays[k]) / 5)
            power: Polynomial = {(): (2 - 3 / len(shares)) * np.fmin(product, 1 / 4) / 24}
            sizes: Polynomial = {m: np.abs(x) for m, x in gap.polynomial.items() if m}
            for _ in range(4):
                power = add_terms({}, _times(power, sizes, 4))
            add_terms(remainder, power.items())
        low, high = zip(*(x.limits for x in exponents), strict=True)
        return self._model(
            cubic.polynomial, remainder, lambda: (log1p_sum_exp(*low), log1p_sum_exp(*high))
        )

    def raise_to(self, a: TaylorModel, power: float) -> TaylorModel:
        if power == 1:
            return a
        if power == 2:
            square = self.multiply(a, a)
            return self._model(*square[:2], lambda: raise_range(a.limits, 2))
        function = power_function(power)
        if power < 0 and self.reach:  # it has a pole
            a = a._replace(
                limits=(np.where(a.limits[0] * a.limits[1] > 0, a.limits[0], np.nan), a.limits[1])
            )
        return self.apply(function, a, lambda: raise_range(a.limits, power))


def _choose(index: Numbers, models: dict[int, TaylorModel]) -> TaylorModel:
    def chosen(parts: Iterable[Numbers]) -> Numbers:
        return np.select([index == place for place in models], list(parts), np.nan)

    def merged(polynomials: list[Polynomial]) -> Polynomial:
        monomials = dict.fromkeys(itertools.chain(*polynomials))
        return {m: chosen(x.get(m, 0.0) for x in polynomials) for m in monomials}

    if len(models) == 1 and not np.isnan(index).any():
        return next(iter(models.values()))
    polynomials, remainders, limits = zip(*models.values(), strict=True)
    low, high = map(chosen, zip(*limits, strict=True))
    return TaylorModel(merged(list(polynomials)), merged(list(remainders)), (low, high))


class _Branch:
    """One choice for each condition that changes within the reach: as at the centre, or not."""

    def __init__(
        self,
        arithmetic: Arithmetic,
        of_affine: Callable[[Expression], TaylorModel],
        is_reversed: dict[Node, bool],
    ) -> None:
        self._arithmetic, self._of_affine = arithmetic, of_affine
        self.is_reversed, self._known = dict(is_reversed), dict[Node, TaylorModel]()

    def __call__(self, x: Expression) -> TaylorModel:
        if not isinstance(x, Node) or x.is_affine:
            return self._of_affine(x)
        if x not in self._known:
            self._known[x] = self._compute(x)
        return self._known[x]

    def _compute(self, x: Node) -> TaylorModel:
        arithmetic = self._arithmetic
        if x.op == "sum":
            others = {y: k for y, k in x.pairs() if not y.is_affine}
            models = [*map(self, others), self(ex.sum_affine_terms(x))]
            return arithmetic.combine(models, (*others.values(), 1.0, 0.0))
        if x.op == "product":
            powers = [arithmetic.raise_to(self(y), p) for y, p in x.pairs() if y.varies]
            if (fixed := ex.compound(pair for pair in x.pairs() if not pair[0].varies)) != 1:
                powers.append(self(fixed))
            return functools.reduce(arithmetic.multiply, powers)
        if x.op == "select":
            index = np.clip(self(x.args[0]).value, 0, len(x.args) - 2)
            places = np.unique(np.nan_to_num(index)).astype(int).tolist()
            return _choose(index, {place: self(x.args[1 + place]) for place in places})
        if x.op == "abs":
            sign = constant(2 * self._is_positive(x.args[0]) - 1)
            return arithmetic.multiply(self(x.args[0]), sign)
        if x.op in FUNCTIONS:
            function, argument = FUNCTIONS[x.op], self(x.args[0])
            return arithmetic.apply(function, argument, lambda: function.image(*argument.limits))
        if arithmetic.reach and arithmetic.degree == 3 and (gaps := list_gaps(x)):
            return arithmetic.log1p_sum_exp_of_affine({k: self(y) for k, y in gaps.items()})
        if x.op == "log1p_sum_exp":
            return arithmetic.log1p_sum_exp(list(map(self, x.args)))
        return constant(self._test(x))

    def _test(self, x: Node) -> Numbers:
        """NaN where it cannot be decided."""
        if x.op == "is_positive":
            return self._is_positive(x.args[0])
        models = list(map(self, x.args))
        is_finite = [np.isfinite(y.value + self._arithmetic.size(y.remainder)) for y in models]
        is_fixed = [y.limits[0] == y.limits[1] for y in models]
        is_known = functools.reduce(np.logical_and, map(np.logical_or, is_finite, is_fixed))
        if x.op == "is_finite":
            return np.where(is_known, is_finite[0], np.nan)
        # Two analytic functions that differ at the centre are equal only on a set of no volume.
        is_equal = models[0].value == models[1].value
        is_known = is_known & (~is_equal | (is_fixed[0] & is_fixed[1]) | (x.args[0] == x.args[1]))
        return np.where(is_known, is_equal, np.nan)

    def _is_positive(self, x: Expression) -> Numbers:
        model, opposite = self(x), ex.scale(x, -1)
        low, high = model.limits
        truth = np.where(low > 0, 1.0, np.where(high <= 0, 0.0, np.nan))
        is_open = np.isnan(truth) & ~np.isnan(model.value)
        if not is_open.any():
            return truth
        assert isinstance(x, Node) and isinstance(opposite, Node)
        is_first = x.digest < opposite.digest  # x > 0 and −x > 0 are one condition
        usual = model.value > 0 if is_first else model.value >= 0
        is_reversed = self.is_reversed.setdefault(x if is_first else opposite, False)
        return np.where(is_open, usual ^ is_reversed, truth)


def list_gaps(x: Node) -> dict[tuple[int, int], Expression]:
    """Between each pair of the exponents of a softmax, if that is what x is."""
    if x.op != "log1p_sum_exp" or x.is_affine or not all(map(ex.is_affine, x.args)):
        return {}
    pairs = itertools.combinations(enumerate((0.0, *x.args)), 2)
    return {(j, k): ex.subtract(later, earlier) for (j, earlier), (k, later) in pairs}


def list_affine_parts(x: Expression) -> list[Expression]:
    """Those that `expand` asks for and that vary, but for any gaps."""
    parts, waiting, seen = list[Expression](), [x], set[Node]()
    for node in waiting:
        if not ex.varies(node) or node in seen:
            continue
        assert isinstance(node, Node)
        seen.add(node)
        if node.is_affine:
            parts.append(node)
        elif node.op == "sum":
            waiting += [ex.sum_affine_terms(node), *(y for y in node.args if not ex.is_affine(y))]
        else:
            waiting += node.args
    return parts


def expand(
    x: Expression, arithmetic: Arithmetic, of_affine: Callable[[Expression], TaylorModel]
) -> tuple[Polynomial, Polynomial, Numbers]:
    """Its polynomial, its remainder and its slack. NaN in any means that nothing is proved."""
    models: list[TaylorModel] = []
    waiting: list[dict[Node, bool]] = [{}]
    while waiting:
        if len(models) == _MOST_BRANCHES:
            raise UnreadableError("it has too many branches")
        branch = _Branch(arithmetic, of_affine, given := waiting.pop())
        models.append(branch(x))
        choices = list(branch.is_reversed.items())
        waiting += [
            dict(choices[:i]) | {choices[i][0]: True} for i in range(len(given), len(choices))
        ]
    polynomial, remainder, _ = models[0]
    slack: Numbers = 0.0
    for other in models[1:]:
        gap = add_terms(dict(polynomial), _scaled(other.polynomial, -1.0))
        slack = np.maximum(slack, np.abs(gap[()]) + arithmetic.size(gap))
        remainder = remainder | {
            m: np.maximum(size, remainder.get(m, 0.0)) for m, size in other.remainder.items()
        }
    return polynomial, remainder, slack
