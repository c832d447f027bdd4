"""Checks of plain arguments, shared by the public functions."""

import math
import numbers
from typing import Any

from jaxrs.errors import ModelError


def read_whole_number(name: str, value: Any, minimum: int = 1) -> int:
    """Return `value` as an int. A whole float such as 1e6 will do."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not is_number or not math.isfinite(value) or value != int(value) or value < minimum:
        raise ModelError(f"{name} must be a whole number of at least {minimum}; got {value!r}.")
    return int(value)


def read_finite_number(name: str, value: Any) -> float:
    """Return `value`, which may be a NumPy or JAX scalar, as a finite float."""
    try:
        number = math.nan if isinstance(value, str) else float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise ModelError(f"{name} must be one finite number; got {value!r}.")
    return number


def read_seconds(max_seconds: Any) -> float | None:
    if max_seconds is None or max_seconds == math.inf:
        return None
    if (seconds := read_finite_number("max_seconds", max_seconds)) <= 0:
        raise ModelError(f"max_seconds must be above zero, or None; got {seconds:g}.")
    return seconds
