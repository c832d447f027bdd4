"""What the caller asks of a fit."""

from collections.abc import Sequence
from typing import NamedTuple

from jaxrs.optimize.types import SearchOptions
from jaxrs.proposals.user import Proposal
from jaxrs.runtime.streams import Stream
from jaxrs.settings import SETTINGS

CHAINS, DEFAULT_PROPOSALS = 4, 10**9  # of `sample_mcmc`
HOPELESS = CHAINS / DEFAULT_PROPOSALS / 1000  # an acceptance of no use even to that


class Request(NamedTuple):
    stream: Stream
    draws: int
    max_proposals: int | None = None  # none if the draws are not to be made now
    search_options: SearchOptions = SearchOptions()
    draw_first: Sequence[str] | None = None
    proposal: Proposal | None = None
    log_bound: float | None = None
    certify: bool = False
    may_fall_back: bool = False  # whether a chain will do, if exact draws are much slower
    tries_brackets: bool = True  # false once refits have not helped
    failed_routes: tuple[str, ...] = ()  # those whose surrogates have failed

    @property
    def least_acceptance(self) -> float:
        if self.max_proposals is None:
            return HOPELESS
        # A near miss, or a small budget, is for the run to report, with the draws that it can make.
        return min(self.draws / self.max_proposals / 2, 1e-4)

    def repays_compiling(self, uses_flow: bool, size: int, acceptance: float = 0.5) -> bool:
        """Whether proposals are better made by a program than by NumPy. `size` is the proposal's
        coordinates times its components."""
        proposals = self.draws / max(acceptance, 1e-300)
        if self.draws >= SETTINGS.draws_worth_compiling:
            return True
        if uses_flow:
            return proposals >= SETTINGS.proposals_worth_compiling
        # An envelope that the user keeps may be drawn from many times.
        return self.max_proposals is None or proposals * size >= SETTINGS.numbers_worth_compiling
