"""A density on some of the rows of its data, each with a weight.

The jaxpr is followed from the data to the log-likelihood's sums. An axis as long as the data is a
*row axis* for as long as every operation treats its entries alike and apart. If all such axes end
in sums, the function is rebuilt on the chosen rows, with those sums weighted. Any other use of a
row axis, or any operation with no rule here, rules that out.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxrs.model.computation import Traced
from jaxrs.runtime.arrays import Array
from jaxrs.runtime.internals import ClosedJaxpr, Equation, Jaxpr, called_jaxpr, name_in_jax, type_of
from jaxrs.runtime.jaxprs import (
    SPECIAL_FUNCTIONS,
    apply,
    interpret,
    is_entrywise,
    name_special_function,
)
from jaxrs.runtime.primitives import ALONG_AN_AXIS, REDUCTIONS

_ALONG_ONE_AXIS = ALONG_AN_AXIS | {"concatenate": "dimension", "split": "axis"}
_UNCHANGED_BY_REPEATS = ("reduce_and", "reduce_max", "reduce_min", "reduce_or")
_REDUCTIONS = (*REDUCTIONS, "argmax", "argmin")


class _Rows(NamedTuple):
    """An array with one entry along `axis` for each row that is kept."""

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
    def __init__(self, length: int, weights: jax.Array) -> None:
        self.length, self.kept, self._weights = length, len(weights), weights

    def weighed(self, name: str, rows: _Rows) -> jax.Array:
        """What a reduction over the rows is to act on."""
        if name != "reduce_sum":
            return rows.value
        weights = self._weights.reshape(_replaced((1,) * rows.value.ndim, rows.axis, -1))
        return jax.numpy.where(weights > 0, rows.value * weights.astype(rows.value.dtype), 0)

    def __call__(self, equation: Equation, inputs: list[Any]) -> list[Any]:
        name, params = equation.primitive.name, dict(equation.params)
        shapes = [getattr(var.aval, "shape", ()) for var in (*equation.invars, *equation.outvars)]
        axes = {x.axis for x in inputs if isinstance(x, _Rows)}
        if not axes and not any(self.length in shape for shape in shapes):
            return apply(equation, inputs)
        if (inner := called_jaxpr(equation)) is not None:
            return self._call(equation, inner, inputs)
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
            _require(name == "reduce_sum" or name in _UNCHANGED_BY_REPEATS)
            return apply(equation, [self.weighed(name, inputs[0])])
        _require(None not in ends)
        if not is_entrywise(equation):
            self._adapt(name, params, inputs, axes, shapes, ends[0])
        results = equation.primitive.bind(*values, **params)
        results = results if equation.primitive.multiple_results else [results]
        for result, shape, end in zip(results, outputs, ends, strict=True):
            _require(result.shape == _replaced(shape, end, self.kept))
        return list(map(_Rows, results, ends))

    def _adapt(
        self, name: str, params: dict, inputs: list[Any], axes: set[int], shapes: Any, end: Any
    ) -> None:
        """Check that an operation only carries its row axis along, and shorten its parameters."""
        axis, first = min(axes, default=end), inputs[0] if inputs else None
        if name in _REDUCTIONS or name in ("squeeze", "transpose"):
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
            params["shape"] = _replaced(params["shape"], end, self.kept)
        elif name == "reshape":
            before = np.prod(shapes[0][:axis]) == np.prod(shapes[-1][:end])
            _require(axes and before and params["dimensions"] is None)
            params["new_sizes"] = _replaced(params["new_sizes"], end, self.kept)
        elif name == "slice":
            _require(axes and axis == end)
            params["limit_indices"] = _replaced(params["limit_indices"], axis, self.kept)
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
                params["slice_sizes"] = _replaced(sizes, first.axis, self.kept)
        else:
            raise _NoRuleError

    def _call(self, equation: Equation, inner: Jaxpr | ClosedJaxpr, inputs: list[Any]) -> list[Any]:
        """A custom derivative is traced at fixed shapes, so the function's own has to serve."""
        # JAX's own rules only tidy derivatives at ties and zeros. A user's may stand for anything.
        _require(name_in_jax(equation) or not equation.primitive.name.startswith("custom_"))
        if not (name := name_special_function(equation)):
            return interpret(inner, inputs, self)
        shape, pairs = type_of(equation.outvars[0]).shape, zip(inputs, equation.invars, strict=True)
        _require(shape.count(self.length) == 1)
        _require(all(isinstance(x, _Rows) == (self.length in type_of(v).shape) for x, v in pairs))
        # It is called again, so that it can still be known by name.
        return [_Rows(SPECIAL_FUNCTIONS[name](*_values(inputs)), shape.index(self.length))]


def count_rows(operands: Sequence[Array]) -> int:
    return max((max(x.shape, default=0) for x in operands), default=0)


def _list_arguments(jaxpr: Jaxpr | ClosedJaxpr, operands: Sequence[Array]) -> list[Any]:
    inputs = getattr(jaxpr, "jaxpr", jaxpr).invars
    return list(map(type_of, inputs[: len(inputs) - len(operands)]))


def has_row_axis(jaxpr: Jaxpr | ClosedJaxpr, operands: Sequence[Array], length: int) -> bool:
    """Whether axes of that length belong to numeric data alone, one to an array."""
    return not any(length in x.shape for x in _list_arguments(jaxpr, operands)) and all(
        x.shape.count(length) == 1 and getattr(x.dtype, "kind", "") in tuple("biuf")
        for x in operands
        if length in x.shape
    )


def trace_on_rows(
    jaxpr: Jaxpr | ClosedJaxpr,
    operands: Sequence[Array],
    places: np.ndarray,
    weights: np.ndarray,
) -> Traced | None:
    """A computation of the log-likelihood's terms and the log-prior, on the rows at `places`."""
    if not has_row_axis(jaxpr, operands, length := count_rows(operands)):
        return None
    data: list[Any] = [
        np.take(np.asarray(x), places, x.shape.index(length)) if length in x.shape else x
        for x in operands
    ]

    def shortened(
        values: list[jax.Array], data: list[jax.Array], weights: jax.Array
    ) -> list[ArrayLike]:
        inputs = [
            _Rows(x, whole.shape.index(length)) if length in whole.shape else x
            for x, whole in zip(data, operands, strict=True)
        ]
        rule = _Shortening(length, weights)
        outputs = interpret(jaxpr, [*values, *inputs], rule)
        return [rule.weighed("reduce_sum", x).sum() if isinstance(x, _Rows) else x for x in outputs]

    arguments = _list_arguments(jaxpr, operands)
    try:
        with jax.enable_x64():
            return Traced(jax.make_jaxpr(shortened)(arguments, data, weights), [*data, weights])
    except _NoRuleError:
        return None
