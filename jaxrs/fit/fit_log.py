"""The record of a fit: for its progress line, its log and its repr, and for chains if it fails."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field

from jaxrs.fit.plan import ProposalPlan
from jaxrs.model.density import Density
from jaxrs.optimize.hierarchy import Hierarchy
from jaxrs.optimize.modes import count_heavy

_LOGGER = logging.getLogger("jaxrs")
_WORK_OF_A_SECOND, _HOUR = 2e9, 3600


@dataclass
class FitLog:
    show: Callable[[str], None] = lambda line: None
    acceptances: dict[str, float | None] = field(default_factory=dict)  # None if it failed
    density: Density | None = None  # the safest that it has turned to
    hierarchy: Hierarchy | None = None  # if it has a funnel, or is too large to tell
    plans: list[ProposalPlan] = field(default_factory=list)
    route: str = ""  # that is being tried
    work_left: float | None = None  # as `costs` forecasts it

    @property
    def has_several_modes(self) -> bool:
        return any(count_heavy(plan.modes) > 1 for plan in self.plans)

    def begin(self, density: Density) -> None:
        self.density, self.plans, self.acceptances = density, [], {}
        self.stage("surveying the posterior")

    def turn_to(self, route: str) -> None:
        """A surrogate is fitted as a plain density, on behalf of the route that made it."""
        if route != self.route and not (self.density and self.density.whole):
            self.route, self.work_left = route, None

    def stage(self, doing: str) -> None:
        reached = [x for x in self.acceptances.values() if x is not None]
        line = doing + (f"; acceptance so far {max(reached):.2g}" if reached else "")
        _LOGGER.info(line)
        self.show(f"{self.route} route: " * bool(self.route) + line + self._describe_wait())

    def _describe_wait(self) -> str:
        if self.work_left is None:
            return ""
        seconds = max(float(f"{self.work_left / _WORK_OF_A_SECOND:.1g}"), 1)
        return f"; roughly {seconds:.0f} s left" if seconds <= _HOUR else "; over an hour left"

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
