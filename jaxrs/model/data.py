"""Turning data as people hold it into checked, read-only NumPy arrays."""

import numbers
import zlib
from collections import OrderedDict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import jax
import numpy as np

from jaxrs.errors import ModelError
from jaxrs.model.labelled import is_labelled, with_values
from jaxrs.model.precision import is_narrow
from jaxrs.runtime.arrays import freeze


@dataclass(frozen=True, eq=False)
class Leaf:
    """An array, a column or a frame."""

    values: np.ndarray | dict[Any, np.ndarray]  # a frame's are by column
    labelled: Any = None  # the same, in the library that it came from
    must_be_traced: bool = False  # since NumPy would treat it otherwise than the user's call does

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        map_leaves(lambda array: array.setflags(write=False), self.values)


def clean(data: Any, path: str = "data") -> Any:
    """A copy of `data` whose `Leaf`s hold float, int64 or bool arrays with finite values."""
    if data is None and path == "data":
        return None
    if isinstance(data, Mapping):  # an xarray Dataset is one
        mapping = OrderedDict if isinstance(data, OrderedDict) else dict
        return mapping((key, clean(data[key], f"{path}[{key!r}]")) for key in data)
    if isinstance(data, tuple) and hasattr(data, "_fields"):
        return type(data)(*(clean(getattr(data, key), f"{path}.{key}") for key in data._fields))
    if isinstance(data, list | tuple) and _holds_separate_parts(data):
        kind: Any = list if isinstance(data, list) else tuple
        return kind(clean(part, f"{path}[{i}]") for i, part in enumerate(data))
    values: Any = (
        {key: _array(data[key], f"{path}[{key!r}]") for key in data.columns}
        if hasattr(data, "columns")
        else _array(data, path)
    )
    labelled = with_values(data, values) if is_labelled(data) else None
    is_jaxs = isinstance(data, jax.Array) and data.dtype.kind not in "biu"
    return Leaf(values, labelled, is_jaxs or is_narrow(values))


def _holds_separate_parts(items: list | tuple) -> bool:
    """True of `(X, y)` and of ragged lists; false of anything that spells out one array."""
    nested = [item for item in items if hasattr(item, "__len__") and not isinstance(item, str)]
    if any(isinstance(item, Mapping) or hasattr(item, "columns") for item in nested):
        return True
    if isinstance(items, tuple):
        return any(getattr(item, "ndim", 1) > 0 for item in nested)
    if any(np.ma.isMaskedArray(item) and item.ndim for item in nested):
        return any(np.ma.is_masked(item) for item in nested)  # each part then reports its own
    try:
        return bool(nested) and np.shape(items) is None
    except ValueError:
        return True


def with_infinities(data: Any, path: str) -> Leaf:
    """One array, cleaned. In another library's model, a limit may well be infinite."""
    array = _array(data, path, np.isnan)
    return Leaf(freeze(array, float) if is_narrow(array) else array)


def _array(
    data: Any, path: str, is_bad: Callable[[np.ndarray], np.ndarray] = lambda x: ~np.isfinite(x)
) -> np.ndarray:
    if np.ma.isMaskedArray(data):
        _refuse_any(np.ma.getmaskarray(data), None, path)
    array = np.asarray(data)
    if array.dtype.kind not in "biuf":
        # Keep each item as it was given, so that the message points at the one at fault.
        array = np.array(data, dtype=object) if array.dtype.kind in "US" else array
        if array.dtype.kind in "mM":
            array = array.astype(str).astype(object)
        is_number = [isinstance(item, numbers.Real | np.bool_ | Decimal) for item in array.flat]
        _refuse_any(~np.array(is_number, dtype=bool).reshape(array.shape), array, path)
        array = np.array(array.tolist())
    wide = {"b": bool, "i": np.int64, "u": np.int64}.get(array.dtype.kind, float)
    array = freeze(array, None if is_narrow(array) else wide)
    _refuse_any(is_bad(array), array, path)
    return array


def _refuse_any(bad: np.ndarray, array: np.ndarray | None, path: str) -> None:
    if not bad.any():
        return
    index = tuple(int(i) for i in np.argwhere(bad)[0])
    item = "a masked value" if array is None else array[index]
    shown = f"the text {item!r}" if array is not None and isinstance(item, str) else item
    position = f" at position {index[0] if len(index) == 1 else index}" if index else ""
    raise ModelError(
        f"{path} holds {shown}{position} ({bad.sum()} of its {bad.size} values cannot be used). "
        "Data must be finite numbers: drop or impute missing values, and code text as integers."
    )


def map_leaves(function: Callable[[Any], Any], data: Any) -> Any:
    """`jax.tree.map`, but it keeps the order of dicts."""
    if type(data) in (dict, OrderedDict):
        return type(data)((key, map_leaves(function, part)) for key, part in data.items())
    if type(data) in (list, tuple) or (isinstance(data, tuple) and hasattr(data, "_make")):
        return getattr(data, "_make", type(data))(map_leaves(function, part) for part in data)
    return None if data is None else function(data)


def in_order_of(given: Any, tree: Any) -> Any:
    """`tree`, which JAX made from `given`, with its dicts put back in their order."""
    if isinstance(given, dict) and type(tree) is dict:
        return {key: in_order_of(part, tree[key]) for key, part in given.items()}
    if isinstance(given, list | tuple):
        return getattr(tree, "_make", type(tree))(map(in_order_of, given, tree))
    return tree


def leaves(data: Any) -> list[Any]:
    found: list[Any] = []
    map_leaves(found.append, data)
    return found


def plain(data: Any) -> Any:
    """Cleaned data as arrays in fresh containers, with each frame as a dict of columns."""
    return map_leaves(lambda leaf: map_leaves(lambda array: array, leaf.values), data)


def name_arrays(data: Any, name: str = "") -> dict[str, np.ndarray]:
    """Every array of plain data under a flat name, with dots between the levels."""
    if not isinstance(data, dict | list | tuple):
        return {} if data is None else {name or "data": data}
    keys = data if isinstance(data, dict) else getattr(data, "_fields", range(len(data)))
    parts = zip(keys, data.values() if isinstance(data, dict) else data, strict=True)
    named = (name_arrays(part, f"{name}.{key}" if name else str(key)) for key, part in parts)
    return {flat: array for arrays in named for flat, array in arrays.items()}


def checksum(values: np.ndarray) -> str:
    """Of numbers in any order, and whether or not they have been rounded to float32."""
    rounded = np.sort(np.ravel(values)).astype(np.float32) + 0
    return f"{len(rounded)}:{zlib.crc32(rounded.tobytes()):08x}"
