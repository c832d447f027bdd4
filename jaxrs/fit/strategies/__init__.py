"""The ways to build a proposal. Every module in this package is one, and follows `Strategy`."""

import heapq
import importlib
import pkgutil
from collections.abc import Iterator
from typing import Protocol, cast

from jaxrs.fit.candidates import Candidate
from jaxrs.fit.survey import Survey


class Strategy(Protocol):
    def rank(self, survey: Survey) -> float | None:
        """Its place in the order of trial, the lowest first; or None if it does not apply.

        It is not asked for until the turn of the module's `EARLIEST_RANK`, which by default is 0.
        """

    def propose(self, survey: Survey) -> Iterator[Candidate]:
        """Its candidates, the likeliest first. Each is asked for only when its turn comes."""


def list_candidates(survey: Survey) -> Iterator[Candidate]:
    names = (f"{__name__}.{module.name}" for module in pkgutil.iter_modules(__path__))
    strategies = [cast(Strategy, importlib.import_module(name)) for name in names]
    waiting = [(getattr(x, "EARLIEST_RANK", 0), False, place) for place, x in enumerate(strategies)]
    heapq.heapify(waiting)
    while waiting:
        _, is_ranked, place = heapq.heappop(waiting)
        if is_ranked:
            yield from strategies[place].propose(survey)
        elif (rank := strategies[place].rank(survey)) is not None:
            heapq.heappush(waiting, (rank, True, place))
