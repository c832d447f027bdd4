"""Following a linear function back through a graph, to the tensors that it is linear in.

No matrix is ever formed. A move only changes which places are read, and a sum adds columns.
"""

import functools
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from jaxrs.errors import UnreadableError
from jaxrs.structure.degrees import find_degrees
from jaxrs.structure.fixed import (
    Fixed,
    Places,
    compact,
    list_combined,
    number_entries,
    spread,
    take_rows,
)
from jaxrs.structure.graph import Graph, Step, Tensor
from jaxrs.structure.terms import Part, Selection

_MOST_PARTS = 256  # of one predictor; a series that is unrolled in Python has one for each step
_MOST_PADDING = 16  # places in the rows of a sparse matrix, for each of its entries


class _Path(NamedTuple):
    """The entries of a tensor that a predictor reads, and what has multiplied them so far."""

    tensor: Tensor
    places: Places  # it has all the columns, where the other arrays may have one for them all
    part: Part = Part()
    is_read: np.ndarray = np.ones((1, 1), bool)

    def widened(self, source: Tensor, places: Places) -> "_Path":
        """`places` has a further axis, which is summed over."""
        width, count = self.width, places.shape[2]

        def repeat(array: np.ndarray) -> np.ndarray:
            return array if array.shape[1] == 1 else array.repeat(count, axis=1)

        return _Path(source, _flatten(places, width), self.part.map(repeat), repeat(self.is_read))

    @property
    def width(self) -> int:
        return self.places.shape[1]


def _flatten(array: np.ndarray, width: int) -> np.ndarray:
    return np.broadcast_to(array, (len(array), width, array.shape[2])).reshape(len(array), -1)


def _times(part: Part, values: np.ndarray) -> Part:
    if values.size == 1:
        return part._replace(coefficient=part.coefficient * float(values.item()))
    return part._replace(data=(*part.data, values))


def _finish(path: _Path, part: Part) -> Part:
    """A place that is not read may hold NaN, so it is given a harmless value as well as a zero."""
    if (is_read := path.is_read).all():
        return part
    if is_read.shape[1] > 1 and not (columns := is_read.any(axis=0)).all():
        part = part.map(lambda x: x[:, columns] if x.shape[1] > 1 else x)
        return _finish(path._replace(is_read=is_read[:, columns]), part)
    row, column = divmod(int(is_read.argmax()), is_read.shape[1])

    def mend(x: Selection) -> Selection:
        usual = x.places[min(row, len(x.places) - 1), min(column, x.places.shape[1] - 1)]
        return x._replace(places=compact(np.where(is_read, x.places, usual)))

    data = tuple(x if np.isfinite(x).all() else np.where(is_read, x, 0) for x in part.data)
    return part._replace(data=(*data, is_read), shared=tuple(map(mend, part.shared)))


