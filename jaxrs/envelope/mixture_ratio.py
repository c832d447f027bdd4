"""A model paired with the automatic mixture.

The mixture's program knows nothing of the model and the model's nothing of the mixture, so a refit,
new data, or a new model of the same size compiles only what changed.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.envelope.ratio import Block, Kernel, Launched
from jaxrs.evaluation.batched import Evaluation
from jaxrs.model.layout import Params
from jaxrs.proposals.packed import Packed
from jaxrs.proposals.product import Product
from jaxrs.rewrites.elementary import log
from jaxrs.runtime.devices import Devices, Stage
from jaxrs.runtime.sizes import power_of_two
from jaxrs.runtime.streams import Stream, block_uniforms
from jaxrs.target.target import Target


@functools.cache
def make_proposer(block_size: int) -> Stage:
    """The stage that gives points, their log-densities, and a log-uniform for each."""

    def propose(accelerated: bool, indices: jax.Array, shared: tuple[Packed, jax.Array]) -> Any:
        proposal, key_data = shared
        rows = proposal.uniforms_needed + 1
        width = power_of_two(2**13 / rows, min(block_size, 64), min(block_size, 512))

        def piece(place: tuple[Any, Any]) -> tuple[jax.Array, ...]:
            uniforms = block_uniforms(key_data, place[0], (rows, width), place[1])
            return *proposal.propose(uniforms[1:]), log(1 - uniforms[0])

        parts = np.arange(block_size // width, dtype=np.int32)
        places = (jnp.repeat(indices, len(parts)), np.tile(parts, len(indices)))
        pieces = jax.vmap(piece)(places) if accelerated else jax.lax.map(piece, places)
        return [column.reshape(-1, *column.shape[2:]) for column in pieces]

    return Stage(propose)


def _difference(log_densities: np.ndarray, log_q: np.ndarray) -> np.ndarray:
    return np.where(log_densities == -np.inf, log_densities, log_densities - log_q)


@dataclass(frozen=True, eq=False)
class MixtureRatio:
    target: Target
    proposal: Product
    on_host: bool = False  # whether NumPy makes the proposals, for too few to repay a compilation
    bases_at: Callable[[np.ndarray], np.ndarray] | None = None  # see Objective
    normalized = True

    @property
    def noise(self) -> float:
        return getattr(self.target, "noise", 0.0)

    @property
    def block_size(self) -> int:
        return self.target.batched.sizes.block

    @property
    def runs_alone(self) -> bool:
        return self.target.batched.cost.runs_alone

    def proposer(self, devices: Devices) -> Callable[[np.ndarray, np.ndarray], Any]:
        if self.on_host:
            return self._propose_on_host
        packed = devices.copy_to_each(Packed.of(self.proposal))
        stage = make_proposer(self.block_size)
        return lambda key_data, indices: stage.launch(devices, indices, (packed, key_data))

    def _propose_on_host(self, key_data: np.ndarray, indices: np.ndarray) -> list[np.ndarray]:
        blocks = []
        for index in indices.tolist():
            rng = Stream(tuple(key_data.tolist())).child(index).generator()
            points = self.proposal.draw(rng, self.block_size)
            log_uniforms = np.log1p(-rng.random(self.block_size))
            blocks.append((points, self.proposal.log_prob(points), log_uniforms))
        return list(map(np.concatenate, zip(*blocks, strict=True)))

    def kernel(self, devices: Devices) -> Kernel:
        propose, operands = self.proposer(devices), devices.copy_to_each(self.target.operands)

        def launch(key_data: np.ndarray, indices: np.ndarray) -> Launched:
            points, log_q, log_uniforms = propose(key_data, indices)
            share = len(points) // len(devices.members)
            log_densities, lp, rows = self.target.batched.launch(devices, points, operands, share)
            return Launched(Block(points, rows, lp, log_densities, log_uniforms), log_q)

        return launch

    def pilot(self, stream: Stream, count: int) -> Block:
        rng = stream.generator()
        points = self.proposal.draw(rng, count)
        log_ratios, lp, rows = self.evaluate(points)
        return Block(points, rows, lp, log_ratios, np.log1p(-rng.random(count)))

    def evaluate(self, points: np.ndarray) -> Evaluation:
        evaluation, log_q = self.target.evaluate(points), self.proposal.log_prob(points)
        return evaluation._replace(value=_difference(evaluation.value, log_q))

    def values(self, points: np.ndarray) -> np.ndarray:
        return _difference(self.target.values(points), self.proposal.log_prob(points))

    def gradients(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        log_densities, rise = self.target.gradients(points)
        log_q, proposal_rise = self.proposal.gradients(points)
        proposal_rise[~np.isfinite(proposal_rise)] = 0
        return _difference(log_densities, log_q), rise - proposal_rise

    def trace(self, params: Params) -> jax.Array:
        point = self.target.trace_point(params)
        log_density = self.target.batched.function(point, self.target.operands).value
        log_q = self.proposal.log_prob(point[None])[0]
        return jnp.where(self.target.layout.contains(params), log_density - log_q, -jnp.inf)

    def trace_proposal(self, params: Params) -> jax.Array:
        layout, point = self.target.layout, self.target.trace_point(params)
        log_q = self.proposal.log_prob(point[None])[0] - layout.constrain(point)[1]
        return jnp.where(layout.contains(params), log_q, -jnp.inf)
