"""Reading a graph as blocks of rows, given the tensors that stand for x.

Every move of entries is folded into the places that the leaves read, and every short reduction is
spelled out. So what is left of a row's term is entrywise.
"""

import functools
import math
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from jaxrs.errors import UnreadableError
from jaxrs.runtime import primitives
from jaxrs.structure.fixed import (
    Fixed,
    Places,
    compact,
    count_combined,
    list_combined,
    number_entries,
    spread,
    take_rows,
)
from jaxrs.structure.graph import MOST_SPELLED_OUT, Graph, Step, Tensor
from jaxrs.structure.predictors import Expander
from jaxrs.structure.summands import Summand, Summation
from jaxrs.structure.terms import ALL_ROWS, Data, Part, Predictor, Selection, Term, choose, combine

_DEEPEST = 128  # operations in a row's term, one inside another; Python's stack allows no more
_COMBINING = (*primitives.REDUCTIONS, "argmax", "dot_general", "scatter-add")
_FIRST = np.zeros(1, np.int32)


class RowBlock(NamedTuple):
    """A term of the log-density for each of some rows."""

    rows: int
    term: Term


class Reader:
    """It refuses at once any step on x that it cannot follow, with no work on the data."""

    def __init__(
        self, graph: Graph, fixed: Fixed, variables: Collection[Tensor], outputs: list[Tensor]
    ) -> None:
        self._graph, self._fixed = graph, fixed
        self._expander = expander = Expander(graph, fixed, variables)
        steps = graph.find_needed(outputs, up_to=variables)
        self.steps = [x for x in steps if set(x.outputs) & expander.degrees.keys()]
        for step in self.steps:
            if not (step.moved or step.is_entrywise or step.name in _COMBINING):
                if not (states := graph.states.keys() & step.outputs):
                    raise step.refuse("it applies {} to its parameters")
                if not states <= expander.variables:
                    raise step.refuse("its {} is not linear")
        self._affine = expander.find_affine(self.steps)
        self._summation = Summation(self.steps, fixed, expander, self._affine)
        self._interned: dict[bytes, Places] = {}
        self._terms: dict[tuple[Tensor, int], Term] = {}
        self._depth = 0

    def list_blocks(self, output: Tensor, by_rows: bool = False) -> Iterator[RowBlock]:
        """If `by_rows`, a table with few columns gives a block for each, and no row is left out for
        having no weight. So blocks of one length belong to the same rows."""
        for summand in self._summation.list_summands(output):
            entries = np.arange(summand.tensor.size, dtype=np.int32)[None]
            if not by_rows:
                entries = entries[:, summand.weights != 0]
            elif (shape := summand.tensor.shape) and entries.size <= MOST_SPELLED_OUT * max(shape):
                table = np.moveaxis(entries.reshape(shape), np.argmax(shape), -1)
                entries = table.reshape(-1, max(shape))
            for places in entries:
                if summand.weights[places].any():
                    yield RowBlock(len(places), self._read_summand(summand, places))

    def _read_summand(self, summand: Summand, places: Places) -> Term:
        term, zero = self.read(summand.tensor, places), Data(np.zeros(1))
        if summand.required is not None:
            options: list[Term] = [Data(np.array([-math.inf])), zero]
            term = combine("select_n", term, *options[:: 1 if summand.required else -1])
        for step, place in summand.scalings:
            if step.name == "select_n":
                options = [term if i == place else zero for i in range(1, len(step.inputs))]
                term = combine(step.name, self.read(step.inputs[0], _FIRST), *options)
            elif summand.required is None:
                inputs = [
                    term if i == place else self.read(x, _FIRST) for i, x in enumerate(step.inputs)
                ]
                term = combine(step.name, *inputs, step=step)
        if summand.tensor.dtype != float and summand.required is None:
            raise UnreadableError(f"it adds up numbers of type {summand.tensor.dtype}")
        weights = compact(summand.weights[places])
        term = term if (weights == 1).all() else combine("mul", term, Data(weights))
        return combine("select_n", Data(compact(weights != 0)), zero, term)

    def read_definition(self, states: Tensor) -> Predictor:
        """Of each state of a linear recurrence, from the states before it."""
        every = np.arange(states.size, dtype=np.int32)
        return Predictor(tuple(self.expand(self._graph.states[states], every)))

    def expand(self, tensor: Tensor, places: Places) -> list[Part]:
        """Those entries, as the parts of a predictor."""
        return self._expander.expand(tensor, places, self._affine)

    def read(self, tensor: Tensor, places: Places) -> Term:
        """Those entries, one for each row."""
        return self._read(tensor, self._intern(places))

    def _intern(self, places: Places) -> Places:
        """Equal places are one array, so that what is read twice is one term."""
        places = compact(places.astype(np.int32, copy=False))
        return self._interned.setdefault(places.tobytes(), places)

    def _read(self, tensor: Tensor, places: Places) -> Term:
        if (key := (tensor, id(places))) not in self._terms:
            if self._depth == _DEEPEST:
                raise UnreadableError(f"a term has over {_DEEPEST} operations, one inside another")
            self._depth += 1
            try:
                self._terms[key] = self._build(tensor, places)
            finally:
                self._depth -= 1
        return self._terms[key]

    def _read_again(self, source: Tensor, own: Places, places: Places) -> Term:
        return self._read(source, places if own is places else self._intern(own))

    def _build(self, tensor: Tensor, places: Places) -> Term:
        expander, step = self._expander, tensor.step
        if not tensor.parameters:
            return Data(compact(take_rows(self._fixed.get_value(tensor).ravel(), places)))
        if step and step.moved and tensor not in expander.variables:
            origins = list(self._fixed.find_origins(tensor, places))
            if len(origins) == 1 or (tensor in expander.degrees and tensor not in self._affine):
                return choose([(z, self._read_again(x, y, places)) for x, y, z in origins])
        # A sign or a scale on top of a predictor is left out of it, so that the term shares it.
        is_on_top = step is not None and step.name in ("div", "mul", "neg")
        is_on_top &= not (step and self._is_non_centring(step))
        is_predictor = tensor in self._affine and not is_on_top
        if (
            step is None
            or is_predictor
            or tensor in expander.variables
            or tensor not in expander.degrees
        ):
            return Predictor(tuple(self.expand(tensor, places)), Selection(tensor, places[:, None]))
        if step.is_entrywise:
            inputs = (self._read_again(x, spread(x, tensor, places), places) for x in step.inputs)
            return combine(step.name, *inputs, step=step)
        if expander.is_linear(step):
            return self._spell_out_sum(step, places)
        return self._spell_out(step, places)

    def _is_non_centring(self, step: Step) -> bool:
        """Whether it multiplies entries of x itself by other parameters."""
        if step.name != "mul" or not all(x.parameters for x in step.inputs):
            return False
        for tensor in step.inputs:
            while tensor not in self._expander.variables and tensor.step and tensor.step.moved:
                tensor = tensor.step.inputs[0]
            if tensor in self._expander.variables:
                return True
        return False

    def _spell_out_sum(self, step: Step, places: Places) -> Term:
        """Of which some entries are not linear in x."""
        linear, terms = [], list[Term]()
        for part in self.expand(step.outputs[0], places):
            if part.variable is None or part.variable.tensor in self._expander.variables:
                linear.append(part)
                continue
            if (part := part.without_zeros()).shape[1] > MOST_SPELLED_OUT:
                raise step.refuse("{} adds up many entries that are not linear in its parameters")
            for column in map(part.take_column, range(part.shape[1])):
                assert column.variable is not None
                term = self.read(column.variable.tensor, column.variable.places[:, 0])
                if column.shared or column.data or column.coefficient != 1:
                    term = combine("mul", Predictor((column._replace(variable=None),)), term)
                is_used = Data(compact(column.find_used()[:, 0]))
                terms.append(combine("select_n", is_used, Data(np.zeros(1)), term))
        terms += [Predictor(tuple(linear))] if linear or not terms else []
        return functools.reduce(functools.partial(combine, "add"), terms)

    def _spell_out(self, step: Step, places: Places) -> Term:
        """A reduction, or a product of two tensors that both depend on x."""
        if step.name == "scatter-add" or (step.name == "argmax" and step.inputs[0].dtype != bool):
            raise step.refuse("it applies {} to its parameters")
        if not 0 < count_combined(step) <= MOST_SPELLED_OUT:
            if step.name == "reduce_and" and step.outputs[0].size == 1:
                every = np.arange(step.inputs[0].size)
                return combine(ALL_ROWS, self.read(step.inputs[0], every), step=step)
            raise step.refuse("{} combines many entries that are not linear in its parameters")
        sides = [
            [self.read(x, own) for own in list_combined(step, side, number_entries(x), places).T]
            for side, x in enumerate(step.inputs)
        ]
        terms = [
            functools.reduce(functools.partial(combine, "mul"), x) for x in zip(*sides, strict=True)
        ]
        if step.name != "argmax":
            name = primitives.REDUCTIONS.get(step.name, "add")
            return functools.reduce(functools.partial(combine, name), terms)
        # The first that holds, as in `jnp.select`.
        numbers = [Data(np.array([x], step.outputs[0].dtype)) for x in range(len(terms))]
        result: Term = numbers[0]
        for truth, number in reversed(list(zip(terms, numbers, strict=True))):
            result = combine("select_n", truth, result, number)
        return result