class Expander:
    """`variables` are the tensors that stand for x."""

    def __init__(self, graph: Graph, fixed: Fixed, variables: Collection[Tensor]) -> None:
        self._fixed, self.degrees = fixed, find_degrees(graph, variables)
        self.variables = {*variables, *(x for x in graph.states if self.degrees.get(x) == 1)}
        self._get_entries = functools.cache(lambda x: fixed.get_value(x).ravel())

    def is_linear(self, step: Step) -> bool:
        """In those of its inputs that depend on x, or else in one that depends on θ."""
        if step.outputs[0].dtype != float:
            return False
        if step.name == "scatter-add":
            return not step.inputs[1].parameters
        if step.name in ("mul", "dot_general", "div"):
            sides = [x in self.degrees for x in step.inputs]
            return not (sides[1] if step.name == "div" else all(sides))
        return bool(step.moved or step.signs) or step.name == "reduce_sum"

    def expand(self, tensor: Tensor, places: Places, opened: Collection[Tensor]) -> list[Part]:
        """The parts of those entries, one for each row. Of the tensors that depend on x, only moves
        and those that are `opened` are followed, so that any other is the variable of its part."""
        parts: list[Part] = []
        waiting = [_Path(tensor, places[:, None])]
        while waiting:
            here, own, part, _ = path = waiting.pop()
            if not here.parameters:
                if (values := compact(take_rows(self._get_entries(here), own))).any():
                    parts.append(_finish(path, _times(part, values)))
            elif self._is_followed(here, own, len(places), opened, here is tensor):
                assert here.step is not None
                waiting += self._follow(here.step, path)
            elif here in self.degrees:
                part = part._replace(variable=Selection(here, own))
                parts.append(_finish(path, part))
            else:
                part = part._replace(shared=(*part.shared, Selection(here, own)))
                parts.append(_finish(path, part))
            if len(parts) + len(waiting) > _MOST_PARTS:
                raise UnreadableError(f"a predictor is a sum of over {_MOST_PARTS} arrays")
        return parts[::-1]

    def _is_followed(
        self, tensor: Tensor, places: Places, rows: int, opened: Collection[Tensor], is_first: bool
    ) -> bool:
        if tensor in self.variables or not (tensor.step and self.is_linear(tensor.step)):
            return False
        if tensor in self.degrees:
            return is_first or tensor in opened or bool(tensor.step.moved)
        # Work on θ alone stays whole, unless it is what spreads θ over the rows.
        is_product = tensor.step.name in ("mul", "dot_general", "div")
        if is_product and all(x.parameters for x in tensor.step.inputs):
            return len(places) > 1 and tensor.size >= rows
        return bool(tensor.step.moved) or len(places) > 1

    def _follow(self, step: Step, path: _Path) -> Iterator[_Path]:
        tensor, places, part, is_read = path
        if step.moved:
            for source, own, is_chosen in self._fixed.find_origins(tensor, places):
                if (is_own := compact(is_read & is_chosen)).any():
                    yield _Path(source, _as_wide(own, path), part, is_own)
        elif step.signs:
            for source, sign in zip(step.inputs, step.signs, strict=True):
                signed = part._replace(coefficient=sign * part.coefficient)
                yield _Path(source, _as_wide(spread(source, tensor, places), path), signed, is_read)
        elif step.name == "scatter-add":
            yield path._replace(tensor=step.inputs[0])
            updates, is_filled = self._list_updates(step)
            wider = path.widened(step.inputs[2], updates[places])
            yield wider._replace(is_read=wider.is_read & _flatten(is_filled[places], path.width))
        elif step.name == "reduce_sum":
            (source,) = step.inputs
            yield path.widened(source, list_combined(step, 0, number_entries(source), places))
        else:
            yield self._follow_product(step, path)

    def _follow_product(self, step: Step, path: _Path) -> _Path:
        ranks = [(x in self.degrees, bool(x.parameters), x.size) for x in step.inputs]
        kept = int(step.name != "div" and ranks[1] > ranks[0])
        source, other, places = step.inputs[kept], step.inputs[1 - kept], path.places
        if step.name == "dot_general":
            array = number_entries(other) if other.parameters else self._fixed.get_value(other)
            entries = _flatten(list_combined(step, 1 - kept, array, places), path.width)
            path = path.widened(source, list_combined(step, kept, number_entries(source), places))
        else:
            entries = spread(other, path.tensor, places)
            own = _as_wide(spread(source, path.tensor, places), path)
            path = path._replace(tensor=source, places=own)
            if not other.parameters:
                entries = compact(take_rows(self._get_entries(other), entries))
        part, power = path.part, -1 if step.name == "div" else 1
        if not other.parameters:
            return path._replace(part=_times(part, entries if power == 1 else 1 / entries))
        shared = self._unmoved(Selection(other, entries, power))
        return path._replace(part=part._replace(shared=(*part.shared, shared)))

    def _unmoved(self, selection: Selection) -> Selection:
        """The same entries, in the tensor that they were moved from."""
        while (step := selection.tensor.step) and len(step.moved) == 1:
            (source, places, _), *others = self._fixed.find_origins(*selection[:2])
            if others or not source.parameters:
                break
            selection = Selection(source, places, selection.power)
        return selection

    def _list_updates(self, step: Step) -> tuple[Places, np.ndarray]:
        """For each entry of a scatter-add, a row of its updates, and which are not padding."""
        targets, size = self._fixed.get_targets(step), step.outputs[0].size
        counts = np.bincount(targets + 1, minlength=size + 1)
        width = max(counts[1:].max(), 1)
        if size * width > _MOST_PADDING * max(len(targets), size):
            raise step.refuse("{} adds very uneven numbers of entries")
        ranks = counts.cumsum()[:-1, None] + np.arange(width)
        order = np.argsort(targets, kind="stable").astype(np.int32)
        return order[np.minimum(ranks, len(order) - 1)], np.arange(width) < counts[1:, None]

    def find_affine(self, steps: list[Step]) -> set[Tensor]:
        """The tensors that can stand in a predictor. One that is infinite in places cannot."""
        affine = set(self.variables)
        for step in steps:
            varying = [x for x in step.inputs if x in self.degrees]
            if varying and affine.issuperset(varying) and self.is_linear(step):
                affine.update(x for x in step.outputs if not self._has_infinities(step, x))
        return affine

    def _has_infinities(self, step: Step, tensor: Tensor) -> bool:
        constants = [x for x in step.moved if not x.parameters]
        if all(np.isfinite(self._get_entries(x)).all() for x in constants):
            return False
        origins = self._fixed.find_origins(tensor, np.arange(tensor.size))
        return any(
            not x.parameters and (is_chosen & ~np.isfinite(self._get_entries(x)[own])).any()
            for x, own, is_chosen in origins
        )


def _as_wide(places: Places, path: _Path) -> Places:
    """A sum of one entry with itself still has all its columns."""
    return np.broadcast_to(places, (len(places), path.places.shape[1]))
