"""The numbers in a model's code and data, and the comparisons that it makes with its parameters."""

import functools
import numbers
import types
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxrs.model.density import Density
from jaxrs.model.numpy_functions import Call
from jaxrs.runtime.internals import Equation, Literal, callback_function, called_jaxpr, type_of
from jaxrs.runtime.jaxprs import apply, equations, interpret, unfold
from jaxrs.runtime.step_limits import has_loops_or_callbacks

_MOST_FROM_AN_ARRAY, _MOST_ITEMS, _DEEPEST = 24, 64, 6


def _numbers(item: Any, depth: int = 0) -> Iterator[float]:
    """In an array, a container, or a Python function and what it refers to."""
    parts: Any = ()
    if isinstance(item, numbers.Real) or (hasattr(item, "__array__") and hasattr(item, "shape")):
        if not isinstance(item, type) and (array := np.asarray(item)).dtype.kind in "fiu":
            distinct = np.unique(array)
            few = len(distinct) <= _MOST_FROM_AN_ARRAY
            yield from distinct if few else np.quantile(distinct, [0, 0.25, 0.5, 0.75, 1])
    elif isinstance(item, Call):
        parts = item.function.fn, item.fixed
    elif isinstance(item, functools.partial):
        parts = item.func, item.args, item.keywords
    elif isinstance(item, types.MethodType):
        parts = item.__func__, getattr(item.__self__, "__dict__", ())
    elif isinstance(item, types.FunctionType):
        named = [item.__globals__.get(name) for name in item.__code__.co_names]
        cells = [getattr(cell, "cell_contents", None) for cell in item.__closure__ or ()]
        parts = item.__code__.co_consts, item.__defaults__, cells, named
    elif isinstance(item, list | tuple | Mapping):
        parts = list(item.values() if isinstance(item, Mapping) else item)[:_MOST_ITEMS]
    for part in parts if depth < _DEEPEST else ():
        yield from _numbers(part, depth + 1)


def landmarks(density: Density) -> np.ndarray:
    items: list[Any] = list(density.operands.arrays)
    for equation, _ in equations(density.definition.computation.jaxpr):
        items += [x.val for x in equation.invars if isinstance(x, Literal)]
        items.append(callback_function(equation))
    found = np.array([number for item in items for number in _numbers(item)], float)
    return np.unique(found[np.isfinite(found)])


def summarise_comparisons(density: Density, point: jax.Array) -> jax.Array:
    """One number, which changes whenever a comparison that JAX can see comes out the other way."""
    definition, marks = density.definition, [jnp.zeros(())]

    def rule(equation: Equation, inputs: list[ArrayLike]) -> Any:
        if (inner := called_jaxpr(equation)) is not None:
            return interpret(inner, inputs, rule)
        if has_loops_or_callbacks(unfold(equation)):
            return [jnp.zeros(type_of(var).shape, type_of(var).dtype) for var in equation.outvars]
        outputs = apply(equation, inputs)
        if equation.primitive.name in ("lt", "le", "gt", "ge"):
            weights = np.random.default_rng(len(marks)).integers(1, 2**20, outputs[0].shape)
            marks.append((weights * outputs[0]).sum())
        return outputs

    values = definition.inputs(definition.layout.constrain(point)[0], density.operands)
    interpret(definition.computation.jaxpr, values, rule)
    return sum(marks[1:], marks[0])
