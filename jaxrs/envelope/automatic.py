"""The automatic envelope: train a mixture and search its ratio by turns, then bound the best."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from jaxrs.compilation import compiling_ahead
from jaxrs.density.surface import Surface
from jaxrs.density.undefined import UndefinedCheck
from jaxrs.envelope.bound import require_bounded, require_representable, search_bound
from jaxrs.envelope.cover import Cover
from jaxrs.envelope.first_mixture import on_modes, towards_mass, weighted_frame
from jaxrs.envelope.mixture_ratio import MixtureRatio
from jaxrs.envelope.ratio import pilot
from jaxrs.envelope.survey import Survey
from jaxrs.envelope.tally import Tally
from jaxrs.errors import EnvelopeError
from jaxrs.proposals.mixture import Mixture
from jaxrs.proposals.training import Lesson, train
from jaxrs.search import probes
from jaxrs.search.ascent import climb
from jaxrs.search.exploration import add_modes, affordable, find_modes
from jaxrs.search.gaussian import fit_gaussian
from jaxrs.search.modes import Mode
from jaxrs.search.ridges import Ridges, climb_ridges, find_ridges
from jaxrs.search.types import Frame, Peaks, comparable
from jaxrs.streams import Stream

# Training levels many peaks to nearly one height, so the margin is wider than a user's proposal's.
MARGIN = 0.02
_GOOD_ENOUGH = 0.82
_MAX_ROUNDS = 16
_MAX_SEARCHES = 3
_HOPELESS = 1e-12
_REMEDY = (
    "The posterior may be improper (give every parameter a proper prior), have tails heavier than "
    "a Cauchy's or a pole (transform that parameter, or pass your own proposal), or be a funnel "
    "(write it in non-centred form)."
)


@dataclass
class _Candidate:
    """A mixture, and what is known so far about its ratio."""

    ratio: MixtureRatio
    tally: Tally
    peaks: Peaks
    searched: bool = False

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


def _components_per_mode(dimension: int, modes: int) -> int:
    return 4 if modes <= 4 and dimension <= 40 else 2 if modes <= 16 else 1


class _Fit:
    def __init__(self, target: Surface, modes: list[Mode], stream: Stream) -> None:
        self.target, self.modes, self.stream = target, modes, stream
        self.rng = stream.child("search").generator()
        dimension = len(modes[0].frame.centre)
        self.size = _lesson_size(dimension, len(modes))
        self.survey = Survey(target, 5 * self.size, self.rng)
        self.undefined = UndefinedCheck(target, modes[0].frame.centre)
        self.old_peaks = np.array([mode.frame.centre for mode in modes])
        self.bulk = _Bulk(modes[0].frame, modes[0].height - dimension, modes[0].log_mass)

    @functools.cached_property
    def ridges(self) -> Ridges:
        return find_ridges(self.target, self.bulk.frame, self.modes[0].height)

    def run(self) -> "_Candidate | list[Mode]":
        """The best mixture, fully searched; or more modes, if some turn up that it must cover."""
        dimension = len(self.bulk.frame.centre)
        modes = self.modes
        if dimension > 8 and len(modes) <= 4:
            modes = [m._replace(frame=fit_gaussian(self.target, m.frame, self.rng)) for m in modes]
        mixture = on_modes(modes, self.rng, _components_per_mode(dimension, len(modes)))
        mixture = towards_mass(self.survey, mixture, self.stream.child("mass"), self.size)
        candidates: list[_Candidate] = []
        for index in range(_MAX_ROUNDS):
            latest = self._assess(mixture, self.stream.child(index))
            candidates.append(latest)
            surprise = not index or latest.top > candidates[-2].top + 1
            if surprise and latest.acceptance < 0.3 and (more := self._more_modes(latest.peaks)):
                return more
            if self._has_stalled(candidates) or index == _MAX_ROUNDS - 1:
                best = min(candidates, key=lambda candidate: candidate.top)
                expected = best.top
                if self._search(best).top < min(expected, latest.top) + 0.1:
                    break
                if more := self._more_modes(best.peaks):
                    return more
                if sum(candidate.searched for candidate in candidates) == _MAX_SEARCHES:
                    break
            mixture = train(mixture, self._lesson(latest, index))
        return min((c for c in candidates if c.searched), key=lambda candidate: candidate.top)

    @staticmethod
    def _has_stalled(candidates: list[_Candidate]) -> bool:
        best = min(candidates, key=lambda candidate: candidate.top)
        patience = 1 if best.acceptance > 0.6 else 2 if best.acceptance > 0.15 else 3
        earlier = min((candidate.top for candidate in candidates[:-patience]), default=np.inf)
        return best.acceptance > _GOOD_ENOUGH or best.top > earlier - 0.15

    def _assess(self, mixture: Mixture, stream: Stream) -> _Candidate:
        """Sample, probe and climb a little: enough to learn from, not enough to trust."""
        ratio = MixtureRatio(self.target, mixture)
        block = pilot(ratio, stream, affordable(self.target, 2**28, 256, self.size))
        tally = Tally.of(block.log_ratios)
        block = block.take(slice(self.size))
        heights = block.log_ratios + ratio.log_proposal(block.points)
        self.survey.record(block.points, heights)
        if np.isfinite(heights).any():
            weights = softmax(comparable(block.log_ratios))
            require_representable(self.target, block)
            order = np.argsort(comparable(heights))
            floor = heights[order][np.searchsorted(np.cumsum(weights[order]), 0.02)]
            frame = weighted_frame(block.points, weights, self.modes[0].frame)
            self.bulk = _Bulk(frame, floor, tally.log_mean)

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

    def _more_modes(self, peaks: Peaks) -> list[Mode] | None:
        starts = probes.standouts(self.bulk.frame, peaks.points, peaks.values, 8 * len(self.modes))
        modes = add_modes(self.target, self.modes, starts)
        return modes if len(modes) > len(self.modes) else None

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


def require_mode(target: Surface, mode: Mode) -> None:
    if not mode.settled:
        raise EnvelopeError(
            "The density has no highest point: it keeps rising through "
            f"{target.describe(mode.frame.centre)}, so the ratio is unbounded. {_REMEDY}"
        )


def automatic_cover(target: Surface, stream: Stream) -> Cover:
    rng, dimension = stream.child("modes").generator(), target.layout.dimension
    # Stand-ins of the shapes that a posterior with one mode will need.
    unit = Mode(Frame(np.zeros(dimension), np.eye(dimension)), 0.0, True)
    ratio = MixtureRatio(target, on_modes([unit], rng, _components_per_mode(dimension, 1)))
    points = np.zeros((_lesson_size(dimension, 1), dimension))
    with compiling_ahead(
        lambda: train(
            ratio.mixture, Lesson(points, points[:, 0], points[:, 0], (1.0, 1.0), 0.0, 0)
        ),
        lambda: ratio.draw_points(stream.key_data(), 0),
        lambda: (
            target.precision
            and target.precision.require(np.ones((1, target.layout.size)), target.operands)
        ),
        lambda: ratio.log_proposal(points[:1]),
    ):
        return _cover(target, find_modes(target, rng), stream)


def _refit(
    target: Surface, modes: list[Mode], stream: Stream, known: np.ndarray, missed: np.ndarray
) -> Cover:
    return _cover(target, add_modes(target, modes, missed), stream, np.vstack([known, missed]))


def _cover(
    target: Surface, modes: list[Mode], stream: Stream, known: np.ndarray | None = None
) -> Cover:
    while True:
        require_mode(target, modes[0])
        stream = stream.child("attempt")
        fit = _Fit(target, modes, stream)
        if known is not None:
            fit.survey.visit(known)
            fit.old_peaks = np.vstack([fit.old_peaks, known])
        outcome = fit.run()
        if isinstance(outcome, _Candidate):
            break
        modes = outcome
    fit.survey.check_undefined(fit.undefined)
    require_bounded(outcome.ratio, fit.bulk.frame, outcome.peaks, _REMEDY)
    if outcome.acceptance < _HOPELESS:
        raise EnvelopeError(
            "No fitted proposal bounds the ratio usefully: it keeps rising as far as "
            f"{target.describe(outcome.peaks.points[0])}, which leaves an acceptance of "
            f"{outcome.acceptance:.1g}. {_REMEDY}"
        )
    count = len(outcome.ratio.mixture.degrees)
    return Cover(
        ratio=outcome.ratio,
        log_bound=outcome.top + MARGIN,
        guarantee="searched",
        margin=MARGIN,
        frame=fit.bulk.frame,
        undefined=fit.undefined,
        pilot=outcome.tally,
        stream=stream,
        description=f"mixture of {count} Student-t's on {len(modes)} mode{'s' * (len(modes) > 1)}",
        remedy=_REMEDY,
        refit=functools.partial(_refit, target, modes, stream, fit.old_peaks),
    )
