"""The automatic envelope: train a mixture and search its ratio by turns, then bound the best."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from jaxrs.density.surface import Surface
from jaxrs.density.undefined import UndefinedCheck
from jaxrs.envelope.automatic.first_mixture import (
    subdivided,
    towards_mass,
    weighted_frame,
)
from jaxrs.envelope.automatic.mixture_ratio import MixtureRatio
from jaxrs.envelope.automatic.plan import Plan
from jaxrs.envelope.automatic.survey import Survey
from jaxrs.envelope.bound_search import require_bounded, require_representable, search_bound
from jaxrs.envelope.cover import Cover
from jaxrs.envelope.tally import Tally
from jaxrs.errors import EnvelopeError
from jaxrs.proposals.mixture import Mixture
from jaxrs.proposals.product import Product
from jaxrs.proposals.training import Lesson, train
from jaxrs.search import probes
from jaxrs.search.ascent import climb
from jaxrs.search.exploration import add_modes, affordable
from jaxrs.search.gaussian import fit_gaussian
from jaxrs.search.modes import Mode, count_heavy
from jaxrs.search.ridges import Ridges, climb_ridges, find_ridges
from jaxrs.search.types import Frame, Peaks, comparable
from jaxrs.streams import Stream

# Training levels many peaks to nearly one height, so the margin is wider than a user's proposal's.
MARGIN = 0.02
# A round of training costs at least as much as this many proposals, and can reach this acceptance.
_COST_OF_ROUND, _BEST_HOPE = 17_000, 0.95
# Below this acceptance training goes on however few draws are wanted, since it also draws the top
# of the ratio in from the tails, where it is hardest to find.
_WELL_TRAINED = 0.73
_MAX_ROUNDS = 16
_MAX_SEARCHES = 3
_MAX_RESTARTS = 2
# Below this acceptance, more components are fitted if the draws would take this many proposals.
_WORTH_MORE, _COST_OF_MORE = 0.45, 200_000
_HOPELESS = 1e-12
REMEDY = (
    "The posterior may be improper (give every parameter a proper prior), have tails heavier than "
    "a Cauchy's or a pole (transform that parameter, or pass your own proposal), or be a funnel "
    "(name its scale parameters in fit_envelope's draw_first)."
)


@dataclass
class _Candidate:
    """A mixture, and what is known so far about its ratio."""

    ratio: MixtureRatio
    tally: Tally
    peaks: Peaks
    searched: bool = False

    @property
    def mixture(self) -> Mixture:
        main = self.ratio.proposal.factors[0]
        assert isinstance(main, Mixture)
        return main

    @property
    def top(self) -> float:
        return float(self.peaks.values[0])

    @property
    def acceptance(self) -> float:
        return self.tally.acceptance(self.top)


class _Bulk(NamedTuple):
    frame: Frame
    floor: float  # nearly all of the mass is at heights above this
    log_evidence: float


def _lesson_size(dimension: int, modes: int) -> int:
    return (
        1024 if dimension <= 2 and modes <= 2 else 2048 if dimension <= 8 and modes <= 4 else 4096
    )


class PoorStartError(Exception):
    """The first acceptance was below the plan's `poor_start`."""


class _MoreModes(Exception):
    def __init__(self, modes: list[Mode]) -> None:
        self.modes = modes


