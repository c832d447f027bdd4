"""Draws as ArviZ data. ArviZ and xarray are slow to import, so they are imported on first use."""

import re
from typing import Any

import numpy as np

from jaxrs.model.data import named_arrays
from jaxrs.model.model import SAVABLE_NAME, Model


def to_arviz(
    model: Model, rows: np.ndarray, stats: dict[str, np.ndarray], attrs: dict[str, Any]
) -> Any:
    """`rows` and each of `stats` lead with the axes (chain, draw)."""
    import arviz
    import xarray

    # Datasets are built directly: `from_dict` means different things in ArviZ 0.x and 1.x.
    groups = {
        "posterior": _dataset(model._definition.layout.from_rows(rows), ("chain", "draw")),
        "sample_stats": _dataset(stats, ("chain", "draw")).assign_attrs(attrs),
    }
    groups |= {name: _dataset(arrays) for name, arrays in _data_groups(model).items() if arrays}
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xarray.DataTree.from_dict(groups)


def _dataset(arrays: dict[str, np.ndarray], leading: tuple[str, ...] = ()) -> Any:
    import xarray

    variables = {}
    coords: dict[str, np.ndarray] = {}
    for name, array in arrays.items():
        dims = (*leading, *(f"{name}_dim_{i}" for i in range(array.ndim - len(leading))))
        variables[name] = (dims, array)
        coords |= {dim: np.arange(length) for dim, length in zip(dims, array.shape, strict=True)}
    return xarray.Dataset(variables, coords, {"inference_library": "jaxrs"})


def _data_groups(model: Model) -> dict[str, dict[str, np.ndarray]]:
    observed, constant = model.data, {}
    if model._observed is not None:
        constant = {key: part for key, part in observed.items() if key not in model._observed}
        observed = {key: part for key, part in observed.items() if key in model._observed}
    return {"observed_data": _savable(observed), "constant_data": _savable(constant)}


def _savable(data: Any) -> dict[str, np.ndarray]:
    """Copies of the arrays, with what netCDF forbids in a name, as in "mg/l", replaced."""
    arrays: dict[str, np.ndarray] = {}
    for name, array in named_arrays(data).items():
        if not SAVABLE_NAME.fullmatch(name):
            name = re.sub(r"\W", "_", name)[:200]
        while name in arrays:
            name += "_"
        arrays[name] = np.atleast_1d(array).copy()
    return arrays
