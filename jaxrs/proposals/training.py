"""Adjusting a mixture, and the bijectors under it, to raise a weighted sum of its log-density.

The gradient is written out, and tested against differences: compiling it and an optimiser took
longer than all the rest of a small fit.
"""

import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy

from jaxrs.bijectors.bijector import Chain
from jaxrs.proposals.mixture import Dissection, Mixture, times
from jaxrs.proposals.product import Product
from jaxrs.runtime.deadline import check_deadline

# Below 2/3 the gamma trial cannot work; above the upper limit a t is as good as a normal.
_DEGREES = (0.8, 1000.0)
_LEAST_SHARE = 1e-3  # no component may vanish: it may be covering what no point has shown yet


class TrainingObjective(Protocol):
    """At each step, training raises Σ weights · log q(points)."""

    def points(self, proposal: Product, step: int) -> np.ndarray: ...

    def weights(self, log_q: np.ndarray, progress: float) -> np.ndarray: ...


class Change(NamedTuple):
    """Each t moves in its own whitened coordinates, so one step size suits any posterior."""

    logits: np.ndarray
    shifts: np.ndarray
    shears: np.ndarray
    stretches: np.ndarray
    growths: np.ndarray
    log_degrees: np.ndarray
    defensive_shift: np.ndarray
    defensive_stretch: np.ndarray


def share_floor(mixture: Mixture) -> float:
    return _LEAST_SHARE / max(1, len(mixture.degrees) / 4)


def _inverse(lower: np.ndarray) -> np.ndarray:
    if isinstance(lower, np.ndarray):
        return np.linalg.inv(lower)
    # LAPACK would be called for each small matrix in turn.
    unit = np.eye(lower.shape[-1])
    inverse = unit / lower.diagonal(0, 1, 2)[:, :, None]
    for _ in range((len(unit) - 1).bit_length()):  # Newton's steps, which end here for a triangle
        inverse = inverse @ (2 * unit - lower @ inverse)
    return inverse


def changed(mixture: Mixture, change: Change) -> Mixture:
    """In NumPy, or in JAX if the degrees stay in NumPy."""
    dimension, floor = len(mixture.defensive_scale), share_floor(mixture)
    xp = mixture.shares.__array_namespace__()
    # The more entries there are for the points to pin down, the more gently they move.
    gentle = min(1, 8 / dimension)
    stretches = gentle * change.stretches + change.growths[:, None] / dimension**0.5
    factors = xp.exp(-stretches)
    if mixture.diagonal:
        scales, inverses = mixture.scales / factors, mixture.inverses * factors
    else:
        shears = gentle * min(1, 30 / dimension) * change.shears
        factors = factors[:, :, None] * (np.eye(dimension) + shears)
        scales, inverses = mixture.scales @ _inverse(factors), factors @ mixture.inverses
    free = (mixture.shares - floor) * xp.exp(2 * change.logits)
    return Mixture(
        floor + (1 - floor * len(free)) * free / free.sum(),
        mixture.locations + times(mixture.scales, change.shifts[:, :, None])[:, :, 0],
        scales,
        inverses,
        mixture.log_volumes + stretches.sum(axis=1),
        (mixture.degrees * np.exp(2 * change.log_degrees)).clip(*_DEGREES),
        mixture.defensive_location + mixture.defensive_scale * change.defensive_shift,
        mixture.defensive_scale * xp.exp(change.defensive_stretch),
        mixture.fixed,
        mixture.bijector,
    )


