"""Evaluating each distinct row of the data once, and counting it as often as it occurs.

The jaxpr is followed from the data to the log-likelihood's sums. An axis as long as the data is a
*row axis* for as long as every operation treats its entries alike and apart. If all such axes end
in sums, the function is rebuilt on the distinct rows, with those sums weighted by the counts. Any
other use of a row axis, or any operation with no rule here, leaves the function as it was.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxrs.model.formula import Arrays, Formula, Traced
from jaxrs.runtime.arrays import Array
from jaxrs.runtime.internals import Equation, called_jaxpr, name_in_jax, type_of
from jaxrs.runtime.jaxprs import ENTRYWISE, apply, interpret

_FEWEST_ROWS, _SMALL = 128, 256
_ALONG_ONE_AXIS = {"concatenate": "dimension"} | dict.fromkeys(
    ("cumlogsumexp", "cummax", "cummin", "cumprod", "cumsum", "split"), "axis"
)
_UNCHANGED_BY_REPEATS = ("reduce_and", "reduce_max", "reduce_min", "reduce_or")
_REDUCTIONS = (*_UNCHANGED_BY_REPEATS, "argmax", "argmin", "reduce_prod", "reduce_sum")


class _Rows(NamedTuple):
    """An array with one entry along `axis` for each distinct row."""

    value: Any
    axis: int


class _NoRuleError(Exception):
    """The rows cannot be shown to be interchangeable."""


def _require(condition: Any) -> None:
    if not condition:
        raise _NoRuleError


def _values(inputs: list[Any]) -> list[Array]:
    return [x.value if isinstance(x, _Rows) else x for x in inputs]


def _replaced(shape: Any, axis: int, length: int) -> tuple[int, ...]:
    return (*shape[:axis], length, *shape[axis + 1 :])


class _Shortening:
    def __init__(self, length: int, counts: jax.Array) -> None:
        self.length, self.counts, self.distinct = length, counts, len(counts)

    def total(self, rows: _Rows, axes: Any) -> jax.Array:
        weights = self.counts.reshape(_replaced((1,) * rows.value.ndim, rows.axis, -1))
        terms = jax.numpy.where(weights > 0, rows.value * weights.astype(rows.value.dtype), 0)
        return lax.reduce_sum(terms, tuple(axes))

    def __call__(self, equation: Equation, inputs: list[Any]) -> list[Any]:
        name, params = equation.primitive.name, dict(equation.params)
        shapes = [getattr(var.aval, "shape", ()) for var in (*equation.invars, *equation.outvars)]
        axes = {x.axis for x in inputs if isinstance(x, _Rows)}
        if not axes and not any(self.length in shape for shape in shapes):
            return apply(equation, inputs)
        if name.startswith("custom_") and "call_jaxpr" in params:
            return self._with_its_derivative(equation, inputs)
        if (inner := called_jaxpr(equation)) is not None:
            return interpret(inner, inputs, self)
        # From here on, an axis has the data's length if and only if it is a row axis.
        _require(all(shape.count(self.length) <= 1 for shape in shapes))
        pairs = zip(inputs, shapes, strict=False)
        _require(all(isinstance(x, _Rows) == (self.length in shape) for x, shape in pairs))
        outputs = shapes[len(inputs) :]
        ends: Any = [
            shape.index(self.length) if self.length in shape else None for shape in outputs
        ]
        values = _values(inputs)
        if name in _REDUCTIONS and axes <= set(params["axes"]):
            if name == "reduce_sum":
                return [self.total(inputs[0], params["axes"])]
            _require(name in _UNCHANGED_BY_REPEATS)
            return apply(equation, values)
        _require(None not in ends)
        self._adapt(name, params, inputs, axes, shapes, ends[0])
        results = equation.primitive.bind(*values, **params)
        results = results if equation.primitive.multiple_results else [results]
        for result, shape, end in zip(results, outputs, ends, strict=True):
            _require(result.shape == _replaced(shape, end, self.distinct))
        return list(map(_Rows, results, ends))

    def _adapt(
        self, name: str, params: dict, inputs: list[Any], axes: set[int], shapes: Any, end: Any
    ) -> None:
        """Check that an operation only carries its row axis along, and shorten its parameters."""
        axis, first = min(axes, default=end), inputs[0] if inputs else None
        if name in ENTRYWISE or name in _REDUCTIONS or name in ("squeeze", "transpose"):
            return
        if name in _ALONG_ONE_AXIS:
            _require(axes == {end} and params[_ALONG_ONE_AXIS[name]] != end)
        elif name in ("stack", "unstack"):
            _require(axes and (name == "stack" or params["axis"] != axis))
            _require(name == "unstack" or all(isinstance(x, _Rows) for x in inputs))
        elif name == "rev":
            _require(axis not in params["dimensions"])
        elif name == "pad":
            _require(axes and not any(params["padding_config"][axis]) and axis == end)
        elif name in ("broadcast_in_dim", "iota"):
            _require(name != "iota" or params["dimension"] != end)
            params["shape"] = _replaced(params["shape"], end, self.distinct)
        elif name == "reshape":
            before = np.prod(shapes[0][:axis]) == np.prod(shapes[-1][:end])
            _require(axes and before and params["dimensions"] is None)
            params["new_sizes"] = _replaced(params["new_sizes"], end, self.distinct)
        elif name == "slice":
            _require(axes and axis == end)
            params["limit_indices"] = _replaced(params["limit_indices"], axis, self.distinct)
        elif name == "dot_general":
            pairs = zip(inputs, params["dimension_numbers"][0], strict=True)
            _require(not any(isinstance(x, _Rows) and x.axis in summed for x, summed in pairs))
        elif name == "gather":
            numbers, sizes = params["dimension_numbers"], params["slice_sizes"]
            if not isinstance(first, _Rows):
                _require(axes and axis < len(shapes[1]) - 1)
            elif first.axis not in numbers.operand_batching_dims:
                _require(first.axis not in numbers.start_index_map)
                _require(sizes[first.axis] == self.length and not isinstance(inputs[1], _Rows))
                params["slice_sizes"] = _replaced(sizes, first.axis, self.distinct)
        else:
            raise _NoRuleError

    def _with_its_derivative(self, equation: Equation, inputs: list[Any]) -> list[Any]:
        """A custom derivative is traced at fixed shapes, so the function's own has to serve."""
        # JAX's own rules only tidy derivatives at ties and zeros. A user's may stand for anything.
        _require(bool(name_in_jax(equation)))
        return interpret(called_jaxpr(equation), inputs, self)


