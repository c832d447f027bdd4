"""Judging blocks of proposals, and keeping the accepted ones so that they can be judged again."""

from typing import Any, NamedTuple

import numpy as np

from jaxrs.envelope.cover import Cover
from jaxrs.envelope.ratio import Block
from jaxrs.envelope.tally import Tally

_KEPT_FOR_STUDY = 8


class Accepted(NamedTuple):
    """Under a squeeze there are only rows: nothing was evaluated, and the bound cannot rise."""

    rows: np.ndarray
    lp: Any = None
    clearance: Any = None  # log-ratio − log-uniform: the highest bound that would accept it
    position: Any = None  # its place among all proposals

    def take(self, index: np.ndarray | slice) -> "Accepted":
        return Accepted(*(column[index] for column in self if column is not None))


class Verdict(NamedTuple):
    """What is kept of a block."""

    accepted: Accepted
    tally: Tally
    highest: Block | None = None  # a few that are above the bound, if any are
    undefined: np.ndarray = np.empty(0)


def _suspects(block: Block, log_bound: float) -> tuple[Block, np.ndarray]:
    above = np.flatnonzero(block.log_ratios > log_bound)
    above = above[np.argsort(-block.log_ratios[above])[:_KEPT_FOR_STUDY]]
    undefined = np.flatnonzero(np.isnan(block.log_ratios))[:_KEPT_FOR_STUDY]
    return block.take(above), block.points[undefined]


@np.errstate(all="ignore")
def judge(cover: Cover, key_data: np.ndarray, index: int, max_proposals: int) -> Verdict:
    """Run one block. This is all that a worker thread does."""
    first, block = index * cover.ratio.block_size, cover.ratio.propose(key_data, index)
    within_budget = block.log_ratios[: max_proposals - first]
    clearance = within_budget - block.log_uniforms[: len(within_budget)]
    kept = np.flatnonzero(clearance >= cover.log_bound)
    accepted = Accepted(block.rows.take(kept, 0), block.lp[kept], clearance[kept], first + kept)
    return Verdict(accepted, Tally.of(within_budget), *_suspects(block, cover.log_bound))


@np.errstate(all="ignore")
def judge_by_squeeze(cover: Cover, key_data: np.ndarray, index: int, max_proposals: int) -> Verdict:
    """The decisions of `judge`, evaluating the model only where its proved limits leave doubt."""
    assert cover.squeeze is not None
    rows, kept, undecided, block = cover.squeeze(key_data, index)
    if block is not None:
        kept[undecided] = block.log_ratios - block.log_uniforms >= cover.log_bound
    kept = kept[: max_proposals - index * len(rows)]
    accepted = Accepted(rows[: len(kept)].compress(kept, axis=0))
    log_count = np.log(len(accepted.rows))
    tally = Tally(len(kept), log_count + cover.log_bound, log_count + 2 * cover.log_bound)
    return Verdict(accepted, tally, *(() if block is None else _suspects(block, cover.log_bound)))


class Ledger:
    """The accepted proposals of a run, in the order in which they were proposed."""

    def __init__(self, capacity: int, row_size: int, rows_only: bool = False) -> None:
        others = (np.empty(capacity, dtype) for dtype in (float, float, np.int64) if not rows_only)
        self._store = Accepted(np.empty((capacity, row_size)), *others)
        self.count = 0

    def add(self, accepted: Accepted, log_bound: float) -> None:
        """Append those that pass under `log_bound`, which may have risen since they were judged."""
        if accepted.clearance is not None and accepted.clearance.min(initial=np.inf) < log_bound:
            accepted = accepted.take(accepted.clearance >= log_bound)
        end = self.count + len(accepted.rows)
        for stored, new in zip(self._store, accepted, strict=True):
            if stored is not None:
                stored[self.count : end] = new
        self.count = end

    def judge_again(self, log_bound: float) -> None:
        """Keep just the draws that a run under `log_bound` from the start would have kept."""
        earlier, self.count = self.first(self.count), 0
        self.add(earlier, log_bound)

    def first(self, count: int) -> Accepted:
        return self._store.take(slice(min(count, self.count)))
