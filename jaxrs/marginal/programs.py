"""The work on the shared parameters, which is all that a brief call compiles.

It takes a point to the model's own coordinates θ, to s(θ), and to the sources.
"""

import math
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.bijectors.straightening import Quadratic, Straightening
from jaxrs.evaluation.batched import map_in_batches
from jaxrs.evaluation.cost import measure
from jaxrs.model.computation import Arrays, Computation, Traced
from jaxrs.model.continuation import find_nearest_floats
from jaxrs.model.layout import Layout
from jaxrs.runtime.arrays import Array
from jaxrs.runtime.compilation import Program, Use
from jaxrs.runtime.sizes import power_of_two
from jaxrs.structure.fixed import Places, compact
from jaxrs.structure.graph import Tensor
from jaxrs.structure.structure import Structure
from jaxrs.structure.terms import (
    ALL_ROWS,
    Data,
    Part,
    Predictor,
    Term,
    evaluate,
    pick,
    raise_to,
)

_WORK_OF_A_CALL = 2**18  # that of a batch of points is about as much
_MANY_POINTS = 2048
_SOURCES_OF_A_PARAMETER = 6  # that the straightening keeps, where they are as many as the rows

GetValue = Callable[[Tensor], Array]  # of one that depends on θ alone
SharedBlock = tuple[Term, Places, bool]  # some rows of a term, and whether they are the prior's


class Prepared(NamedTuple):
    shared: np.ndarray  # the model's own coordinates
    log_volume: np.ndarray  # of the straightening
    rest: np.ndarray  # the terms of no group
    sources: np.ndarray

    def take(self, index: Any) -> "Prepared":
        return Prepared(*(x[index] for x in self))


def _evaluate_part(get_value: GetValue, part: Part, rows: Places) -> Array:
    part = part.without_zeros().map(lambda x: x if len(x) == 1 else compact(x[rows]))
    data = np.where(part.find_used(), math.prod(part.data, start=part.coefficient), 0)
    shared = [raise_to(pick(get_value(x.tensor), x.places), x.power) for x in part.shared]
    if shared and data.shape[1] > 1 and all(x.shape == (1, data.shape[1]) for x in shared):
        return data @ math.prod(shared[1:], start=shared[0]).ravel()  # a dense matrix
    return math.prod(shared, start=compact(data)).sum(axis=1)


def evaluate_offset(get_value: GetValue, predictor: Predictor, rows: Places) -> Array:
    """Its value where x is zero."""
    parts = (_evaluate_part(get_value, x, rows) for x in predictor.parts if x.variable is None)
    return sum(parts, np.zeros(1)).astype(predictor.dtype)


