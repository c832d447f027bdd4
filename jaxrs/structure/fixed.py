"""What the data alone fix in a graph: the values of its constants, and where each entry goes."""

import functools
import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from jaxrs.model.computation import Traced
from jaxrs.model.program_cache import ProgramCache
from jaxrs.runtime.arrays import Array
from jaxrs.runtime.compilation import Program, Use
from jaxrs.runtime.jaxprs import apply
from jaxrs.runtime.primitives import INDEXING
from jaxrs.structure.graph import Graph, Step, Tensor, as_tensor

# Entries of a flattened tensor. The first axis is that of a block's rows, and has a length of one
# if they are all alike.
Places = NDArray[np.integer]

_FOLLOWED_IN_NUMPY = ("broadcast_in_dim", "select_n", "squeeze")


def compact(array: np.ndarray) -> np.ndarray:
    """With one row, if all its rows are the same."""
    is_uniform = len(array) > 1 and (array[-1] == array[0]).all() and (array == array[0]).all()
    return array[:1].copy() if is_uniform else array


def take_rows(table: np.ndarray, places: Places) -> np.ndarray:
    """`table[places]`, with no copy if that is the whole table."""
    if places.size == len(table) and np.array_equal(places.ravel(), np.arange(len(table))):
        return table.reshape(places.shape + table.shape[1:])
    return table[places]


def number_entries(tensor: Tensor) -> Places:
    return np.arange(tensor.size, dtype=np.int32).reshape(tensor.shape)


def spread(source: Tensor, result: Tensor, places: Places) -> Places:
    """The entries of an input that a broadcast puts at those places of the result."""
    if source.size == result.size:
        return places
    if source.size == 1:
        return np.zeros((1,) * places.ndim, np.int32)
    shape = source.shape
    if result.step and (axes := result.step.equation.params.get("broadcast_dimensions")):
        shape = tuple(
            dict(zip(axes, shape, strict=True)).get(i, 1) for i in range(len(result.shape))
        )
    table = np.broadcast_to(number_entries(source).reshape(shape), result.shape)
    return compact(table.ravel()[places])


def list_combined(step: Step, side: int, array: np.ndarray, places: Places) -> np.ndarray:
    """For a reduction or a product: the entries of one input that each of those places is made
    from, along a further axis. `array` has the shape of that input."""
    if step.name != "dot_general":
        axes = step.equation.params["axes"]
        table = np.moveaxis(array, axes, range(-len(axes), 0))
        return take_rows(table.reshape(step.outputs[0].size, -1), places)
    summed, batched = step.equation.params["dimension_numbers"]
    free = [
        [axis for axis in range(len(x.shape)) if axis not in (*summed[i], *batched[i])]
        for i, x in enumerate(step.inputs)
    ]
    left, right = (math.prod(x.shape[i] for i in y) for x, y in zip(step.inputs, free, strict=True))
    rows = places // (left * right) * right + places % right if side else places // right
    table = array.transpose(*batched[side], *free[side], *summed[side])
    return take_rows(table.reshape(-1, count_combined(step)), compact(rows))


def count_combined(step: Step) -> int:
    """The entries that a reduction or a product combines into one."""
    params = step.equation.params
    axes = params["dimension_numbers"][0][0] if step.name == "dot_general" else params["axes"]
    return math.prod(step.inputs[0].shape[axis] for axis in axes)


