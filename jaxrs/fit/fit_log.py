"""The record of a fit, from which come its progress line, its log, its repr and any verdict."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field

_LOGGER = logging.getLogger("jaxrs")


@dataclass
class FitLog:
    show: Callable[[str], None] = lambda line: None
    acceptances: dict[str, float | None] = field(default_factory=dict)  # None if it failed

    def stage(self, doing: str) -> None:
        reached = [x for x in self.acceptances.values() if x is not None]
        line = doing + (f"; acceptance so far {max(reached):.2g}" if reached else "")
        _LOGGER.info(line)
        self.show(line)

    def reached(self, candidate: str, acceptance: float | None, doing: str) -> None:
        self.acceptances[candidate] = acceptance
        self.stage(f"{doing} {candidate}" + (" failed" if acceptance is None else ""))

    def summary(self, but: str | None = None) -> str:
        """For example, "plain coordinates (0.02), a learned flow (0.6)"."""
        return ", ".join(
            f"{name} ({'failed' if x is None else format(x, '.1g' if x < 0.01 else '.2g')})"
            for name, x in self.acceptances.items()
            if name != but
        )
