"""A model under the ceilings of its boxes, and under a searched tail outside their region."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jaxrs.certify.branching import Boxes
from jaxrs.certify.region import Region
from jaxrs.envelope.mixture_ratio import MixtureRatio
from jaxrs.envelope.ratio import Block, Bracketed, Kernel, draw_pilot, judge_whole_blocks
from jaxrs.evaluation.batched import Batched, Evaluation, map_in_batches
from jaxrs.model.density import Definition
from jaxrs.model.layout import Params
from jaxrs.proposals.alias import LEAST_CHANCE, build_alias_table
from jaxrs.runtime.arrays import Array
from jaxrs.runtime.compilation import Program, Use
from jaxrs.runtime.devices import Devices
from jaxrs.runtime.streams import Stream, block_uniforms
from jaxrs.target.target import Target

_LEAST_TAIL = 1e-8


class _Table(NamedTuple):
    """Walker's alias table, and each box. The last entry stands for the tail."""

    keep: Any
    alias: Any
    low: Array  # (d, boxes)
    width: Array
    slopes: Array
    ceiling: Array
    below: Any  # this and the next are relative to the ceiling
    above: Any


def _at(column: jax.Array, index: jax.Array) -> jax.Array:
    return column.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def restrict_to_region(
    definition: Definition, region: Region, coordinates: jax.Array, operands: Any
) -> Evaluation:
    params, log_jacobian = region.params(coordinates)
    lp = definition.log_density(params, operands)
    value = jnp.where(lp == np.inf, np.nan, lp + log_jacobian)
    return Evaluation(value, lp, region.layout.to_row(params))


