"""Turning data as people hold it into checked, read-only NumPy arrays."""

import numbers
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import jax
import numpy as np

from jaxrs.errors import ModelError


@dataclass(frozen=True)
class Frame:
    """The columns of a data frame, which a model may read by name or as one matrix."""

    columns: dict[Any, np.ndarray]


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True)
class Operands:
    """Data as an argument of compiled programs, so that new values compile nothing."""

    arrays: tuple[Any, ...]
    structure: Any
    constants: tuple[int | None, ...]  # for each leaf, its value if it is compiled in

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        return self.arrays, (self.structure, self.constants)

    @classmethod
    def tree_unflatten(cls, fixed: tuple[Any, ...], arrays: tuple[Any, ...]) -> "Operands":
        return cls(tuple(arrays), *fixed)

    def unpack(self) -> Any:
        """The data as the user's function receives it."""
        arrays = iter(self.arrays)
        leaves = [next(arrays) if constant is None else constant for constant in self.constants]
        return jax.tree.unflatten(self.structure, leaves)

    @property
    def signature(self) -> tuple[Any, ...]:
        """Equal for data that can share compiled programs."""
        return self.structure, self.constants, tuple((a.shape, a.dtype) for a in self.arrays)


def clean(data: Any, path: str = "data") -> Any:
    """A copy of `data` whose leaves are float64, int64 or bool arrays with finite values."""
    if data is None and path == "data":
        return None
    if isinstance(data, Mapping):  # an xarray Dataset is one
        return {key: clean(data[key], f"{path}[{key!r}]") for key in data}
    if hasattr(data, "columns"):
        return Frame({key: _array(data[key], f"{path}[{key!r}]") for key in data.columns})
    if isinstance(data, tuple) and hasattr(data, "_fields"):
        return type(data)(*(clean(getattr(data, key), f"{path}.{key}") for key in data._fields))
    if isinstance(data, list | tuple) and _holds_separate_parts(data):
        return type(data)(clean(part, f"{path}[{i}]") for i, part in enumerate(data))
    return _array(data, path)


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


def _array(data: Any, path: str) -> np.ndarray:
    if np.ma.isMaskedArray(data):
        _refuse_any(np.ma.getmaskarray(data), None, path)
    array = np.array(data)
    if array.dtype.kind not in "biuf":
        # Keep each item as it was given, so that the message points at the one at fault.
        array = np.array(data, dtype=object) if array.dtype.kind in "US" else array
        if array.dtype.kind in "mM":
            array = array.astype(str).astype(object)
        is_number = [isinstance(item, numbers.Real | np.bool_ | Decimal) for item in array.flat]
        _refuse_any(~np.array(is_number, dtype=bool).reshape(array.shape), array, path)
        array = np.array(array.tolist())
    array = array.astype({"b": bool, "i": np.int64, "u": np.int64}.get(array.dtype.kind, float))
    _refuse_any(~np.isfinite(array), array, path)
    array.flags.writeable = False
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


def plain(data: Any, frames_as_matrices: bool = False) -> Any:
    """Cleaned data in fresh containers, with each frame as a dict of columns or as a matrix."""

    def expand(leaf: Any) -> Any:
        if not isinstance(leaf, Frame):
            return leaf
        columns = leaf.columns
        return np.column_stack(list(columns.values())) if frames_as_matrices else dict(columns)

    try:
        return jax.tree.map(expand, data)
    except (TypeError, ValueError) as error:
        raise ModelError("The keys of a dict in data cannot be sorted: use strings.") from error


def readings(data: Any) -> Iterator[Operands]:
    """The ways that a model may mean its data, the most reusable first.

    A lone integer may be a value or a size, and a frame may be columns or a matrix. The wrong
    reading fails to trace, so the first that traces is the one meant.
    """
    seen = set()
    for frames_as_matrices in (False, True):
        leaves, structure = jax.tree.flatten(plain(data, frames_as_matrices))
        for fix_integers in (False, True):
            constants = tuple(
                leaf.item() if fix_integers and leaf.ndim == 0 and leaf.dtype != float else None
                for leaf in leaves
            )
            if (structure, constants) not in seen:
                seen.add((structure, constants))
                arrays = (a for a, fixed in zip(leaves, constants, strict=True) if fixed is None)
                yield Operands(tuple(jax.device_put(a) for a in arrays), structure, constants)


def named_arrays(data: Any) -> dict[str, np.ndarray]:
    """Every array of cleaned data under a flat name, with dots between the levels."""
    named = {}
    for path, leaf in jax.tree.leaves_with_path(plain(data)):
        name = jax.tree_util.keystr(path, simple=True, separator=".") or "data"
        named[name] = leaf
    return named
