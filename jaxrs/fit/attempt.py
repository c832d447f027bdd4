"""One candidate's fit to one data set: its state, and when it is worth another round."""

import enum
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxrs.envelope.executors import RatioOnHost
from jaxrs.envelope.importance_weights import WeightSums
from jaxrs.envelope.mixture_ratio import MixtureRatio
from jaxrs.fit.plan import ProposalPlan
from jaxrs.fit.rounds import Round
from jaxrs.fit.tightening import AdversarialPoints, SoftMaximum
from jaxrs.optimize import probes
from jaxrs.optimize.modes import count_heavy
from jaxrs.optimize.ridges import Ridges
from jaxrs.optimize.types import Evaluated, LocalMaxima, Whitening
from jaxrs.proposals.training import train
from jaxrs.runtime.streams import Stream
from jaxrs.settings import SETTINGS, Settings

_MANY_COMPONENTS, _COST_OF_THEIR_ROUND = 128, 1_000_000
_TRAINED_ON_IF_COSTLY = 512


@dataclass(frozen=True)
class MixtureOnHost(RatioOnHost):
    """The executor of the rounds for one data set. The other fields are for its next training."""

    ratio: MixtureRatio
    settings: Settings = SETTINGS
    floors: np.ndarray | None = None
    adversaries: AdversarialPoints | None = None
    keeps_paths = True  # they trace the ridges that samples miss

    def log_proposal(self, points: np.ndarray) -> np.ndarray:
        return self.ratio.proposal.log_prob(points[0])[None]

    def train(self, goals: Evaluated, rate: float, rng: np.random.Generator) -> "MixtureOnHost":
        proposal, settings, size = self.ratio.proposal, self.settings, self.settings.trained_on
        are_many = len(proposal.main.degrees) > settings.few_modes
        if are_many or self.adversaries or proposal.main.bijector.links:
            size = _TRAINED_ON_IF_COSTLY
        assert self.floors is not None
        objective = SoftMaximum(goals, self.floors, size, self.adversaries, rng)
        proposal = train(proposal, objective, rate, settings.training_steps)
        return MixtureOnHost(replace(self.ratio, proposal=proposal))


class Progress(enum.Enum):
    """The status that a stage leaves an attempt in."""

    PLANNED = enum.auto()  # it has modes, but no proposal on them yet
    ASSESSED = enum.auto()
    SURPRISED = enum.auto()  # the ratio's top is far higher than was thought
    SEARCHED = enum.auto()


class Record(NamedTuple):
    """What one round showed of its proposal."""

    ratio: MixtureRatio
    weight_sums: WeightSums
    maxima: LocalMaxima
    is_searched: bool = False

    @property
    def top(self) -> float:
        return float(self.maxima.values[0])

    @property
    def acceptance(self) -> float:
        return self.weight_sums.acceptance(self.top)


@dataclass(frozen=True, eq=False)
class Attempt:
    name: str
    plan: ProposalPlan
    uses_flow: bool
    stream: Stream
    known_maxima: np.ndarray  # of all rounds
    status: Progress = Progress.PLANNED
    round_: Round | None = None
    records: tuple[Record, ...] = ()
    ridges: Ridges | None = None
    adversaries: np.ndarray | None = None
    restarts: int = 0
    searches: int = 0

    @property
    def latest(self) -> Round:
        assert self.round_ is not None
        return self.round_

    @property
    def best(self) -> Record:
        return min(self.records, key=lambda record: record.top)

    @property
    def whitening(self) -> Whitening:
        return self.latest.whitenings.only()

    @property
    def settings(self) -> Settings:
        settings = self.plan.target.settings(count_heavy(self.plan.modes))
        if len(self.plan.axes) <= settings.few_dimensions:
            settings = replace(settings, adversaries=0)
        if self.learns_slowly and len(self.plan.axes + self.plan.inner) > settings.few_dimensions:
            patience = settings.patience_with_a_flow ** max(len(self.records) - 1, 0)
            settings = replace(
                settings,
                well_trained=settings.well_trained * patience,
                will_do=settings.poor,
                search_cost=settings.search_cost_with_a_flow,
            )
        if self.records and len(self.best.ratio.proposal.main.degrees) > _MANY_COMPONENTS:
            settings = replace(settings, round_cost=_COST_OF_THEIR_ROUND, well_trained=0.0)
        return settings

    @property
    def learns_slowly(self) -> bool:
        """A flow starts with tails that are too light, and goes on gaining for longer."""
        return self.uses_flow or bool(self.plan.inner)

    def remember(self, maxima: LocalMaxima) -> "Attempt":
        distinct = probes.choose_distinct_standouts(
            self.whitening, maxima.points, maxima.values, 48
        )
        return replace(self, known_maxima=np.vstack([self.known_maxima, distinct]))

    def is_trained(self, draws: int) -> bool:
        """Whether its acceptance is enough, or has stopped rising."""
        settings, acceptance, count = self.settings, self.best.acceptance, len(self.records)
        if self.records[-1].is_searched:
            return False  # it has yet to learn what the search found
        if acceptance >= settings.enough_acceptance(draws, count):
            return True
        patience = 1 if acceptance > 0.7 else 2 if acceptance > 0.45 else 3 + 2 * self.uses_flow
        worth_it = max(settings.promising, settings.break_even_acceptance(draws, count))
        patience = 1 if self.uses_flow and acceptance > worth_it else patience  # it is costlier
        earlier = min((record.top for record in self.records[:-patience]), default=np.inf)
        return self.best.top > earlier - (0.15 if acceptance > 0.7 else 0.08)

    def forecast(self, draws: int) -> float:
        """A hopeful guess at its final acceptance, which sinks towards the present one as rounds
        go by. It decides which attempt is worked on, and when one is given up."""
        if self.status is not Progress.ASSESSED:
            return 1.0
        acceptance, root = self.best.acceptance, 2 if self.learns_slowly else 1
        if self.is_trained(draws):
            return acceptance ** (1 / root)
        if self.learns_slowly and len(self.records) < 3:
            return 1.0
        searched = [index for index, record in enumerate(self.records) if record.is_searched]
        spent = min((len(self.records) - max(searched, default=0)) / SETTINGS.horizon, 1)
        # What the last two rounds gained may be gained again.
        hoped = acceptance * np.exp(
            min(self.records[-3:][0].top - self.best.top, 700) * (1 - spent)
        )
        return min(hoped, 1) ** (spent / root)
