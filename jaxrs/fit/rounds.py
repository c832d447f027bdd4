"""The stages that tighten a proposal and bound its ratio, on each of any number of data sets.

It is an exchange method for the minimax problem (Hettich and Kortanek 1993). Training lowers the
largest ratio over the points known so far, and an assessment adds the points where the new proposal
falls short. Once that is good enough, the bound is searched for in full.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, Self

import numpy as np

from jaxrs.envelope.executors import RatioExecutor
from jaxrs.fit.tightening import lift_tails
from jaxrs.optimize import probes
from jaxrs.optimize.ridges import Ridges, draw_sections
from jaxrs.optimize.types import (
    Evaluated,
    LocalMaxima,
    Whitening,
    comparable,
    padded,
    picked,
    take,
)
from jaxrs.settings import Settings


class Trainable(RatioExecutor, Protocol):
    """The ratio under a proposal that can be trained."""

    def log_proposal(self, points: np.ndarray) -> np.ndarray: ...

    def train(self, goals: Evaluated, rate: float, rng: np.random.Generator) -> Self:
        """To lower a soft maximum of the goals less the proposal's log-density."""


class Round(NamedTuple):
    """A proposal for each data set, and what is known of its ratio."""

    ratio: Trainable
    whitenings: Whitening  # of the mass
    floors: np.ndarray  # nearly all of the mass is at log-densities above these
    known: Evaluated  # log-ratios
    undefined: np.ndarray  # points of no finite density that `known` no longer holds

    def among(self, which: np.ndarray) -> "Round":
        return Round(self.ratio.among(which), *take(self[1:], which))

    def add(self, *log_ratios: Evaluated) -> "Round":
        return self._replace(known=self.known.join(*log_ratios))

    def add_densities(self, *log_densities: Evaluated) -> "Round":
        return self.add(*(_less(x, self.ratio.log_proposal(x.points)) for x in log_densities))

    def all_undefined(self) -> np.ndarray:
        return np.concatenate([self.undefined, self.known.undefined()], axis=1)

    def forget(self, kept: int, rng: np.random.Generator) -> tuple["Round", Evaluated]:
        """With no known points; and the log-densities at `kept` of them: the worst, and as many
        again at random."""
        points, values = self.known
        is_usable = np.isfinite(values) & (np.abs(points) < 1e100).all(axis=2)
        order = np.argsort(np.where(is_usable, -values, np.inf), axis=1)
        keys = rng.random(values.shape[1]) * (np.arange(values.shape[1]) >= kept // 2)
        ranks = np.argsort(keys + ~picked(is_usable, order), axis=1, kind="stable")[:, :kept]
        places = picked(order, ranks)
        known = self.known.pick(np.where(picked(is_usable, places), places, places[:, :1]))
        blank = self._replace(known=known.pick(places[:, :0]), undefined=self.all_undefined())
        return blank, _less(known, -self.ratio.log_proposal(known.points))


def _less(evaluated: Evaluated, terms: np.ndarray) -> Evaluated:
    return evaluated._replace(values=evaluated.values - terms)


def begin_round(
    ratio: Trainable, whitenings: Whitening, floors: np.ndarray, *log_densities: Evaluated
) -> Round:
    none = whitenings.centre[:, :0]
    first = Round(ratio, whitenings, floors, Evaluated(none, none[:, :, 0]), none)
    return first.add_densities(*log_densities)


def train_round(
    round_: Round, index: int, settings: Settings, rng: np.random.Generator, boost: float = 1
) -> Round:
    """The round after that of this `index`, at `boost` times the usual rate."""
    rngs, rate = rng.spawn(2), boost * settings.learning_rate * max(0.8**index, 0.15)
    blank, known = round_.forget(settings.kept, rngs[0])
    goals = known._replace(values=lift_tails(known.values, round_.floors))
    return blank._replace(ratio=round_.ratio.train(goals, rate, rngs[1])).add_densities(known)


def inflate(points: np.ndarray, modes: Whitening, rng: np.random.Generator) -> np.ndarray:
    """Each moved out from the nearest of its data set's `modes`, which have an axis more."""
    centres = modes.centre[:, :, 0]
    if centres.shape[1] > 1:
        centres = picked(centres, np.nan_to_num(modes.radii(points[:, None]), nan=np.inf).argmin(1))
    return centres + (points - centres) * rng.uniform(1.1, 2.25, (points.shape[1], 1))


def probe(
    round_: Round,
    sample: Evaluated,
    modes: Whitening,
    settings: Settings,
    rng: np.random.Generator,
) -> Round:
    """With the ratio known at a `sample` of proposals, beyond them, and far out."""
    inflated = inflate(sample.points[:, : settings.inflated], modes, rng)
    far = probes.far_probes(rng, round_.whitenings, settings.far_probes)
    points = np.concatenate([inflated, round_.ratio.confine(far, round_.whitenings)], axis=1)
    return round_.add(sample, Evaluated(points, round_.ratio.values(points)))


def cross_ridges(
    round_: Round, ridges: Ridges, settings: Settings, rng: np.random.Generator
) -> Round:
    """With the ratio known along the ridges."""
    starts, held = draw_sections(rng, round_.whitenings, ridges, settings.round_ascents)
    return round_.add(
        round_.ratio.climb(starts, round_.whitenings, settings.section_steps, held)[1]
    )


def climb_known(
    round_: Round,
    settings: Settings,
    ceilings: np.ndarray,
    further: Callable[[np.ndarray], np.ndarray] | None = None,
) -> tuple[Round, LocalMaxima]:
    """Climb from what stands out, and from any `further` starts that those suggest. A data set
    whose top is above its ceiling already is not climbed."""
    highest = round_.known.pick(comparable(round_.known.values).argmax(axis=1)[:, None])
    maxima = LocalMaxima(*highest, np.zeros(highest.values.shape, bool))
    if not len(which := np.flatnonzero(highest.values[:, 0] <= ceilings)):
        return round_, maxima
    some, count = round_.among(which), len(ceilings)
    starts = probes.choose_standouts(
        some.whitenings, some.known, settings.round_ascents, settings.ranked
    )
    starts = starts if further is None else np.concatenate([starts, further(starts)], axis=1)
    ends, path = some.ratio.climb(starts, some.whitenings, settings.round_steps)
    return round_.add(padded(path, which, count)), padded(ends, which, count).merge(maxima)
