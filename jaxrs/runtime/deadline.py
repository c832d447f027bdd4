"""The wall-clock limit of a call. It can stop work, but never changes what the work computes."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_deadline: ContextVar[float] = ContextVar("jaxrs_deadline", default=math.inf)


class OutOfTimeError(Exception):
    """Unwinds to the public function, which reports it as a BudgetError."""


@contextmanager
def time_limit(seconds: float | None) -> Iterator[None]:
    token = _deadline.set(math.inf if seconds is None else time.monotonic() + seconds)
    try:
        yield
    finally:
        _deadline.reset(token)


def check_deadline() -> None:
    if time.monotonic() > _deadline.get():
        raise OutOfTimeError
