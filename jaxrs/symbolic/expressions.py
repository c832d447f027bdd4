"""Scalar expressions in a normal form, so that one function, however written, is one expression.

Sums and products are flattened and collected, and logarithms are taken apart where their arguments
are known to be positive. Truth values are 0 and 1, so that logic is arithmetic.
"""

import hashlib
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from jaxrs.errors import UnreadableError
from jaxrs.symbolic.functions import FUNCTIONS, log1p_sum_exp

# Functions that only the data may be given, and those that give truth values.
OF_DATA: dict[str, Callable[..., Any]] = {
    **{
        x: getattr(np, x) for x in "cbrt ceil cos floor rint sin tan trunc atan asinh atan2".split()
    },
    "cospi": lambda x: np.cos(np.pi * x),
    "sinpi": lambda x: np.sin(np.pi * x),
    "round_away": lambda x: np.trunc(x) + np.sign(x) * (np.abs(np.fmod(x, 1)) >= 0.5),
    "round_to_float32": lambda x: np.float64(np.float32(x)),
}
# These are not finite everywhere.
_PARTIAL: dict[str, Callable[..., Any]] = {
    **{x: getattr(np, x) for x in "acos acosh asin atanh divide power".split()},
    "rem": np.fmod,
    "gammasgn": lambda x: scipy.special.gammasgn(x),
}
OF_DATA |= _PARTIAL
TESTS: dict[str, Callable[..., Any]] = {
    "is_positive": lambda x: np.greater(x, 0) * 1.0,
    "is_equal": lambda x, y: np.equal(x, y) * 1.0,
    "is_finite": lambda x: np.isfinite(x) * 1.0,
}
IN_NUMPY: dict[str, Callable[..., Any]] = {name: x.value for name, x in FUNCTIONS.items()}
IN_NUMPY |= OF_DATA | TESTS | {"abs": np.abs, "log1p_sum_exp": log1p_sum_exp}
_POSITIVE = ("exp", "softplus", "sigmoid", "ndtr")
_SYMMETRIC = ("sigmoid", "ndtr")  # distribution functions with F(−x) = 1 − F(x)


@dataclass(frozen=True, eq=False, repr=False)
class Node:
    """A sum's numbers are its coefficients and then its constant; a product's are its powers."""

    op: str
    args: tuple["Expression", ...]
    numbers: tuple[float, ...]
    digest: int
    varies: bool  # with the parameters
    on_rows: bool  # whether it differs from row to row
    is_real: bool  # whether it is known to be finite everywhere
    is_positive: bool
    is_affine: bool  # in the parameters

    def __hash__(self) -> int:
        return self.digest

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Node) and self.digest == other.digest

    def __repr__(self) -> str:
        return f"{self.op}{list(self.numbers) or ''}({', '.join(map(repr, self.args))})"

    def pairs(self) -> Iterator[tuple["Node", float]]:
        """Of a sum or a product: each argument, with its coefficient or its power."""
        return zip(self.args, self.numbers, strict=False)  # type: ignore[arg-type]


Expression = Node | float


def varies(x: Expression) -> bool:
    return isinstance(x, Node) and x.varies


def on_rows(x: Expression) -> bool:
    return isinstance(x, Node) and x.on_rows


def is_real(x: Expression) -> bool:
    return x.is_real if isinstance(x, Node) else math.isfinite(x)


def is_positive(x: Expression) -> bool:
    return x.is_positive if isinstance(x, Node) else x > 0


def is_affine(x: Expression) -> bool:
    return not isinstance(x, Node) or x.is_affine


def op_of(x: Expression) -> str:
    return x.op if isinstance(x, Node) else "number"


def _node(
    op: str, args: Sequence[Expression], numbers: Sequence[float] = (), **known: bool
) -> Node:
    account = (
        op,
        [x.digest if isinstance(x, Node) else float(x) for x in args],
        [*map(float, numbers)],
    )
    digest = int.from_bytes(hashlib.blake2b(repr(account).encode(), digest_size=16).digest())
    facts = {
        "varies": any(map(varies, args)),
        "on_rows": any(map(on_rows, args)),
        "is_real": all(map(is_real, args)),
        "is_positive": False,
        "is_affine": False,
    } | known
    facts["is_affine"] |= not facts["varies"]
    return Node(op, tuple(args), tuple(numbers), digest, **facts)


def entry(place: int, is_positive: bool) -> Node:
    """One number among the parameters."""
    return _node("entry", (), (place,), varies=True, is_positive=is_positive, is_affine=True)


