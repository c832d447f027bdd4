"""`x[arange(n), y]` as `take_along_axis`, which shows that each row reads only its own entries."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.model.computation import Arrays, Computation, Traced
from jaxrs.rewrites.rows import count_rows
from jaxrs.runtime.internals import Equation, Jaxpr, Var, build_jaxpr, eval_jaxpr, type_of
from jaxrs.runtime.jaxprs import apply, find_needed_equations, interpret

_FEWEST_ROWS = 128


def _find_columns(jaxpr: Jaxpr, operands: Arrays, equation: Equation) -> np.ndarray | None:
    """The column that each row reads, if the equation is such a read and the data alone fix it."""
    if equation.primitive.name != "gather":
        return None
    (source, indices), length = map(type_of, equation.invars), count_rows(operands)
    numbers = equation.params["dimension_numbers"]
    is_pair = numbers.start_index_map == numbers.collapsed_slice_dims == (0, 1)
    if not (is_pair and source.ndim == 2 and source.shape[0] == length == indices.size // 2):
        return None
    steps = find_needed_equations(jaxpr, equation.invars[1:])
    parameters, data = jaxpr.invars[: -len(operands)], jaxpr.invars[-len(operands) :]
    if any(isinstance(x, Var) and x in parameters for y in steps for x in y.invars):
        return None
    (found,) = eval_jaxpr(build_jaxpr(data, equation.invars[1:], steps), [], *operands)
    rows, columns = np.asarray(found, np.int64).reshape(length, 2).T
    is_inside = columns.min() >= 0 and columns.max() < source.shape[1]
    return columns[:, None].copy() if is_inside and (rows == np.arange(length)).all() else None


@jax.enable_x64()
def index_within_rows(computation: Computation, operands: Arrays) -> tuple[Computation, Arrays]:
    jaxpr = computation.jaxpr
    reads = jaxpr.eqns if count_rows(operands) >= _FEWEST_ROWS else []
    found = {x.outvars[0]: y for x in reads if (y := _find_columns(jaxpr, operands, x)) is not None}
    if not found:
        return computation, operands

    def rewritten(inputs: list[jax.Array], columns: list[jax.Array]) -> list[Any]:
        given = dict(zip(found, columns, strict=True))

        def rule(equation: Equation, values: list[Any]) -> Sequence[Any]:
            if not equation.outvars or (result := equation.outvars[0]) not in given:
                return apply(equation, values)
            taken = jnp.take_along_axis(values[0], given[result], axis=1, mode="clip")
            return [taken.reshape(type_of(result).shape)]

        return interpret(jaxpr, inputs, rule)

    closed = jax.make_jaxpr(rewritten)(list(map(type_of, jaxpr.invars)), list(found.values()))
    return Traced(closed, [*map(np.asarray, operands), *found.values()]).parted()
