"""Each of JAX's entrywise operations, as an expression in the normal form."""

import functools
import math
from collections.abc import Callable
from typing import cast

import numpy as np
from jax import lax

from jaxrs.errors import UnreadableError
from jaxrs.structure.graph import MOST_SPELLED_OUT
from jaxrs.structure.terms import ALL_ROWS, Operation
from jaxrs.symbolic import expressions as ex
from jaxrs.symbolic.expressions import Expression, call

_ROOT_TWO, _LOG_TWO = math.sqrt(2), math.log(2)
_FLOAT32 = 8, 23  # the bits of its exponent and of its mantissa


def _exceeds(x: Expression, y: Expression) -> Expression:
    if not isinstance(x, ex.Node) and not isinstance(y, ex.Node):
        return float(x > y)
    if x == math.inf or y == -math.inf:  # a difference would lose the other
        other, farthest = (y, -math.inf) if x == math.inf else (x, math.inf)
        return ex.add(call("is_finite", other), call("is_equal", other, farthest))
    return call("is_positive", ex.subtract(x, y))


def _is_a_number(x: Expression) -> Expression:
    return call("is_equal", x, x)


def _is_at_least(x: Expression, y: Expression) -> Expression:
    return ex.multiply(ex.negate(_exceeds(y, x)), _is_a_number(x), _is_a_number(y))


def _choose_extreme(sign: int, x: Expression, y: Expression) -> Expression:
    """The greater for a `sign` of 1, and the lesser for −1; NaN if either is."""
    if 0 in (x, y) and ex.is_affine(other := ex.add(x, y)) and ex.is_real(other):
        return ex.combine([(other, 0.5), (call("abs", other), sign / 2)])
    chosen = ex.select(_exceeds(x, y) if sign > 0 else _exceeds(y, x), [y, x])
    return ex.select(_is_a_number(x), [math.nan, chosen])


_maximum, _minimum = (functools.partial(_choose_extreme, sign) for sign in (1, -1))


def _power(x: Expression, power: Expression) -> Expression:
    if not isinstance(power, ex.Node):
        return ex.compound([(x, power)])
    if not (ex.varies(x) or ex.varies(power)):
        return call("power", x, power)
    above, below = (call("exp", ex.multiply(power, call("log", y))) for y in (x, ex.scale(x, -1)))
    if ex.is_positive(x) or ex.varies(power):  # then it is whole only on a set of no volume
        return above
    return ex.select(_exceeds(0.0, x), [above, ex.multiply(call("power", -1.0, power), below)])


def _evaluate_polynomial(x: Expression, *rising: Expression) -> Expression:
    return ex.add(*(ex.multiply(k, _power(x, power)) for power, k in enumerate(rising)))


def _exponentiate(x: Expression, rate: float = 1.0) -> Expression:
    return call("exp", ex.scale(x, rate))


def _logaddexp(x: Expression, y: Expression) -> Expression:
    """Measured from whichever is finite, or else is fixed."""
    x, y = (y, x) if ex.is_real(y) and not (ex.varies(y) and ex.is_real(x)) else (x, y)
    return y if x == -math.inf else ex.add(x, call("softplus", ex.subtract(y, x)))


def _times_log(name: str, weight: Expression, x: Expression) -> Expression:
    product = ex.multiply(weight, log := call(name, x))
    return product if ex.is_real(log) else ex.select(call("is_equal", weight, 0.0), [product, 0.0])


def _sign_of_gamma(x: Expression) -> Expression:
    return 1.0 if ex.is_positive(x) else call("gammasgn", x)


def _upper_gamma(shape: Expression, x: Expression) -> Expression:
    """A Poisson's distribution function, as at the zero of a hurdle."""
    if isinstance(shape, ex.Node) or shape not in range(1, MOST_SPELLED_OUT):
        raise UnreadableError("it has no closed form")
    rising = (1 / math.factorial(power) for power in range(MOST_SPELLED_OUT) if power < shape)
    return ex.multiply(_exponentiate(x, -1), _evaluate_polynomial(x, *rising))


def _select(index: Expression, *options: Expression) -> Expression:
    """JAX's normal distribution function chooses by the sign of x between Φ(−|x|) and 1 − Φ(−|x|),
    which are both Φ(x)."""
    if ex.op_of(index) == "is_positive" and len(options) == 2:
        (x,) = cast(ex.Node, index).args
        tail = call("ndtr", ex.scale(call("abs", x), -_ROOT_TWO))
        if options == (ex.scale(tail, 2), ex.scale(ex.negate(tail), 2)):
            return ex.scale(call("ndtr", ex.scale(x, _ROOT_TWO)), 2)
    return ex.select(index, options)


def _hold_in_all_rows(truth: Expression) -> Expression:
    if ex.on_rows(truth):
        raise UnreadableError("it may fail in some rows")
    return truth


