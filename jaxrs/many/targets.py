"""One density on each of many data sets, as the fit queries it."""

import functools
from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrs.evaluation.batched import Batched, Evaluation, map_in_chunks
from jaxrs.many.climbing import Ends, Starts, climb_on_device
from jaxrs.many.mixtures import Mixtures, make_placeholder_mixture
from jaxrs.many.tiles import LANES, POINTS, Tiled, map_in_tiles
from jaxrs.model.density import Definition, Density, Operands
from jaxrs.model.layout import Layout
from jaxrs.model.rounding import is_lost
from jaxrs.optimize.ridges import pick_normals
from jaxrs.optimize.types import LocalMaxima, Whitening, take, unit_whitenings
from jaxrs.runtime.compilation import Use
from jaxrs.runtime.devices import Devices
from jaxrs.target.target import build_posterior_target


class _Programs:
    """A tile comes with its data set's own operands, and the others are shared."""

    def __init__(self, definition: Definition, batched: Batched) -> None:
        self._definition, self.batched = definition, batched
        chunk, block = batched.sizes.chunk, batched.sizes.block
        together = min(max(chunk // LANES, 1), 16)
        self.evaluate = Tiled(self._evaluated, max(chunk // POINTS, 1), block // POINTS)
        self.climb = Tiled(self._climbed, together, min(block // LANES, 128))
        self.log_priors = Tiled(self._log_priors, 1, 128, Use.BRIEF)
        self.find_lost = Tiled(self._is_lost, 1, 64, Use.BRIEF)

    def _evaluated(self, accelerated: bool, tile: Any, shared: Operands) -> Evaluation:
        function = self.batched.values_on(shared.after(tile[1]), accelerated)
        return Evaluation(*map_in_chunks(function, tile[0], self.batched.sizes.chunk))

    def _log_priors(self, _: bool, tile: Any, shared: Operands) -> jax.Array:
        definition, operands = self._definition, shared.after(tile[1])
        return jax.vmap(lambda row: definition.log_prior(row, operands))(tile[0])

    def _is_lost(self, _: bool, tile: Any, shared: Operands) -> jax.Array:
        function = functools.partial(self._definition.log_density, operands=shared.after(tile[1]))
        params = self._definition.layout.constrain(tile[0])[0]
        return is_lost(function, params, function(params))

    def _slopes(self, accelerated: bool, operands: Any, basis: jax.Array) -> Any:
        if not self.batched.by_differences:
            return self.batched.slopes_on(operands, accelerated)
        function = jax.vmap(self.batched.values_on(operands, accelerated))

        def differences(point: jax.Array) -> tuple[jax.Array, jax.Array]:
            steps = jnp.maximum(1e-6 * jnp.linalg.norm(basis, axis=1), 1e-10 * jnp.abs(point))
            values = function(point + jnp.vstack([0 * point, jnp.diag(steps)]))[0]
            return values[0], (values[1:] - values[0]) / ((point + steps) - point)

        return differences

    def _climbed(self, accelerated: bool, tile: Any, shared: Any) -> Ends:
        ((starts, mixture), own), (others, max_steps, is_ratio) = tile, shared
        slopes = self._slopes(accelerated, others.after(own), starts.basis)

        def objective(points: jax.Array) -> tuple[jax.Array, jax.Array]:
            log_densities, rise = map_in_chunks(slopes, points, self.batched.sizes.chunk)
            nothing = jnp.zeros_like(log_densities), jnp.zeros_like(rise)
            log_q, other = lax.cond(
                is_ratio, lambda: mixture.one().gradients(points), lambda: nothing
            )
            rise, other = (jnp.where(jnp.isfinite(x), x, 0.0) for x in (rise, other))
            return jnp.where(
                log_densities == -np.inf, log_densities, log_densities - log_q
            ), rise - other

        return climb_on_device(objective, starts, max_steps)


@dataclass(frozen=True)
class TiledTargets:
    """The first axis of every array of points runs over `owners`."""

    density: Density  # its first operands stand for `data`
    data: list[np.ndarray]
    owners: np.ndarray
    devices: Devices

    @property
    def layout(self) -> Layout:
        return self.density.layout

    @property
    def programs(self) -> _Programs:
        definition = self.density.definition
        if "many" not in definition.programs:
            programs = _Programs(definition, build_posterior_target(self.density).batched)
            definition.programs.setdefault("many", programs)
        return definition.programs["many"]

    @property
    def _shared(self) -> Operands:
        operands = self.density.operands
        return operands._replace(arrays=operands.arrays[len(self.data) :])

    def among(self, owners: np.ndarray) -> Self:
        return replace(self, owners=self.owners[owners])

    @property
    def by_differences(self) -> bool:
        return self.programs.batched.by_differences

    def measured_by(self, whitenings: Whitening) -> Self:
        """Each ascent's own basis sets its differences."""
        return self

    def data_arrays(self) -> list[np.ndarray]:
        shared = self.density.numeric_arrays()[len(self.data) :]
        return [x[self.owners] for x in self.data] + [x[None] for x in shared]

    def log_priors(self, rows: np.ndarray) -> np.ndarray:
        def call(tiles: np.ndarray, owners: np.ndarray) -> np.ndarray:
            return self.programs.log_priors(self.devices, tiles, self.data, owners, self._shared)

        return map_in_tiles(call, self.owners, rows, POINTS)

    def evaluate(self, points: np.ndarray) -> Evaluation:
        def call(tiles: np.ndarray, owners: np.ndarray) -> Evaluation:
            return self.programs.evaluate(self.devices, tiles, self.data, owners, self._shared)

        return map_in_tiles(call, self.owners, points, POINTS)

    def values(self, points: np.ndarray) -> np.ndarray:
        return self.evaluate(points).value

    def vet(self, points: np.ndarray, values: np.ndarray, tolerances: np.ndarray) -> np.ndarray:
        return values

    def is_lost(self, points: np.ndarray) -> np.ndarray:
        """Whether the value at one point of each is lost to rounding."""
        if self.density.definition.checks_rounding:
            return np.zeros(len(points), bool)
        return self.programs.find_lost(self.devices, points, self.data, self.owners, self._shared)

    def gradients(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        def call(tiles: np.ndarray, owners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            whitenings = unit_whitenings(len(tiles), self.layout.dimension)
            ends = replace(self, owners=owners)._climb(tiles, whitenings, 0, None, None)
            return ends.values, ends.gradients

        return map_in_tiles(call, self.owners, points, LANES)

    def climb(
        self,
        points: np.ndarray,
        whitenings: Whitening,
        max_steps: int,
        mixtures: Mixtures | None = None,
        held: np.ndarray | None = None,
    ) -> LocalMaxima:
        """On the density, or on its ratio to `mixtures`. The last tile is filled with repeats."""
        lanes = np.arange(points.shape[1] + -points.shape[1] % LANES) % points.shape[1]
        normals = None if held is None else pick_normals(whitenings, held[..., lanes])
        ends = self._climb(points[:, lanes], whitenings, max_steps, mixtures, normals)
        return LocalMaxima(*ends[:3]).take(np.s_[:, : points.shape[1]]).ranked()

    def _climb(
        self,
        points: np.ndarray,
        whitenings: Whitening,
        max_steps: int,
        mixtures: Mixtures | None,
        normals: np.ndarray | None,
    ) -> Ends:
        """Each owner has whole tiles of starts."""
        count, _, dimension = points.shape
        places = np.repeat(np.arange(count), points.shape[1] // LANES)
        columns = points, whitenings.whiten(points), 0 * points if normals is None else normals
        starts = Starts._make(
            [*(x.reshape(-1, LANES, dimension) for x in columns), whitenings.basis[places]]
        )
        proposals = (
            take(mixtures, places)
            if mixtures
            else take(make_placeholder_mixture(dimension), 0 * places)
        )
        shared = self._shared, np.int32(max_steps), np.bool_(mixtures is not None)
        ends = self.programs.climb(
            self.devices, (starts, proposals), self.data, self.owners[places], shared
        )
        return Ends(*(x.reshape(count, -1, *x.shape[2:]) for x in ends))
