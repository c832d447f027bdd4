"""The marginal density of the shared parameters, with a forest of states integrated out."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any

import jax
import numpy as np

from jaxrs.evaluation.batched import Evaluation, padded
from jaxrs.forest.conditional import States
from jaxrs.forest.programs import BATCH, ForestPrograms
from jaxrs.forest.reading import ForestReading, read_forest
from jaxrs.forest.rules import HERMITE
from jaxrs.marginal.programs import Prepared, SharedPrograms
from jaxrs.marginal.target import ChainCoordinates, SharedTarget, estimate_metric
from jaxrs.optimize.types import Whitening
from jaxrs.quadrature.target import ROUGH_ERROR
from jaxrs.runtime.host import map_on_all_cores
from jaxrs.structure.structure import Structure
from jaxrs.target.target import Target

_WORK_OF_A_STATE, _WORK_OF_A_NODE = 200, 12  # of a rule, beside its rows and its products


@dataclass(frozen=True, kw_only=True)
class ForestTarget(SharedTarget):
    """In its rows the states are at their mode."""

    reading: ForestReading
    passes: ForestPrograms
    level: int = 0  # of its rule
    bias: float = 0.0  # the usual error of that, which is taken off

    @classmethod
    def over(cls, plain: Target, reading: ForestReading) -> "ForestTarget":
        own = {part.name: getattr(plain, part.name) for part in fields(Target)}
        own |= {"operands": reading.data, "checks_rounding": True}
        axes = np.flatnonzero(~np.isin(plain.layout.owners(), reading.places)).tolist()
        passes = ForestPrograms(reading.forest, plain.density.program_cache)
        return cls(**own, plain=plain, axes=tuple(axes), reading=reading, passes=passes)

    def __reduce__(self) -> tuple[Any, ...]:
        kept = "level", "bias", "prediction", "quadratic", "concave_axes"
        return _restored, (self.plain, {x: getattr(self, x) for x in kept})

    @functools.cached_property
    def programs(self) -> SharedPrograms:
        shared, inner, locations = self.reading.shared, self.inner, self.locations
        return self.density.program_cache.get(
            (self.layout, shared, locations.tobytes()),
            lambda: SharedPrograms(self.plain.layout, shared, inner, locations),
        )

    @property
    def locations(self) -> np.ndarray:
        return self.reading.locations

    @property
    def work(self) -> int:
        size, blocks = HERMITE[self.level].size, self.reading.blocks
        of_rows = sum(x.segments.rows * (x.get_code(None).value.cost + 2) for x in blocks)
        each = _WORK_OF_A_STATE + size * (_WORK_OF_A_NODE + size // 4)
        return each * self.reading.forest.size + size * of_rows + self.programs.work

    @property
    def noise(self) -> float:
        return ROUGH_ERROR

    def map_batches(
        self, function: Callable[[States, slice], Any], points: np.ndarray, for_slopes: bool = False
    ) -> Any:
        """`function` is told which points its batch begins with. Its results have a row for each
        point of the batch, or for those alone."""

        def run(piece: slice) -> Any:
            own = padded(points[piece], BATCH)
            prepared = Prepared(*(padded(x[piece], BATCH) for x in every))
            starts = self.prediction(own)[0][0] if self.prediction else np.zeros((BATCH, size))
            with self.passes.turns:
                given = States(self.reading, self.passes, prepared, starts, for_slopes)
                results = function(given, piece)
            return jax.tree.map(lambda x: x[: piece.stop - piece.start], results)

        every, size = self.prepare(points), len(self.inner)
        pieces = [slice(x, min(x + BATCH, len(points))) for x in range(0, len(points), BATCH)]
        return jax.tree.map(lambda *x: np.concatenate(x), *map_on_all_cores(run, pieces))

    def join(
        self, shared: np.ndarray, effects: np.ndarray, log_densities: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The model's own log-density, and the parameters as rows."""
        rows, log_jacobians = self.programs.join(shared, effects[None])
        return log_densities - log_jacobians, rows

    def _evaluate(
        self, points: np.ndarray, with_rows: bool, with_gradients: bool
    ) -> tuple[Any, Evaluation]:
        def evaluate(given: States, _: slice) -> tuple[Any, ...]:
            passed, slopes = (
                given.differentiate(self.level)
                if with_gradients
                else (given.integrate_roughly(self.level), None)
            )
            placed = given.place(0.0, passed.heights) if with_rows else None
            return slopes, given.add_up(passed.gains) - self.bias, placed

        slopes, values, placed = self.map_batches(evaluate, points, with_gradients)
        if with_gradients:
            slopes = self.programs.pull_back(points, slopes, self.operands, self.quadratic)
        lp, rows = self.join(*placed) if with_rows else (None, None)
        return slopes, Evaluation(values, lp, rows)

    def vet(self, points: np.ndarray, values: np.ndarray, tolerances: np.ndarray) -> np.ndarray:
        finer = self.map_batches(lambda x, _: x.add_up(x.integrate(self.level + 1).gains), points)
        return np.where(np.abs(values - finer) < tolerances, values, np.nan)

    def find_effects_mode(self, points: np.ndarray) -> np.ndarray:
        return self.map_batches(lambda x, _: x.normal.mean.T, points)[None]

    def prepare_chains(self, whitening: Whitening, anchors: np.ndarray) -> ChainCoordinates:
        """The model's own, with a metric from draws."""

        def draw_effects(given: States, piece: slice) -> np.ndarray:
            paths = given.draw(self.level, BATCH, np.random.default_rng(piece.start))
            return given.place(paths.standard, paths.heights.sum(axis=0))[1]

        points = self.list_chain_points(
            whitening, anchors, functools.partial(self.map_batches, draw_effects)
        )
        starts, drawn = np.split(points, [len(anchors)])
        return self.plain, tuple(range(points.shape[1])), estimate_metric(drawn), starts


def _restored(plain: Target, kept: dict[str, Any]) -> ForestTarget:
    return replace(ForestTarget.over(plain, read_forest(Structure(plain.density))), **kept)
