"""What a round of training minimises: a soft maximum of the ratio, over the points that matter.

That is log Σ exp(β (log f̃ − log q)) / β, with the sharpness β rising as the round goes on.
"""

import numpy as np

from jaxrs.optimize.types import Evaluated, Whitening, comparable, picked
from jaxrs.proposals.product import Product
from jaxrs.target.target import Target

_RANKED_EVERY, _MOVED_EVERY = 20, 2  # steps
_GRACE = 8  # moves before an adversarial point may be replaced


class AdversarialPoints:
    """Points that climb the ratio as the proposal changes, the lowest making way for new ones.

    In many dimensions, a proposal trained on fixed points only moves its maxima between them.
    """

    def __init__(
        self, target: Target, whitening: Whitening, starts: np.ndarray, count: int
    ) -> None:
        self.met: list[Evaluated] = []  # log-densities on the way
        self._target, self._whitening, self._spare = target, whitening, starts[count:]
        self._next, self._directions = starts[:count].copy(), np.zeros((count, starts.shape[1]))
        self._lengths, self._ages, self._moves = np.ones(count), np.zeros(count), 0

    def advance(self, proposal: Product) -> tuple[np.ndarray, np.ndarray]:
        """Where they are now, and the target's log-density there."""
        points, basis = self._next, self._whitening.basis
        log_densities, rise = self._target.gradients(points)
        log_q, proposal_rise = proposal.gradients(points)
        if (moves := self._moves) % 4 == 3:
            self.met.append(Evaluated(points[None], log_densities[None]))
        directions = np.nan_to_num((rise - proposal_rise) @ basis)
        directions /= np.linalg.norm(directions, axis=1, keepdims=True) + 1e-12
        # Steps lengthen while they keep their direction, and shorten when they turn back.
        keeping = np.minimum(2 * (directions * self._directions).sum(axis=1), 1)
        self._lengths = np.clip(self._lengths * np.exp(0.3 * keeping - 0.1), 0.05, 10)
        self._next = points + (self._lengths[:, None] * directions) @ basis.T
        self._directions, self._ages, self._moves = directions, self._ages + 1, moves + 1

        finite = np.isfinite(ratios := log_densities - log_q)
        ranks = np.where(finite, np.where(self._ages > _GRACE, ratios, np.inf), -np.inf)
        lowest = np.argsort(ranks)[: min(len(points) // 24 + 1, len(self._spare))]
        self._next[lowest], self._spare = np.split(self._spare, [len(lowest)])
        self._ages[lowest], self._lengths[lowest], self._directions[lowest] = 0, 1.5, 0
        return points[finite], log_densities[finite]

    def so_far(self) -> np.ndarray:
        return self._next


def lift_tails(log_densities: np.ndarray, floors: np.ndarray) -> np.ndarray:
    """The goals for log q. Covering the tails generously costs little, and leaves the top of the
    ratio in the bulk, where it is easy to find and where the running check looks."""
    return log_densities + np.clip(0.15 * (floors[:, None] - log_densities), 0, 4)


def choose_worst(
    goals: Evaluated, log_q: np.ndarray, count: int, rng: np.random.Generator
) -> Evaluated:
    """For each data set, the points where the proposal falls farthest short, give or take."""
    scores = comparable(goals.values - log_q) + 0.4 * rng.gumbel(size=log_q.shape[1])
    places = np.argsort(-scores, axis=1)[:, :count]
    return goals.pick(np.where(np.isfinite(picked(scores, places)), places, places[:, :1]))


class SoftMaximum:
    """For one data set: over `size` of the known points, and any adversarial points."""

    def __init__(
        self,
        goals: Evaluated,
        floors: np.ndarray,
        size: int,
        adversaries: AdversarialPoints | None,
        rng: np.random.Generator,
    ) -> None:
        self._known, self._floors, self._size = goals, floors, size
        self._adversaries, self._rng = adversaries, rng
        self._sharpness = (12.0, 60.0) if adversaries is None else (5.0, 20.0)  # first and last

    def points(self, proposal: Product, step: int) -> np.ndarray:
        if step % _RANKED_EVERY == 0:
            log_q = proposal.log_prob(self._known.points[0])[None]
            self._worst = choose_worst(self._known, log_q, self._size, self._rng)
            (self._points,), (self._goals,) = self._worst
        if self._adversaries is not None and step % _MOVED_EVERY == 0:
            points, log_densities = self._adversaries.advance(proposal)
            moving = Evaluated(points[None], lift_tails(log_densities[None], self._floors))
            (self._points,), (self._goals,) = self._worst.join(moving)
        return self._points

    def weights(self, log_q: np.ndarray, progress: float) -> np.ndarray:
        first, last = self._sharpness
        scores = first * (last / first) ** progress * (self._goals - log_q)
        weights = np.exp(np.maximum(scores - scores.max(), -200))
        return weights / weights.sum()