def _distinct(arrays: list[np.ndarray], length: int) -> tuple[np.ndarray, np.ndarray] | None:
    """Where each distinct row first occurs and how often, if that halves the rows at least."""
    codes = np.zeros(length, np.int64)
    for array in arrays:
        columns = np.moveaxis(array, array.shape.index(length), -1).reshape(-1, length)
        for column in columns:
            values, places = np.unique(column.view(f"u{column.itemsize}"), return_inverse=True)
            _, codes = np.unique(codes * len(values) + places, return_inverse=True)
            if codes.max() >= length // 2:
                return None
    return np.unique(codes, return_index=True, return_counts=True)[1:]


def _room(distinct: int, length: int) -> int:
    """Few sizes for small data, where a compilation costs more than the padding ever could."""
    step = length // 2 if length <= _SMALL else max(2 ** (distinct.bit_length() - 2), 32)
    return min(-(-distinct // step) * step, length // 2)


def merge_repeated_rows(formula: Formula, operands: Arrays) -> tuple[Formula, Arrays]:
    """For a formula that gives the log-likelihood's terms and the log-prior."""
    length = max((max(x.shape, default=0) for x in operands), default=0)
    if length < _FEWEST_ROWS:
        return formula, operands
    count = len(formula.jaxpr.invars) - len(operands)
    arguments = list(map(type_of, formula.jaxpr.invars[:count]))
    long = [x for x in operands if length in x.shape]
    if any(length in x.shape for x in arguments) or any(
        x.shape.count(length) > 1 or getattr(x.dtype, "kind", "") not in tuple("biuf") for x in long
    ):
        return formula, operands
    if (found := _distinct(list(map(np.asarray, long)), length)) is None:
        return formula, operands
    # Padded with the first row, counted no times, so that other data sets can share the programs.
    firsts, counts = (np.pad(x, (0, _room(len(x), length) - len(x))) for x in found)
    data: list[Any] = [
        np.take(np.asarray(x), firsts, x.shape.index(length)) if length in x.shape else x
        for x in operands
    ]

    def merged(
        values: list[jax.Array], data: list[jax.Array], counts: jax.Array
    ) -> list[ArrayLike]:
        inputs = [
            _Rows(x, whole.shape.index(length)) if length in whole.shape else x
            for x, whole in zip(data, operands, strict=True)
        ]
        rule = _Shortening(length, counts)
        outputs = interpret(formula.jaxpr, [*values, *inputs], rule)
        return [rule.total(x, range(x.value.ndim)) if isinstance(x, _Rows) else x for x in outputs]

    try:
        with jax.enable_x64():
            closed = jax.make_jaxpr(merged)(arguments, data, counts * 1.0)
    except _NoRuleError:
        return formula, operands
    return Traced(closed, [*data, counts * 1.0]).parted()
