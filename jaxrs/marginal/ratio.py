"""A proposal for the shared parameters, whose accepted points are completed with their effects.

The whole proposal is q(θ) p(u | θ, y), so its ratio is that of the marginal density to q.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.envelope.ratio import Block, Bracketed, Kernel, judge_whole_blocks
from jaxrs.marginal.target import SharedTarget
from jaxrs.model.layout import Params
from jaxrs.proposals.product import Product
from jaxrs.runtime.callbacks import trace_on_host
from jaxrs.runtime.devices import Devices
from jaxrs.runtime.streams import Stream

_NEGLIGIBLE = 30.0  # below the bound; the effects of such a proposal are left at their mode


@dataclass(frozen=True, eq=False)
class SharedRatio:
    target: SharedTarget
    proposal: Product
    log_bound: float
    normalized = True
    runs_alone = False
    on_host = True

    @property
    def block_size(self) -> int:
        raise NotImplementedError

    def enclose(self, rng: np.random.Generator) -> Bracketed:
        """A block of proposals."""
        raise NotImplementedError

    def propose(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Its points, their log-densities, and a uniform for each."""
        points = self.proposal.draw(rng, self.block_size)
        return points, self.proposal.log_prob(points), 1 - rng.random(len(points))

    def limit_chances(
        self, log_ratios: np.ndarray, below: np.ndarray, above: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """One that is undefined, or above the bound, must be evaluated so that it is reported."""
        log_chances = log_ratios - self.log_bound
        above = np.where(log_chances == -np.inf, 0, above)
        is_usual = (log_chances <= 0) & np.isfinite(above)
        floors = np.where(is_usual, np.fmax(np.exp(log_chances - below), 0), 0)
        return floors, np.where(is_usual, np.exp(log_chances + above), np.inf)

    def bracket(self, key_data: np.ndarray, index: int) -> Bracketed:
        return self.enclose(Stream(tuple(key_data.tolist())).child(index).generator())

    def kernel(self, devices: Devices) -> Kernel:
        return judge_whole_blocks(self.bracket)

    def pilot(self, stream: Stream, count: int) -> Block:
        def propose(index: int) -> Block:
            proposals = self.enclose(stream.child(index).generator())
            wanted = np.arange(min(count - index * self.block_size, self.block_size))
            block = Block(*map(np.array, proposals.evaluate(wanted)))
            if len(places := np.flatnonzero(block.log_ratios > self.log_bound - _NEGLIGIBLE)):
                assert proposals.complete is not None
                completed = proposals.complete(places)
                block.rows[places], block.lp[places] = completed.rows, completed.lp
                if completed.log_chances is not None:
                    block.log_ratios[places] += completed.log_chances
                if completed.offenders is not None:
                    is_above = (block.points[:, None] == completed.offenders.points).all(axis=2)
                    block.log_ratios[is_above.any(axis=1)] = np.inf
            return block

        blocks = map(propose, range(-(-count // self.block_size)))
        return Block(*map(np.concatenate, zip(*blocks, strict=True)))

    def trace(self, params: Params) -> jax.Array:
        target = self.target
        point, log_chance = target.trace_from_plain(target.plain.layout.unconstrain(params))
        log_density = trace_on_host(target.gradients, point)
        log_density += 0 if log_chance is None else log_chance
        is_possible = target.layout.contains(params) & (log_density > -np.inf)
        return jnp.where(is_possible, log_density - self.proposal.log_prob(point[None])[0], -np.inf)

    def trace_proposal(self, params: Params) -> jax.Array:
        return self.target.density.log_density(params) - self.trace(params)
