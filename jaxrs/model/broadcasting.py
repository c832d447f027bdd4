"""Catching data of shape (n, 1) that meet a mean of shape (n,), and so count n times.

A matrix of all pairs is often meant, as in a kernel or a mixture. It is a slip if it is only
worked on entry by entry and then added up.
"""

import enum
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxrs.errors import ModelError
from jaxrs.runtime.internals import Equation, Jaxpr, build_jaxpr, called_jaxpr, type_of
from jaxrs.runtime.jaxprs import interpret, is_entrywise

_REMEDY = "Flatten the column with .ravel() so that both have shape ({n},)."
_LINEAR = ("add", "convert_element_type", "div", "mul", "neg", "sub")


class _Kind(enum.Enum):
    VARYING = enum.auto()  # with the parameters; whatever has no kind is fixed by the data
    CROSSED = enum.auto()  # each of n data values with each of n that vary
    SUMMED = enum.auto()  # that, along one axis


def _report(n: int) -> ModelError:
    return ModelError(
        f"log_likelihood combines shape ({n}, 1) with shape ({n},) and adds up all ({n}, {n}) "
        f"terms, so each observation counts {n} times. {_REMEDY.format(n=n)} If you do mean every "
        "pair, first give one of the two the whole shape, with jnp.broadcast_to."
    )


def _follow(squares: set[int], equation: Equation, inputs: list[Any]) -> Sequence[_Kind | None]:
    """The data hold matrices of the sizes in `squares`, so such pairs are meant."""
    name, kinds = equation.primitive.name, [x if isinstance(x, _Kind) else None for x in inputs]
    if not any(kinds):
        return [None] * len(equation.outvars)
    if (inner := called_jaxpr(equation)) is not None:
        return interpret(inner, kinds, functools.partial(_follow, squares))
    shapes, kind = [getattr(x.aval, "shape", ()) for x in equation.invars], _Kind.VARYING
    if name == "reduce_sum" and kinds[0] is not _Kind.VARYING:
        if type_of(equation.outvars[0]).size == 1:
            raise _report(max(shapes[0]))
        kind = _Kind.SUMMED
    elif _Kind.SUMMED in kinds:
        kind = _Kind.SUMMED if name in _LINEAR else kind
    elif is_entrywise(equation) and len(shape := type_of(equation.outvars[0]).shape) == 2:
        is_crossed = (n := shape[0]) > 1 and sorted(shapes) == [(1, n), (n, 1)] and None in kinds
        if _Kind.CROSSED in kinds or (is_crossed and n not in squares):
            kind = _Kind.CROSSED
    return [kind] * len(equation.outvars)


def check_broadcasting(jaxpr: Jaxpr, parameter_count: int, data: dict[str, np.ndarray]) -> None:
    """`jaxpr` is the log-likelihood's, and its first inputs are the parameters."""
    shape = type_of(jaxpr.outvars[0]).shape
    given = [type_of(x).shape for x in (*jaxpr.constvars, *jaxpr.invars[parameter_count:])]
    squares = {x[0] for x in given if len(x) == 2 and x[0] == x[1]}
    if len(shape) == 2 and (n := shape[0]) == shape[1] > 1 and n not in squares:
        for name in (name for name, array in data.items() if array.shape == (n, 1)):
            raise ModelError(
                f"log_likelihood returned shape {shape}, so each observation counts {n} times: "
                f"{name!r} has shape ({n}, 1), which broadcasts against shape ({n},). "
                + _REMEDY.format(n=n)
            )
    whole = build_jaxpr([*jaxpr.invars, *jaxpr.constvars], jaxpr.outvars, jaxpr.eqns)
    kinds = [_Kind.VARYING if i < parameter_count else None for i in range(len(whole.invars))]
    (result,) = interpret(whole, kinds, functools.partial(_follow, squares))
    if result is _Kind.CROSSED or result is _Kind.SUMMED:
        raise _report(max(shape))
