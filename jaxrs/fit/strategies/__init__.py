"""The ways to build a proposal. Every module in this package is one, and follows `Strategy`."""

import importlib
import pkgutil
from collections.abc import Iterator
from typing import Protocol, cast

from jaxrs.fit.candidates import Candidate
from jaxrs.fit.survey import Survey


class Strategy(Protocol):
    def rank(self, survey: Survey) -> float | None:
        """Its place in the order of trial, the lowest first; or None if it does not apply."""

    def propose(self, survey: Survey) -> Iterator[Candidate]:
        """Its candidates, the likeliest first. Each is asked for only when its turn comes."""


def list_candidates(survey: Survey) -> Iterator[Candidate]:
    names = (f"{__name__}.{module.name}" for module in pkgutil.iter_modules(__path__))
    strategies = [cast(Strategy, importlib.import_module(name)) for name in names]
    ranks = [(strategy.rank(survey), place) for place, strategy in enumerate(strategies)]
    for _, place in sorted(pair for pair in ranks if pair[0] is not None):
        yield from strategies[place].propose(survey)
