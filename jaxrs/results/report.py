"""What a result will hold. It is all checked before any draw is made, so a slip loses nothing."""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import numpy as np

from jaxrs.errors import ModelError
from jaxrs.model.layout import Layout
from jaxrs.model.model import SAVABLE_NAME, DataOfMany, Model, Simulation
from jaxrs.results.labels import DATASET, DRAW_DIMS, Labels
from jaxrs.results.quantities import HostQuantity, Quantity, require_same, with_gaps
from jaxrs.runtime.streams import Stream

_DETERMINISTIC = "A deterministic site"
_DERIVED = "derived(params, data)"
_POINTWISE = "log_likelihood(params, data)"
_SIMULATOR = "posterior_predictive(key, params, data)"


class Report:
    """The arguments are those of `sample`."""

    def __init__(
        self,
        model: Model,
        key: jax.Array,
        coords: Any = None,
        dims: Any = None,
        derived: Callable[..., Any] | None = None,
        log_likelihood: bool = False,
        posterior_predictive: Callable[..., Any] | bool | None = None,
        var_names: str | Sequence[str] | None = None,
    ) -> None:
        self._drawn, self._completions = model, _completions(model)
        model = self._model = model._unreduced()
        own = self._own = model._description()
        self._unchecked: Any = own.library_derived
        self.unfinished: list[str] = []  # variables that the time limit left with gaps
        self._stream = Stream.from_key(key).child("predictive")
        given = {"observed_data": own.observed, "constant_data": own.constant}
        self._data = {group: self._savable(group, arrays) for group, arrays in given.items()}
        self._shapes = {"posterior": {name: s.shape for name, s in model.params.items()}}
        self._quantities: list[tuple[str, str, list[str], Quantity | HostQuantity]] = []
        self.derived_shapes: dict[tuple[str, str], Any] = {
            ("posterior", name): like
            for step, _ in self._completions
            for name, like in zip(step.names, step.shapes, strict=True)
        }
        if own.derived is not None:
            self._add("posterior", _DETERMINISTIC, own.derived)
        if derived is not None:
            self._add("posterior", _DERIVED, self._as_reported(derived))
        if not isinstance(log_likelihood, bool | np.bool_):
            raise ModelError(f"log_likelihood must be True or False here; got {log_likelihood!r}.")
        if log_likelihood:
            if own.pointwise is None:
                raise ModelError("log_likelihood=True needs a model that has a likelihood.")
            self._add("log_likelihood", _POINTWISE, model._pointwise(own.pointwise))
        if posterior_predictive is True and own.simulator is None:
            raise ModelError(
                "posterior_predictive=True is for a NumPyro or PyMC model with observations. "
                "Pass a function (key, params, data) that returns simulated data."
            )
        if posterior_predictive is not None and posterior_predictive is not False:
            simulator = (
                own.simulator
                if posterior_predictive is True
                else self._as_reported(posterior_predictive)
            )
            self._add("posterior_predictive", _SIMULATOR, simulator)
        data = {
            group: {k: x.shape for k, x in arrays.items()} for group, arrays in self._data.items()
        }
        self.labels = Labels(self._shapes | data, dims, coords, own)
        self._left_out = {("posterior", name) for name in own.hidden}
        self._steps_needed, self._is_part = len(self._completions), var_names is not None
        if var_names is not None:
            self._keep_only(var_names)

    def _keep_only(self, var_names: Any) -> None:
        known = [name for name in self._shapes["posterior"] if name not in self._own.hidden]
        is_list = isinstance(var_names, Iterable) and not isinstance(var_names, str)
        kept = list(var_names) if is_list else [var_names]
        if (unknown := [x for x in kept if not (isinstance(x, str) and x in known)]) or not kept:
            raise ModelError(
                f"var_names must name some of the posterior's variables, which are {known}; "
                + (f"it has {unknown}." if unknown else "it is empty.")
            )
        self._left_out = {("posterior", x) for x in self._shapes["posterior"] if x not in kept}
        for group, _, names, quantity in self._quantities:
            if group == "posterior" and isinstance(quantity, Quantity):
                quantity.keep(kept)
                names[:] = quantity.names
        self._quantities = [entry for entry in self._quantities if entry[2]]
        wanted = set(kept).union(*(quantity.reads for *_, quantity in self._quantities))
        is_wanted = [not wanted.isdisjoint(step.names) for step, _ in self._completions]
        self._steps_needed = int(np.flatnonzero([True, *is_wanted]).max())
        self.derived_shapes = {
            place: like
            for place, like in self.derived_shapes.items()
            if place not in self._left_out
        }

    def _as_reported(self, function: Any) -> Any:
        """Where results restate parameters, the user's function gets those values too."""
        deterministics = self._own.derived
        if not (self._own.hidden and deterministics and callable(function)):
            return function

        def given_both(*arguments: Any) -> Any:
            *key, params, data = arguments
            both = params | deterministics(params, data)
            return self._model._given_data(function)(*key, both, data)

        return given_both

    def _add(self, group: str, label: str, function: Any) -> None:
        quantity = _quantity(label, function, self._model, self._model._layout)
        shapes, names = self._shapes.setdefault(group, {}), []
        for name, like in zip(quantity.names, quantity.shapes, strict=True):
            if name is None and label == _POINTWISE and not like.shape:
                raise ModelError(
                    "log_likelihood=True needs one value for each observation, and the model's "
                    "log_likelihood returns their sum. Leave the .sum() out; jaxrs adds them up."
                )
            if name is None and group != "posterior":
                name = self._observed_like(like.shape)
            if (
                not isinstance(name, str)
                or not SAVABLE_NAME.fullmatch(name)
                or name in (*shapes, *DRAW_DIMS)
            ):
                raise ModelError(
                    f"{label} must give a dict whose keys are new names that netCDF can save; it "
                    + ("gave one array." if name is None else f"has {name!r}.")
                )
            shapes[name], self.derived_shapes[group, name] = like.shape, like
            names.append(name)
        self._quantities.append((group, label, names, quantity))

    def _observed_like(self, shape: tuple[int, ...]) -> str:
        """The observed array that an unnamed one of this shape is about, if that is clear."""
        observed = self._data["observed_data"]
        matches = [name for name, array in observed.items() if array.shape == shape]
        matches = matches or [name for name, x in observed.items() if x.shape[:-1] == shape]
        return matches[0] if len(matches) == 1 else "y"

    @property
    def numbers_per_draw(self) -> int:
        """Parameters that `var_names` leaves out count too, since they are drawn."""
        derived = sum(math.prod(like.shape) for like in self.derived_shapes.values())
        return self._drawn._layout.size + derived

    def derived(
        self, rows: np.ndarray, dataset: int | None = None, varying: Sequence[np.ndarray] = ()
    ) -> dict[tuple[str, str], np.ndarray]:
        """What is not in `rows`, by group and name, with their leading axes.

        Draws that the time limit leaves no time for are NaN there.
        """
        stream = self._stream if dataset is None else self._stream.child(dataset)
        leading, rows = rows.shape[:-1], rows.reshape(-1, rows.shape[-1])
        found: dict[tuple[str, str], np.ndarray] = {}
        named = self._drawn._layout.from_rows(rows)
        for place, (step, layout) in enumerate(self._completions):
            if place < self._steps_needed:
                arrays = step.at(rows, stream.child(f"step {place}"), varying)
            else:  # nothing reads these
                arrays = [np.broadcast_to(0.0, (len(rows), *x.shape)) for x in step.shapes]
            named |= zip(step.names, arrays, strict=True)
            places = [("posterior", name) for name in step.names]
            found |= {k: x for k, x in zip(places, arrays, strict=True) if k in self.derived_shapes}
            if self._quantities or place + 1 < self._steps_needed:
                sizes, count = zip(layout.names, layout.supports, strict=True), len(arrays[0])
                columns = [named[name][:count].reshape(count, s.size) for name, s in sizes]
                rows = np.concatenate(columns, axis=-1, dtype=float)
        for group, label, names, quantity in self._quantities:
            arrays = quantity.at(rows, stream, varying)
            if label == _DETERMINISTIC and self._unchecked and len(arrays[0]):
                self._check_deterministics(rows, dict(zip(names, arrays, strict=True)), varying)
            found |= zip(((group, name) for name in names), arrays, strict=True)
        count = math.prod(leading)
        self.unfinished = [name for (_, name), x in found.items() if len(x) < count]
        return {k: with_gaps(x, count).reshape(leading + x.shape[1:]) for k, x in found.items()}

    def _check_deterministics(
        self, rows: np.ndarray, ours: dict[str, np.ndarray], varying: Sequence[Any]
    ) -> None:
        layout, count = self._model._layout, len(next(iter(ours.values())))
        for index in {0, count // 2, count - 1}:
            theirs = self._unchecked(list(ours), layout.from_rows(rows[index]), varying)
            for name, value in theirs.items():
                require_same(name, ours[name], index, value, layout.describe(rows[index]))
        self._unchecked = None

    def arrays(self, rows: np.ndarray) -> dict[str, dict[str, np.ndarray]]:
        """Those and the parameters, by group and then by name."""
        drawn = self._drawn._layout.from_rows(rows)
        found = {("posterior", name): array for name, array in drawn.items()} | self.derived(rows)
        return self.by_group(found)

    def by_group(
        self, found: dict[tuple[str, str], np.ndarray]
    ) -> dict[str, dict[str, np.ndarray]]:
        """In the model's order, less what is left out. Copies let the memory of that be freed."""
        return {
            group: {
                name: np.array(
                    found[group, name], copy=(group == "posterior" and self._is_part) or None
                )
                for name in names
                if (group, name) not in self._left_out
            }
            for group, names in self._shapes.items()
        }

    def to_arviz(
        self, rows: np.ndarray, stats: dict[str, np.ndarray], attrs: dict[str, Any]
    ) -> Any:
        """`rows` and each of `stats` lead with the axes (chain, draw)."""
        # Datasets are built directly: `from_dict` means different things in ArviZ 0.x and 1.x.
        groups = {
            group: self.labels.dataset(group, arrays, dict.fromkeys(arrays, DRAW_DIMS))
            for group, arrays in (self.arrays(rows) | {"sample_stats": stats}).items()
        }
        groups["sample_stats"].attrs |= attrs
        return self.packaged(groups, [(arrays, set()) for arrays in self._data.values()])

    def packaged(self, groups: dict[str, Any], data: DataOfMany) -> Any:
        """With the observed and the constant data added."""
        import arviz
        import xarray

        for group, (given, varying) in zip(self._data, data, strict=True):
            if arrays := {name: x.copy() for name, x in self._savable(group, given).items()}:
                leading = {
                    k: (DATASET,) for k, old in zip(arrays, given, strict=True) if old in varying
                }
                groups = groups | {group: self.labels.dataset(group, arrays, leading)}
        for dataset in groups.values():
            dataset.attrs |= self._own.attrs
        if arviz.__version__.startswith("0."):
            return arviz.InferenceData(**groups)
        return xarray.DataTree.from_dict(groups)

    def _savable(self, group: str, named: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The arrays, with what netCDF forbids in a name, as in "mg/l", replaced."""
        arrays: dict[str, np.ndarray] = {}
        fewest_axes = 0 if group in self._own.keeps_scalars else 1
        for name, array in named.items():
            if not SAVABLE_NAME.fullmatch(name):
                name = re.sub(r"\W", "_", name)[:200]
            while name in arrays:
                name += "_"
            arrays[name] = np.array(array, ndmin=fewest_axes, copy=None)
        return arrays


def _quantity(label: str, function: Any, model: Model, layout: Layout) -> Quantity | HostQuantity:
    if isinstance(function, Simulation):
        return HostQuantity(function, layout)
    return Quantity(label, function, model, random=label == _SIMULATOR)


def _completions(model: Model) -> list[tuple[Quantity | HostQuantity, Layout]]:
    """Each with the layout of the parameters that are known after it."""
    steps, layout = [], model._layout
    for function in model._completions():
        step = _quantity(_SIMULATOR, function, model, layout)
        layout = model._unreduced()._layout.among([*layout.names, *step.names])
        steps.append((step, layout))
    return steps