_ENTRYWISE: dict[str, Callable[..., Expression]] = {
    **{x: functools.partial(call, x) for x in "abs exp expm1 log log1p lgamma is_finite".split()},
    **{x: functools.partial(call, x) for x in ex.OF_DATA},
    "exp2": lambda x: _exponentiate(x, _LOG_TWO),
    "exp2m1": lambda x: call("expm1", ex.scale(x, _LOG_TWO)),
    "log2": lambda x: ex.scale(call("log", x), 1 / _LOG_TWO),
    "log2p1": lambda x: ex.scale(call("log1p", x), 1 / _LOG_TWO),
    "cosh": lambda x: ex.combine([(_exponentiate(x), 0.5), (_exponentiate(x, -1), 0.5)]),
    "sinh": lambda x: ex.combine([(_exponentiate(x), 0.5), (_exponentiate(x, -1), -0.5)]),
    **dict.fromkeys(("fma", "fmuladd"), lambda x, y, z: ex.add(ex.multiply(x, y), z)),
    "one_minus_square": lambda x: ex.negate(_power(x, 2)),
    "polynomial": _evaluate_polynomial,
    "logistic": functools.partial(call, "sigmoid"),
    "tanh": lambda x: ex.combine([(call("sigmoid", ex.scale(x, 2)), 2), (1.0, -1)]),
    "erf": lambda x: ex.combine([(call("ndtr", ex.scale(x, _ROOT_TWO)), 2), (1.0, -1)]),
    "erfc": lambda x: ex.scale(call("ndtr", ex.scale(x, -_ROOT_TWO)), 2),
    "add": ex.add,
    "add_any": ex.add,
    "sub": ex.subtract,
    "neg": lambda x: ex.scale(x, -1),
    "mul": ex.multiply,
    "div": lambda x, y: ex.compound([(x, 1), (y, -1)]),
    "pow": _power,
    "square": lambda x: _power(x, 2),
    "sqrt": lambda x: _power(x, 0.5),
    "rsqrt": lambda x: _power(x, -0.5),
    "max": _maximum,
    "min": _minimum,
    "clamp": lambda low, x, high: _minimum(_maximum(x, low), high),
    "sign": lambda x: ex.select(
        _is_a_number(x), [math.nan, ex.subtract(_exceeds(x, 0.0), _exceeds(0.0, x))]
    ),
    "gt": _exceeds,
    "lt": lambda x, y: _exceeds(y, x),
    "ge": _is_at_least,
    "le": lambda x, y: _is_at_least(y, x),
    "eq": functools.partial(call, "is_equal"),
    "ne": lambda x, y: ex.negate(call("is_equal", x, y)),
    "select_n": _select,
    "copy": lambda x: x,
    "stop_gradient": lambda x: x,
    "logaddexp": _logaddexp,
    "betaln": lambda x, y: ex.combine(
        (call("lgamma", z), k) for z, k in ((x, 1), (y, 1), (ex.add(x, y), -1))
    ),
    "gamma_real": lambda x: ex.multiply(_sign_of_gamma(x), _exponentiate(call("lgamma", x))),
    "gammasgn": _sign_of_gamma,
    "igammac": _upper_gamma,
    "igamma": lambda shape, x: ex.negate(_upper_gamma(shape, x)),
    "ndtr": functools.partial(call, "ndtr"),
    "log_ndtr": functools.partial(call, "log_ndtr"),
    "xlogy": functools.partial(_times_log, "log"),
    "xlog1py": functools.partial(_times_log, "log1p"),
}
_LOGIC: dict[str, Callable[..., Expression]] = {
    "and": ex.multiply,
    "or": lambda x, y: ex.negate(ex.multiply(ex.negate(x), ex.negate(y))),
    "xor": lambda x, y: ex.combine([(x, 1), (y, 1), (ex.multiply(x, y), -2)]),
    "not": ex.negate,
    ALL_ROWS: _hold_in_all_rows,
}


def apply_operation(operation: Operation, inputs: list[Expression]) -> Expression:
    name, step, first = operation.name, operation.step, inputs[0]
    if step is None:
        return (_ENTRYWISE | _LOGIC)[name](*inputs)
    params, dtype = step.equation.params, step.outputs[0].dtype
    if dtype.kind not in "biu" and dtype != np.float64:
        raise step.refuse(f"{{}} gives numbers of type {dtype}")
    match name:
        case "div" if dtype.kind != "f":
            return call("trunc", call("divide", *inputs))
        case "round":
            is_to_even = params["rounding_method"] == lax.RoundingMethod.TO_NEAREST_EVEN
            name = "rint" if is_to_even else "round_away"
        case "reduce_precision" if (params["exponent_bits"], params["mantissa_bits"]) == _FLOAT32:
            name = "round_to_float32"
        case "integer_pow":
            return _power(first, params["y"])
        case "convert_element_type" if dtype.kind == "b":
            return _ENTRYWISE["ne"](first, 0.0)
        case "convert_element_type" if dtype.kind == "f" or step.inputs[0].dtype.kind != "f":
            return first
        case "convert_element_type":
            name = "trunc"
    if (
        function := (_LOGIC if dtype.kind == "b" and name in _LOGIC else _ENTRYWISE).get(name)
    ) is None:
        raise step.refuse("it applies {} to its parameters")
    try:
        return function(*inputs)
    except UnreadableError:
        raise step.refuse("it applies {} to its parameters") from None