class Fixed:
    """One program works it all out, when it is first asked for."""

    def __init__(self, graph: Graph, program_cache: ProgramCache) -> None:
        self._graph, self._program_cache = graph, program_cache

    def get_value(self, tensor: Tensor) -> np.ndarray:
        """Of a tensor that no parameter moves."""
        return self._results[tensor] if tensor.given is None else np.asarray(tensor.given)

    def list_constants(self) -> dict[Tensor, Array]:
        """Those that have been worked out, for `Graph.evaluate` to begin from."""
        return {x: value for x, value in self._results.items() if not x.parameters}

    def get_targets(self, step: Step) -> Places:
        """For a scatter-add: where each update is added, or −1."""
        return self._results[step.outputs[0]].ravel()

    def find_origins(
        self, tensor: Tensor, places: Places
    ) -> Iterator[tuple[Tensor, Places, np.ndarray]]:
        """For the result of a move: each source, its places, and which of those are taken from it.
        The others are places that it does have."""
        step = tensor.step
        assert step is not None
        if step.name == "select_n":
            chosen = self.get_value(step.inputs[0]).ravel()[spread(step.inputs[0], tensor, places)]
            for choice in np.flatnonzero(np.bincount(chosen.ravel())):
                yield step.moved[choice], places, compact(chosen == choice)
        elif _is_followed_in_numpy(step):
            yield step.moved[0], spread(step.moved[0], tensor, places), np.ones(1, bool)
        else:
            origins, first = compact(self._results[tensor].ravel()[places]), -1
            for source in (_find_filler(step), *step.moved):
                own, first = origins - first, first + source.size
                if (is_chosen := (own >= 0) & (own < source.size)).any():
                    own = np.where(is_chosen, own, own.ravel()[is_chosen.argmax()])
                    yield source, compact(own), compact(is_chosen)

    @functools.cached_property
    @jax.enable_x64()
    def _results(self) -> dict[Tensor, np.ndarray]:
        graph = self._graph
        outputs = [graph.likelihood, graph.prior, graph.log_jacobian]
        steps = [x for x in graph.find_needed(outputs) if x.outputs[0].parameters]
        inputs = dict.fromkeys(x for step in steps for x in step.inputs if not x.parameters)
        constants = [x for x in [*inputs, *outputs] if x.given is None and not x.parameters]
        constants = [x for x in constants if isinstance(x.dtype, np.dtype)]
        moves = [
            x
            for x in steps
            if (x.moved and not _is_followed_in_numpy(x))
            or (x.name == "scatter-add" and not x.inputs[1].parameters)
        ]
        if not (constants or moves):
            return {}

        def compute() -> list[Array]:
            values: dict[Tensor, Array] = {}
            results = graph.evaluate(constants, values)
            return results + [x for step in moves for x in _trace_origins(step, values)]

        computation, operands = Traced(jax.make_jaxpr(compute)()).parted(scalars_too=True)
        program = self._program_cache.get(
            (Fixed, computation), lambda: Program(computation, Use.BRIEF)
        )
        tensors = constants + [x for step in moves for x in step.outputs]
        return dict(zip(tensors, program((), operands), strict=True))


def _is_followed_in_numpy(step: Step) -> bool:
    is_plain_reshape = step.name == "reshape" and step.equation.params["dimensions"] is None
    return is_plain_reshape or step.name in _FOLLOWED_IN_NUMPY


def _find_filler(step: Step) -> Tensor:
    """What a gather gives for an index that is out of range."""
    value, dtype = step.equation.params.get("fill_value"), step.outputs[0].dtype
    return as_tensor(np.array(np.nan if value is None else value).astype(dtype))


def _trace_origins(step: Step, values: dict[Tensor, Array]) -> list[jax.Array]:
    """Each entry's place along the moved inputs, end to end; or −1, if it comes from none."""
    inputs: list[Array] = [values.get(x, np.asarray(x.given)) for x in step.inputs]
    first = 0
    if step.name == "scatter-add":
        whole, _, updates = (jnp.zeros(x.shape) for x in step.inputs)
        scatter = jax.linear_transpose(
            lambda x: apply(step.equation, [whole, inputs[1], x])[0], updates
        )
        (targets,) = scatter(1.0 + jnp.arange(whole.size).reshape(whole.shape))
        return [targets.astype(np.int32) - 1]
    for place in INDEXING.get(step.name, range(len(inputs))):
        tensor = step.inputs[place]
        inputs[place] = jnp.arange(first, first + tensor.size, dtype=np.int32).reshape(tensor.shape)
        first += tensor.size
    params = step.equation.params | ({"fill_value": -1} if step.name == "gather" else {})
    return apply(step.equation.replace(params=params), inputs)
