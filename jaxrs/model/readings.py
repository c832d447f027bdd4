"""The forms in which a function can be handed its data.

Each form keeps the data's meaning or fails to trace, so it never matters to the result which of
them is used: only to whether other data can share the compiled programs.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrs.errors import ModelError
from jaxrs.model.columns import REMEDY, ByColumn, column
from jaxrs.model.computation import Traced
from jaxrs.model.data import Leaf, leaves, map_leaves
from jaxrs.model.labelled import library_of, with_values
from jaxrs.model.precision import widen

# Gives a closed jaxpr, from a function that builds the data around tracers, and their arrays.
TraceAround = Callable[[Callable[[list[Any]], Any], list[np.ndarray]], Any]


class _Reading(NamedTuple):
    labelled: str  # "own": the library's objects; "columns": stand-ins; "by column": frames too
    arrays_traced: bool
    integers_traced: bool  # a lone integer may be a size

    def traces(self, leaf: Leaf) -> bool:
        if leaf.labelled is not None or isinstance(leaf.values, dict):
            return False
        if leaf.values.ndim == 0 and leaf.values.dtype != float:
            return self.integers_traced
        return self.arrays_traced or leaf.must_be_traced

    def present(self, data: Any, tracers: list[Any]) -> Any:
        remaining = map(widen, tracers)
        return map_leaves(lambda x: next(remaining) if self.traces(x) else self._fixed(x), data)

    def _fixed(self, leaf: Leaf) -> Any:
        if leaf.labelled is None:
            if isinstance(leaf.values, dict):  # a frame of some other library
                return ByColumn(
                    {k: widen(jax.numpy.asarray(x)) for k, x in leaf.values.items()}, True
                )
            return leaf.values.item() if self.arrays_traced else leaf.values[()]
        own = with_values(leaf.labelled, leaf.values)
        if self.labelled == "own":
            return own
        if self.labelled == "by column" and isinstance(leaf.values, dict):
            columns = {name: column(own[name]) for name in leaf.values}
            return ByColumn(columns, library_of(own) == "pandas")
        return column(own)


def has_labels(data: Any) -> bool:
    return any(leaf.labelled is not None for leaf in leaves(data))


def own(data: Any) -> Any:
    """As NumPy arrays, and as the columns and frames that were given."""

    def of_leaf(leaf: Leaf) -> Any:
        if leaf.labelled is not None:
            return with_values(leaf.labelled, leaf.values)
        return map_leaves(lambda array: array[()], leaf.values)

    return map_leaves(of_leaf, data)


def _stand_ins(data: Any) -> list[str]:
    has_frames = any(isinstance(leaf.values, dict) for leaf in leaves(data))
    return ["columns", "by column"][: 1 + has_frames]


def as_constants(data: Any) -> Iterator[Callable[[], Any]]:
    """Functions that give the data as arrays and stand-ins, each to be called under a trace."""

    def form(reading: _Reading) -> Any:
        chosen = filter(reading.traces, leaves(data))
        return reading.present(data, [jax.numpy.asarray(leaf.values) for leaf in chosen])

    for traced in (False, True):
        for way in _stand_ins(data):
            yield functools.partial(form, _Reading(way, traced, False))


def _attempt(tracer: TraceAround, data: Any, reading: _Reading) -> Traced | ModelError:
    arrays = [leaf.values for leaf in leaves(data) if reading.traces(leaf)]
    try:
        return Traced(tracer(functools.partial(reading.present, data), arrays), arrays)
    except ModelError as error:
        return error


def is_refusal(error: ModelError) -> bool:
    """Whether the objection was to what the function does, and not to the form of its data."""
    cause = error.__cause__
    return cause is None or (isinstance(cause, IndexError) and "out of bounds" in str(cause))


def reusably(tracer: TraceAround, data: Any) -> Traced:
    """With arrays as traced values, so that the jaxpr serves any data of the same shapes."""
    readings = [_Reading(way, True, lone) for way in _stand_ins(data) for lone in (True, False)]
    if has_labels(data):
        readings += [_Reading(way, False, False) for way in _stand_ins(data)]
        readings += [_Reading("own", traced, False) for traced in (True, False)]
    errors: list[ModelError] = []
    for reading in readings:
        if reading.labelled == "own" and any(map(is_refusal, errors)):
            break
        if isinstance(attempt := _attempt(tracer, data, reading), Traced):
            return attempt
        errors.append(attempt)
    error = next(filter(is_refusal, errors), errors[0])
    if has_labels(data) and not is_refusal(error):
        raise ModelError(f"{error} If a column or frame is the cause: {REMEDY}") from error
    raise error


def plainly(tracer: TraceAround, data: Any) -> Traced:
    """On the user's own objects, or as near to them as the function can run."""
    for way in ["own"] * has_labels(data) + _stand_ins(data):
        if isinstance(attempt := _attempt(tracer, data, _Reading(way, False, False)), Traced):
            return attempt
        if way != "own" and is_refusal(attempt):
            raise attempt
    return reusably(tracer, data)
