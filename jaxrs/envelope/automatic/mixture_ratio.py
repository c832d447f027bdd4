"""A model paired with the automatic mixture.

The mixture's programs know nothing of the model and the model's nothing of the mixture, so a refit
or a new model of the same size compiles only what changed.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.compilation import Program
from jaxrs.deadline import check_deadline
from jaxrs.density.batched import Evaluation, in_batches
from jaxrs.density.surface import Surface
from jaxrs.envelope.ratio import Block
from jaxrs.model.layout import Params
from jaxrs.proposals.product import Product
from jaxrs.streams import block_uniforms

_SCORED_TOGETHER = 256


@Program
def _propose(proposal: Product, uniforms: jax.Array) -> tuple:
    points = proposal.sample(uniforms[1:])
    return points, proposal.log_prob(points), jnp.log(1 - uniforms[0])


@Program
def _score(proposal: Product, points: jax.Array) -> tuple[jax.Array, jax.Array]:
    values, pull_back = jax.vjp(proposal.log_prob, points)
    return values, pull_back(jnp.ones_like(values))[0]


def _difference(heights: np.ndarray, log_q: np.ndarray) -> np.ndarray:
    return np.where(heights == -np.inf, heights, heights - log_q)


@dataclass(frozen=True, eq=False)
class MixtureRatio:
    target: Surface
    proposal: Product
    on_step: Callable[[np.ndarray, np.ndarray], None] | None = None  # told of points and heights
    normalized = True

    @property
    def block_size(self) -> int:
        return self.target.batched.sizes.block

    @functools.cached_property
    def _on_device(self) -> Product:
        with jax.enable_x64(), jax.ensure_compile_time_eval():
            return jax.device_put(self.proposal)

    def log_proposal(self, points: np.ndarray) -> np.ndarray:
        return self._score(points)[0]

    def _score(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        launch = functools.partial(_score.launch, self._on_device)
        return in_batches(launch, points, _SCORED_TOGETHER)

    def draw_points(self, key_data: np.ndarray, index: int) -> tuple[np.ndarray, ...]:
        """A block of points, their log-densities, and a log-uniform for each."""
        shape = (self.proposal.uniforms_needed + 1, self.block_size)
        return _propose(self._on_device, block_uniforms.launch(key_data, index, shape))

    def propose(self, key_data: np.ndarray, index: int) -> Block:
        check_deadline()
        points, log_q, log_uniforms = self.draw_points(key_data, index)
        heights, lp, rows = self.target.batched.evaluate_block(points, self.target.operands)
        return Block(points, rows, lp, _difference(heights, log_q), log_uniforms)

    def evaluate(self, points: np.ndarray) -> Evaluation:
        evaluation = self.target.evaluate(points)
        return evaluation._replace(value=_difference(evaluation.value, self.log_proposal(points)))

    def values(self, points: np.ndarray) -> np.ndarray:
        return self.evaluate(points).value

    def gradients(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        heights, rise = self.target.gradients(points)
        if self.on_step is not None:
            self.on_step(points, heights)
        log_q, proposal_rise = self._score(points)
        return _difference(heights, log_q), rise - np.nan_to_num(proposal_rise)

    def trace(self, params: Params) -> jax.Array:
        point = self.target.trace_point(params)
        height = self.target.batched.function(point, self.target.operands).value
        log_q = self._on_device.log_prob(point[None])[0]
        return jnp.where(self.target.layout.contains(params), height - log_q, -jnp.inf)

    def trace_proposal(self, params: Params) -> jax.Array:
        layout, point = self.target.layout, self.target.trace_point(params)
        log_q = self._on_device.log_prob(point[None])[0] - layout.constrain(point)[1]
        return jnp.where(layout.contains(params), log_q, -jnp.inf)