def _add_up(term: Term, rows: Places, get_value: GetValue, left_out: Collection[Term]) -> jax.Array:
    def of_leaf(leaf: Term) -> Array | None:
        if leaf in left_out:
            return np.zeros(1)
        if isinstance(leaf, Predictor):
            return evaluate_offset(get_value, leaf, rows)
        if isinstance(leaf, Data):
            return leaf.values if len(leaf.values) == 1 else leaf.values[rows]
        if leaf.name == ALL_ROWS and leaf.step:
            raise leaf.step.refuse("its {} reads all the groups")
        return None

    (terms,) = evaluate([term], of_leaf)
    return terms.sum() * (len(rows) // terms.size)


@jax.enable_x64()
def trace_shared(
    structure: Structure,
    integrated: Places,
    blocks: Sequence[SharedBlock],
    trace_sources: Callable[[GetValue], jax.Array],
    left_out: Collection[Term] = (),
) -> tuple[Computation, Arrays]:
    """From θ, to s and the sources. θ is all but the `integrated` coordinates, and s is the sum of
    the blocks, less any terms in them that are `left_out`."""
    graph, constants = structure.graph, structure.fixed.list_constants()
    owners = structure.layout.owners()
    is_shared = ~np.isin(np.arange(len(owners)), integrated)
    places, ranks = np.unique(owners[is_shared]).tolist(), is_shared.cumsum() - 1

    def compute(shared: jax.Array) -> list[jax.Array]:
        values = constants | {x: np.zeros(x.size) for x in graph.coordinates}
        for place in places:  # no term reads the entries of one that are integrated
            values[graph.coordinates[place]] = pick(shared, ranks[owners == place].clip(0))

        def get_value(tensor: Tensor) -> Array:
            return graph.evaluate([tensor], values)[0]

        totals = {True: jnp.zeros(()), False: jnp.zeros(())}
        for term, rows, is_prior in blocks:
            totals[is_prior] += _add_up(term, rows, get_value, left_out)
        checks = jnp.stack(
            [*(get_value(graph.checks[x]) for x in places), totals[True] != -jnp.inf]
        )
        return [jnp.where(checks.all(), sum(totals.values()), -jnp.inf), trace_sources(get_value)]

    point = np.zeros(is_shared.sum())
    computation, operands = Traced(jax.make_jaxpr(compute)(point)).parted()
    return computation, jax.device_put(operands)


def _widen(batch: int, rows: np.ndarray) -> int:
    """Only a long call has so many points at once, and it repays a second program."""
    return batch * (1 if len(rows) < _MANY_POINTS else _MANY_POINTS // 128)


class SharedPrograms:
    """`data` are always the operands of the computation."""

    def __init__(
        self,
        layout: Layout,
        computation: Computation,
        inner: Places,
        locations: Places,
        continued: tuple[str, ...] = (),
    ) -> None:
        self._continued = continued
        self._layout, self._computation, self._inner = layout, computation, inner
        self.work, self.straightening = measure(computation.jaxpr).work, None
        if len(locations):
            self.straightening = Straightening(self._trace_some_sources, self.work, locations)
            self.work += self.straightening.work
        self._batch = power_of_two(_WORK_OF_A_CALL / self.work, 4, 32)

        def compile_(function: Callable[..., jax.Array], use: Use = Use.FITTING) -> Program:
            return Program(jax.vmap(function, (0, None, None)), use)

        self._prepare, self._pull_back = compile_(self._trace), compile_(self._trace_slopes)
        self._straighten = compile_(self._trace_inverse, Use.BRIEF)
        self._join = Program(jax.vmap(self._trace_row), Use.BRIEF)

    def _trace_some_sources(self, inputs: list[jax.Array], data: Arrays) -> list[jax.Array]:
        rest, sources = self._computation(inputs, data)
        order = np.random.default_rng(0).permutation(len(sources))
        return [rest, pick(sources, np.sort(order[: _SOURCES_OF_A_PARAMETER * len(inputs[0])]))]

    def _trace(self, point: jax.Array, data: Arrays, quadratic: Quadratic) -> jax.Array:
        """One array, since each costs a transfer."""
        shared, log_volume = point, jnp.zeros(())
        if self.straightening:
            shared, log_volume = self.straightening.forward(point, data, quadratic)
        rest, sources = self._computation([shared], data)
        return jnp.concatenate([shared, jnp.stack([log_volume, rest]), sources])

    def _trace_inverse(self, shared: jax.Array, data: Arrays, quadratic: Quadratic) -> jax.Array:
        assert self.straightening is not None
        return self.straightening.inverse(shared, data, quadratic)[0]

    def _trace_slopes(self, row: jax.Array, data: Arrays, quadratic: Quadratic) -> jax.Array:
        dimension = self._layout.dimension - self._inner.size

        def total(point: jax.Array) -> jax.Array:
            results = self._trace(point, data, quadratic)[dimension:]
            return results[0] + results[1] + (results[2:] * row[dimension:]).sum()

        return jax.grad(total)(row[:dimension])

    def _trace_row(self, joined: jax.Array) -> tuple[jax.Array, jax.Array]:
        order = np.append(np.delete(np.arange(self._layout.dimension), self._inner), self._inner)
        places = np.argsort(order)
        params, log_jacobian = self._layout.constrain_parts(lambda x: pick(joined, places[x]))
        params |= find_nearest_floats(self._layout, self._continued, pick(joined, places))
        is_inside = self._layout.contains(params)
        return self._layout.to_row(params), jnp.where(is_inside, log_jacobian, np.inf)

    def _run(self, program: Program, rows: np.ndarray, *fixed: Any) -> np.ndarray:
        return map_in_batches(lambda x: program.launch(x, *fixed), rows, _widen(self._batch, rows))

    def prepare(self, points: np.ndarray, data: Arrays, quadratic: Quadratic | None) -> Prepared:
        table, end = self._run(self._prepare, points, data, quadratic), points.shape[1]
        return Prepared(table[:, :end], table[:, end], table[:, end + 1], table[:, end + 2 :])

    def pull_back(
        self, points: np.ndarray, slopes: np.ndarray, data: Arrays, quadratic: Quadratic | None
    ) -> np.ndarray:
        """The gradient, given the groups' slopes in the sources."""
        return self._run(self._pull_back, np.hstack([points, slopes]), data, quadratic)

    def straighten(self, shared: np.ndarray, data: Arrays, quadratic: Quadratic) -> np.ndarray:
        return self._run(self._straighten, shared, data, quadratic)

    def join(self, shared: np.ndarray, effects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The parameters as rows, and the log-Jacobian; which is infinite off their support."""
        joined = np.hstack([shared, *effects])
        size = power_of_two(_WORK_OF_A_CALL / joined.shape[1], 4, 256)
        return map_in_batches(self._join.launch, joined, _widen(size, joined))
