"""The accepted proposals, kept so that they can be judged again."""

from typing import Any, NamedTuple

import numpy as np


class Accepted(NamedTuple):
    """Under a bracket the bound cannot rise, so there may be only rows."""

    rows: np.ndarray
    lp: Any = None
    clearance: Any = None  # log-ratio − log-uniform: the highest bound that would accept it
    position: Any = None  # its place among all proposals

    def take(self, index: np.ndarray | slice) -> "Accepted":
        return Accepted._make(None if column is None else column[index] for column in self)


class Ledger:
    """The accepted proposals of a run, in the order in which they were proposed."""

    def __init__(
        self, capacity: int, row_size: int, rows_only: bool = False, may_rise: bool = True
    ) -> None:
        self._store = Accepted(
            np.empty((capacity, row_size)),
            lp=None if rows_only else np.empty(capacity),
            clearance=np.empty(capacity) if may_rise else None,
            position=None if rows_only else np.empty(capacity, np.int64),
        )
        self.count = 0

    def add(self, accepted: Accepted, log_bound: float) -> None:
        """Append those that pass under `log_bound`, which may have risen since they were judged."""
        if accepted.clearance is not None and accepted.clearance.min(initial=np.inf) < log_bound:
            accepted = accepted.take(accepted.clearance >= log_bound)
        end = self.count + len(accepted.rows)
        if end > len(self._store.rows):  # the blocks that are checked can outrun the draws wanted
            spare = np.zeros(end - len(self._store.rows) + end // 8, int)
            self._store = self._store.take(np.append(np.arange(len(self._store.rows)), spare))
        for stored, new in zip(self._store, accepted, strict=True):
            if stored is not None:
                stored[self.count : end] = new
        self.count = end

    def judge_again(self, log_bound: float) -> None:
        """Keep just the draws that a run under `log_bound` from the start would have kept."""
        earlier, self.count = self.first(self.count), 0
        self.add(earlier, log_bound)

    def first(self, count: int) -> Accepted:
        kept = self._store.take(slice(min(count, self.count)))
        # A view would keep the whole store alive for as long as a small result.
        small = 2 * len(kept.rows) < len(self._store.rows)
        return kept.take(np.arange(len(kept.rows))) if small else kept
