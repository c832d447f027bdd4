"""The fits under way, and the stages that advance them: assess, search the bound, train."""

from dataclasses import dataclass, field

import numpy as np

from jaxrs.envelope.automatic.tightening import generous
from jaxrs.many import effort
from jaxrs.many.effort import Effort
from jaxrs.many.mixtures import Mixtures, mixture_programs
from jaxrs.many.surfaces import Surfaces
from jaxrs.many.survey import Survey
from jaxrs.many.tiles import LANES, POINTS, in_tiles, put
from jaxrs.search import probes
from jaxrs.search.ridges import sections
from jaxrs.search.types import Frame, comparable, picked, take
from jaxrs.surface.walls import NEGLIGIBLE, frontiers

_SAMPLE, _INFLATED, _FAR, _KEPT = 256, 256, 128, 128  # points in a round
_RANKED = 64
_EXAMINED = 8  # points of no density, for each data set
_SETTLED = 0.02  # a gain in the top that calls for no further wave


@dataclass
class Fits:
    """A row for each data set. The stages work on the rows in `which`, and change them."""

    surfaces: Surfaces
    keys: np.ndarray
    frames: Frame
    mixtures: Mixtures
    floors: np.ndarray  # nearly all of the mass is at heights above these
    points: np.ndarray  # those visited in this round, and the worst of earlier rounds
    heights: np.ndarray
    ratios: np.ndarray
    tops: np.ndarray  # the highest ratios known under the mixtures
    summits: np.ndarray  # where those are
    log_means: np.ndarray
    size: int
    has_several_modes: bool  # whether any may have
    undefined: list[tuple[np.ndarray, np.ndarray]] = field(default_factory=list)  # with owners

    @classmethod
    def begun(
        cls, surfaces: Surfaces, keys: np.ndarray, survey: Survey, mixtures: Mixtures, work: Effort
    ) -> "Fits":
        count, dimension, size = len(keys), surfaces.layout.dimension, work.size
        points = np.zeros((count, size * (_KEPT + _SAMPLE + _INFLATED + _FAR), dimension))
        heights, ratios = np.full((2, *points.shape[:2]), -np.inf)
        floors, tops, log_means = survey.modes.heights[:, 0] - dimension - 2, *np.zeros((2, count))
        fits = cls(
            *(surfaces, keys, survey.frames, mixtures, floors, points, heights, ratios, tops),
            *(survey.frames.centre.copy(), log_means, size, work.most_modes > 1),
        )
        lanes, everyone = survey.peaks.shape[1], np.arange(count)
        points[:, :lanes], heights[:, :lanes] = survey.peaks, surfaces.values(survey.peaks)
        fits.meet(everyone, survey.undefined, np.full(survey.undefined.shape[:2], np.nan))
        return fits

    def acceptances(self, which: np.ndarray) -> np.ndarray:
        return np.exp(self.log_means[which] - self.tops[which] - effort.MARGIN)

    def meet(self, owners: np.ndarray, points: np.ndarray, heights: np.ndarray) -> None:
        rows, places = np.nonzero(~np.isfinite(heights))
        self.undefined.append((owners[rows], points[rows, places]))

    def propose(self, owners: np.ndarray, indices: np.ndarray, purpose: int) -> list[np.ndarray]:
        """A tile for each: points, their log-densities under the mixture, and log-uniforms."""
        return mixture_programs(self.points.shape[2]).propose(
            self.surfaces.devices,
            *(indices.astype(np.uint32), (self.mixtures, self.keys), owners, np.int32(purpose)),
        )

    def _log_q(self, which: np.ndarray, points: np.ndarray) -> np.ndarray:
        score, devices = mixture_programs(points.shape[2]).score, self.surfaces.devices
        return in_tiles(
            lambda tiles, owners: score(devices, tiles, self.mixtures, owners, None),
            *(which, points, POINTS),
        )

    def _visited(self, which: np.ndarray, points: np.ndarray) -> np.ndarray:
        heights = self.surfaces.among(which).values(points)
        self.meet(which, points, heights)
        return comparable(heights)

    def remember(self, which: np.ndarray, points: np.ndarray, ratios: np.ndarray) -> None:
        """In place of the lowest known."""
        rows = which[:, None]
        lowest = np.argpartition(self.ratios[which], ratios.shape[1], axis=1)[:, : ratios.shape[1]]
        self.points[rows, lowest], self.ratios[rows, lowest] = points, ratios
        self.heights[rows, lowest] = comparable(ratios + self._log_q(which, points))
        self._find_tops(which)

    def _find_tops(self, which: np.ndarray) -> None:
        best = self.ratios[which].argmax(axis=1)
        self.tops[which] = self.ratios[which, best]
        self.summits[which, 0] = self.points[which, best]

    def assess(self, which: np.ndarray, purpose: int, rng: np.random.Generator) -> None:
        """Sample and probe: enough to learn from, not enough to trust."""
        frames, count, kept = take(self.frames, which), len(which), self.size * _KEPT
        sample, tiles = self.size * _SAMPLE, self.size * (_SAMPLE + _INFLATED) // POINTS
        drawn = self.propose(np.repeat(which, tiles), np.tile(np.arange(tiles), count), purpose)[0]
        drawn = drawn.reshape(count, tiles * POINTS, -1)
        factors = rng.uniform(1.1, 2.5, (self.size * _INFLATED, 1))
        centres = frames.centre
        if self.has_several_modes:
            centres = take(self.mixtures, which).nearest(drawn[:, sample:])[0]
        inflated = centres + (drawn[:, sample:] - centres) * factors
        far = probes.far_probes(rng, frames, self.size * _FAR)
        fresh = np.concatenate([drawn[:, :sample], inflated, far], axis=1)
        points = np.concatenate([self.points[which, :kept], fresh], axis=1)
        heights = np.hstack([self.heights[which, :kept], self._visited(which, fresh)])
        ratios = np.where(heights > -np.inf, heights - self._log_q(which, points), -np.inf)
        self.points[which], self.heights[which], self.ratios[which] = points, heights, ratios
        self._find_tops(which)
        self.log_means[which] = log_sums(ratios[:, kept:][:, :sample]) - np.log(sample)

    def _standouts(
        self, frames: Frame, points: np.ndarray, ratios: np.ndarray, count: int
    ) -> np.ndarray:
        """The highest, and those that are farthest from any higher."""
        ranked = picked(points, np.argsort(-ratios, axis=1)[:, : self.size * _RANKED])
        return picked(ranked, probes.isolated_highs(probes.compressed(frames, ranked), count))

    def _climb(self, which: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """Whether the highest of these ascents has come to rest."""
        ends = self.surfaces.among(which).climb(
            starts, take(self.frames, which), effort.RATIO_STEPS, take(self.mixtures, which)
        )
        self.remember(which, ends.points, ends.values)
        return picked(ends.converged, ends.values.argmax(axis=1)[:, None])[:, 0]

    def climb_standouts(self, which: np.ndarray) -> None:
        """From the highest places, and from the highest at each distance."""
        frames, points, ratios = take(self.frames, which), self.points[which], self.ratios[which]
        lanes, length = self.size * LANES, ratios.shape[1]
        outwards = np.argsort(frames.radii(points), axis=1)
        beyond = np.geomspace(length // 2, 16, 3 * lanes // 8).astype(int)  # points, at each cut
        shells = np.split(outwards, length - beyond, axis=1)[1:]
        best = np.hstack([picked(x, picked(ratios, x).argmax(axis=1)[:, None]) for x in shells])
        highest = self._standouts(frames, points, ratios, lanes - len(shells))
        self._climb(which, np.concatenate([highest, picked(points, best)], axis=1))

    def climb_ridges(self, which: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The highest points of cross-sections, on either side along every axis."""
        frames, dimension = take(self.frames, which), self.points.shape[2]
        lanes = np.arange(LANES * self.size * -(-2 * dimension // LANES))
        axes, signs = lanes // 2 % dimension, (-1.0) ** lanes
        starts, normals = sections(rng, frames, axes, signs), frames.normals()[:, axes]
        some, mixtures = self.surfaces.among(which), take(self.mixtures, which)
        return some.climb(starts, frames, effort.SECTION_STEPS, mixtures, normals).points

    def wave(self, which: np.ndarray, others: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Climb from the top, from around it and the other peaks, and from `others`. Gives whether
        that found nothing higher."""
        frames, lanes, before = take(self.frames, which), self.size * LANES, self.tops[which]
        peaks = self._standouts(frames, self.points[which], self.ratios[which], lanes)
        # Moves at many scales find what an ascent cannot, on a step or a kink.
        moves = probes.unit_vectors(rng, 2 * lanes, peaks.shape[2])
        moves *= np.geomspace(0.003, 2, len(moves))[:, None]
        beside = Frame(self.summits[which], frames.basis).place(moves)
        nearby = probes.near_peaks(rng, frames, np.tile(peaks, (1, 2, 1)))
        points = np.concatenate([self.summits[which], beside[:, 1:], nearby, others], axis=1)
        ratios = comparable(self._visited(which, points) - self._log_q(which, points))
        is_at_rest = self._climb(which, self._standouts(frames, points, ratios, lanes))
        return is_at_rest & (self.tops[which] < before + _SETTLED)

    def train(self, which: np.ndarray, round_: int, rng: np.random.Generator) -> None:
        points, heights, ratios = self.points[which], self.heights[which], self.ratios[which]
        goals = generous(heights, self.floors[which, None])
        scores = comparable(ratios + (goals - heights)) + 0.5 * rng.gumbel(size=ratios.shape[1])
        order = np.argsort(-scores, axis=1)
        chosen = order[:, : self.size * effort.TRAINED_ON]
        is_usable = np.isfinite(picked(scores, chosen))
        chosen = np.where(is_usable, chosen, chosen[:, :1])
        schedule = np.int32(effort.TRAINING_STEPS), np.float64(effort.LEARNING_RATE * 0.8**round_)
        trained = mixture_programs(points.shape[2]).train(
            self.surfaces.devices,
            *((picked(points, chosen), picked(goals, chosen)), self.mixtures, which, schedule),
        )
        is_finite = np.all(
            [np.isfinite(x).reshape(len(x), -1).all(axis=1) for x in trained], axis=0
        )
        put(self.mixtures, which[is_finite], take(trained, is_finite))
        kept = order[:, : self.size * _KEPT]
        self.points[which, : kept.shape[1]] = picked(points, kept)
        self.heights[which, : kept.shape[1]] = picked(heights, kept)

    def are_clear(self, which: np.ndarray) -> np.ndarray:
        """Whether the density has died away before the nearest points where there is none."""
        owners, points = map(np.concatenate, zip(*self.undefined, strict=True))
        is_met = np.isin(owners, which) & np.isfinite(points).all(axis=1)
        owners, points = owners[is_met], points[is_met]
        offsets = points - self.frames.centre[owners, 0]
        radii = np.linalg.norm(
            np.einsum("nij,nj->ni", self.frames.whitener()[owners], offsets), axis=1
        )
        order = np.lexsort([radii, owners])
        ranks = np.arange(len(order)) - np.searchsorted(owners[order], owners[order])
        if not len(order := order[np.isin(ranks, 2 ** np.arange(_EXAMINED) - 1)]):
            return np.ones(len(which), bool)
        owners, depth = owners[order], NEGLIGIBLE + points.shape[1]
        drops = frontiers(
            *(self.surfaces.among(owners), self.frames.centre[owners, 0], points[order]),
            *(lambda values: ~np.isfinite(values), depth),
        )[2]
        return ~np.isin(which, owners[~(drops > depth)])


def log_sums(log_terms: np.ndarray) -> np.ndarray:
    """Along the last axis."""
    tops = np.maximum(log_terms.max(axis=-1), -np.finfo(float).max)
    return tops + np.log(np.exp(np.maximum(log_terms - tops[..., None], -300)).sum(axis=-1))
