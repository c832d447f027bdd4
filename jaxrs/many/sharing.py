"""Tasks dealt to processes, and in each to threads. No result depends on who does it."""

from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextvars import copy_context

import numpy as np

from jaxrs.many.outcomes import Outcomes
from jaxrs.runtime.deadline import cancelled_on_exit, check_deadline
from jaxrs.runtime.devices import Devices
from jaxrs.runtime.host import count_workers
from jaxrs.sampling.team import Team

_BYTES_AT_ONCE = 2**24


def share_out(
    work: Callable[[np.ndarray, Devices], None],
    tasks: Sequence[np.ndarray],
    devices: Devices,
    team: Team,
    outcomes: Outcomes,
    on_progress: Callable[[], None],
) -> None:
    """Each task is the indices of some data sets. Afterwards every process holds every result."""
    own = tasks[team.rank :: len(team.processes)]
    each = [Devices((member,), devices.accelerated) for member in devices.members]

    def perform(place: int) -> None:
        check_deadline()
        work(own[place], each[place % len(each)])

    # Two threads keep an accelerator busy: one launches while the other chooses what comes next.
    threads = 2 * len(each) if devices.accelerated else count_workers()
    with ThreadPoolExecutor(threads, thread_name_prefix="jaxrs") as pool, cancelled_on_exit():
        waiting = {pool.submit(copy_context().run, perform, place) for place in range(len(own))}
        while waiting:
            done, waiting = wait(waiting, 0.2, FIRST_EXCEPTION)
            on_progress()
            for future in done:
                future.result()
    if len(team.processes) > 1 and len(tasks):
        size = sum(map(len, tasks)) * (outcomes.rows[0].nbytes + outcomes.lp[0].nbytes)
        indices = np.concatenate([tasks[0][:0], *own])
        for piece in np.array_split(indices, size // len(team.processes) // _BYTES_AT_ONCE + 1):
            for message in team.exchange(outcomes.encoded(piece), len(tasks)):
                outcomes.decode(message)
        on_progress()