def column(array: int, place: int, is_real: bool, is_positive: bool) -> Node:
    """One number in a row of the data."""
    return _node(
        "column", (), (array, place), on_rows=True, is_real=is_real, is_positive=is_positive
    )


def list_terms(x: Expression) -> tuple[dict[Node, float], float]:
    """As a sum: the coefficient of each term, and the constant."""
    if not isinstance(x, Node):
        return {}, x
    return (dict(x.pairs()), x.numbers[-1]) if x.op == "sum" else ({x: 1.0}, 0.0)


def list_factors(x: Expression) -> tuple[dict[Node, float], float]:
    """As a product: the power of each factor, and the coefficient."""
    terms, constant = list_terms(x)
    if not terms:
        return {}, constant
    ((node, coefficient),) = terms.items() if len(terms) == 1 and not constant else [(x, 1.0)]
    assert isinstance(node, Node)
    return dict(node.pairs()) if node.op == "product" else {node: 1.0}, coefficient


def _in_order(numbers: Mapping[Node, float]) -> dict[Node, float]:
    return {x: numbers[x] for x in sorted(numbers, key=lambda x: x.digest) if numbers[x] != 0}


def _are_shares(terms: Mapping[Node, float]) -> bool:
    """Whether they are alike multiples of the shares of one sum, as those of a softmax are."""
    if len(terms) < 2 or len(set(terms.values())) > 1 or any(x.op != "product" for x in terms):
        return False
    totals = set.intersection(*({y for y, power in x.pairs() if power == -1} for x in terms))
    positive = (total for total in totals if total.is_positive)
    return any(
        set(list_terms(y)[0].items()) == {(multiply(x, y), 1) for x in terms}
        and not list_terms(y)[1]
        for y in positive
    )


def combine(pairs: Iterable[tuple[Expression, float]]) -> Expression:
    """The sum of each expression times its coefficient."""
    collected: dict[Node, float] = {}
    constant = 0.0
    for x, coefficient in pairs:
        terms, own = list_terms(x)
        constant += coefficient * own if own else 0.0
        for node, number in terms.items():
            collected[node] = collected.get(node, 0.0) + coefficient * number
    terms = _in_order(collected)
    if not terms or not math.isfinite(constant):
        return constant
    if len(terms) == 1 and not constant and 1 in terms.values():
        return next(iter(terms))
    if _are_shares(terms):
        return constant + next(iter(terms.values()))
    return _node(
        "sum",
        list(terms),
        [*terms.values(), constant],
        is_positive=constant >= sum(-k for k in terms.values() if k < 0)
        and all(x.is_positive and (k > 0 or x.op in _SYMMETRIC) for x, k in terms.items()),
        is_affine=all(x.is_affine for x in terms),
    )


def add(*terms: Expression) -> Expression:
    return combine((x, 1.0) for x in terms)


def subtract(x: Expression, y: Expression) -> Expression:
    return combine([(x, 1.0), (y, -1.0)])


def scale(x: Expression, factor: float) -> Expression:
    return combine([(x, factor)])


def sum_affine_terms(x: Node) -> Expression:
    """Of a sum, with its constant."""
    return combine([*(pair for pair in x.pairs() if pair[0].is_affine), (x.numbers[-1], 1.0)])


def _log_odds(x: Expression) -> tuple[Expression, float] | None:
    """u and c, if x is c(1 + exp(u)) with c positive."""
    terms, constant = list_terms(x)
    if len(terms) != 1 or not constant > 0:
        return None
    ((node, coefficient),) = terms.items()
    if node.op != "exp" or coefficient < 0:
        return None
    return add(node.args[0], math.log(coefficient / constant)), constant


