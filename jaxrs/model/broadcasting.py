"""Catching data of shape (n, 1) that meets a mean of shape (n,), and so counts n times."""

import warnings
from typing import Any

import numpy as np

from jaxrs.errors import ModelError
from jaxrs.runtime.internals import Jaxpr, Var, inner_jaxprs, type_of

_REMEDY = "Flatten the column with .ravel() so that both have shape ({n},)."


def _crossed_length(jaxpr: Jaxpr, varying_inputs: list[bool]) -> int | None:
    """n, if an operation pairs each of n data values with each of n that the parameters move."""
    varying = {var for var, varies in zip(jaxpr.invars, varying_inputs, strict=True) if varies}
    for equation in jaxpr.eqns:
        varies = [isinstance(var, Var) and var in varying for var in equation.invars]
        if not any(varies):
            continue
        varying.update(equation.outvars)
        shapes: list[Any] = sorted(getattr(var.aval, "shape", ()) for var in equation.invars)
        if len(shapes) == 2 and not all(varies) and len(shapes[0]) == 2:
            n = shapes[0][1]
            crossed = n > 1 and shapes == [(1, n), (n, 1)]
            if crossed and type_of(equation.outvars[0]).shape == (n, n):
                return n
        for inner in inner_jaxprs(equation):
            if len(inner.invars) == len(varies) and (n := _crossed_length(inner, varies)):
                return n
    return None


def check_broadcasting(jaxpr: Jaxpr, parameter_count: int, data: dict[str, np.ndarray]) -> None:
    """`jaxpr` is the log-likelihood's, and its first inputs are the parameters."""
    shape = type_of(jaxpr.outvars[0]).shape
    square = len(shape) == 2 and shape[0] == shape[1] > 1
    n = _crossed_length(jaxpr, [i < parameter_count for i in range(len(jaxpr.invars))])
    if square and not any(array.shape == shape for array in data.values()):
        columns = [name for name, array in data.items() if array.shape == (shape[0], 1)]
        if columns:
            n = shape[0]
            raise ModelError(
                f"log_likelihood returned shape {shape}, so each observation counts {n} times: "
                f"{columns[0]!r} has shape ({n}, 1), which broadcasts against shape ({n},). "
                + _REMEDY.format(n=n)
            )
    if n and not any(array.shape == (n, n) for array in data.values()):
        warnings.warn(
            f"log_likelihood combines shape ({n}, 1) with shape ({n},), giving ({n}, {n}). Unless "
            f"you meant that, each observation counts {n} times. " + _REMEDY.format(n=n),
            stacklevel=6,
        )
