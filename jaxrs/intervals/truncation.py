"""Clearing the last bits of a float, as JAX does to split one for `ndtr` and its like.

It takes three operations: view the float as an integer, mask it, and view it as a float again.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxrs.intervals import forms
from jaxrs.intervals.forms import Form
from jaxrs.runtime.internals import Equation, type_of


@dataclass(frozen=True)
class Bits:
    """The integer view of `number`, less its last `cleared` bits."""

    number: Form
    cleared: int = 0


def step(equation: Equation, inputs: list[Any]) -> Bits | Form | None:
    """The result of one of the three operations, or None for anything else."""
    name, dtype, first = equation.primitive.name, type_of(equation.outvars[0]).dtype, inputs[0]
    if name == "bitcast_convert_type" and type_of(equation.invars[0]).dtype == np.float64:
        return Bits(first) if dtype == np.int64 else None
    if not isinstance(first, Bits):
        return None
    if name == "and" and not first.cleared and hasattr(equation.invars[1], "val"):
        masks = [-(2**bits) for bits in range(51)]  # a NaN must keep its top bit
        mask = np.asarray(inputs[1]).tolist()
        return Bits(first.number, masks.index(mask)) if mask in masks else None
    if name == "bitcast_convert_type" and dtype == np.float64:
        dimension, tiny = len(first.number.slopes), np.finfo(float).tiny
        kept = forms.flat(1 - 2.0 ** (first.cleared - 52), 1.0, 0.0, dimension)
        return forms.add(
            forms.multiply(first.number, kept), forms.flat(-tiny, tiny, 0.0, dimension)
        )
    return None
