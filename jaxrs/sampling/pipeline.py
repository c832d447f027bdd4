"""Verdicts in the order of their blocks, from worker threads that run ahead."""

from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextvars import copy_context

from jaxrs.runtime.deadline import check_deadline
from jaxrs.runtime.host import count_workers
from jaxrs.sampling.verdicts import Judge, Verdict


class Pipeline:
    """This process's blocks: number `first`, and every `stride`-th after it."""

    def __init__(self, judge: Judge, first: int = 0, stride: int = 1) -> None:
        self._judge, self._unlaunched, self._stride = judge, first, stride
        # Two threads keep a core or an accelerator busy: one launches while the other fetches.
        threads = 2 if judge.devices.accelerated else 2 * count_workers()
        self._pool = ThreadPoolExecutor(threads, thread_name_prefix="jaxrs")
        self._depth = 2 * threads
        self._in_flight: deque[Future[list[Verdict]]] = deque()
        self._ready: deque[Verdict] = deque()

    def peek(self, planned: int) -> Verdict:
        """The next verdict. Only the first `planned` blocks of the run may be evaluated."""
        size = self._judge.blocks_per_launch
        while len(self._in_flight) < self._depth:
            indices = range(self._unlaunched, planned, self._stride)[:size]
            if not indices or (len(indices) < size and (self._in_flight or self._ready)):
                break
            # With the deadline, which a block of slow callbacks must see.
            self._in_flight.append(self._pool.submit(copy_context().run, self._judge, indices))
            self._unlaunched += len(indices) * self._stride
        if not self._ready:
            while not self._in_flight[0].done() and not wait([self._in_flight[0]], 0.1).done:
                check_deadline()
            self._ready.extend(self._in_flight[0].result())
            self._in_flight.popleft()
        return self._ready[0]

    def advance(self) -> None:
        self._ready.popleft()

    def close(self) -> list[Verdict]:
        """Stop, and give the verdicts that were reached but not passed."""
        self._pool.shutdown(cancel_futures=True)
        done = (f for f in self._in_flight if not f.cancelled() and f.exception() is None)
        return [*self._ready, *(verdict for future in done for verdict in future.result())]
