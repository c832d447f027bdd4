"""A proposal for the shared parameters, decided by brackets and completed with the groups.

The whole proposal is q(θ) p(u | θ, y), so its ratio is that of the marginal density to q.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.envelope.mixture_ratio import MixtureRatio
from jaxrs.envelope.ratio import Block, Bracketed, Completed, Kernel, judge_whole_blocks
from jaxrs.model.layout import Params
from jaxrs.quadrature.accuracy import ROUNDING, Accuracy
from jaxrs.quadrature.integrals import Integrals
from jaxrs.quadrature.rules import build_gauss_hermite
from jaxrs.quadrature.target import IntegratedTarget
from jaxrs.runtime.devices import Devices
from jaxrs.runtime.sizes import power_of_two
from jaxrs.runtime.streams import Stream

_NEGLIGIBLE = 30.0  # below the bound; the groups of such a proposal are left near their modes


class CoresetErrors(NamedTuple):
    """The most by which a coreset is taken to differ from all the rows."""

    marginal: float = 0.0  # in the log-density
    share: float = 0.0  # in a group's chance of acceptance


@dataclass(frozen=True, eq=False)
class IntegratedRatio:
    target: IntegratedTarget
    shared: MixtureRatio  # of that target, or of its coreset
    accuracy: Accuracy
    coreset_errors: CoresetErrors
    log_bound: float
    normalized = True
    runs_alone = False
    on_host = True

    @property
    def first(self) -> IntegratedTarget:
        """The density that gives the first bracket."""
        assert isinstance(self.shared.target, IntegratedTarget)
        return self.shared.target

    @property
    def block_size(self) -> int:
        """Enough work that the host's own share is small, within a few megabytes for each array."""
        widest = max(self.target.factor.terms.packed_size, self.target.layout.size)
        wanted = max(2**27 / self.first.work, 64)
        return power_of_two(min(wanted, 2**20 / widest), 4, 2048)

    def bracket(self, key_data: np.ndarray, index: int) -> Bracketed:
        stream = Stream(tuple(key_data.tolist())).child(index)
        return _Proposals(self, stream, self.block_size).enclose()

    def kernel(self, devices: Devices) -> Kernel:
        return judge_whole_blocks(self.bracket)

    def pilot(self, stream: Stream, count: int) -> Block:
        def propose(index: int) -> Block:
            proposals = _Proposals(self, stream.child(index), self.block_size)
            block = Block(*map(np.array, proposals.evaluate(np.arange(self.block_size))))
            if len(places := np.flatnonzero(block.log_ratios > self.log_bound - _NEGLIGIBLE)):
                block.rows[places], block.lp[places], *_ = proposals.complete(places)
            return block

        blocks = map(propose, range(-(-count // self.block_size)))
        return Block(*map(np.concatenate, zip(*blocks, strict=True))).take(slice(count))

    def trace(self, params: Params) -> jax.Array:
        rule = build_gauss_hermite(self.accuracy.nodes[-1])
        point, log_density = self.target.trace_marginal(params, rule)
        log_ratio = log_density - self.shared.proposal.log_prob(point[None])[0]
        is_possible = self.target.layout.contains(params) & (log_density > -np.inf)
        return jnp.where(is_possible, log_ratio, -np.inf)

    def trace_proposal(self, params: Params) -> jax.Array:
        return self.target.density.log_density(params) - self.trace(params)


class _Proposals:
    """One block of them."""

    def __init__(self, ratio: IntegratedRatio, stream: Stream, count: int) -> None:
        self._ratio, self._rng, proposal = ratio, stream.generator(), ratio.shared.proposal
        self._points, self._uniforms = proposal.draw(self._rng, count), 1 - self._rng.random(count)
        self._log_q = proposal.log_prob(self._points)
        self._first = Integrals(ratio.first, ratio.accuracy, self._points)
        self._errors = self._first.errors + ratio.coreset_errors.marginal

    def enclose(self) -> Bracketed:
        log_chances = self._first.values - self._log_q - self._ratio.log_bound
        errors = np.where(log_chances == -np.inf, 0, self._errors + ROUNDING)
        # One that is undefined, or above the bound, must be evaluated so that it is reported.
        is_usual = (log_chances <= 0) & np.isfinite(errors)
        floors = np.where(is_usual, np.exp(log_chances - errors), 0)
        ceilings = np.where(is_usual, np.exp(log_chances + errors), np.inf)
        none = np.empty((0, self._ratio.target.layout.size))
        return Bracketed(
            none, self._uniforms, floors, ceilings, self.evaluate, complete=self.complete
        )

    def evaluate(self, places: np.ndarray) -> Block:
        ratio, points, log_q = self._ratio, self._points[places], self._log_q[places]
        log_uniforms, integrals, own = np.log(self._uniforms[places]), self._first, places
        thresholds = log_q + log_uniforms + ratio.log_bound
        if ratio.first is ratio.target:
            integrals.check(own, thresholds)
        else:
            integrals, own = Integrals(ratio.target, ratio.accuracy, points), np.arange(len(places))
            integrals.settle(own, thresholds)
        self._errors[places], given = integrals.errors[own], integrals.given.take(own)
        lp, rows = given.join(*given.nearby)
        return Block(points, rows, lp, integrals.values[own] - log_q, log_uniforms)

    def complete(self, places: np.ndarray) -> Completed:
        ratio, points, given = self._ratio, self._points[places], self._first.given.take(places)
        whole = None
        if not (ratio.first is ratio.target or given.is_normal):
            whole = ratio.target.condition_like(given, points)
        bounds, slack = self._first.bound_groups(places), ratio.coreset_errors.share
        effects, log_densities, shares = given.draw(bounds, self._rng, whole, slack)
        for place, group in np.argwhere(~(shares > 0)):
            raise self._first.report(places[place], group)
        (lp, rows), offenders = (whole or given).join(effects, log_densities), None
        if (is_above := (shares > 1).any(axis=1)).any():
            offenders = Block(points, rows, lp, np.full(len(lp), np.inf), 0 * lp).take(is_above)
        return Completed(rows, lp, float(self._errors[places].max()), offenders)