class Outside:
    """A ratio as an objective that is −inf inside the region."""

    def __init__(self, ratio: MixtureRatio, region: Region) -> None:
        self.ratio, self._region = ratio, region
        self._inside = Program(jax.vmap(lambda row: region.contains(region.layout.from_rows(row))))

    def __reduce__(self) -> tuple[Any, ...]:
        return Outside, (self.ratio, self._region)

    def masked(self, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.where(map_in_batches(self._inside, rows, 256), -np.inf, values)

    def values(self, points: np.ndarray) -> np.ndarray:
        evaluation = self.ratio.evaluate(points)
        return self.masked(evaluation.row, evaluation.value)

    def gradients(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.values(points), self.ratio.gradients(points)[1]


@dataclass(eq=False)
class BoxRatio:
    """q̃ is the ceilings in the region and a multiple of `tail`'s proposal outside, normalised.

    The tail's draws that fall inside the region are rejected, so q̃ is the density of those left.
    """

    region: Region
    boxes: Boxes
    tail: Outside
    log_tail_bound: float
    normalized = True
    runs_alone = False  # the evaluations within a block see to that
    on_host = False

    def __post_init__(self) -> None:
        boxes = self.boxes
        self.target: Target = self.tail.ratio.target
        definition = self.target.density.definition
        on_region = functools.partial(restrict_to_region, definition, self.region)
        self.density = Batched(on_region, definition, self.target.operands)
        total = scipy.special.logsumexp(boxes.log_volumes + boxes.ceiling)
        ceiling = np.maximum(boxes.ceiling, total + np.log(LEAST_CHANCE) - boxes.log_volumes)
        self.log_tail_bound = max(self.log_tail_bound, total + np.log(_LEAST_TAIL))
        log_masses = np.append(boxes.log_volumes + ceiling, self.log_tail_bound)
        self.log_bound = float(scipy.special.logsumexp(log_masses))
        columns = (boxes.low.T, (boxes.high - boxes.low).T, boxes.slopes.T, ceiling)
        relative = (boxes.below - ceiling, boxes.above - ceiling)
        padded = (np.concatenate([x, x[..., :1]], axis=-1) for x in (*columns, *relative))
        with jax.enable_x64():
            self._table = jax.device_put(
                _Table(*build_alias_table(np.exp(log_masses - self.log_bound)), *padded)
            )
        # Large enough for the bracket to run at full speed, yet soon done if all are evaluated.
        self.block_size: int = min(2**17, 8 * self.density.sizes.block)
        self._screen = Program(self._trace_screen, Use.SAMPLING)

    def __reduce__(self) -> tuple[Any, ...]:
        return BoxRatio, (self.region, self.boxes, self.tail, self.log_tail_bound)

    def _trace_screen(
        self, table: _Table, key_data: jax.Array, index: jax.Array
    ) -> tuple[jax.Array, ...]:
        """Each proposal's box, its row, the limits on its chance of acceptance, its uniforms."""
        uniforms = block_uniforms(key_data, index, (len(self.region.low) + 2, self.block_size))
        count, layout = len(table.keep), self.region.layout
        pick, places = uniforms[0] * count, uniforms[2:]
        slot = pick.astype(jnp.int32)
        box = jnp.where(pick - slot < _at(table.keep, slot), slot, _at(table.alias, slot))
        coordinates, tilt = [], jnp.zeros(())
        for axis, place in enumerate(places):
            coordinates.append(_at(table.low[axis], box) + place * _at(table.width[axis], box))
            tilt += _at(table.slopes[axis], box) * (2 * place - 1)
        floors = jnp.where(box == count - 1, 0.0, jnp.exp(_at(table.below, box) + tilt))
        ceilings = jnp.where(box == count - 1, np.inf, jnp.exp(_at(table.above, box) + tilt))
        rows = jax.vmap(lambda at: layout.to_row(self.region.params(at)[0]), 1)(
            jnp.stack(coordinates)
        )
        return box, rows, floors, ceilings, 1 - uniforms[1], uniforms

    def _throw(self, key_data: np.ndarray, index: int) -> tuple[np.ndarray, ...]:
        return self._screen(self._table, key_data, np.uint32(index))

    def _judged(
        self, key_data: np.ndarray, index: int, box: np.ndarray, uniforms: np.ndarray
    ) -> Block:
        """Evaluate the model at these proposals of a block, which include all in the tail."""
        low, width, ceilings = (
            np.asarray(getattr(self._table, name)) for name in ("low", "width", "ceiling")
        )
        coordinates, ceilings = (low[:, box] + uniforms[2:] * width[:, box]).T, ceilings[box]
        in_tail = box == len(self.boxes.ceiling)
        values, lp, rows = self.density.evaluate(coordinates, self.target.operands)
        points = np.full(coordinates.shape, np.nan)  # only those that will be examined are located
        log_ratios = values - ceilings + self.log_bound
        if len(undefined := np.flatnonzero(np.isnan(values))[:8]):
            points[undefined] = self.target.locate(rows[undefined])
        if in_tail.any():
            far = self._from_tail(key_data, index, int(in_tail.sum()))
            points[in_tail], rows[in_tail], lp[in_tail] = far.points, far.rows, far.lp
            log_ratios[in_tail] = (
                self.tail.masked(far.rows, far.log_ratios) - self.log_tail_bound + self.log_bound
            )
        return Block(points, rows, lp, log_ratios, np.log(1 - uniforms[1]))

    def _from_tail(self, key_data: np.ndarray, index: int, count: int) -> Block:
        stream = Stream(tuple(key_data.tolist())).child(index)
        return self.tail.ratio.pilot(stream, count)

    def kernel(self, devices: Devices) -> Kernel:
        return judge_whole_blocks(self.bracket)

    def pilot(self, stream: Stream, count: int) -> Block:
        return draw_pilot(self.kernel(Devices.default()), self.block_size, stream, count)

    def bracket(self, key_data: np.ndarray, index: int) -> Bracketed:
        box, rows, floors, ceilings, heights, uniforms = self._throw(key_data, index)

        def evaluate(places: np.ndarray) -> Block:
            return self._judged(key_data, index, box[places], uniforms[:, places])

        if len(in_tail := np.flatnonzero(box == len(self.boxes.ceiling))):
            rows = rows.copy()
            rows[in_tail] = evaluate(in_tail).rows
        return Bracketed(rows, heights, floors, ceilings, evaluate)

    def trace_proposal(self, params: Params) -> jax.Array:
        coordinates, boxes = self.region.coordinates(params), self.boxes
        holds = jnp.all((coordinates >= boxes.low) & (coordinates <= boxes.high), axis=1)
        ceiling = jnp.where(holds, self._table.ceiling[:-1], -np.inf).max()
        inside = ceiling - self.region.params(coordinates)[1]
        outside = self.log_tail_bound + self.tail.ratio.trace_proposal(params)
        return jnp.where(holds.any(), inside, outside) - self.log_bound

    def trace(self, params: Params) -> jax.Array:
        lp = self.target.batched.function(self.target.trace_point(params), self.target.operands).lp
        return jnp.where(
            self.region.layout.contains(params), lp - self.trace_proposal(params), -np.inf
        )
