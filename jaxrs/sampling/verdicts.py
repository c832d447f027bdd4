"""Running blocks of proposals, and judging them against the bound."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.envelope.importance_weights import WeightSums
from jaxrs.envelope.ratio import Block, Launched
from jaxrs.envelope.state import EnvelopeState
from jaxrs.runtime.devices import Devices, Stage
from jaxrs.runtime.sizes import power_of_two
from jaxrs.sampling.brackets import decide
from jaxrs.sampling.ledger import Accepted

_KEPT_FOR_STUDY = 8


class Verdict(NamedTuple):
    """What is kept of a block."""

    accepted: Accepted
    weight_sums: WeightSums
    highest: Block | None = None  # a few that are above the bound, if any are
    undefined: np.ndarray = np.empty(0)
    lp_error: float = 0.0  # the most by which an accepted proposal's `lp` can be wrong
    quadrature_error: float = 0.0  # likewise its marginal log-density


def _suspects(block: Block, log_bound: float) -> tuple[Any, ...]:
    if block.log_ratios.max(initial=-np.inf) <= log_bound:  # false of NaN too
        return ()
    above = np.flatnonzero(block.log_ratios > log_bound)
    above = above[np.argsort(-block.log_ratios[above])[:_KEPT_FOR_STUDY]]
    undefined = np.flatnonzero(np.isnan(block.log_ratios))[:_KEPT_FOR_STUDY]
    return block.take(above) if len(above) else None, block.points[undefined]


@functools.cache
def make_compactor(block_size: int, room: int) -> Stage:
    """The stage that keeps of each block what the host needs, in `room` rows, and its weights.

    A ratio above the bound is always accepted, so the running check loses nothing.
    """

    def compact_one(block: Block, allowed: jax.Array, log_bound: jax.Array) -> Any:
        ratios, undefined = block.log_ratios, jnp.isnan(block.log_ratios)
        kept = ratios - block.log_uniforms >= log_bound
        kept |= undefined & (jnp.cumsum(undefined) <= _KEPT_FOR_STUDY)
        # Not jnp.nonzero, which counts with a scatter-add.
        places = jnp.searchsorted(jnp.cumsum(kept), jnp.arange(1, room + 1)) % block_size
        counted = jnp.where(undefined | (jnp.arange(block_size) >= allowed), -jnp.inf, ratios)
        sums = jax.nn.logsumexp(jnp.stack([counted, 2 * counted]), axis=1)
        return block.take(places), places, kept.sum(), sums

    def compact(_: bool, divided: tuple[Launched, jax.Array], log_bound: jax.Array) -> Any:
        launched, allowed = divided
        blocks = Block(*(x.reshape(-1, block_size, *x.shape[1:]) for x in launched.block()))
        return jax.vmap(compact_one, (0, 0, None))(blocks, allowed, log_bound)

    return Stage(compact)


class Judge:
    """Runs a launch of blocks and gives a verdict on each. This is all that a worker does."""

    def __init__(
        self,
        state: EnvelopeState,
        devices: Devices,
        key_data: np.ndarray,
        budget: int,
        lp_tolerance: float | None = 0.0,
    ) -> None:
        """Under a bracket, `lp` may be wrong by the tolerance; with none, it is left out."""
        ratio = state.ratio
        self.state = state  # replaced if the bound is raised
        if state.certificate is not None or state.bracket is not None:
            # The host has a hand in each of its blocks.
            devices = Devices(Devices.default().members, accelerated=False)
        self._size = ratio.block_size
        self.blocks_per_launch = devices.blocks_per_launch(self._size * ratio.target.layout.size)
        if ratio.runs_alone or ratio.on_host:  # spare places in a launch would be the host's work
            devices, self.blocks_per_launch = Devices(devices.members[:1], devices.accelerated), 1
        self.devices = devices
        self._kernel: Callable[[np.ndarray], Launched] = functools.partial(
            ratio.kernel(devices), key_data
        )
        self._key_data, self._budget, self._lp_tolerance = key_data, budget, lp_tolerance

    @np.errstate(all="ignore")
    def __call__(self, indices: range) -> list[Verdict]:
        if self.state.bracket is not None:
            return [self._by_bracket(index) for index in indices]
        # Spare places repeat a block, so what is evaluated never depends on the devices.
        padded = np.resize(np.array(indices, np.uint32), self.blocks_per_launch)
        launched, log_bound = self._kernel(padded), self.state.log_bound
        if self.devices.accelerated and (verdicts := self._compacted(launched, padded, log_bound)):
            return verdicts[: len(indices)]
        blocks, verdicts = jax.tree.map(np.asarray, launched).block(), []
        for place, index in enumerate(indices):
            block = blocks.take(slice(place * self._size, (place + 1) * self._size))
            weight_sums = WeightSums.of(block.log_ratios[: self._allowed(index)])
            verdicts.append(self._verdict(index, block, None, weight_sums, log_bound))
        return verdicts

    def _allowed(self, index: int) -> int:
        return min(self._size, self._budget - index * self._size)

    def _verdict(
        self,
        index: int,
        block: Block,
        places: np.ndarray | None,
        weight_sums: WeightSums,
        log_bound: float,
    ) -> Verdict:
        """`block` holds the proposals at `places`, or all of them."""
        end = (
            weight_sums.proposals
            if places is None
            else np.searchsorted(places, weight_sums.proposals)
        )
        clearance = block.log_ratios[:end] - block.log_uniforms[:end]
        kept = np.flatnonzero(clearance >= log_bound)
        positions = index * self._size + (kept if places is None else places[kept])
        accepted = Accepted(block.rows.take(kept, 0), block.lp[kept], clearance[kept], positions)
        return Verdict(accepted, weight_sums, *_suspects(block, log_bound))

    def _compacted(
        self, launched: Launched, indices: np.ndarray, log_bound: float
    ) -> list[Verdict]:
        """The verdicts from compacted blocks; none if one did not fit in the room allowed."""
        room = power_of_two(3 * self.state.acceptance * self._size + 128, 1, self._size)
        allowed = np.array([self._allowed(index) for index in indices.tolist()])
        stage = make_compactor(self._size, room)
        blocks, places, counts, sums = jax.device_get(
            stage.launch(self.devices, (launched, allowed), np.float64(log_bound))
        )
        return [
            self._verdict(
                index,
                blocks.take(i).take(slice(counts[i])),
                places[i, : counts[i]],
                WeightSums(int(allowed[i]), *sums[i].tolist()),
                log_bound,
            )
            for i, index in enumerate(indices.tolist() if counts.max() <= room else [])
        ]

    def _by_bracket(self, index: int) -> Verdict:
        assert self.state.bracket is not None
        block, log_bound = self.state.bracket(self._key_data, index), self.state.log_bound
        tolerance = None if block.complete else self._lp_tolerance
        kept, lp, lp_error, weight_sums, evaluated = decide(
            block, index, self._allowed(index), log_bound, tolerance
        )
        if block.complete and len(kept):
            rows, lp, error, offenders, lp_error, log_chances = block.complete(kept)
        else:
            rows, error, offenders, log_chances = block.rows[kept], 0.0, None, np.empty(0)
            lp = np.empty(0) if block.complete else lp
        if block.second_log_uniforms is not None:
            assert lp is not None and log_chances is not None
            weight_sums = WeightSums.of(log_chances + log_bound)  # they are known for these alone
            weight_sums = weight_sums._replace(proposals=self._allowed(index))
            is_kept = block.second_log_uniforms[kept] < log_chances
            rows, lp, kept = rows[is_kept], lp[is_kept], kept[is_kept]
        accepted = Accepted(rows)
        if lp is not None:
            accepted = Accepted(rows, lp, np.full(len(lp), np.inf), index * self._size + kept)
        evaluated = offenders or evaluated
        verdict = Verdict(
            accepted, weight_sums, *_suspects(evaluated, log_bound) if evaluated else ()
        )
        return verdict._replace(lp_error=lp_error, quadrature_error=error)
