"""What has been found for each data set, and its form as ArviZ data."""

import contextlib
import io
from typing import Any

import jax
import numpy as np

from jaxrs.errors import ModelError
from jaxrs.many.family import Family
from jaxrs.model.model import Model
from jaxrs.results.labels import DATASET, DRAW_DIMS
from jaxrs.results.report import Report
from jaxrs.runtime.deadline import is_out_of_time

UNFINISHED = "The call was stopped before this data set was finished."
_BLANKS = {
    "acceptance": np.nan,
    "log_bound": np.nan,
    "log_evidence": np.nan,
    "log_evidence_se": np.nan,
    "lp_error": 0.0,
    "proposals": 0,
    "bound_raises": 0,
    "fitted_alone": False,
}


class Outcomes:
    """Threads may fill in different data sets at once."""

    def __init__(self, count: int, draws: int, row_size: int) -> None:
        self.rows, self.lp = np.empty((count, draws, row_size)), np.empty((count, draws))
        self.stats = {name: np.full(count, blank) for name, blank in _BLANKS.items()}
        self.failures = np.full(count, UNFINISHED, object)

    def add(
        self, index: np.ndarray, rows: np.ndarray, lp: np.ndarray, stats: dict[str, Any]
    ) -> None:
        self.rows[index], self.lp[index] = rows, lp
        for name in self.stats.keys() & stats.keys():
            self.stats[name][index] = stats[name]
        self.failures[index] = ""

    def unfinished(self) -> np.ndarray:
        return np.flatnonzero(self.failures == UNFINISHED)

    def encoded(self, indices: np.ndarray) -> bytes:
        buffer = io.BytesIO()
        np.save(buffer, indices)
        for column in (self.rows, self.lp, *self.stats.values()):
            np.save(buffer, column[indices])
        np.save(buffer, self.failures[indices].astype(str))
        return buffer.getvalue()

    def decode(self, message: bytes) -> None:
        indices = np.load(buffer := io.BytesIO(message))
        for column in (self.rows, self.lp, *self.stats.values(), self.failures):
            column[indices] = np.load(buffer)


class ManyReport:
    """`options` are those of `Report`."""

    def __init__(self, family: Family, key: jax.Array, *options: Any) -> None:
        self._family, self._key, self._options = family, key, options
        self.report = Report(family.example, key, *options)
        self.report.labels.add_datasets(family.count)
        self.unfinished: list[str] = []  # as in `Report`
        self._for_all: Report | None = None
        if self.report.derived_shapes and family.opened is not None:
            with contextlib.suppress(ModelError):  # it may need each data set's own values
                self._for_all = self._unlabelled(family.opened)

    def _unlabelled(self, model: Model) -> Report:
        return Report(model, self._key, None, None, *self._options[2:])

    def _derived(self, outcomes: Outcomes) -> dict[tuple[str, str], np.ndarray]:
        """With the axes (data set, draw), by group and name."""
        family, likes = self._family, self.report.derived_shapes
        found = {
            place: np.zeros(outcomes.lp.shape + x.shape, x.dtype) for place, x in likes.items()
        }
        waiting = np.flatnonzero(outcomes.failures == "").tolist() if found else []
        self.unfinished = []
        while waiting:
            index = waiting.pop(0)
            try:
                if self._for_all is not None and family.is_plain[index]:
                    report, varying = self._for_all, family.arrays(index)
                else:
                    report, varying = self._unlabelled(family.member(index)), []
                arrays = report.derived(outcomes.rows[index], index, varying)
            except (ModelError, KeyError, ValueError) as error:
                outcomes.failures[index] = f"A function of its draws failed: {error}"
                continue
            if report.unfinished or (waiting and is_out_of_time()):
                self.unfinished = [name for _, name in found]
                found = {
                    k: x.astype(np.result_type(x, np.float32), copy=False) for k, x in found.items()
                }
                for array in found.values():
                    array[waiting] = np.nan
                waiting = []
            for place, array in arrays.items():
                found[place][index] = array
        return found

    def to_arviz(self, outcomes: Outcomes, chains: int) -> Any:
        family, labels, derived = self._family, self.report.labels, self._derived(outcomes)
        failed = outcomes.failures != ""
        outcomes.rows[failed] = 0
        named = family.example._layout.from_rows(outcomes.rows)
        arrays = {("posterior", name): array for name, array in named.items()} | derived

        def dealt(array: np.ndarray) -> np.ndarray:
            if failed.any():
                array = array if array.dtype.kind in "fc" else array.astype(float)
                array[failed] = np.nan
            return np.moveaxis(array.reshape(len(array), chains, -1, *array.shape[2:]), 0, 2)

        groups = self.report.by_group({place: dealt(array) for place, array in arrays.items()})
        groups["sample_stats"] = {"lp": dealt(outcomes.lp)}
        datasets = {
            group: labels.dataset(group, arrays, dict.fromkeys(arrays, (*DRAW_DIMS, DATASET)))
            for group, arrays in groups.items()
        }
        stats = {"succeeded": ~failed, "failure": outcomes.failures} | outcomes.stats
        datasets["sample_stats"].update({name: (DATASET, x) for name, x in stats.items()})
        datasets["sample_stats"].attrs["guarantee"] = "searched"
        opened = family.opened and family.opened._unreduced()
        if not failed.all():
            model, row = family.example, outcomes.rows[failed.argmin(), 0]
            attrs = model._unreduced()._describe_evidence(model._density(), row)
            if model._unreduced()._prior_may_vary(opened):
                attrs.pop("prior_id", None)
            datasets["sample_stats"].attrs |= attrs
        data = family.example._unreduced()._data_of_many(family.entries, opened)
        return self.report.packaged(datasets, data)
