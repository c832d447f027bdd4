"""A proposal for the shared coordinates, completed by the groups' own bijector.

Proposals are judged by the whole density. Searches see only the shared coordinates and the marginal
density.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.envelope.mixture_ratio import MixtureRatio
from jaxrs.envelope.ratio import Block, Kernel, Launched
from jaxrs.evaluation.batched import Evaluation
from jaxrs.model.layout import Params
from jaxrs.proposals.noise import Noise
from jaxrs.proposals.product import Product
from jaxrs.runtime.devices import Devices
from jaxrs.runtime.streams import Stream
from jaxrs.target.marginal import ROUNDING, MarginalTarget


@dataclass(frozen=True, eq=False)
class MarginalRatio:
    target: MarginalTarget
    shared: MixtureRatio
    whole: MixtureRatio
    normalized = True

    @classmethod
    def of(cls, marginal: MarginalTarget, shared: MixtureRatio) -> "MarginalRatio":
        inner = tuple(np.delete(np.arange(marginal.whole.layout.dimension), marginal.axes).tolist())
        factors = shared.proposal.main, Noise(len(inner))
        proposal = Product(factors, (marginal.axes, inner))
        return cls(marginal, shared, MixtureRatio(marginal.whole, proposal, on_host=shared.on_host))

    def __reduce__(self) -> tuple[Any, ...]:
        return MarginalRatio.of, (self.target, self.shared)

    @property
    def block_size(self) -> int:
        return self.whole.block_size

    @property
    def runs_alone(self) -> bool:
        return self.whole.runs_alone

    @property
    def on_host(self) -> bool:
        return self.whole.on_host

    def kernel(self, devices: Devices) -> Kernel:
        kernel, axes = self.whole.kernel(devices), np.array(self.target.axes)

        def launch(key_data: np.ndarray, indices: np.ndarray) -> Launched:
            block, log_q = kernel(key_data, indices)
            if not devices.accelerated:
                return Launched(block._replace(points=np.asarray(block.points)[:, axes]), log_q)
            with jax.enable_x64():
                return Launched(block._replace(points=block.points[:, axes]), log_q)

        return launch

    def pilot(self, stream: Stream, count: int) -> Block:
        block = self.whole.pilot(stream, count)
        return block._replace(points=block.points[:, self.target.axes])

    def evaluate(self, points: np.ndarray) -> Evaluation:
        return self.shared.evaluate(points)

    def values(self, points: np.ndarray) -> np.ndarray:
        return self.shared.values(points)

    def gradients(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.shared.gradients(points)

    def trace(self, params: Params) -> jax.Array:
        log_density, (log_q, groups) = self.target.density.log_density(params), self._scored(params)
        # Far out both logs are huge, and an optimiser would climb the rounding in their difference.
        rounding = 1e-12 * jnp.abs(log_q) + ROUNDING * jnp.maximum(groups**2 - 64, 0).sum()
        return jnp.where(log_density == -jnp.inf, log_density, log_density - log_q - rounding)

    def trace_proposal(self, params: Params) -> jax.Array:
        return self._scored(params)[0]

    def _scored(self, params: Params) -> tuple[jax.Array, jax.Array]:
        """The proposal's log-density, and the groups' coordinates under their bijector."""
        layout, bijector = self.whole.target.layout, self.target.bijector
        beneath = layout.unconstrain(params)
        point, log_jacobian = bijector.inverse(beneath[:, None])
        log_q = self.whole.proposal.log_prob(point.T)[0] + log_jacobian[0]
        log_q = jnp.where(layout.contains(params), log_q - layout.constrain(beneath)[1], -jnp.inf)
        return log_q, point[np.array(self.target.split.inner)]
