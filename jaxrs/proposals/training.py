"""Adjusting a mixture with optax so that its largest ratio over known points is small."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxrs.compilation import Program
from jaxrs.proposals.mixture import Mixture, times
from jaxrs.proposals.product import Product
from jaxrs.search.types import Frame

# Below 2/3 the gamma trial cannot work; above the upper limit a t is as good as a normal.
_DEGREES = (0.8, 1000.0)
_LEAST_SHARE = 1e-3  # no component may vanish: it may be covering what no point has shown yet


class Lesson(NamedTuple):
    """What to minimise: logsumexp(log_weights + sharpness · (heights − log q)) / sharpness.

    With importance weights, a sharpness near 0 is maximum likelihood, which finds the mass. A
    large sharpness approaches the largest ratio itself.
    """

    points: np.ndarray
    heights: np.ndarray
    log_weights: np.ndarray
    sharpness: tuple[float, float]  # at the first step and at the last
    rate: float
    steps: int


class _Change(NamedTuple):
    """Each t moves in its own whitened coordinates, so one step size suits any posterior."""

    logits: jax.Array
    shifts: jax.Array
    shears: jax.Array
    stretches: jax.Array
    growths: jax.Array
    log_degrees: jax.Array
    wide_shift: jax.Array
    wide_stretch: jax.Array


def _apply(mixture: Mixture, change: _Change) -> tuple[Mixture, jax.Array]:
    """The changed mixture but for its matrices, and the factors that multiply its inverses."""
    count, dimension = change.shifts.shape
    # The more entries there are for the points to pin down, the more gently they move.
    gentle = min(1, 8 / dimension)
    stretches = gentle * change.stretches + change.growths[:, None] / dimension**0.5
    factors = jnp.exp(-stretches)
    if not mixture.diagonal:
        shears = gentle * min(1, 30 / dimension) * jnp.tril(change.shears, -1)
        factors = factors[:, :, None] * (np.eye(dimension) + shears)
    floor = _LEAST_SHARE / max(1, count / 4)
    free = jax.nn.softmax(jnp.log(jnp.maximum(mixture.shares - floor, floor)) + 2 * change.logits)
    return mixture._replace(
        shares=floor + (1 - floor * (count + 1)) * free,
        log_volumes=mixture.log_volumes + stretches.sum(axis=1),
        degrees=jnp.clip(mixture.degrees * jnp.exp(2 * change.log_degrees), *_DEGREES),
        wide_location=mixture.wide_location + mixture.wide_scale * change.wide_shift,
        wide_scale=mixture.wide_scale * jnp.exp(change.wide_stretch),
    ), factors


def _no_change(mixture: Mixture) -> _Change:
    vectors = count, dimension = mixture.locations.shape
    shapes = (count + 1, vectors, mixture.scales.shape, vectors, count, count, dimension, dimension)
    return _Change(*(jnp.zeros(shape) for shape in shapes))


@Program
def _descend(proposal: Product, lesson: Lesson) -> list[tuple[Mixture, jax.Array, jax.Array]]:
    heights, mixtures = jnp.asarray(lesson.heights), []
    for factor, part in zip(
        proposal.factors, proposal.split(jnp.asarray(lesson.points)), strict=True
    ):
        if isinstance(factor, Mixture):
            mixtures.append((factor, part.T, factor.standardise(part.T)))
        else:
            heights -= factor.log_prob(part)

    def loss(changes: list[_Change], sharpness: jax.Array) -> jax.Array:
        ratios = heights
        for (mixture, columns, standard), change in zip(mixtures, changes, strict=True):
            changed, factors = _apply(mixture, change)
            moved = times(factors, standard) - times(factors, change.shifts[:, :, None])
            ratios -= changed.log_prob_given((moved**2).sum(axis=1), columns)
        return jax.nn.logsumexp(lesson.log_weights + sharpness * ratios) / sharpness

    # Novograd keeps each group's gradient direction. Adam would move every entry of a matrix
    # as far as the few that matter, and so fit the gaps between the points.
    optimiser = optax.scale_by_novograd(b1=0.8, b2=0.9)

    def step(index: jax.Array, carry: tuple[list[_Change], optax.OptState]) -> tuple:
        change, state = carry
        progress = index / lesson.steps
        first, last = lesson.sharpness
        gradient = jax.grad(loss)(change, first * (last / first) ** progress)
        update, state = optimiser.update(gradient, state, change)
        rate = lesson.rate * (1 - progress) * jnp.minimum(1, (index + 1) / 8)
        return jax.tree.map(lambda value, move: value - rate * move, change, update), state

    start = [_no_change(mixture) for mixture, _, _ in mixtures]
    changes, _ = jax.lax.fori_loop(0, lesson.steps, step, (start, optimiser.init(start)))
    pairs = zip(mixtures, changes, strict=True)
    return [(*_apply(mixture, change), change.shifts) for (mixture, _, _), change in pairs]


def _rebuilt(old: Mixture, changed: Mixture, factors: np.ndarray, shifts: np.ndarray) -> Mixture:
    frames = [
        Frame(
            frame.place(shift),
            frame.basis / factor if old.diagonal else frame.basis @ np.linalg.inv(factor),
        )
        for frame, shift, factor in zip(old.frames(), shifts, factors, strict=True)
    ]
    wide = Frame(changed.wide_location, np.diag(changed.wide_scale))
    return Mixture.build(changed.shares, frames, changed.degrees, wide, old.diagonal)


def train(proposal: Product, lesson: Lesson) -> Product:
    """Adjust every mixture in `proposal` together."""
    results = _descend(proposal, lesson)
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(results)):
        return proposal
    trained = iter(results)
    factors = (
        _rebuilt(f, *next(trained)) if isinstance(f, Mixture) else f for f in proposal.factors
    )
    return Product(tuple(factors), proposal.axes)
