"""The fits under way, and the stages that advance them: assess, search the bound, train."""

from dataclasses import dataclass, field

import numpy as np

from jaxrs.fit.tightening import generous
from jaxrs.many import effort
from jaxrs.many.effort import Effort
from jaxrs.many.mixtures import Mixtures, mixture_programs
from jaxrs.many.survey import Survey
from jaxrs.many.targets import TiledTargets
from jaxrs.many.tiles import LANES, POINTS, in_tiles, put
from jaxrs.optimize import probes
from jaxrs.optimize.ridges import sections
from jaxrs.optimize.types import Whitening, comparable, picked, take
from jaxrs.target.boundaries import NEGLIGIBLE, frontiers

_SAMPLE, _INFLATED, _FAR, _KEPT = 256, 256, 128, 128  # points in a round
_RANKED = 64
_EXAMINED = 8  # points of no density, for each data set
_SETTLED = 0.02  # a gain in the top that calls for no further wave


@dataclass
class Fits:
    """A row for each data set. The stages work on the rows in `which`, and change them."""

    targets: TiledTargets
    keys: np.ndarray
    whitenings: Whitening
    mixtures: Mixtures
    floors: np.ndarray  # nearly all of the mass is at log-densities above these
    points: np.ndarray  # those visited in this round, and the worst of earlier rounds
    log_densities: np.ndarray
    ratios: np.ndarray
    highest_ratios: np.ndarray  # known under the mixtures
    highest_points: np.ndarray  # where those are
    log_means: np.ndarray
    size: int
    has_several_modes: bool  # whether any may have
    undefined: list[tuple[np.ndarray, np.ndarray]] = field(default_factory=list)  # with owners

    @classmethod
    def begun(
        cls,
        targets: TiledTargets,
        keys: np.ndarray,
        survey: Survey,
        mixtures: Mixtures,
        work: Effort,
    ) -> "Fits":
        count, dimension, size = len(keys), targets.layout.dimension, work.size
        points = np.zeros((count, size * (_KEPT + _SAMPLE + _INFLATED + _FAR), dimension))
        log_densities, ratios = np.full((2, *points.shape[:2]), -np.inf)
        floors, highest_ratios, log_means = (
            survey.modes.log_densities[:, 0] - dimension - 2,
            *np.zeros((2, count)),
        )
        fits = cls(
            *(
                targets,
                keys,
                survey.whitenings,
                mixtures,
                floors,
                points,
                log_densities,
                ratios,
                highest_ratios,
            ),
            *(survey.whitenings.centre.copy(), log_means, size, work.most_modes > 1),
        )
        lanes, everyone = survey.maxima.shape[1], np.arange(count)
        points[:, :lanes], log_densities[:, :lanes] = survey.maxima, targets.values(survey.maxima)
        fits.meet(everyone, survey.undefined, np.full(survey.undefined.shape[:2], np.nan))
        return fits

    def acceptances(self, which: np.ndarray) -> np.ndarray:
        return np.exp(self.log_means[which] - self.highest_ratios[which] - effort.MARGIN)

    def meet(self, owners: np.ndarray, points: np.ndarray, log_densities: np.ndarray) -> None:
        rows, places = np.nonzero(~np.isfinite(log_densities))
        self.undefined.append((owners[rows], points[rows, places]))

    def propose(self, owners: np.ndarray, indices: np.ndarray, purpose: int) -> list[np.ndarray]:
        """A tile for each: points, their log-densities under the mixture, and log-uniforms."""
        return mixture_programs(self.points.shape[2]).propose(
            self.targets.devices,
            *(indices.astype(np.uint32), (self.mixtures, self.keys), owners, np.int32(purpose)),
        )

    def _log_q(self, which: np.ndarray, points: np.ndarray) -> np.ndarray:
        score, devices = mixture_programs(points.shape[2]).score, self.targets.devices
        return in_tiles(
            lambda tiles, owners: score(devices, tiles, self.mixtures, owners, None),
            *(which, points, POINTS),
        )

    def _evaluate(self, which: np.ndarray, points: np.ndarray) -> np.ndarray:
        log_densities = self.targets.among(which).values(points)
        self.meet(which, points, log_densities)
        return comparable(log_densities)

    def remember(self, which: np.ndarray, points: np.ndarray, ratios: np.ndarray) -> None:
        """In place of the lowest known."""
        rows = which[:, None]
        lowest = np.argpartition(self.ratios[which], ratios.shape[1], axis=1)[:, : ratios.shape[1]]
        self.points[rows, lowest], self.ratios[rows, lowest] = points, ratios
        self.log_densities[rows, lowest] = comparable(ratios + self._log_q(which, points))
        self._find_highest(which)

    def _find_highest(self, which: np.ndarray) -> None:
        best = self.ratios[which].argmax(axis=1)
        self.highest_ratios[which] = self.ratios[which, best]
        self.highest_points[which, 0] = self.points[which, best]

    def assess(self, which: np.ndarray, purpose: int, rng: np.random.Generator) -> None:
        """Sample and probe: enough to learn from, not enough to trust."""
        whitenings, count, kept = take(self.whitenings, which), len(which), self.size * _KEPT
        sample, tiles = self.size * _SAMPLE, self.size * (_SAMPLE + _INFLATED) // POINTS
        drawn = self.propose(np.repeat(which, tiles), np.tile(np.arange(tiles), count), purpose)[0]
        drawn = drawn.reshape(count, tiles * POINTS, -1)
        factors = rng.uniform(1.1, 2.5, (self.size * _INFLATED, 1))
        centres = whitenings.centre
        if self.has_several_modes:
            centres = take(self.mixtures, which).nearest(drawn[:, sample:])[0]
        inflated = centres + (drawn[:, sample:] - centres) * factors
        far = probes.far_probes(rng, whitenings, self.size * _FAR)
        fresh = np.concatenate([drawn[:, :sample], inflated, far], axis=1)
        points = np.concatenate([self.points[which, :kept], fresh], axis=1)
        log_densities = np.hstack([self.log_densities[which, :kept], self._evaluate(which, fresh)])
        ratios = np.where(
            log_densities > -np.inf, log_densities - self._log_q(which, points), -np.inf
        )
        self.points[which], self.log_densities[which], self.ratios[which] = (
            points,
            log_densities,
            ratios,
        )
        self._find_highest(which)
        self.log_means[which] = log_sums(ratios[:, kept:][:, :sample]) - np.log(sample)

    def _standouts(
        self, whitenings: Whitening, points: np.ndarray, ratios: np.ndarray, count: int
    ) -> np.ndarray:
        """The highest, and those that are farthest from any higher."""
        ranked = picked(points, np.argsort(-ratios, axis=1)[:, : self.size * _RANKED])
        return picked(ranked, probes.isolated_highs(probes.compressed(whitenings, ranked), count))

    def _climb(self, which: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """Whether the highest of these ascents has come to rest."""
        ends = self.targets.among(which).climb(
            starts, take(self.whitenings, which), effort.RATIO_STEPS, take(self.mixtures, which)
        )
        self.remember(which, ends.points, ends.values)
        return picked(ends.converged, ends.values.argmax(axis=1)[:, None])[:, 0]

    def climb_standouts(self, which: np.ndarray) -> None:
        """From the highest places, and from the highest at each distance."""
        whitenings, points, ratios = (
            take(self.whitenings, which),
            self.points[which],
            self.ratios[which],
        )
        lanes, length = self.size * LANES, ratios.shape[1]
        outwards = np.argsort(whitenings.radii(points), axis=1)
        beyond = np.geomspace(length // 2, 16, 3 * lanes // 8).astype(int)  # points, at each cut
        shells = np.split(outwards, length - beyond, axis=1)[1:]
        best = np.hstack([picked(x, picked(ratios, x).argmax(axis=1)[:, None]) for x in shells])
        highest = self._standouts(whitenings, points, ratios, lanes - len(shells))
        self._climb(which, np.concatenate([highest, picked(points, best)], axis=1))

    def climb_ridges(self, which: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The highest points of cross-sections, on either side along every axis."""
        whitenings, dimension = take(self.whitenings, which), self.points.shape[2]
        lanes = np.arange(LANES * self.size * -(-2 * dimension // LANES))
        axes, signs = lanes // 2 % dimension, (-1.0) ** lanes
        starts, normals = sections(rng, whitenings, axes, signs), whitenings.normals()[:, axes]
        some, mixtures = self.targets.among(which), take(self.mixtures, which)
        return some.climb(starts, whitenings, effort.SECTION_STEPS, mixtures, normals).points

    def wave(self, which: np.ndarray, others: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Climb from the top, from around it and the other maxima, and from `others`. Gives whether
        that found nothing higher."""
        whitenings, lanes, before = (
            take(self.whitenings, which),
            self.size * LANES,
            self.highest_ratios[which],
        )
        maxima = self._standouts(whitenings, self.points[which], self.ratios[which], lanes)
        # Moves at many scales find what an ascent cannot, on a step or a kink.
        moves = probes.unit_vectors(rng, 2 * lanes, maxima.shape[2])
        moves *= np.geomspace(0.003, 2, len(moves))[:, None]
        beside = Whitening(self.highest_points[which], whitenings.basis).place(moves)
        nearby = probes.near_maxima(rng, whitenings, np.tile(maxima, (1, 2, 1)))
        points = np.concatenate([self.highest_points[which], beside[:, 1:], nearby, others], axis=1)
        ratios = comparable(self._evaluate(which, points) - self._log_q(which, points))
        is_at_rest = self._climb(which, self._standouts(whitenings, points, ratios, lanes))
        return is_at_rest & (self.highest_ratios[which] < before + _SETTLED)

    def train(self, which: np.ndarray, round_: int, rng: np.random.Generator) -> None:
        points, log_densities, ratios = (
            self.points[which],
            self.log_densities[which],
            self.ratios[which],
        )
        goals = generous(log_densities, self.floors[which, None])
        scores = comparable(ratios + (goals - log_densities)) + 0.5 * rng.gumbel(
            size=ratios.shape[1]
        )
        order = np.argsort(-scores, axis=1)
        chosen = order[:, : self.size * effort.TRAINED_ON]
        is_usable = np.isfinite(picked(scores, chosen))
        chosen = np.where(is_usable, chosen, chosen[:, :1])
        schedule = np.int32(effort.TRAINING_STEPS), np.float64(effort.LEARNING_RATE * 0.8**round_)
        trained = mixture_programs(points.shape[2]).train(
            self.targets.devices,
            *((picked(points, chosen), picked(goals, chosen)), self.mixtures, which, schedule),
        )
        is_finite = np.all(
            [np.isfinite(x).reshape(len(x), -1).all(axis=1) for x in trained], axis=0
        )
        put(self.mixtures, which[is_finite], take(trained, is_finite))
        kept = order[:, : self.size * _KEPT]
        self.points[which, : kept.shape[1]] = picked(points, kept)
        self.log_densities[which, : kept.shape[1]] = picked(log_densities, kept)

    def are_clear(self, which: np.ndarray) -> np.ndarray:
        """Whether the density has died away before the nearest points where there is none."""
        owners, points = map(np.concatenate, zip(*self.undefined, strict=True))
        is_met = np.isin(owners, which) & np.isfinite(points).all(axis=1)
        owners, points = owners[is_met], points[is_met]
        offsets = points - self.whitenings.centre[owners, 0]
        radii = np.linalg.norm(
            np.einsum("nij,nj->ni", self.whitenings.whitener()[owners], offsets), axis=1
        )
        order = np.lexsort([radii, owners])
        ranks = np.arange(len(order)) - np.searchsorted(owners[order], owners[order])
        if not len(order := order[np.isin(ranks, 2 ** np.arange(_EXAMINED) - 1)]):
            return np.ones(len(which), bool)
        owners, depth = owners[order], NEGLIGIBLE + points.shape[1]
        drops = frontiers(
            *(self.targets.among(owners), self.whitenings.centre[owners, 0], points[order]),
            *(lambda values: ~np.isfinite(values), depth),
        )[2]
        return ~np.isin(which, owners[~(drops > depth)])


def log_sums(log_terms: np.ndarray) -> np.ndarray:
    """Along the last axis."""
    highest_ratios = np.maximum(log_terms.max(axis=-1), -np.finfo(float).max)
    return highest_ratios + np.log(
        np.exp(np.maximum(log_terms - highest_ratios[..., None], -300)).sum(axis=-1)
    )
