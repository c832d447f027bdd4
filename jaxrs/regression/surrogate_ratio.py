"""A posterior under the envelope that was fitted to its surrogate."""

import functools
from dataclasses import dataclass, fields, replace
from typing import cast

import jax
import numpy as np
import scipy

from jaxrs.envelope.ratio import Block, Bracketed, Kernel, Ratio, judge_whole_blocks
from jaxrs.envelope.state import EnvelopeState
from jaxrs.evaluation.batched import map_in_batches
from jaxrs.model.density import Density
from jaxrs.model.layout import Params
from jaxrs.optimize.types import comparable, whiten_by_quartiles
from jaxrs.regression.surrogate import Surrogate
from jaxrs.runtime.compilation import Program, Use
from jaxrs.runtime.devices import Devices
from jaxrs.runtime.streams import Stream
from jaxrs.target.target import Target, build_posterior_target
from jaxrs.target.undefined import UndefinedCheck

_PILOT, _CHECKED = 2048, 32  # proposals
_LEAST_KEPT = 0.1  # of the surrogate's acceptance; below this, a fit of the density may do better


@dataclass(frozen=True, eq=False)
class SurrogateRatio:
    target: Target
    of_surrogate: Ratio
    surrogate: Surrogate
    log_bound: float
    normalized = True
    runs_alone = False
    on_host = True

    @property
    def block_size(self) -> int:
        return self.of_surrogate.block_size

    @functools.cached_property
    def _compute_coefficients(self) -> Program:
        density = self.target.density

        def trace(row: jax.Array) -> jax.Array:
            values = list(density.layout.from_rows(row).values())
            computation, operands = density.definition.computation, density.operands.arrays
            return self.surrogate.coefficients.trace(computation, operands, values)

        return Program(jax.vmap(trace), Use.BRIEF)

    def __getstate__(self) -> dict[str, object]:
        return {part.name: getattr(self, part.name) for part in fields(self)}

    def measure_gaps(self, rows: np.ndarray) -> np.ndarray:
        assert self.surrogate.ceiling is not None
        if self.surrogate.coefficients.products:
            rows = map_in_batches(self._compute_coefficients, rows, _PILOT)
        return self.surrogate.ceiling.measure_gaps(rows)

    def enclose(self, block: Block) -> Bracketed:
        """`block` is of the surrogate."""
        gaps, ceilings = (
            self.measure_gaps(block.rows),
            np.exp(block.log_ratios - self.log_bound),
        )
        # Where the surrogate is undefined or above the bound, the data have their say.
        floors = np.where(ceilings <= 1, ceilings * np.exp(-gaps), 0)

        def evaluate(places: np.ndarray) -> Block:
            some = block.take(places)
            points, lp = self.target.evaluate_rows(some.rows)
            log_ratios = np.where(lp == -np.inf, lp, some.log_ratios + (lp - some.lp))
            return some._replace(
                points=points, lp=lp, log_ratios=np.where(lp == np.inf, np.nan, log_ratios)
            )

        ceilings = np.where(np.isnan(ceilings), np.inf, ceilings)
        uniforms = np.exp(block.log_uniforms)
        return Bracketed(
            block.rows, uniforms, floors, ceilings, evaluate, block.lp - gaps / 2, gaps / 2
        )

    def bracket(self, key_data: np.ndarray, index: int) -> Bracketed:
        launched = self.of_surrogate.kernel(Devices.default())(
            key_data, np.array([index], np.uint32)
        )
        return self.enclose(jax.tree.map(np.asarray, launched).block())

    def kernel(self, devices: Devices) -> Kernel:
        return judge_whole_blocks(self.bracket)

    def pilot(self, stream: Stream, count: int) -> Block:
        return self.enclose(self.of_surrogate.pilot(stream, count)).evaluate(np.arange(count))

    def trace_proposal(self, params: Params) -> jax.Array:
        return self.of_surrogate.trace_proposal(params)

    def trace(self, params: Params) -> jax.Array:
        ours, theirs = (x.target.density.log_density(params) for x in (self, self.of_surrogate))
        return jax.numpy.where(
            ours == -np.inf, ours, self.of_surrogate.trace(params) + (ours - theirs)
        )


def restore_density(
    state: EnvelopeState, density: Density, surrogate: Surrogate
) -> EnvelopeState | None:
    """For the true `density`. None if the surrogate lies far above it, or above its own bound."""
    target, stream = build_posterior_target(density), state.stream.child("surrogate")
    ratio = SurrogateRatio(target, state.ratio, surrogate, state.log_bound)
    block = state.ratio.pilot(stream, _PILOT)
    if state.exceeded_by(block.log_ratios, block.lp).any():
        return None
    weights, pilot = scipy.special.softmax(comparable(block.log_ratios)), ratio.enclose(block)
    places = stream.child(0).generator().choice(_PILOT, 256, p=weights)
    checked = pilot.evaluate(some := places[:_CHECKED])
    kept = np.exp(checked.lp - block.lp[some]).mean()
    if pilot.contradict(some, checked, state.log_bound).any() or not kept > _LEAST_KEPT:
        return None
    target.reference.require_indices_in_range(checked.rows[:1])
    anchor = checked.points[checked.lp.argmax()]
    return replace(
        state,
        ratio=cast(Ratio, ratio),  # it is never searched
        whitening=whiten_by_quartiles(target.locate(block.rows[places]), anchor),
        undefined=UndefinedCheck(target, anchor),
        description=f"{state.description}, with a Taylor bracket",
        bracket=ratio.bracket,
    )
