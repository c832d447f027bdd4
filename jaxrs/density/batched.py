"""Evaluating a function of one point at many, with two compilations and bounded memory."""

import functools
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrs.compilation import Program
from jaxrs.deadline import check_deadline
from jaxrs.density.cost import Cost, measure
from jaxrs.density.derivatives import differentiate
from jaxrs.density.logarithms import with_vector_logs

_ALONE = threading.Lock()


class Evaluation(NamedTuple):
    value: Any  # the function that ascents climb
    lp: Any  # the model's log-density on the parameters' own scale
    row: Any  # the parameters


def _power_of_two(wanted: float, low: int, high: int) -> int:
    return 1 << int(np.clip(wanted, low, high)).bit_length() - 1


class Sizes(NamedTuple):
    """Batch sizes. They depend on the jaxpr alone, so the draws do not depend on the machine."""

    block: int  # points in one call: some milliseconds of work
    chunk: int  # points vectorised together: some megabytes of intermediates
    gradient: int  # points in one call with gradients

    @classmethod
    def for_cost(cls, cost: Cost) -> "Sizes":
        block = _power_of_two(2**25 / cost.work, 8, 8192)
        fewest = _power_of_two(2**22 / cost.widest, 1, 8)
        chunk = _power_of_two(2**19 / cost.widest, fewest, block)
        return cls(block, chunk, _power_of_two(2**20 / cost.work, 1, 64))


def map_in_chunks(function: Callable[[Any], Any], inputs: Any, chunk: int) -> Any:
    """`vmap`, but over `chunk` inputs at a time, which must divide their number."""
    if len(inputs) <= chunk:
        return jax.vmap(function)(inputs)
    return jax.lax.map(function, inputs, batch_size=chunk)


def in_batches(call: Callable[[np.ndarray], Any], points: np.ndarray, size: int) -> Any:
    """Run a program of fixed batch size on any positive number of points."""
    results = []
    for start in range(0, len(points), size):
        check_deadline()
        batch = points[start : start + size]
        if len(batch) < size:
            batch = np.concatenate([batch, np.repeat(batch[:1], size - len(batch), axis=0)])
        results.append(call(batch))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(points)], *results)


def exclusive_if(runs_alone: bool) -> AbstractContextManager[Any]:
    return _ALONE if runs_alone else nullcontext()


class Batched:
    """The compiled forms of `function(point, operands) -> Evaluation`."""

    def __init__(self, function: Callable[..., Evaluation], dimension: int, operands: Any) -> None:
        with jax.enable_x64():
            self.function = jax.jit(function)  # so that the user's code is traced only once
            traced = self.function.trace(np.zeros(dimension), operands)
        self.cost = measure(traced.jaxpr.jaxpr)
        self.sizes = Sizes.for_cost(self.cost)
        self._block = Program(self._trace_block, hot=True)
        self._gradients = Program(self._trace_gradients)

    def _trace_block(self, points: jax.Array, operands: Any) -> Evaluation:
        function = with_vector_logs(lambda point: self.function(point, operands))
        return map_in_chunks(function, points, self.sizes.chunk)

    def _trace_gradients(self, points: jax.Array, operands: Any) -> tuple[jax.Array, Evaluation]:
        def value(point: jax.Array) -> tuple[jax.Array, Evaluation]:
            evaluation = self.function(point, operands)
            return evaluation.value, evaluation

        return jax.vmap(functools.partial(differentiate, value))(points)

    def evaluate_block(self, points: np.ndarray, operands: Any) -> Evaluation:
        with exclusive_if(self.cost.runs_alone):
            return self._block(points, operands)

    def evaluate_with_gradients(
        self, points: np.ndarray, operands: Any
    ) -> tuple[np.ndarray, Evaluation]:
        with exclusive_if(self.cost.runs_alone):
            return in_batches(lambda p: self._gradients(p, operands), points, self.sizes.gradient)

    def evaluate(self, points: np.ndarray, operands: Any) -> Evaluation:
        if 8 * max(len(points), self.sizes.gradient) <= self.sizes.block:
            return self.evaluate_with_gradients(points, operands)[1]  # cheaper than the padding
        return in_batches(lambda p: self.evaluate_block(p, operands), points, self.sizes.block)
