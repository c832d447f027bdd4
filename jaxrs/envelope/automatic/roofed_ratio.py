"""A proposal for the shared coordinates, completed by the groups' own chart.

Proposals are judged by the whole density. Searches see only the shared coordinates and the roof.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.envelope.automatic.mixture_ratio import MixtureRatio
from jaxrs.envelope.ratio import Block, Kernel, Launched
from jaxrs.evaluation.batched import Evaluation
from jaxrs.model.layout import Params
from jaxrs.proposals.noise import Noise
from jaxrs.proposals.product import Product
from jaxrs.runtime.devices import Devices
from jaxrs.runtime.streams import Stream
from jaxrs.surface.roof import ROUNDING, Roof


@dataclass(frozen=True, eq=False)
class RoofedRatio:
    target: Roof
    shared: MixtureRatio
    whole: MixtureRatio
    normalized = True

    @classmethod
    def of(cls, roof: Roof, shared: MixtureRatio) -> "RoofedRatio":
        inner = tuple(np.delete(np.arange(roof.whole.layout.dimension), roof.axes).tolist())
        factors = shared.proposal.main, Noise(len(inner), normal=roof.top == 0)
        proposal = Product(factors, (roof.axes, inner))
        return cls(roof, shared, MixtureRatio(roof.whole, proposal, on_host=shared.on_host))

    def __reduce__(self) -> tuple[Any, ...]:
        return RoofedRatio.of, (self.target, self.shared)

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
        """The proposal's log-density, and the groups' coordinates in their chart."""
        layout, chart = self.whole.target.layout, self.target.operands[1]
        beneath = layout.unconstrain(params)
        point, log_jacobian = chart.inverse(beneath[:, None])
        log_q = self.whole.proposal.log_prob(point.T)[0] + log_jacobian[0]
        log_q = jnp.where(layout.contains(params), log_q - layout.constrain(beneath)[1], -jnp.inf)
        return log_q, point[np.array(self.target.split.inner)]