def find_steepest_change(mixture: Mixture, parts: Dissection, weights: np.ndarray) -> Change:
    """The gradient of Σ weights · log q, but for a positive factor in each field."""
    dimension, degrees = len(mixture.defensive_scale), mixture.degrees
    xp, (pulls, defensive_pulls) = weights.__array_namespace__(), mixture.pulls(parts)
    masses, defensive_mass = parts.chances @ weights, parts.defensive_chance @ weights
    pulled = (pulls * weights)[:, None] * parts.standard
    if mixture.diagonal:
        spreads, shears = np.einsum("kdn,kdn->kd", pulled, parts.standard), np.zeros(1)
    else:
        moments = pulled @ parts.standard.swapaxes(1, 2)
        spreads, shears = moments.diagonal(0, 1, 2), -moments * np.tri(dimension, k=-1)
    stretches = spreads - masses[:, None]

    # A failed gamma trial hands a t's share to the defensive component.
    by_defensive = defensive_mass / mixture.weights[-1]
    by_success = masses - by_defensive * mixture.weights[:-1]
    by_share = xp.append(by_success / mixture.shares[:-1], 0.0)
    free = mixture.shares - share_floor(mixture)
    shape, offset = degrees / 2, degrees / 2 - 1 / 3
    digamma = scipy.special.digamma(shape)
    by_degrees = (
        by_success * (1 + digamma - np.log(offset) + (0.5 - shape) / offset)
        + masses * (scipy.special.digamma(shape + dimension / 2) - digamma - dimension / degrees)
        - (parts.chances * xp.log(parts.kernels)) @ weights
        + spreads.sum(axis=1) / degrees
    )
    return Change(
        logits=free * (by_share - by_share @ free / free.sum()),
        shifts=pulled.sum(axis=2),
        shears=shears,
        stretches=stretches,
        growths=stretches.sum(axis=1),
        log_degrees=degrees * by_degrees,
        defensive_shift=defensive_pulls @ weights,
        defensive_stretch=(defensive_pulls * parts.defensive_standard) @ weights - defensive_mass,
    )


class _Learner:
    """One mixture under NovoGrad (Ginsburg et al. 2019), which keeps each field's direction.

    Adam would move every entry of a matrix as far as the few that matter, and so fit the gaps
    between the points.
    """

    def __init__(self, mixture: Mixture) -> None:
        floor = share_floor(mixture)
        free = np.maximum(mixture.shares - floor, floor)
        self.mixture = replace(mixture, shares=floor + (1 - floor * len(free)) * free / free.sum())
        self._squares: np.ndarray | None = None
        self._momenta: list[Any] = []

    def step(self, parts: Dissection, weights: np.ndarray, rate: float) -> bool:
        """False if the numbers have overflowed."""
        mixture = self.mixture
        own = find_steepest_change(mixture, parts, weights)
        for field in own[:-2]:  # all but the defensive component's
            field[: mixture.fixed] = 0
        steps = mixture.slopes(parts, weights, learning=True)[1] if parts.pullbacks else []
        gradient = [*own, *itertools.chain(*steps)]
        squares = np.array([np.vdot(field, field) for field in gradient])
        if not np.isfinite(squares).all():
            return False
        self._squares = squares if self._squares is None else 0.9 * self._squares + 0.1 * squares
        momenta = self._momenta or [0.0] * len(gradient)
        triples = zip(momenta, gradient, np.sqrt(self._squares) + 1e-8, strict=True)
        self._momenta = [0.8 * momentum + field / norm for momentum, field, norm in triples]
        moves = iter(self._momenta)
        self.mixture = changed(mixture, Change(*(rate * next(moves) for _ in own)))
        pairs = zip(mixture.bijector.links, steps, strict=True)
        links = tuple(link.moved([rate * next(moves) for _ in step]) for link, step in pairs)
        self.mixture = replace(self.mixture, bijector=Chain(links)) if links else self.mixture
        return bool(np.isfinite(self.mixture.log_normalisers).all())


def train(proposal: Product, objective: TrainingObjective, rate: float, steps: int) -> Product:
    """Adjust every mixture in `proposal` together."""
    learners = {i: _Learner(f) for i, f in enumerate(proposal.factors) if isinstance(f, Mixture)}

    def current(finish: Callable[[Mixture], Mixture] = lambda mixture: mixture) -> Product:
        factors = enumerate(proposal.factors)
        parts = (finish(learners[i].mixture) if i in learners else f for i, f in factors)
        return Product(tuple(parts), proposal.axes)

    points = None
    for index in range(steps):
        check_deadline()
        if (chosen := objective.points(current(), index)) is not points:
            points, pieces = chosen, proposal.split(chosen)
            columns = [pieces[i][1].T.copy() for i in learners]
            tables = sum(f.log_prob(x) for i, (f, x) in enumerate(pieces) if i not in learners)
        dissections = [
            x.mixture.dissect(c) for x, c in zip(learners.values(), columns, strict=True)
        ]
        log_q: Any = tables + sum(x.log_prob for x in dissections)
        weights = objective.weights(log_q, index / steps)
        for learner, parts in zip(learners.values(), dissections, strict=True):
            if not learner.step(
                parts, weights, rate * (1 - index / steps) * min(1, (index + 1) / 8)
            ):
                return proposal
    # Built afresh, so that inverses and volumes carry no rounding from the steps.
    return current(lambda mixture: mixture.rebuilt(mixture.whitenings()))
