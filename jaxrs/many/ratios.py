"""The executor of the rounds for many data sets: each one's density over its own mixture."""

from dataclasses import dataclass, replace
from typing import Self

import jax
import numpy as np

from jaxrs.fit.tightening import choose_worst
from jaxrs.many.mixtures import MixturePrograms, Mixtures, get_mixture_programs
from jaxrs.many.targets import TiledTargets
from jaxrs.many.tiles import POINTS, map_in_tiles
from jaxrs.optimize.types import Evaluated, LocalMaxima, Whitening, take
from jaxrs.settings import Settings


@dataclass(frozen=True)
class TiledRatios:
    targets: TiledTargets
    mixtures: Mixtures
    keys: np.ndarray  # of the proposals
    settings: Settings

    @property
    def _programs(self) -> MixturePrograms:
        return get_mixture_programs(self.targets.layout.dimension)

    @property
    def _places(self) -> np.ndarray:
        return np.arange(len(self.keys))

    def among(self, owners: np.ndarray) -> Self:
        mixtures, keys = take((self.mixtures, self.keys), owners)
        return replace(self, targets=self.targets.among(owners), mixtures=mixtures, keys=keys)

    def propose(self, owners: np.ndarray, indices: np.ndarray, purpose: int) -> list[np.ndarray]:
        """A tile for each: points, their log-densities under the mixture, and log-uniforms."""
        owned, devices = (self.mixtures, self.keys), self.targets.devices
        return self._programs.propose(
            devices, indices.astype(np.uint32), owned, owners, np.int32(purpose)
        )

    def sample(self, purpose: int) -> Evaluated:
        count, tiles = len(self.keys), self.settings.sample // POINTS
        owners, indices = np.divmod(np.arange(count * tiles), tiles)
        points, log_q, _ = self.propose(owners, indices, purpose)
        points = points.reshape(count, tiles * POINTS, -1)
        return Evaluated(points, self.targets.values(points) - log_q.reshape(count, -1))

    def log_proposal(self, points: np.ndarray) -> np.ndarray:
        def score(tiles: np.ndarray, owners: np.ndarray) -> np.ndarray:
            return self._programs.score(self.targets.devices, tiles, self.mixtures, owners, None)

        return map_in_tiles(score, self._places, points, POINTS)

    def values(self, points: np.ndarray) -> np.ndarray:
        return self.targets.values(points) - self.log_proposal(points)

    def confine(self, points: np.ndarray, whitenings: Whitening) -> np.ndarray:
        return points

    def is_lost(self, points: np.ndarray) -> np.ndarray:
        return self.targets.is_lost(points)

    def climb(
        self, starts: np.ndarray, whitenings: Whitening, steps: int, held: np.ndarray | None = None
    ) -> tuple[LocalMaxima, Evaluated]:
        ends = self.targets.climb(starts, whitenings, steps, self.mixtures, held)
        return ends, Evaluated(ends.points, ends.values)

    def train(self, goals: Evaluated, rate: float, rng: np.random.Generator) -> Self:
        """A mixture whose numbers overflow stays as it was."""
        worst = choose_worst(goals, self.log_proposal(goals.points), self.settings.trained_on, rng)
        schedule = np.int32(self.settings.training_steps), np.float64(rate)
        trained = self._programs.train(
            self.targets.devices, worst, self.mixtures, self._places, schedule
        )
        is_finite = np.all([np.isfinite(x).reshape(len(x), -1).all(1) for x in trained], axis=0)
        mixtures = jax.tree.map(
            lambda x, y: np.where(is_finite, x.T, y.T).T, trained, self.mixtures
        )
        return replace(self, mixtures=mixtures)
