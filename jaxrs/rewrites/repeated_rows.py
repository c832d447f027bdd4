"""Evaluating each distinct row of the data once, and counting it as often as it occurs."""

import numpy as np

from jaxrs.model.computation import Arrays, Computation
from jaxrs.rewrites.rows import count_rows, has_row_axis, trace_on_rows

_FEWEST_ROWS, _SMALL = 128, 256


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


def merge_repeated_rows(computation: Computation, operands: Arrays) -> tuple[Computation, Arrays]:
    """For a computation that gives the log-likelihood's terms and the log-prior."""
    length = count_rows(operands)
    if length < _FEWEST_ROWS or not has_row_axis(computation.jaxpr, operands, length):
        return computation, operands
    if (found := _distinct([np.asarray(x) for x in operands if length in x.shape], length)) is None:
        return computation, operands
    # Padded with the first row, counted no times, so that other data sets can share the programs.
    firsts, counts = (np.pad(x, (0, _room(len(x), length) - len(x))) for x in found)
    traced = trace_on_rows(computation.jaxpr, operands, firsts, counts * 1.0)
    return (computation, operands) if traced is None else traced.parted()
