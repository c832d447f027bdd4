"""Making a result under the call's time limit, since labels and predictions can take minutes."""

import math
import time
from collections.abc import Callable
from typing import Any, Generic, TypeVar

from jaxrs.errors import BudgetError, Interrupted
from jaxrs.runtime.deadline import OutOfTimeError, time_limit
from jaxrs.runtime.host import host_numerics

Result = TypeVar("Result")
_GRACE = 0.25  # seconds for the draws in hand, once the call has been stopped


class Packaging(Generic[Result]):
    """`make` gives the result so far. Its `report` then names the variables left `unfinished`."""

    def __init__(self, make: Callable[[], Result], report: Any, max_seconds: float | None) -> None:
        self._make, self._report = make, report
        self._end = time.monotonic() + (math.inf if max_seconds is None else max_seconds)
        self._made: list[Result] = []

    @property
    def _unfinished(self) -> list[str]:
        return self._report.unfinished if self._report else []

    def whole(self) -> Result:
        self._end = -math.inf  # a stop from here on is a wish to wait no longer
        self._made = [self._make()]
        if self._unfinished:
            raise OutOfTimeError
        return self._made[0]

    def partial(self) -> Result:
        if not self._made:
            with time_limit(max(self._end - time.monotonic(), _GRACE)), host_numerics():
                self._made = [self._make()]
        return self._made[0]

    def error(self, kind: type[BudgetError | Interrupted], message: str) -> BaseException:
        partial = self.partial()
        if self._unfinished:
            message += f" The later draws of {self._unfinished} were not reached, and are NaN."
        return kind(message, partial)
