"""One run of the rejection kernel: blocks on all cores, consumed in order, each checked.

Which blocks are launched depends only on the blocks consumed before, never on timing or on the
number of threads, and every launched block is checked. So a key fixes the draws.
"""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, NamedTuple

import numpy as np

from jaxrs.deadline import check_deadline
from jaxrs.envelope.cover import Cover
from jaxrs.envelope.envelope import Envelope
from jaxrs.envelope.tally import Tally
from jaxrs.host import worker_count
from jaxrs.sampling.ledger import Accepted, Ledger, Verdict, judge, judge_by_squeeze
from jaxrs.streams import Stream

_WINDOW = 32  # blocks in flight


class Outcome(NamedTuple):
    draws: Accepted
    attrs: dict[str, Any]


class OverBudgetError(Exception):
    """The proposals have run out, or are sure to."""


class Run:
    def __init__(
        self, envelope: Envelope, stream: Stream, wanted: int, max_proposals: int, rows_only: bool
    ) -> None:
        self.envelope, self.stream = envelope, stream
        self.wanted, self.max_proposals = wanted, max_proposals
        self._rows_only = rows_only
        self.bound_raises = 0
        self.tally = Tally()
        self._discarded = 0  # proposals made under covers that have been refitted
        self._mildest_undefined = np.inf
        self._in_flight: deque[Future[Verdict]] = deque()
        self._start(envelope._cover)

    def _start(self, cover: Cover) -> None:
        self.cover = cover
        self._key_data = self.stream.child(cover.refits).key_data()
        self._discarded += self.tally.proposals
        self.tally, self._launched = Tally(), 0
        capacity = self.wanted + (_WINDOW + 1) * cover.ratio.block_size
        squeezed = self._rows_only and cover.squeeze is not None
        self._judge = judge_by_squeeze if squeezed else judge
        self.ledger = Ledger(capacity, cover.ratio.target.layout.size, squeezed)

    @property
    def proposals(self) -> int:
        return self._discarded + self.tally.proposals

    @property
    def acceptance(self) -> float:
        return self.tally.plus(self.cover.pilot).acceptance(self.cover.log_bound)

    def complete(self, on_progress: Callable[[int], None]) -> None:
        pool = ThreadPoolExecutor(worker_count(), thread_name_prefix="jaxrs")
        try:
            self._adopt(self.envelope._sound_cover())
            while self._in_flight or self.ledger.count < self.wanted:
                self._launch(pool)
                while not wait([self._in_flight[0]], timeout=0.1).done:
                    check_deadline()
                self._consume()
                on_progress(self.ledger.count)
                if self.ledger.count < self.wanted:
                    check_deadline()
        finally:
            pool.shutdown(cancel_futures=True)
            for future in self._in_flight:
                if not future.cancelled() and future.exception() is None:
                    self.envelope._check(self.cover, future.result().highest)

    def _launch(self, pool: ThreadPoolExecutor) -> None:
        size, missing = self.cover.ratio.block_size, self.wanted - self.ledger.count
        budget = self.max_proposals - self._discarded
        if missing > 0 and self._sure_to_run_out(missing):
            raise OverBudgetError
        while (
            len(self._in_flight) < _WINDOW
            and len(self._in_flight) * size * self.acceptance < missing
            and self._launched * size < budget
        ):
            self._in_flight.append(
                pool.submit(self._judge, self.cover, self._key_data, self._launched, budget)
            )
            self._launched += 1

    def _sure_to_run_out(self, missing: int) -> bool:
        left = self.max_proposals - self.proposals
        ceiling = self.tally.plus(self.cover.pilot).acceptance_ceiling(self.cover.log_bound)
        if self.cover.refit is not None:
            # A fitted proposal has sought out the mass, so its own estimate is not far off.
            ceiling = min(ceiling, 10 * self.acceptance)
        # Once under way, a near miss runs to the end of the budget and hands over what it can.
        slack = 2 if self.proposals else 1
        return left <= 0 or (
            slack * left * ceiling < missing and self.max_proposals * ceiling < self.wanted
        )

    def _consume(self) -> None:
        verdict = self._in_flight[0].result()
        self.envelope._check(self.cover, verdict.highest)
        self._in_flight.popleft()
        self._examine(verdict.undefined)
        self.ledger.add(verdict.accepted, self.cover.log_bound)
        self.tally = self.tally.plus(verdict.tally)
        self._adopt(self.envelope._sound_cover())

    def _examine(self, undefined: np.ndarray) -> None:
        """Overflow far out recurs harmlessly, so only a NaN nearer in than before is studied."""
        check = self.cover.undefined
        if len(undefined) and (strain := check.strain(undefined).min()) < self._mildest_undefined:
            check.examine(undefined)
            self._mildest_undefined = strain

    def _adopt(self, cover: Cover) -> None:
        if cover is self.cover:
            return
        self.bound_raises += 1
        if cover.ratio is self.cover.ratio:
            self.ledger.judge_again(cover.log_bound)
            self.cover = cover
        else:
            while self._in_flight:
                self._in_flight.pop().cancel()
            self._start(cover)

    def outcome(self) -> Outcome:
        """The draws so far; none if the run stopped with its bound known to be exceeded."""
        sound = self.envelope._offenders is None and self.envelope._cover is self.cover
        draws = self.ledger.first(self.wanted if sound else 0)
        finished = draws.position is not None and len(draws.rows) == self.wanted
        tally = self.tally if self.tally.proposals else self.cover.pilot
        attrs = {
            "log_bound": self.cover.log_bound,
            "guarantee": self.cover.guarantee,
            "acceptance": tally.acceptance(self.cover.log_bound),
            "proposals": self._discarded + int(draws.position[-1]) + 1
            if finished
            else self.proposals,
            "bound_raises": self.bound_raises,
        }
        if self.cover.ratio.normalized:
            attrs |= {"log_evidence": tally.log_mean, "log_evidence_se": tally.log_mean_se}
        if certificate := self.cover.certificate:
            attrs["log_evidence_lower"], attrs["log_evidence_upper"] = certificate.log_evidence
        return Outcome(draws, attrs)
