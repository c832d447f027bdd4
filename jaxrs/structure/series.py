"""Finding a series: a parameter whose every state is tied to the few before it.

    xₜ = Σₖ aₖ(θ) xₜ₋ₖ + b(θ) zₜ

A centred series has a block whose rows read (xₜ₋ₖ, …, xₜ). One that is not centred has z as its
parameter, and the same line as the definition of a scan's or a running sum's states.
"""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxrs.errors import UnreadableError
from jaxrs.structure.graph import MOST_SPELLED_OUT, Tensor
from jaxrs.structure.reader import Reader, RowBlock
from jaxrs.structure.structure import Structure
from jaxrs.structure.terms import Predictor, list_in_order


class Series(NamedTuple):
    place: int  # of its parameter
    order: int  # how many earlier numbers a state depends on


def find_series(structure: Structure) -> Series:
    """In the longest parameter."""
    graph = structure.graph
    place = int(np.argmax([x.size for x in graph.coordinates]))
    if (variable := graph.coordinates[place]).size <= MOST_SPELLED_OUT:
        raise UnreadableError("its parameters are all short")
    reader = structure.read([variable], [graph.prior, graph.likelihood])
    if recurrences := [x for step in reader.steps for x in step.outputs if x in graph.states]:
        return Series(place, sum(_measure_memory(reader, x, recurrences) for x in recurrences))
    blocks = (y for x in (graph.prior, graph.likelihood) for y in reader.list_blocks(x))
    spans = [_measure_span(x, variable) for x in blocks if x.rows <= variable.size]
    is_chained = any(np.count_nonzero(x) > variable.size / 2 for x in spans)
    if not is_chained or (order := max(int(x.max()) for x in spans)) > MOST_SPELLED_OUT:
        raise UnreadableError("its terms do not tie each entry of a parameter to those before it")
    return Series(place, order)


def has_series(structure: Structure) -> bool:
    """Whether or not it is linear."""
    graph = structure.graph
    longest = int(np.argmax([x.size for x in graph.coordinates]))
    with contextlib.suppress(UnreadableError):
        return any(longest in x.parameters for x in graph.states) or bool(find_series(structure))
    return False


def _measure_memory(reader: Reader, states: Tensor, recurrences: list[Tensor]) -> int:
    """How many numbers of these states the next step must be given."""
    width, lags = states.size // max(states.shape), [0]
    for defined in recurrences:
        times = np.arange(defined.size)[:, None] // (defined.size // max(defined.shape))
        for part in reader.read_definition(defined).parts:
            if part.variable and part.variable.tensor is states:
                gaps = np.abs(times - part.variable.places // width)
                lags.append(np.where(part.find_used(), gaps, 0).max())
    return width * int(max(lags))


def _measure_span(block: RowBlock, variable: Tensor) -> np.ndarray:
    """For each row, from the first entry that it reads to the last."""
    first, last = np.full(block.rows, variable.size), np.zeros(block.rows, int)
    for places, is_used in _list_places(block):
        first = np.minimum(first, np.where(is_used, places, variable.size).min(axis=1))
        last = np.maximum(last, np.where(is_used, places, 0).max(axis=1))
    return np.maximum(last - first, 0)


def _list_places(block: RowBlock) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    for term in list_in_order([block.term]):
        for part in term.parts if isinstance(term, Predictor) else ():
            if part.variable:
                yield part.variable.places, part.find_used()