def compound(pairs: Iterable[tuple[Expression, float]]) -> Expression:
    """The product of each expression to its power."""
    collected: dict[Node, float] = {}
    coefficient = 1.0
    for x, power in pairs:
        if power < 0 and (odds := _log_odds(x)):
            x, power = scale(call("sigmoid", scale(odds[0], -1)), 1 / odds[1]), -power
        factors, own = list_factors(x)
        if isinstance(x, Node) and power % 1 and not (own > 0 and all(map(is_positive, factors))):
            factors, own = {x: 1.0}, 1.0
        coefficient *= float(np.power(own, power))
        for node, number in factors.items():
            collected[node] = collected.get(node, 0.0) + power * number
    exponents = [(x.args[0], collected.pop(x)) for x in list(collected) if x.op == "exp"]
    if isinstance(exponential := call("exp", combine(exponents)), Node):
        collected[exponential] = 1.0
    else:
        coefficient *= exponential
    if not (factors := _in_order(collected)):
        return coefficient
    if len(factors) == 1 and 1 in factors.values():
        return scale(next(iter(factors)), coefficient)
    varying = [(x.is_affine, power) for x, power in factors.items() if x.varies]
    is_defined = (x.is_positive or (p > 0 and not p % 1) for x, p in factors.items())
    product = _node(
        "product",
        list(factors),
        list(factors.values()),
        is_real=all(map(is_real, factors)) and all(is_defined),
        is_positive=all(x.is_positive for x in factors),
        is_affine=varying == [(True, 1)],
    )
    return scale(product, coefficient)


def multiply(*factors: Expression) -> Expression:
    return compound((x, 1.0) for x in factors)


def negate(truth: Expression) -> Expression:
    return subtract(1.0, truth)


def select(index: Expression, options: Sequence[Expression]) -> Expression:
    """An index beyond either end gives the option at that end."""
    if not isinstance(index, Node):
        return options[int(min(max(index, 0), len(options) - 1))]
    if all(option == options[0] for option in options):
        return options[0]
    if index.op == "select" and index.varies:
        return select(index.args[0], [select(place, options) for place in index.args[1:]])
    return _choose(index, options, is_affine=False)


def choose_effect(index: Expression, options: Sequence[Expression]) -> Expression:
    """A category's effect stays in its predictor, where a `select` parts the rows into cases."""
    is_effect = any(map(varies, options)) and all(is_real(x) and is_affine(x) for x in options)
    return _choose(index, options, True) if is_effect and on_rows(index) else select(index, options)


def _choose(index: Expression, options: Sequence[Expression], is_affine: bool) -> Node:
    facts = {"is_real": all(map(is_real, options)), "is_positive": all(map(is_positive, options))}
    return _node("select", (index, *options), (), is_affine=is_affine, **facts)


def call(name: str, *args: Expression) -> Expression:
    """One of the functions in `IN_NUMPY`."""
    if not any(isinstance(x, Node) for x in args):
        return float(IN_NUMPY[name](*args))
    if name in OF_DATA and any(map(varies, args)):
        raise UnreadableError(f"it applies {name} to a parameter")
    if (simpler := _SIMPLER[name](*args) if name in _SIMPLER else None) is not None:
        return simpler
    if name in TESTS:
        return _node(name, args, is_real=True)
    return _apply(name, *args)


def _apply(name: str, *args: Expression) -> Node:
    is_defined = name not in FUNCTIONS or FUNCTIONS[name].domain < -1 or is_positive(args[0])
    if name in _PARTIAL:
        is_defined = name in ("divide", "rem") and is_positive(args[1])
    is_finite = is_defined and all(map(is_real, args))
    return _node(name, args, is_real=is_finite, is_positive=name in _POSITIVE and is_finite)


def _find_interval(x: Expression) -> tuple[str, Expression, Expression] | None:
    """F, a and b, if x is F(b) − F(a) for a distribution function F."""
    terms, constant = list_terms(x)
    if constant or sorted(terms.values()) != [-1, 1]:
        return None
    low, high = sorted(terms, key=terms.__getitem__)
    return (low.op, low.args[0], high.args[0]) if low.op == high.op in _SYMMETRIC else None


