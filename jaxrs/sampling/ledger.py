"""Judging blocks of proposals, and keeping the accepted ones so that they can be judged again."""

from typing import NamedTuple

import numpy as np

from jaxrs.envelope.cover import Cover
from jaxrs.envelope.ratio import Block
from jaxrs.envelope.tally import Tally

_KEPT_FOR_STUDY = 8


class Accepted(NamedTuple):
    rows: np.ndarray
    lp: np.ndarray
    clearance: np.ndarray  # log-ratio − log-uniform: the highest bound that would accept it
    position: np.ndarray  # its place among all proposals

    def take(self, index: np.ndarray | slice) -> "Accepted":
        return Accepted(*(column[index] for column in self))


class Verdict(NamedTuple):
    """What is kept of a block."""

    accepted: Accepted
    tally: Tally
    highest: Block  # a few that are above the bound, if any are
    undefined: np.ndarray


def judge(cover: Cover, key_data: np.ndarray, index: int, max_proposals: int) -> Verdict:
    """Run one block. This is all that a worker thread does."""
    first = index * cover.ratio.block_size
    with np.errstate(all="ignore"):
        block = cover.ratio.propose(key_data, index)
        above = np.flatnonzero(block.log_ratios > cover.log_bound)
        above = above[np.argsort(-block.log_ratios[above])[:_KEPT_FOR_STUDY]]
        highest = block.take(above)
        undefined = block.points[np.flatnonzero(np.isnan(block.log_ratios))[:_KEPT_FOR_STUDY]]
        within_budget = block.log_ratios[: max_proposals - first]
        clearance = within_budget - block.log_uniforms[: len(within_budget)]
        kept = np.flatnonzero(clearance >= cover.log_bound)
        accepted = Accepted(block.rows.take(kept, 0), block.lp[kept], clearance[kept], first + kept)
        return Verdict(accepted, Tally.of(within_budget), highest, undefined)


class Ledger:
    """The accepted proposals of a run, in the order in which they were proposed."""

    def __init__(self, capacity: int, row_size: int) -> None:
        self._store = Accepted(
            np.empty((capacity, row_size)),
            np.empty(capacity),
            np.empty(capacity),
            np.empty(capacity, dtype=np.int64),
        )
        self.count = 0

    def add(self, accepted: Accepted, log_bound: float) -> None:
        """Append those that pass under `log_bound`, which may have risen since they were judged."""
        if accepted.clearance.min(initial=np.inf) < log_bound:
            accepted = accepted.take(accepted.clearance >= log_bound)
        end = self.count + len(accepted.lp)
        for stored, new in zip(self._store, accepted, strict=True):
            stored[self.count : end] = new
        self.count = end

    def judge_again(self, log_bound: float) -> None:
        """Keep just the draws that a run under `log_bound` from the start would have kept."""
        earlier, self.count = self.first(self.count), 0
        self.add(earlier, log_bound)

    def first(self, count: int) -> Accepted:
        return self._store.take(slice(min(count, self.count)))