class _Fit:
    def __init__(
        self, target: Surface, modes: list[Mode], plan: Plan, stream: Stream, may_restart: bool
    ) -> None:
        self.target, self.modes, self.plan, self.stream = target, modes, plan, stream
        self.may_restart = may_restart and plan.table is None
        self.rng = stream.child("search").generator()
        dimension = target.layout.dimension
        self.size = _lesson_size(dimension, count_heavy(modes))
        self.survey = Survey(target, 5 * self.size, self.rng)
        self.old_peaks = np.array([mode.frame.centre for mode in modes])
        self.bulk = _Bulk(modes[0].frame, modes[0].height - dimension, modes[0].log_mass)

    @functools.cached_property
    def ridges(self) -> Ridges:
        return find_ridges(self.target, self.bulk.frame, self.modes[0].height)

    def run(self) -> _Candidate:
        """The best proposal, fully searched."""
        modes, dimension = self.modes, len(self.plan.axes)
        if dimension > 8 and len(modes) <= 4 and self.plan.table is None:
            modes = [m._replace(frame=fit_gaussian(self.target, m.frame, self.rng)) for m in modes]
        proposal = self.plan.first_proposal(self.target, modes, self.rng)
        proposal = towards_mass(self.survey, proposal, self.stream.child("mass"), self.size)
        best = self._improve(proposal, self.stream.child("first"), self.plan.poor_start)
        wasteful = (
            1e-4 < best.acceptance < _WORTH_MORE and dimension <= 12 and count_heavy(modes) <= 4
        )
        if wasteful and self.plan.draws / best.acceptance > _COST_OF_MORE:
            finer = self._improve(self._subdivide(best), self.stream.child("finer"), 0.0)
            best = min(best, finer, key=lambda candidate: candidate.top)
        return best

    def _subdivide(self, best: _Candidate) -> Product:
        block = best.ratio.pilot(self.stream.child("subdivide"), 4 * self.size)
        chosen = self.rng.choice(
            len(block.lp), self.size, p=scipy.special.softmax(comparable(block.log_ratios))
        )
        (_, *others), axes = best.ratio.proposal.factors, self.plan.axes
        frame, points = self.bulk.frame.marginal(axes), block.points[chosen][:, axes]
        factors = (subdivided(best.mixture, frame, points, self.rng), *others)
        proposal = Product(factors, best.ratio.proposal.axes)
        return towards_mass(self.survey, proposal, self.stream.child("settle"), self.size, 1)

    def _improve(self, proposal: Product, stream: Stream, poor_start: float) -> _Candidate:
        candidates: list[_Candidate] = []
        for index in range(_MAX_ROUNDS):
            latest = self._assess(proposal, stream.child(index))
            candidates.append(latest)
            if latest.acceptance < 0.3 and (not index or latest.top > candidates[-2].top + 1):
                self._look_for_modes(latest.peaks)
            if not index and latest.acceptance < poor_start:
                raise PoorStartError
            if self._has_stalled(candidates) or index == _MAX_ROUNDS - 1:
                best = min(candidates, key=lambda candidate: candidate.top)
                expected = best.top
                if self._search(best).top < min(expected, latest.top) + 0.1:
                    break
                self._look_for_modes(best.peaks)
                if sum(candidate.searched for candidate in candidates) == _MAX_SEARCHES:
                    break
            proposal = train(proposal, self._lesson(latest, index))
        return min((c for c in candidates if c.searched), key=lambda candidate: candidate.top)

    def _has_stalled(self, candidates: list[_Candidate]) -> bool:
        best = min(candidates, key=lambda candidate: candidate.top)
        acceptance = best.acceptance
        repaid = self.plan.draws * (1 - acceptance / _BEST_HOPE) > _COST_OF_ROUND * acceptance
        fair = 0.6 if repaid else _WORTH_MORE
        patience = 1 if acceptance > fair else 2 if acceptance > 0.15 else 3
        earlier = min((candidate.top for candidate in candidates[:-patience]), default=np.inf)
        return (acceptance > _WELL_TRAINED and not repaid) or best.top > earlier - 0.15

    def _assess(self, proposal: Product, stream: Stream) -> _Candidate:
        """Sample, probe and climb a little: enough to learn from, not enough to trust."""
        ratio = MixtureRatio(self.target, proposal)
        block = ratio.pilot(stream, affordable(self.target, 2**28, 256, self.size))
        tally = Tally.of(block.log_ratios)
        heights = block.log_ratios + ratio.proposal.log_prob(block.points)
        self.survey.record(block.points, heights)
        if np.isfinite(heights).any():
            weights = scipy.special.softmax(comparable(block.log_ratios))
            require_representable(self.target, block)
            order = np.argsort(comparable(heights))
            floor = heights[order][np.searchsorted(np.cumsum(weights[order]), 0.02)]
            frame = weighted_frame(block.points, weights, self.modes[0].frame)
            self.bulk = _Bulk(frame.uncoupled(self.target.layout.discrete()), floor, tally.log_mean)

        frame, half = self.bulk.frame, block.points[::2]
        centres = np.array([mode.frame.centre for mode in self.modes])
        centres = centres[np.argmin([mode.frame.radii(half) for mode in self.modes], axis=0)]
        centres = centres if len(self.modes) > 1 else frame.centre
        inflated = centres + (half - centres) * self.rng.uniform(1.1, 2.0, (len(half), 1))
        self.survey.visit(np.vstack([inflated, probes.far_probes(self.rng, frame, len(half) // 2)]))

        count = affordable(self.target, 2**21, 8, 40 + 2 * len(self.modes))
        if len(self.ridges.axes):
            climb_ridges(self.survey.watching(ratio), self.rng, frame, self.ridges, count)
        points, _, ratios = self.survey.under(ratio)
        starts = probes.standouts(frame, points, ratios, count, thorough=False)
        peaks = climb(self.survey.watching(ratio), starts, frame, 30)
        self.target.require_precise(peaks.points[:1])
        self._remember(peaks)
        return _Candidate(ratio, tally, peaks)

    def _remember(self, peaks: Peaks) -> None:
        distinct = probes.standouts(self.bulk.frame, peaks.points, peaks.values, 64)
        self.old_peaks = np.vstack([self.old_peaks, distinct])

    def _search(self, candidate: _Candidate) -> _Candidate:
        if not candidate.searched:
            ratio, frame = candidate.ratio, self.bulk.frame
            points, _, ratios = self.survey.under(ratio)
            count = affordable(self.target, 2**21, 4, 64)
            starts = probes.standouts(frame, self.old_peaks, ratio.values(self.old_peaks), count)
            starts = np.vstack([candidate.peaks.points[:1], starts])
            watched = self.survey.watching(ratio)
            candidate.peaks = search_bound(
                watched,
                self.rng,
                frame,
                points,
                ratios,
                starts,
                self.ridges,
                candidate.tally.log_mean - np.log(_HOPELESS),
            )
            candidate.searched = True
            self._remember(candidate.peaks)
        return candidate

    def _look_for_modes(self, peaks: Peaks) -> None:
        if self.may_restart:
            count = 8 * len(self.modes)
            starts = probes.standouts(self.bulk.frame, peaks.points, peaks.values, count)
            if len(modes := add_modes(self.target, self.modes, starts)) > len(self.modes):
                raise _MoreModes(modes)

    def _lesson(self, latest: _Candidate, index: int) -> Lesson:
        points, heights, ratios = self.survey.under(latest.ratio)
        # Covering the tails generously costs little, and leaves the top of the ratio in the bulk,
        # where it is easy to find and where the running check looks.
        generosity = np.clip(0.15 * (self.bulk.floor - heights), 0, 4)
        worst = np.argsort(-(ratios + generosity))[: self.size // 8]
        relevant = np.flatnonzero(heights > self.bulk.floor - 100)
        others = self.rng.choice(relevant if len(relevant) else worst, self.size - len(worst))
        chosen = np.concatenate([worst, others])
        rate = max(0.01 * 0.8**index, 0.002) * (1 if latest.acceptance > 0.01 else 2)
        goal = (heights + generosity)[chosen] - self.bulk.log_evidence
        return Lesson(points[chosen], goal, np.zeros(self.size), (12.0, 60.0), rate, 80)


def fitted_cover(
    target: Surface, modes: list[Mode], plan: Plan, stream: Stream, known: np.ndarray | None = None
) -> Cover:
    """Fit and bound a proposal. `known` are points where an earlier one fell short."""
    for restarts_left in range(_MAX_RESTARTS, -1, -1):
        if not modes[0].settled:
            raise EnvelopeError(
                "The density has no highest point: it keeps rising through "
                f"{target.describe(modes[0].frame.centre)}, so the ratio is unbounded. {REMEDY}"
            )
        stream = stream.child("attempt")
        fit = _Fit(target, modes, plan, stream, restarts_left > 0)
        if known is not None:
            fit.survey.visit(known)
            fit.old_peaks = np.vstack([fit.old_peaks, known])
        try:
            best = fit.run()
            break
        except _MoreModes as more:
            modes = more.modes
    undefined, summits = UndefinedCheck(target, modes[0].frame.centre), fit.old_peaks
    fit.survey.check_undefined(undefined, fit.bulk.frame)
    require_bounded(best.ratio, fit.bulk.frame, best.peaks, REMEDY)
    if best.acceptance < _HOPELESS:
        raise EnvelopeError(
            "No fitted proposal bounds the ratio usefully: it keeps rising as far as "
            f"{target.describe(best.peaks.points[0])}, which leaves an acceptance of "
            f"{best.acceptance:.1g}. {REMEDY}"
        )

    def refit(missed: np.ndarray) -> Cover:
        more = add_modes(target, modes, missed)
        return fitted_cover(
            target, more, plan._replace(poor_start=0.0), stream, np.vstack([summits, missed])
        )

    count = len(best.mixture.degrees)
    return Cover(
        ratio=best.ratio,
        log_bound=best.top + MARGIN,
        guarantee="searched",
        margin=MARGIN,
        frame=fit.bulk.frame,
        undefined=undefined,
        pilot=best.tally,
        stream=stream,
        description=f"{count} Student-t's on {len(modes)} mode{'s' * (len(modes) > 1)}{plan.note}",
        remedy=REMEDY,
        refit=refit,
        summits=np.vstack([summits, best.peaks.points[:256]]),
    )
