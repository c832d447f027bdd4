"""One model on many data sets: each as a model of its own, and all as one density."""

import contextlib
import zlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxrs.errors import ModelError
from jaxrs.many.indices import find_out_of_range
from jaxrs.model.density import Density
from jaxrs.model.entries import Entries, Path, keys_of, replace_entries
from jaxrs.model.model import Model
from jaxrs.model.precision import is_narrow
from jaxrs.settings import IN_TILES
from jaxrs.target.target import build_posterior_target

_MOST_EXAMPLES = 8  # tried, to find one that makes a model
_WIDE_TYPES = {"b": bool, "i": np.int64, "u": np.int64, "f": np.float64}
_PADDING = "Pad data sets of unequal length, and add a mask: see the manual's page on scaling."


def _name(path: Path) -> str:
    return "datasets" + "".join(f"[{key!r}]" for key in path)


def _entries(given: Any, own: Any, path: Path = ()) -> Iterator[tuple[Path, np.ndarray]]:
    """`own` is that part of the model's data."""
    keys = keys_of(own)
    if isinstance(own, list) and not any(map(np.ndim, own)):
        keys = None
    if keys is None and not isinstance(given, Mapping):
        yield path, _stack(given, own, path)
        return
    if isinstance(given, tuple) and isinstance(own, list | tuple) and len(given) == len(own):
        given = {key: part for key, part in enumerate(given) if part is not None}
    if not hasattr(given, "keys") or not set(given.keys()) <= set(keys or ()):
        found = list(given.keys()) if hasattr(given, "keys") else f"a {type(given).__name__}"
        wanted = f"a dict with some of the keys {keys}, each" if keys else "an array,"
        raise ModelError(
            f"{_name(path)} must be {wanted} as in the model's data but with one more leading "
            f"axis; got {found}."
        )
    for key in given.keys():  # noqa: SIM118  It may be a frame.
        yield from _entries(given[key], own[key], (*path, key))


def _stack(given: Any, own: np.ndarray, path: Path) -> np.ndarray:
    try:
        array = np.asarray(given)
        if np.ma.is_masked(given) or array.dtype == object:
            array = np.ma.filled(np.ma.array(given, dtype=float), np.nan)
    except (TypeError, ValueError) as error:
        raise ModelError(f"{_name(path)} is not one array of numbers. {_PADDING}") from error
    if array.dtype.kind not in _WIDE_TYPES:
        raise ModelError(f"{_name(path)} holds {array.dtype}. Code text and dates as numbers.")
    if not array.ndim or (own is not None and array.shape[1:] != np.shape(own)):
        raise ModelError(
            f"{_name(path)} has shape {array.shape}. It needs an axis for the data sets, and then "
            f"the shape {np.shape(own)} that it has in the model. Leave out what does not vary. "
            + _PADDING
        )
    return array


class Family:
    def __init__(self, model: Model, datasets: Any) -> None:
        if (own := model._as_given()) is None:
            raise ModelError("The model has no data. Build it on one of the data sets.")
        self._model, self.entries = model, dict(_entries(datasets, own))
        lengths = {_name(path): len(array) for path, array in self.entries.items()}
        if len(set(lengths.values())) != 1 or 0 in lengths.values():
            raise ModelError(
                "datasets must hold some entries, whose leading axes agree and are not empty; "
                f"their lengths are {lengths}."
            )
        self.count = next(iter(lengths.values()))
        # The others are left to the single fit, which refuses them or not as `sample` does.
        self.is_plain = self._held_by_the_model(np.arange(self.count))
        self.example, index = self._first_member()
        self.opened: Model | None = None  # its traces serve every data set
        self.density: Density | None = None
        try:
            self.opened = self.example._opened(self._held(index))
            self.density, self.obstacle = self._batched(self.opened._density()), ""
        except ModelError as error:
            self.obstacle = str(error)
        else:
            self._set_aside_stray_indices(self.opened._unreduced())

    def _held_by_the_model(self, indices: np.ndarray) -> np.ndarray:
        with contextlib.suppress(ModelError):
            self.arrays(indices)
            return np.ones(len(indices), bool)
        if len(indices) == 1:
            return np.zeros(1, bool)
        return np.concatenate([self._held_by_the_model(x) for x in np.array_split(indices, 2)])

    def _set_aside_stray_indices(self, whole: Model) -> None:
        plain = np.flatnonzero(self.is_plain)
        stray = find_out_of_range(whole._all_that_it_computes(), whole._layout, self.arrays, plain)
        self.is_plain[stray] = False

    def _first_member(self) -> tuple[Model, int]:
        for index in np.flatnonzero(self.is_plain)[:_MOST_EXAMPLES]:
            with contextlib.suppress(ModelError):
                return self.member(index), index
        return self._model, 0

    @staticmethod
    def _batched(density: Density) -> Density:
        layout = density.layout
        if layout.discrete().any() or layout.dimension > IN_TILES[0].max_dimension:
            raise ModelError(
                f"The model has integer parameters, or over {IN_TILES[0].max_dimension} others."
            )
        if build_posterior_target(density).batched.cost.runs_alone:
            raise ModelError("The model calls back to Python.")
        return density

    def arrays(self, index: Any) -> list[np.ndarray]:
        """The entries of one data set or of several, as the model holds them."""
        model = self._model._unreduced()
        return [model._checked_entry(path, x[index]) for path, x in self.entries.items()]

    def _held(self, index: int) -> Entries:
        return {path: x[()] for path, x in zip(self.entries, self.arrays(index), strict=True)}

    def member(self, index: int) -> Model:
        own = (
            (path, np.asarray(x[index], None if is_narrow(x) else _WIDE_TYPES[x.dtype.kind])[()])
            for path, x in self.entries.items()
        )
        return self._model.with_data(replace_entries(self._model._as_given(), own))

    @property
    def numbers_each(self) -> int:
        return sum(array[0].size for array in self.entries.values())

    def checksum(self) -> int:
        return sum(zlib.crc32(np.ascontiguousarray(x).data) for x in self.entries.values())
