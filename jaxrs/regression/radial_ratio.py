"""A regression under its radial envelope, with the bracket that decides most proposals."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from jaxrs.envelope.ratio import Block, Bracketed, Kernel, judge_whole_blocks
from jaxrs.model.layout import Params
from jaxrs.regression.expansion import Expansion
from jaxrs.regression.limits import Limits
from jaxrs.regression.radial import RadialEnvelope
from jaxrs.regression.regression import evaluate_exact
from jaxrs.regression.terms import Case
from jaxrs.runtime.devices import Devices
from jaxrs.runtime.streams import Stream
from jaxrs.target.target import Target


class DensityBracket(NamedTuple):
    """The log-density is the exact terms plus the rows' polynomial, to within its remainder."""

    exact: Case
    limits: Limits
    of_rows: Expansion
    reach: float

    def evaluate(
        self, entries: np.ndarray, whitened: np.ndarray, radii: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The middle of the bracket, and half its width. Each point is a column."""
        exact, (polynomial, remainder) = (
            evaluate_exact(self.exact, self.limits, entries),
            self.of_rows.evaluate(whitened),
        )
        is_known = (exact == -np.inf) | ((radii <= self.reach) & (exact < np.inf))
        return np.where(is_known, exact + polynomial, 0), np.where(
            is_known, remainder + self.of_rows.rounding, np.inf
        )


@dataclass(frozen=True, eq=False)
class RadialRatio:
    target: Target
    envelope: RadialEnvelope
    density_bracket: DensityBracket
    block_size: int
    normalized = True
    runs_alone = False
    on_host = True

    def _judge(self, rows: np.ndarray, log_heights: np.ndarray, uniforms: np.ndarray) -> Block:
        points, lp = self.target.evaluate_rows(rows)
        log_ratios = np.where(lp == np.inf, np.nan, lp - log_heights + self.envelope.log_mass)
        return Block(points, rows, lp, log_ratios, np.log(uniforms))

    def propose(self, rng: np.random.Generator, count: int) -> Bracketed:
        (whitened, radii, log_heights), (centre, basis) = (
            self.envelope.draw(rng, count),
            self.envelope.whitening,
        )
        entries, uniforms = centre[:, None] + basis @ whitened, 1 - rng.random(count)
        lp, errors = self.density_bracket.evaluate(entries, whitened, radii)
        log_chances, rows = lp - log_heights, entries.T
        floors, ceilings = np.exp(log_chances - errors), np.exp(log_chances + errors)

        def evaluate(places: np.ndarray) -> Block:
            return self._judge(rows[places], log_heights[places], uniforms[places])

        return Bracketed(rows, uniforms, floors, ceilings, evaluate, lp, errors)

    def bracket(self, key_data: np.ndarray, index: int) -> Bracketed:
        return self.propose(
            Stream(tuple(key_data.tolist())).child(index).generator(), self.block_size
        )

    def kernel(self, devices: Devices) -> Kernel:
        return judge_whole_blocks(self.bracket)

    def pilot(self, stream: Stream, count: int) -> Block:
        return self.propose(stream.generator(), count).evaluate(np.arange(count))

    def trace_proposal(self, params: Params) -> jax.Array:
        return self.envelope.log_height(self.target.layout.to_row(params)) - self.envelope.log_mass

    def trace(self, params: Params) -> jax.Array:
        return self.target.density.log_density(params) - self.trace_proposal(params)
