"""The columns and frames of pandas, polars and xarray, none of which is imported for this."""

import copy
import sys
from typing import Any

import numpy as np

_LIBRARIES = ("pandas", "polars", "xarray")
_KINDS = ("Series", "DataFrame", "DataArray")


def library_of(item: Any) -> str | None:
    packages = (kind.__module__.partition(".")[0] for kind in type(item).__mro__)
    return next((package for package in packages if package in _LIBRARIES), None)


def is_labelled(item: Any) -> bool:
    return bool(library_of(item)) and any(kind.__name__ in _KINDS for kind in type(item).__mro__)


def numbers_of(item: Any) -> np.ndarray | None:
    """The values of a column, or a frame as a matrix; None unless all are numbers."""
    array = np.asarray(item)
    if array.dtype == object and array.size:  # as from booleans beside floats
        try:
            array = np.array(array.tolist())
        except (TypeError, ValueError):
            return None
    return array if array.dtype.kind in "biuf" else None


def with_values(item: Any, values: np.ndarray | dict[Any, np.ndarray]) -> Any:
    """A new object with the labels of `item`. A frame takes a matrix or a dict of columns."""
    name = library_of(item)
    library, values = sys.modules[str(name)], copy.deepcopy(values)
    if name == "xarray":
        return item.copy(data=values)
    if name == "polars":
        if isinstance(item, library.DataFrame):
            orientation = None if isinstance(values, dict) else "row"
            return library.DataFrame(values, schema=item.columns, orient=orientation)
        return library.Series(item.name, values)
    if isinstance(item, library.DataFrame):
        return library.DataFrame(values, index=item.index, columns=item.columns)
    return library.Series(values, index=item.index, name=item.name)