def _simpler_log(x: Node) -> Expression | None:
    if x.op in ("exp", "sigmoid", "ndtr"):
        (inner,) = x.args
        if x.op == "sigmoid":
            return scale(call("softplus", scale(inner, -1)), -1)
        return inner if x.op == "exp" else call("log_ndtr", inner)
    if odds := _log_odds(x):
        return add(math.log(odds[1]), call("softplus", odds[0]))
    terms, constant = list_terms(x)
    if len(terms) > 1 and constant >= 0 and all(y.op == "exp" and k > 0 for y, k in terms.items()):
        # Measured from the first, the exponents lose any maximum that was taken off them all.
        exponents = [add(y.args[0], math.log(k)) for y, k in terms.items()]
        first, *others = [math.log(constant), *exponents] if constant else exponents
        name = "softplus" if len(others) == 1 else "log1p_sum_exp"
        return add(first, call(name, *(subtract(y, first) for y in others)))
    if len(terms) == 1 and constant >= 0:
        ((node, coefficient),) = terms.items()
        if coefficient < 0 and (node.op, constant) in (("expm1", 0), ("exp", -coefficient)):
            return add(math.log(-coefficient), call("log1mexp", scale(node.args[0], -1)))
        if node.op == "expm1" and coefficient == constant:
            return add(node.args[0], math.log(constant))
        if node.op in _SYMMETRIC and coefficient == -constant:
            return call("log", scale(call(node.op, scale(node.args[0], -1)), constant))
    if len(terms) == 1 and (node := next(iter(terms))).op == "select" and not node.is_affine:
        options = (combine([(y, terms[node]), (constant, 1.0)]) for y in node.args[1:])
        return select(node.args[0], [call("log", y) for y in options])
    if (ends := _find_interval(x)) and ends[0] == "sigmoid":
        _, low, high = ends
        tails = add(call("softplus", low), call("softplus", scale(high, -1)))
        return subtract(call("log1mexp", subtract(high, low)), tails)
    if constant == 1:
        return _apply("log1p", combine(terms.items()))
    factors, coefficient = list_factors(x)
    known = {node: power for node, power in factors.items() if node.is_positive}
    if factors == {x: 1} or not known or coefficient <= 0:
        return None
    rest = compound((node, power) for node, power in factors.items() if node not in known)
    logs = combine((call("log", part), power) for part, power in known.items())
    return add(math.log(coefficient), logs, call("log", rest))


def _simpler_softplus(x: Node) -> Expression | None:
    """Libraries write it about |x|, with kinks that cancel."""
    terms, constant = list_terms(x)
    ((node, coefficient), *others) = terms.items()
    if others or constant or node.op != "abs" or coefficient != -1:
        return None
    return combine([(call("softplus", node.args[0]), 1.0), (node.args[0], -0.5), (node, -0.5)])


def _simpler_log1mexp(x: Node) -> Expression | None:
    """Libraries find a survival function as the complement of its complement."""
    inner = scale(x, -1)
    if isinstance(inner, Node) and inner.op == "log1mexp" and is_positive(inner.args[0]):
        return scale(inner.args[0], -1)
    return None


def _simpler_sign(x: Expression) -> Expression | None:
    if ends := _find_interval(x):
        return call("is_positive", subtract(ends[2], ends[1]))
    return 1.0 if is_positive(x) else 0.0 if is_positive(scale(x, -1)) else None


def _simpler_equality(x: Expression, y: Expression) -> Expression | None:
    if not (is_real(x) and is_real(y)):
        is_infinite = any(z in (math.inf, -math.inf) for z in (x, y))
        return 0.0 if (is_real(x) or is_real(y)) and is_infinite else None
    if ends := _find_interval(difference := subtract(x, y)):
        return call("is_equal", subtract(ends[2], ends[1]), 0.0)
    return 1.0 if difference == 0 else 0.0 if _simpler_sign(difference) is not None else None


_SIMPLER: dict[str, Callable[..., Expression | None]] = {
    "log": _simpler_log,
    "log1p": lambda x: _simpler_log(add(1.0, x)),  # type: ignore[arg-type]
    "log1mexp": _simpler_log1mexp,
    "softplus": _simpler_softplus,
    "abs": lambda x: x if x.is_positive else None,
    "is_positive": _simpler_sign,
    "is_equal": _simpler_equality,
    "is_finite": lambda x: 1.0 if x.is_real else None,
}


def walk(x: Expression, seen: set[Node] | None = None) -> Iterator[Node]:
    """Each node once, after its arguments."""
    seen = set() if seen is None else seen
    if isinstance(x, Node) and x not in seen:
        seen.add(x)
        for argument in x.args:
            yield from walk(argument, seen)
        yield x


def substitute(x: Expression, values: Mapping[Node, Expression]) -> Expression:
    new: dict[Any, Expression] = dict(values)
    for node in walk(x):
        if node in new or (args := tuple(new.get(y, y) for y in node.args)) == node.args:
            continue
        if node.op == "sum":
            new[node] = combine(zip((*args, 1.0), node.numbers, strict=True))
        elif node.op == "product":
            new[node] = compound(zip(args, node.numbers, strict=True))
        elif node.op == "select" and node.is_affine:
            new[node] = choose_effect(args[0], args[1:])
        else:
            new[node] = select(args[0], args[1:]) if node.op == "select" else call(node.op, *args)
    return new.get(x, x)
