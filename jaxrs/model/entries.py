"""Single entries of nested data, each named by the keys that lead to it."""

from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np

from jaxrs.model.columns import ByColumn, in_place_of
from jaxrs.model.labelled import is_labelled, with_values
from jaxrs.runtime.internals import Tracer

Path = tuple[Any, ...]
Entries = dict[Path, Any]


def flat_name(path: Path) -> str:
    """As in `name_arrays`."""
    return ".".join(map(str, path)) or "data"


def keys_of(part: Any) -> list[Any] | None:
    """None if it is one array or number."""
    if isinstance(part, list | tuple):
        return list(range(len(part)))
    return list(part) if isinstance(part, Mapping) else _columns(part)


def _columns(part: Any) -> list[Any] | None:
    return list(part.columns) if is_labelled(part) and hasattr(part, "columns") else None


def get_entry(data: Any, path: Path) -> Any:
    return get_entry(data[path[0]], path[1:]) if path else data


def replace_entries(data: Any, entries: Iterable[tuple[Path, Any]]) -> Any:
    """A copy with those replaced. A column stays a column, and a frame a frame."""
    for path, value in entries:
        data = _with_entry(data, path, value)
    return data


def _with_entry(part: Any, path: Path, value: Any) -> Any:
    is_traced = isinstance(value, Tracer)
    if is_traced and (is_labelled(part) or (path and isinstance(part, Tracer))):
        raise TypeError(f"a {type(part).__name__} cannot hold the values of many data sets")
    if not path:
        if is_labelled(part):
            return with_values(part, value)
        return in_place_of(part, value) if is_traced else value
    key, rest = path[0], path[1:]
    if columns := _columns(part):
        return with_values(part, {k: value if k == key else np.asarray(part[k]) for k in columns})
    if isinstance(part, list | tuple):
        items = (_with_entry(x, rest, value) if i == key else x for i, x in enumerate(part))
        return getattr(part, "_make", type(part))(items)
    copy = jax.tree.map(lambda x: x, part) if isinstance(part, ByColumn) else (part or {}).copy()
    copy[key] = _with_entry(copy.get(key), rest, value)
    return copy
