"""The proposals of a linear mixed model. One factorisation decides each, and draws its effects."""

from dataclasses import dataclass

import jax
import numpy as np

from jaxrs.envelope.ratio import Block, Bracketed, Completed
from jaxrs.linear.iteration import draw_by_iteration
from jaxrs.linear.reduction import ReducedTarget
from jaxrs.linear.target import LinearTarget
from jaxrs.marginal.ratio import SharedRatio
from jaxrs.runtime.sizes import power_of_two

_WORK_OF_A_BLOCK, _MOST_IN_A_BLOCK = 2**29, 2**20  # and numbers of its effects
_MOST_IN_AN_ITERATION = 2**17
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class LinearRatio(SharedRatio):
    target: LinearTarget
    draws: int  # about how many will be wanted

    @property
    def block_size(self) -> int:
        most = min(_WORK_OF_A_BLOCK / self.target.work, _MOST_IN_A_BLOCK / self.target.layout.size)
        return power_of_two(min(most, max(self.draws / 4, 256)), 4, 8192)

    def enclose(self, rng: np.random.Generator) -> Bracketed:
        points, log_q, uniforms = self.propose(rng)
        solution = self.target.draw(points, rng)
        log_ratios, errors = solution.values - log_q, np.full(len(points), _ROUNDING)

        def complete(places: np.ndarray) -> Completed:
            lp, rows = self.target.join(points[places], jax.tree.map(lambda x: x[places], solution))
            return Completed(rows, lp, 0.0, None)

        def evaluate(places: np.ndarray) -> Block:
            rows, lp, *_ = complete(places)
            return Block(points[places], rows, lp, log_ratios[places], np.log(uniforms[places]))

        none, limits = (
            np.empty((0, self.target.layout.size)),
            self.limit_chances(log_ratios, errors, errors),
        )
        return Bracketed(none, uniforms, *limits, evaluate, complete=complete)


@dataclass(frozen=True, eq=False)
class ReducedRatio(SharedRatio):
    """The reduced model decides nearly all of them, and their effects are drawn by iteration."""

    target: LinearTarget
    reduced: ReducedTarget
    error: float  # of that, at the centre

    @property
    def block_size(self) -> int:
        return power_of_two(_MOST_IN_AN_ITERATION / self.target.layout.size, 4, 64)

    def enclose(self, rng: np.random.Generator) -> Bracketed:
        points, log_q, uniforms = self.propose(rng)
        errors = self.error * measure_growth(self.reduced, points)
        log_ratios = self.reduced.values(points) - log_q

        def complete(places: np.ndarray) -> Completed:
            solution = draw_by_iteration(self.reduced, points[places], rng)
            lp, rows = self.target.join(points[places], solution)
            return Completed(rows, lp, 0.0, None)

        def evaluate(places: np.ndarray) -> Block:
            values, lp, rows = self.target.evaluate(points[places])
            return Block(points[places], rows, lp, values - log_q[places], np.log(uniforms[places]))

        none, limits = (
            np.empty((0, self.target.layout.size)),
            self.limit_chances(log_ratios, errors, errors),
        )
        return Bracketed(none, uniforms, *limits, evaluate, complete=complete)


def measure_growth(reduced: ReducedTarget, points: np.ndarray) -> np.ndarray:
    """The factor by which its error exceeds that at the centre."""
    assert reduced.reduction.correction is not None
    radii = reduced.reduction.correction.whitening.radii(points)
    return 1 + (radii / (np.sqrt(points.shape[1]) + 1)) ** 4
