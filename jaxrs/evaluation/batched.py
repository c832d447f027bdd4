"""Evaluating a function of one point at many, with two compilations and bounded memory."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrs.evaluation.cost import Cost, measure
from jaxrs.evaluation.rowwise import Rowwise, looped, row_at, together, with_row
from jaxrs.model.density import Definition
from jaxrs.rewrites.scatters import replace_scatter_adds
from jaxrs.rewrites.vectorising import vectorise
from jaxrs.runtime.arrays import Array
from jaxrs.runtime.callbacks import exclusive_if
from jaxrs.runtime.compilation import Use
from jaxrs.runtime.deadline import check_deadline
from jaxrs.runtime.derivatives import NoGradientError, differentiate
from jaxrs.runtime.devices import Devices, Stage
from jaxrs.runtime.host import map_on_all_cores
from jaxrs.runtime.internals import ClosedJaxpr
from jaxrs.runtime.sizes import power_of_two

# In units of work: for one point, for one call, and for one batch of points.
_WORTH_VECTORS, _WORTH_A_THREAD, _WORTH_A_PROGRAM = 2**15, 2**19, 2**25
BATCH = "jaxrs batch"  # the name of the axis that `map_in_chunks` vectorises


class Evaluation(NamedTuple):
    value: Any  # the function that ascents climb
    lp: Any  # the model's log-density on the parameters' own scale
    row: Any  # the parameters


class Sizes(NamedTuple):
    """Batch sizes. They depend on the jaxpr alone, so the draws do not depend on the machine."""

    block: int  # points in one call: some milliseconds of work
    chunk: int  # points vectorised together on a CPU: their intermediates fit in its cache
    wide_chunk: int  # likewise, in the memory of an accelerator
    gradient: int  # points in one call with gradients

    @classmethod
    def for_cost(cls, cost: Cost, in_few: bool) -> "Sizes":
        block = power_of_two(2**27 / cost.work, 8, 2**15)
        room, lanes = (2**17, 8) if in_few else (2**22, 32)
        fewest = power_of_two(room / cost.widest, 1, lanes)
        chunk = power_of_two(2 ** (14 if in_few else 16) / cost.widest, fewest, min(block, 512))
        wide_chunk = power_of_two(2**24 / cost.widest, 1, 2**20)
        return cls(block, chunk, wide_chunk, power_of_two(2**20 / cost.work, 1, 64))


def map_in_chunks(
    function: Callable[[Any], Any], inputs: jax.Array, chunk: int, count: jax.Array | None = None
) -> Any:
    """`vmap`, but over `chunk` inputs at a time, which must divide their number.

    Chunks beyond the first `count` inputs are skipped, and their results are zero.
    """
    length = len(jax.tree.leaves(inputs)[0])
    if length <= chunk:
        return jax.vmap(function, axis_name=BATCH)(inputs)
    chunks = jax.tree.map(lambda x: x.reshape(length // chunk, chunk, *x.shape[1:]), inputs)
    mapped = jax.jit(jax.vmap(function, axis_name=BATCH))

    def fill(index: jax.Array, results: Any) -> Any:
        store = functools.partial(with_row, index=index)
        return jax.tree.map(
            store, results, mapped(jax.tree.map(lambda x: row_at(x, index), chunks))
        )

    shapes = mapped.eval_shape(jax.tree.map(lambda x: x[0], chunks))
    blank = jax.tree.map(lambda x: jnp.zeros((length // chunk, *x.shape), x.dtype), shapes)
    results = lax.fori_loop(
        0, length // chunk if count is None else -(-count // chunk), fill, blank
    )
    return jax.tree.map(lambda x: x.reshape(length, *x.shape[2:]), results)


def map_in_batches(call: Callable[[np.ndarray], Any], points: np.ndarray, size: int) -> Any:
    """Run a program of fixed batch size on any positive number of points."""
    return map_in_pieces(lambda piece: call(padded(piece, size)), points, size)


def padded(points: np.ndarray, size: int) -> np.ndarray:
    if len(points) == size:
        return points
    return np.concatenate([points, np.repeat(points[:1], size - len(points), axis=0)])


def map_in_pieces(
    call: Callable[..., Any], points: np.ndarray, size: int, threads: bool = False
) -> Any:
    """Join the results of `call` on pieces of at most `size` points, less any padding."""

    def trimmed(piece: np.ndarray) -> Any:
        check_deadline()
        return jax.tree.map(lambda result: np.asarray(result)[: len(piece)], call(piece))

    if len(points) <= size:
        check_deadline()
        return jax.tree.map(lambda result: np.asarray(result)[: len(points)].copy(), call(points))
    pieces = [points[start : start + size] for start in range(0, len(points), size)]
    results = map_on_all_cores(trimmed, pieces) if threads else map(trimmed, pieces)
    return jax.tree.map(lambda *parts: np.concatenate(parts), *results)


class Batched:
    """The compiled forms of `function(point, operands) -> Evaluation`.

    With integers, a last bit can decide a floor or a comparison on much of the mass, so every
    operation is then kept as it was written.
    """

    def __init__(
        self,
        function: Callable[..., Evaluation],
        definition: Definition,
        operands: Any,
        by_differences: bool = False,
    ) -> None:
        layout, self.programs = definition.layout, dict[str, Any]()  # others that are built on it
        self._may_differentiate = not (by_differences or definition.by_differences)
        with jax.enable_x64():
            self.function = jax.jit(function)  # so that the user's code is traced only once
            self._like = jax.tree.map(jax.typeof, (np.zeros(layout.dimension), operands))
            self._jaxpr = self.function.trace(np.zeros(layout.dimension), operands).jaxpr
        cost = measure(self._jaxpr.jaxpr)
        self.cost = cost._replace(work=cost.work * definition.heaviness)
        self.sizes = Sizes.for_cost(self.cost, in_few=by_differences)
        # A chunk waits for its slowest.
        if is_uneven := definition.has_loops_or_callbacks and not cost.runs_alone:
            self.sizes = self.sizes._replace(chunk=min(self.sizes.chunk, 16))
        self._has_loops_or_callbacks = definition.has_loops_or_callbacks
        self._exact = definition.literal or bool(layout.discrete().any())
        self.stage = Stage(self._trace_blocks, Use.BOTH if by_differences else Use.SAMPLING)
        small = self.cost.work < _WORTH_VECTORS and not self.cost.is_sequential
        # On an accelerator a round trip costs more than many points do, unless the host has a part.
        is_wide = Devices.default().accelerated and not cost.runs_alone
        self._loops = (small or is_uneven) and not is_wide
        if is_wide:
            lanes = power_of_two(2**22 / cost.widest, self.sizes.gradient, 256)
            self.sizes = self.sizes._replace(gradient=lanes)
        lanes = power_of_two(2**20 / self.cost.work, 1, 256) if self._loops else self.sizes.gradient
        self._gradient = jax.jit(self._trace_gradient)
        self._gradients = Rowwise(self._gradient, looped if self._loops else together, lanes)

    @functools.cached_property
    def by_differences(self) -> bool:
        """Whether it has no gradient of its own to be used."""
        if self._may_differentiate:
            with jax.enable_x64(), contextlib.suppress(NoGradientError):
                self._gradient.trace(*self._like)
                return False
        return True

    def values_on(self, operands: Any, accelerated: bool) -> Callable[[jax.Array], list[Any]]:
        """The parts of the evaluation at one point, in the form that is quickest under `vmap`."""
        return self._vectorised(self._jaxpr, operands, accelerated)

    def _vectorised(
        self, jaxpr: ClosedJaxpr, operands: Any, accelerated: bool
    ) -> Callable[..., Any]:
        jaxpr = replace_scatter_adds(jaxpr) if accelerated else jaxpr
        return vectorise(jaxpr, jax.tree.leaves(operands), self._exact or accelerated)

    def slopes_on(self, operands: Any, accelerated: bool) -> Callable[[jax.Array], Any]:
        """Likewise the value and the gradient."""
        jaxpr, end = self._gradient.trace(*self._like).jaxpr, self._like[0].size
        function = self._vectorised(jaxpr, operands, accelerated)

        def slopes(point: jax.Array) -> tuple[jax.Array, jax.Array]:
            (table,) = function(point)
            return table[end], table[:end]

        return slopes

    def _trace_blocks(self, accelerated: bool, points: jax.Array, shared: Any) -> Evaluation:
        operands, count = shared
        function = self.values_on(operands, accelerated)
        chunk = self.sizes.wide_chunk if accelerated else self.sizes.chunk
        return Evaluation(*map_in_chunks(function, points, chunk, count))

    def _trace_gradient(self, point: jax.Array, operands: Any) -> jax.Array:
        def value(point: jax.Array) -> tuple[jax.Array, Evaluation]:
            evaluation = self.function(point, operands)
            return evaluation.value, evaluation

        gradient, (height, lp, row) = differentiate(value, point)
        return jnp.concatenate([gradient, height[None], lp[None], row])  # one result, one transfer

    def launch(self, devices: Devices, points: Array, operands: Any, count: int) -> Evaluation:
        """Start on whole blocks of points. Each device evaluates the first `count` of its share."""
        with exclusive_if(self.cost.runs_alone):
            evaluation = self.stage.launch(devices, points, (operands, np.int32(count)))
            return jax.block_until_ready(evaluation) if self.cost.runs_alone else evaluation

    def evaluate_with_gradients(
        self, points: np.ndarray, operands: Any
    ) -> tuple[np.ndarray, Evaluation]:
        size, end = self._gradients.capacity, points.shape[1]

        def call(piece: np.ndarray) -> np.ndarray:
            with exclusive_if(self.cost.runs_alone):
                return self._gradients(piece, operands)

        table = map_in_pieces(call, points, size, self._repays_threads(size))
        return table[:, :end], Evaluation(table[:, end], table[:, end + 1], table[:, end + 2 :])

    def evaluate(
        self, points: np.ndarray, operands: Any, may_go_unsampled: bool = False
    ) -> Evaluation:
        block, chunk = self.sizes.block, self.sizes.chunk
        lanes = len(points) if self._loops else max(len(points), self.sizes.gradient)
        mostly_padding = 4 * lanes <= chunk
        is_brief = may_go_unsampled and len(points) * self.cost.work < _WORTH_A_PROGRAM
        if (mostly_padding or is_brief) and not (
            self._has_loops_or_callbacks or self.by_differences
        ):
            return self.evaluate_with_gradients(points, operands)[1]

        def call(piece: np.ndarray) -> Evaluation:
            whole = np.zeros((block, points.shape[1]))
            used = -(-len(piece) // chunk) * chunk
            whole[:used] = padded(piece, used)
            return self.launch(Devices.default(), whole, operands, len(piece))

        return map_in_pieces(call, points, block, self._repays_threads(block))

    def _repays_threads(self, size: int) -> bool:
        return size * self.cost.work >= _WORTH_A_THREAD and not self.cost.runs_alone
