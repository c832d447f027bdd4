"""What the caller asks of a fit."""

from collections.abc import Sequence
from typing import NamedTuple

from jaxrs.optimize.types import SearchOptions
from jaxrs.proposals.user import Proposal
from jaxrs.runtime.streams import Stream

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
    tries_brackets: bool = True  # false once a surrogate has failed, or refits have not helped

    @property
    def least_acceptance(self) -> float:
        if self.max_proposals is None:
            return HOPELESS
        # A near miss, or a small budget, is for the run to report, with the draws that it can make.
        return min(self.draws / self.max_proposals / 2, 1e-4)
