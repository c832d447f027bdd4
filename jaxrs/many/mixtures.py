"""The single fit's mixture, one for each data set: placed on modes, drawn, scored and trained."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxrs.many.tiles import POINTS, Tiled
from jaxrs.optimize.probes import draw_unit_vectors
from jaxrs.optimize.types import Whitening
from jaxrs.proposals.mixture import Mixture
from jaxrs.proposals.packed import PackedMixture
from jaxrs.proposals.training import Change, changed, find_steepest_change
from jaxrs.rewrites.elementary import log
from jaxrs.runtime.compilation import Use
from jaxrs.runtime.sizes import power_of_two
from jaxrs.runtime.streams import block_uniforms

COMPONENTS = 4
_DEFENSIVE_SHARE, _LEAST_SHARE = 0.01, 0.02
_SHARPNESS = 3.0, 20.0  # of the soft maximum, first and last


def _degrees(dimension: int) -> np.ndarray:
    """They are not trained. The shares choose among them."""
    return np.array([8.0 + 3 * dimension, 4.0 + 2 * dimension, 4.0 + dimension, 3.0])


class Mixtures(NamedTuple):
    """The arrays of a `Mixture`, each with one more leading axis."""

    shares: Any
    locations: Any
    scales: Any
    inverses: Any
    log_volumes: Any
    defensive_location: Any
    defensive_scale: Any

    @classmethod
    def on_modes(
        cls, whitenings: Whitening, shares: np.ndarray, rng: np.random.Generator
    ) -> "Mixtures":
        """A whitening and a share for each component of each data set. Whitenings may repeat."""
        dimension = whitenings.centre.shape[-1]
        # The defensive component reaches every mode.
        between = np.ptp(whitenings.centre[:, :, 0], axis=1)
        # Identical components would get identical gradients and never part.
        nudges = draw_unit_vectors(rng, COMPONENTS, dimension) * np.array([[0], [0.3], [0.3], [0]])
        whitenings = Whitening(whitenings.place(nudges[:, None]), whitenings.basis * 1.1)
        shares = np.maximum(shares / shares.sum(axis=1, keepdims=True), _LEAST_SHARE)
        shares = np.column_stack([shares, np.full(len(shares), _DEFENSIVE_SHARE)])
        return cls(
            *(
                shares / shares.sum(axis=1, keepdims=True),
                whitenings.centre[:, :, 0],
                whitenings.basis,
            ),
            *(whitenings.whitener(), np.linalg.slogdet(whitenings.basis)[1]),
            *(
                whitenings.centre[:, 0, 0].copy(),
                np.maximum(whitenings.spreads()[:, 0, 0], between),
            ),
        )

    @classmethod
    def of(cls, mixture: Mixture) -> "Mixtures":
        return cls(*(getattr(mixture, name) for name in cls._fields))

    def one(self) -> Mixture:
        """Once the leading axis is gone."""
        return Mixture(*self[:5], _degrees(len(self.defensive_scale)), *self[5:])


@functools.cache
def make_placeholder_mixture(dimension: int) -> Mixtures:
    """For one data set, where only the shapes matter."""
    bases = np.tile(np.eye(dimension), (1, COMPONENTS, 1, 1))
    whitenings = Whitening(0 * bases[:, :, :1], bases)
    return Mixtures.on_modes(whitenings, np.ones((1, COMPONENTS)), np.random.default_rng(0))


def _proposed(_: bool, tile: Any, purpose: jax.Array) -> tuple[jax.Array, ...]:
    """Points, their log-densities, and a log-uniform for each."""
    index, (mixture, key_data) = tile
    packed = PackedMixture.of(mixture.one())
    uniforms = block_uniforms(key_data, index, (packed.uniforms_needed + 1, POINTS), purpose)
    columns = packed.sample(uniforms[1:])
    return columns.T, packed.log_prob(columns), log(1 - uniforms[0])


def _scored(_: bool, tile: Any, __: None) -> jax.Array:
    return tile[1].one().log_prob(tile[0])


def _trained(_: bool, tile: Any, schedule: tuple[jax.Array, jax.Array]) -> Mixtures:
    """To lower a soft maximum of the goals less the mixture's log-density."""
    import optax  # slow to import

    ((points, goals), start), (steps, rate) = tile, schedule
    optimiser = optax.scale_by_adam(0.7, 0.95)

    def slopes(mixture: Mixtures, sharpness: jax.Array) -> Change:
        parts = mixture.one().dissect(points.T)
        weights: Any = jax.nn.softmax(sharpness * (goals - parts.log_prob))
        return find_steepest_change(mixture.one(), parts, weights)._replace(
            log_degrees=np.zeros(())
        )

    def step(index: jax.Array, state: Any) -> Any:
        (mixture, memory), progress = state, index / steps
        sharpness = _SHARPNESS[0] * (_SHARPNESS[1] / _SHARPNESS[0]) ** progress
        gradient, unravel = ravel_pytree(slopes(mixture, sharpness))
        moves, memory = optimiser.update(gradient, memory)
        change = unravel(rate * (1 - progress) * moves)._replace(log_degrees=np.zeros(()))
        return Mixtures.of(changed(mixture.one(), change)), memory

    size = sum(x.size for x in jax.eval_shape(slopes, start, 1.0))
    return jax.lax.fori_loop(0, steps, step, (start, optimiser.init(jnp.zeros(size))))[0]


class MixturePrograms(NamedTuple):
    """They know nothing of the model."""

    propose: Tiled
    score: Tiled
    train: Tiled


@functools.cache
def get_mixture_programs(dimension: int) -> MixturePrograms:
    per_launch = power_of_two(2**11 / dimension, 64, 512)
    return MixturePrograms(
        Tiled(_proposed, 8, per_launch, Use.SAMPLING),
        Tiled(_scored, 8, per_launch),
        Tiled(_trained, 2, 32),
    )
