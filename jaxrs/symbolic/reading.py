"""Reading a formula as scalar expressions.

It is first rebuilt on one row of its data, with its reductions over the rows marked. Then each of
its arrays, all small by now, is followed as an array of expressions.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from jaxrs.model.formula import Arrays, Formula
from jaxrs.rewrites.rows import count_rows, trace_on_rows
from jaxrs.runtime.internals import Equation, called_jaxpr, type_of
from jaxrs.runtime.jaxprs import interpret, name_special_function, prune
from jaxrs.symbolic import expressions as ex
from jaxrs.symbolic.expressions import Expression, UnreadableError, call
from jaxrs.symbolic.values import Rows, evaluate_on_rows

_FEWEST_ROWS = 128  # a shorter array is read entry by entry
_LARGEST = 2048  # entries of one array
_MARK = "jaxrs_over_rows"
_ROOT_TWO, _LOG_TWO = math.sqrt(2), math.log(2)


class Reading(NamedTuple):
    closed: Any  # the formula on one row
    inputs: list[np.ndarray]  # of expressions
    arrays: list[np.ndarray]  # the data, with the rows first

    def expression(self, output: int) -> Expression:
        """The sum of one output of the formula."""
        rule = functools.partial(_read_equation, self.arrays)
        (result,) = interpret(prune(self.closed, [output]), self.inputs, rule)
        return ex.add(*_lift(result).flat)


def begin_reading(formula: Formula, operands: Arrays, entries: Sequence[Expression]) -> Reading:
    """`entries` stand for the numbers of the parameters, in order."""
    if any(getattr(x.dtype, "kind", "") not in tuple("biuf") for x in operands):
        raise UnreadableError("it reads an array that does not hold numbers")
    if any(sum(length >= _FEWEST_ROWS for length in x.shape) > 1 for x in operands):
        raise UnreadableError("it reads an array with two long axes")
    closed: Any = formula.jaxpr
    arrays = short = list(map(np.asarray, operands))
    while (length := count_rows(short)) >= _FEWEST_ROWS:
        mark = functools.partial(_mark, length)
        if (traced := trace_on_rows(closed, short, np.zeros(1, int), np.ones(1), mark)) is None:
            raise UnreadableError("it is not a sum over rows that are treated alike and apart")
        closed, short = traced.closed, list(traced.data)
    if closed is formula.jaxpr:
        raise UnreadableError(f"its data have fewer than {_FEWEST_ROWS} rows")
    inputs, start = [], 0
    for like in map(type_of, formula.jaxpr.invars[: -len(operands)]):
        inputs.append(np.array(entries[start : (start := start + like.size)]).reshape(like.shape))
    for place, row in enumerate(short):
        if place < len(arrays) and row.shape != arrays[place].shape:
            axis = int(np.argmax(arrays[place].shape))
            arrays[place] = np.moveaxis(arrays[place], axis, 0)
            row = _name_columns(place, arrays[place]).reshape(row.shape)
        inputs.append(row)
    return Reading(closed, inputs, arrays)


def _name_columns(place: int, array: np.ndarray) -> np.ndarray:
    least, most = array.min(), array.max()
    is_real = bool(np.isfinite(least) & np.isfinite(most))
    columns = range(array[0].size)
    return np.array([ex.column(place, j, is_real, is_real and bool(least > 0)) for j in columns])


def _mark(length: int, name: str, value: jax.Array, axis: int, weights: jax.Array) -> jax.Array:
    def marked(x: jax.Array) -> jax.Array:
        return lax.stop_gradient(x)  # or the call would be dropped

    marked.__name__ = f"{_MARK} {name} {length}"
    return jax.jit(marked)(value)


def _reduce_rows(arrays: list[np.ndarray], name: str, length: int, x: Expression) -> Expression:
    if not ex.varies(x):
        values = evaluate_on_rows(x, Rows.all_of(arrays, length))
        reduce = {"and": np.min, "or": np.max}.get(name) or getattr(np, name)
        return float(reduce(values))
    if name == "sum":
        return ex.over_rows("sum_of_rows", x, length)
    if name == "and":
        return ex.over_rows("all_rows", x, length)
    if name == "or":
        return ex.negate(ex.over_rows("all_rows", ex.negate(x), length))
    raise UnreadableError(f"it takes a {name} over the rows")


def _lift(value: Any) -> np.ndarray:
    if isinstance(value, np.ndarray) and value.dtype == object:
        return value
    return np.asarray(value, float).astype(object)


def _map(function: Callable[..., Expression], *arrays: np.ndarray) -> np.ndarray:
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), object)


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


def _divide_integers(x: Expression, y: Expression) -> Expression:
    return call("trunc", call("divide", x, y))


def _evaluate_polynomial(x: Expression, *rising: Expression) -> Expression:
    return ex.add(*(ex.multiply(k, _power(x, power)) for power, k in enumerate(rising)))


def _exponentiate(x: Expression, rate: float = 1.0) -> Expression:
    return call("exp", ex.scale(x, rate))


def _logaddexp(x: Expression, y: Expression) -> Expression:
    x, y = (y, x) if not ex.varies(y) and ex.is_real(y) else (x, y)
    return ex.add(x, call("softplus", ex.subtract(y, x))) if ex.is_real(x) or x != -math.inf else y


def _times_log(name: str, weight: Expression, x: Expression) -> Expression:
    product = ex.multiply(weight, log := call(name, x))
    return product if ex.is_real(log) else ex.select(call("is_equal", weight, 0.0), [product, 0.0])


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
    "select_n": lambda index, *options: ex.select(index, options),
    "copy": lambda x: x,
    "stop_gradient": lambda x: x,
}
_LOGIC: dict[str, Callable[..., Expression]] = {
    "and": ex.multiply,
    "or": lambda x, y: ex.negate(ex.multiply(ex.negate(x), ex.negate(y))),
    "xor": lambda x, y: ex.combine([(x, 1), (y, 1), (ex.multiply(x, y), -2)]),
    "not": ex.negate,
}
_NAMED: dict[str, Callable[..., Expression]] = {
    "logaddexp": _logaddexp,
    "betaln": lambda x, y: ex.combine(
        (call("lgamma", z), k) for z, k in ((x, 1), (y, 1), (ex.add(x, y), -1))
    ),
    "ndtr": functools.partial(call, "ndtr"),
    "log_ndtr": functools.partial(call, "log_ndtr"),
    "xlogy": functools.partial(_times_log, "log"),
    "xlog1py": functools.partial(_times_log, "log1p"),
}
_FOLDS: dict[str, Callable[..., Expression]] = dict(_LOGIC)
_FOLDS |= {"sum": ex.add, "prod": ex.multiply, "max": _maximum, "min": _minimum}
# These are run by JAX, on the numbers of the entries. Each value is which inputs are indices.
_MOVES = dict.fromkeys("pad rev split tile".split(), slice(0))
_MOVES |= {"dynamic_slice": slice(1, None), "dynamic_update_slice": slice(2, None)}
_MOVES |= {"scatter": slice(1, 2)}


def _read_equation(arrays: list[np.ndarray], equation: Equation, values: list[Any]) -> list[Any]:
    name, params = equation.primitive.name, equation.params
    likes = [type_of(x) for x in equation.outvars]
    for like in likes:
        kind = getattr(like.dtype, "kind", "")
        if like.size > _LARGEST or not (like.dtype == np.float64 or kind in tuple("biu")):
            raise UnreadableError(f"it computes with an array of type {like.str_short()}")
    inputs = list(map(_lift, values))
    if (inner := called_jaxpr(equation)) is not None:
        if str(params.get("name")).startswith(_MARK):
            _, reduction, length = params["name"].split()
            reduce = functools.partial(_reduce_rows, arrays, reduction[7:], int(length))
            return [_map(reduce, *inputs)]
        if known := _NAMED.get(name_special_function(equation)):
            return [_map(known, *inputs)]
        return interpret(inner, inputs, functools.partial(_read_equation, arrays))
    if name == "unstack":
        return [np.asarray(x, object) for x in np.moveaxis(inputs[0], params["axis"], 0)]
    if name in _MOVES:
        return _move(equation, inputs)
    result = np.asarray(_compute(equation, inputs), object)
    return [np.broadcast_to(result, likes[0].shape)]


def _compute(equation: Equation, inputs: list[np.ndarray]) -> Any:
    name, params, like = equation.primitive.name, equation.params, type_of(equation.outvars[0])
    kind, first = like.dtype.kind, inputs[0] if inputs else np.empty(0)
    if name in _LOGIC and kind == "b":
        return _map(_LOGIC[name], *inputs)
    if name == "div" and kind != "f":
        return _map(_divide_integers, *inputs)
    if name in _ENTRYWISE:
        return _map(_ENTRYWISE[name], *inputs)
    if name.startswith("reduce_") and name[7:] in _FOLDS and first.size:
        gathered = np.moveaxis(first, params["axes"], range(len(params["axes"])))
        return _fold(_FOLDS[name[7:]], gathered.reshape(-1, *like.shape))
    match name:
        case "round":
            is_to_even = params["rounding_method"] == lax.RoundingMethod.TO_NEAREST_EVEN
            return _map(functools.partial(call, "rint" if is_to_even else "round_away"), first)
        case "reduce_precision" if (params["exponent_bits"], params["mantissa_bits"]) == (8, 23):
            return _map(functools.partial(call, "round_to_float32"), first)
        case "argmax" if type_of(equation.invars[0]).dtype == bool:  # as in `jnp.select`
            truths = np.moveaxis(first, params["axes"][0], 0)
            places = _lift(np.zeros(like.shape))
            for place in reversed(range(len(truths))):
                places = _map(
                    lambda x, y, z: ex.select(x, [y, z]), truths[place], places, _lift(place)
                )
            return places
        case "integer_pow":
            return _map(lambda x: _power(x, params["y"]), first)
        case "convert_element_type" if kind == "b":
            return _map(_ENTRYWISE["ne"], first, _lift(0))
        case "convert_element_type":
            is_cut = kind != "f" and type_of(equation.invars[0]).dtype.kind == "f"
            return _map(functools.partial(call, "trunc"), first) if is_cut else first
        case "broadcast_in_dim":
            lengths = dict(zip(params["broadcast_dimensions"], first.shape, strict=True))
            return first.reshape([lengths.get(axis, 1) for axis in range(like.ndim)])
        case "reshape" | "squeeze" if (
            not isinstance(params.get("dimensions"), tuple) or name == "squeeze"
        ):
            return first.reshape(like.shape)
        case "transpose":
            return first.transpose(params["permutation"])
        case "slice":
            strides = params["strides"] or [1] * first.ndim
            return first[*map(slice, params["start_indices"], params["limit_indices"], strides)]
        case "concatenate":
            return np.concatenate(inputs, params["dimension"])
        case "stack":
            return np.stack(inputs, params["axis"])
        case "iota":
            return _lift(np.indices(like.shape)[params["dimension"]])
        case "cumsum" if not params["reverse"]:
            return np.frompyfunc(ex.add, 2, 1).accumulate(first, params["axis"])
        case "dot_general":
            return _contract(first, inputs[1], params["dimension_numbers"], like.shape)
        case "gather":
            return _gather(first, inputs[1], params, like)
    raise UnreadableError(f"it uses the operation {name!r}")


def _fold(function: Callable[..., Expression], array: np.ndarray) -> np.ndarray:
    """Along the first axis."""
    result = np.empty(array.shape[1:], object)
    for index in np.ndindex(result.shape):
        items = array[:, *index]
        result[index] = ex.add(*items) if function is ex.add else functools.reduce(function, items)
    return result


def _contract(a: np.ndarray, b: np.ndarray, numbers: Any, shape: tuple[int, ...]) -> np.ndarray:
    def arranged(x: np.ndarray, summed: Sequence[int], batch: Sequence[int]) -> np.ndarray:
        x = np.moveaxis(x, [*summed, *batch], range(len(summed) + len(batch)))
        lengths = x.shape[: len(summed)], x.shape[len(summed) : len(summed) + len(batch)]
        return x.reshape(*map(math.prod, lengths), -1)

    a, b = map(arranged, (a, b), *numbers)
    if a.size * b.shape[2] > 8 * _LARGEST:
        raise UnreadableError("it multiplies two large matrices")
    return _fold(ex.add, _map(ex.multiply, a[..., None], b[:, :, None])).reshape(shape)


def _gather(source: np.ndarray, indices: np.ndarray, params: Any, like: Any) -> np.ndarray:
    numbers, sizes = params["dimension_numbers"], params["slice_sizes"]
    hidden = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    sliced = [axis for axis in range(source.ndim) if axis not in hidden]
    fills = params["mode"] == lax.GatherScatterMode.FILL_OR_DROP
    filler, shape = (
        math.nan if (given := params["fill_value"]) is None else float(given),
        like.shape,
    )

    def pick(place: dict[int, int], starts: list[tuple[int, Expression]]) -> Expression:
        if not starts:
            return source[*(place.get(axis, 0) for axis in range(source.ndim))]
        (axis, start), *later = starts
        if ex.varies(start):
            raise UnreadableError("an index depends on a parameter")
        last, offset = source.shape[axis] - sizes[axis], place.get(axis, 0)
        chosen = ex.select(
            start, [pick(place | {axis: offset + i}, later) for i in range(last + 1)]
        )
        is_inside = ex.multiply(_exceeds(start, -1.0), _exceeds(last + 1.0, start))
        return ex.select(is_inside, [filler, chosen]) if fills else chosen

    result = np.empty(shape, object)
    for index in np.ndindex(shape):
        batch = [i for axis, i in enumerate(index) if axis not in numbers.offset_dims]
        place = dict(zip(sliced, (index[axis] for axis in numbers.offset_dims), strict=True))
        pairs = zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True)
        place |= {axis: batch[other] for axis, other in pairs}
        result[index] = pick(
            place, list(zip(numbers.start_index_map, indices[*batch], strict=True))
        )
    return result


def _move(equation: Equation, inputs: list[np.ndarray]) -> list[np.ndarray]:
    entries: list[Expression] = []
    numbered, index_places = [], range(len(inputs))[_MOVES[equation.primitive.name]]
    for place, array in enumerate(inputs):
        if place in index_places:
            if any(isinstance(x, ex.Node) for x in array.flat):
                raise UnreadableError(f"the indices of {equation.primitive.name!r} are not fixed")
            numbered.append(array.astype(np.int32))
        else:
            numbered.append(
                len(entries) + np.arange(array.size, dtype=np.int32).reshape(array.shape)
            )
            entries += array.flat
    table = np.array(entries, object)
    results = equation.primitive.bind(*numbered, **equation.params)
    results = results if equation.primitive.multiple_results else [results]
    return [np.asarray(table[np.asarray(x)], object) for x in results]
