"""The wall-clock limit of a call. It can stop work, but never changes what the work computes."""

import math
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_deadline: ContextVar[float] = ContextVar("jaxrs_deadline", default=math.inf)
_cancelled: ContextVar[threading.Event | None] = ContextVar("jaxrs_cancelled", default=None)


class OutOfTimeError(Exception):
    """Unwinds to the public function, which reports it as a BudgetError."""


@contextmanager
def time_limit(seconds: float | None) -> Iterator[None]:
    """Within any limit that is already in force."""
    end = math.inf if seconds is None else time.monotonic() + seconds
    token = _deadline.set(min(end, _deadline.get()))
    try:
        yield
    finally:
        _deadline.reset(token)


@contextmanager
def cancelled_on_exit() -> Iterator[None]:
    """Threads that copied the context in here run out of time as soon as it is left."""
    token = _cancelled.set(event := threading.Event())
    try:
        yield
    finally:
        event.set()
        _cancelled.reset(token)


def seconds_left() -> float:
    return _deadline.get() - time.monotonic()


def is_out_of_time() -> bool:
    event = _cancelled.get()
    return time.monotonic() > _deadline.get() or (event is not None and event.is_set())


def check_deadline() -> None:
    if is_out_of_time():
        raise OutOfTimeError
