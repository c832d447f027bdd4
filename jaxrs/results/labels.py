"""The names of dimensions, and their coordinates."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxrs.errors import ModelError
from jaxrs.model.model import SAVABLE_NAME, Description

Shapes = dict[str, dict[str, tuple[int, ...]]]  # by group, then by variable
DRAW_DIMS, DATASET = ("chain", "draw"), "dataset"


class Labels:
    """The user's `dims` and `coords`, checked against the shapes that they will label."""

    def __init__(self, shapes: Shapes, dims: Any, coords: Any, own: Description) -> None:
        for name, given in (("dims", dims), ("coords", coords)):
            if not isinstance(given, Mapping | None):
                raise ModelError(f"{name} must be a dict; got {given!r}.")
        dims = {
            name: [axes] if isinstance(axes, str) else axes for name, axes in (dims or {}).items()
        }
        variables = {name for group in shapes.values() for name in group}
        if unknown := [name for name in dims if name not in variables]:
            warnings.warn(
                f"dims names {unknown}, but the result holds {sorted(variables)}.", stacklevel=4
            )
        self._dims: dict[tuple[str, str], tuple[str, ...]] = {}
        self._lengths: dict[str, tuple[int, str]] = {}  # and the variable that set each
        for group, members in shapes.items():
            for name, shape in members.items():
                if name in dims:
                    longest = max(len(others.get(name, ())) for others in shapes.values())
                    _check_dims(name, dims[name], longest, members)
                wanted = dims.get(name) or self._usable(own.dims.get(name, ()), shape, variables)
                self._dims[group, name] = self._assign(name, shape, wanted)
        self._coords = {dim: np.asarray(values) for dim, values in (coords or {}).items()}
        self._check_coords(self._lengths)
        self._coords = dict(own.coords) | self._coords

    def add_datasets(self, count: int) -> None:
        if DATASET in self._lengths or any(name == DATASET for _, name in self._dims):
            raise ModelError(
                f"sample_many adds the dimension {DATASET!r} itself. Leave it out of dims, and "
                "rename any variable or plate of that name."
            )
        self._lengths[DATASET] = count, "datasets"
        self._check_coords([DATASET])

    def _check_coords(self, dims: Iterable[str]) -> None:
        for dim in dims:
            length, owner = self._lengths[dim]
            if dim in self._coords and self._coords[dim].shape != (length,):
                raise ModelError(
                    f"coords[{dim!r}] has shape {self._coords[dim].shape}, but that dimension of "
                    f"{owner!r} has length {length}. Give one label for each entry."
                )

    def _usable(self, plates: Sequence[Any], shape: tuple[int, ...], taken: set[str]) -> list[Any]:
        return [
            plate
            if _can_name_a_dim(plate, taken) and self._lengths.get(plate, (length,))[0] == length
            else None
            for plate, length in zip(plates, shape, strict=False)
        ]

    def _assign(self, name: str, shape: tuple[int, ...], wanted: Sequence[Any]) -> tuple[str, ...]:
        dims = []
        for axis, length in enumerate(shape):
            dim = wanted[axis] if axis < len(wanted) else None
            if dim is None:
                dim = f"{name}_dim_{axis}"
            elif (first := self._lengths.get(dim, (length, name)))[0] != length:
                raise ModelError(
                    f"The dimension {dim!r} has length {length} in {name!r} and {first[0]} in "
                    f"{first[1]!r}. Give the two different names in dims."
                )
            self._lengths.setdefault(dim, (length, name))
            dims.append(dim)
        return tuple(dims)

    def dataset(self, group: str, arrays: dict[str, np.ndarray], leading: Mapping[str, Any]) -> Any:
        """`leading` has the dimensions that come before an array's own, if there are any."""
        import xarray

        variables, coords = {}, {}
        for name, array in arrays.items():
            first, own = leading.get(name, ()), self._dims.get((group, name), ())
            unnamed = (f"{name}_dim_{axis}" for axis in range(len(own), array.ndim))
            dims = (*first, *own, *unnamed)[: array.ndim]
            variables[name] = (dims, array)
            for dim, length in zip(dims, array.shape, strict=True):
                labelled = dim in self._lengths and len(self._coords.get(dim, ())) == length > 0
                coords[dim] = self._coords[dim] if labelled else np.arange(length)
        return xarray.Dataset(variables, coords, {"inference_library": "jaxrs"})


def _can_name_a_dim(dim: Any, taken: Any) -> bool:
    return (
        isinstance(dim, str)
        and bool(SAVABLE_NAME.fullmatch(dim))
        and dim not in (*taken, *DRAW_DIMS)
    )


def _check_dims(name: str, dims: Any, axes: int, neighbours: Any) -> None:
    if not isinstance(dims, list | tuple) or len(dims) > axes:
        raise ModelError(
            f"dims[{name!r}] must be a list with a name for each of its {axes} axes, chain and "
            f"draw left out; got {dims!r}."
        )
    for place, dim in enumerate(dims):
        if dim is not None and not _can_name_a_dim(dim, (*neighbours, *dims[:place])):
            raise ModelError(
                f"{dim!r} cannot name a dimension of {name!r}. Use a string with no '/' that is "
                "not 'chain', 'draw', a variable in the same group, or another of its dimensions."
            )
