"""The proposal of an independence chain: the scales from a mixture, and then normal effects.

    q(θ, x) = q(θ) · N(x | θ),   where the normal is that of the nearest linear mixed model

Its weights are those of the model's own density, so a poor approximation costs only efficiency.
One factor serves several *tries* of x. One of them is proposed, by its weight, and the proposal has
their mean weight. The chain still converges to the posterior (Andrieu, Doucet and Holenstein 2010).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from jaxrs.envelope.ratio import Block
from jaxrs.errors import EnvelopeError, UnreadableError
from jaxrs.fit.first_proposal import estimate_whitening
from jaxrs.fit.plan import ProposalPlan
from jaxrs.fit.shaping import shape_proposal
from jaxrs.latent.approximation import approximate
from jaxrs.latent.expansion import build_elimination
from jaxrs.latent.reading import LatentModel
from jaxrs.linear.target import LinearTarget
from jaxrs.marginal.scale_search import search_scales
from jaxrs.optimize.mode_search import FoundModes
from jaxrs.optimize.modes import Mode, count_heavy
from jaxrs.optimize.types import SearchOptions, comparable
from jaxrs.proposals.mixture import Mixture
from jaxrs.proposals.product import Product
from jaxrs.runtime.compilation import compiling_ahead
from jaxrs.runtime.streams import Stream
from jaxrs.settings import SETTINGS
from jaxrs.structure.structure import Structure
from jaxrs.target.boundaries import NEGLIGIBLE
from jaxrs.target.target import Target

_WORK_OF_A_ROUND, _FEWEST, _MOST = 2**28, 256, 2048  # of shaping; and its proposals
_DEAREST = 300  # a factorisation, in evaluations of the density; NUTS needs fewer for a draw
_WIDE_SHARE, _WIDE_DEGREES, _WIDENING = 0.2, 8.0, 3.0
_GOAL = 0.93  # for the effective share of those


class SeveralModesError(EnvelopeError):
    """The proposal would cover one, and its weights might never show the others."""


class DefensiveMixture(NamedTuple):
    """Weighted likelihood fits a bulk well, but leaves too light the long tail of a log scale."""

    shaped: Product
    wide: Mixture

    @classmethod
    def of(cls, shaped: Product, mode: Mode, rng: np.random.Generator) -> "DefensiveMixture":
        """With a Student-t for each axis, which is stretched along that alone."""
        bulk = estimate_whitening(
            shaped.draw(rng, _MOST), np.full(_MOST, 1 / _MOST), mode.whitening
        )
        stretches = (np.eye(len(x)) + (_WIDENING - 1) * np.outer(x, x) for x in bulk.normals())
        whitenings = [bulk._replace(basis=bulk.basis @ x) for x in stretches]
        ones = np.ones(len(whitenings))
        return cls(
            shaped, Mixture.build(np.append(ones, 0), whitenings, _WIDE_DEGREES * ones, bulk)
        )

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        is_wide = rng.random((count, 1)) < _WIDE_SHARE
        return np.where(is_wide, self.wide.draw(rng, count), self.shaped.draw(rng, count))

    def log_prob(self, points: np.ndarray) -> np.ndarray:
        shaped, wide = (x.log_prob(points) for x in self)
        return np.logaddexp(np.log1p(-_WIDE_SHARE) + shaped, np.log(_WIDE_SHARE) + wide)


class LaplaceProposal(NamedTuple):
    nearest: LinearTarget
    scales: Product | DefensiveMixture | None  # none if the model has none
    tries: int = 1

    def _draw_scales(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        if self.scales is None:
            return np.empty((count, 0)), np.zeros(count)
        return (points := self.scales.draw(rng, count)), self.scales.log_prob(points)

    def pilot(self, stream: Stream, count: int) -> Block:
        """Its points are the scales."""
        rng, size = stream.generator(), -(-count // self.tries)
        pieces = [self._propose(rng, min(size, count - x)) for x in range(0, count, size)]
        return Block(*map(np.concatenate, zip(*pieces, strict=True)))

    def _propose(self, rng: np.random.Generator, count: int) -> Block:
        nearest, (scales, log_q) = self.nearest, self._draw_scales(rng, count)
        solution = nearest.draw(scales, rng, self.tries)
        assert solution.effects is not None and solution.log_densities is not None
        points = np.empty((count * self.tries, nearest.plain.layout.dimension))
        points[:, nearest.axes] = scales.repeat(self.tries, axis=0)
        points[:, nearest.inner] = np.concatenate(solution.effects.mT)
        values, lp, rows = nearest.plain.evaluate(points)
        expected = comparable(solution.values - log_q)  # the log-weights under the nearest model
        logs = values.reshape(count, -1) + expected[:, None] - solution.log_densities
        # Honest code overflows far out. Nearer in, NaN stays, so that the chain gives no evidence.
        is_far = ~(expected > np.median(expected) - NEGLIGIBLE)
        logs[is_far] = comparable(logs[is_far])
        chosen = self.tries * np.arange(count) + (logs + rng.gumbel(size=logs.shape)).argmax(axis=1)
        log_means = scipy.special.logsumexp(logs, axis=1) - np.log(self.tries)
        return Block(scales, rows[chosen], lp[chosen], log_means, np.log1p(-rng.random(count)))

    def weigh(self, rows: np.ndarray) -> np.ndarray:
        """The log-weights of any values of the parameters, as single tries."""
        nearest, points = self.nearest, self.nearest.plain.locate(rows)
        scales, effects = points[:, nearest.axes], points[:, nearest.inner]
        log_q = 0 if self.scales is None else self.scales.log_prob(scales)
        return nearest.plain.values(points) - log_q - nearest.weigh_effects(scales, effects)

    def weigh_scales(self, stream: Stream, count: int) -> Block:
        """Under the nearest model, whose weights have no noise from the effects."""
        scales, log_q = self._draw_scales(stream.generator(), count)
        log_ratios = self.nearest.values(scales) - log_q
        return Block(scales, scales, log_ratios, log_ratios, log_ratios)


def fit_laplace_proposal(
    plain: Target, stream: Stream, show: Callable[[str], None]
) -> LaplaceProposal:
    model, rng = LatentModel(Structure(plain.density)), stream.generator()
    elimination = build_elimination(model)
    # The exact route, which has been found too slow, would not even have factorised such a model.
    is_reducible = not model.blocks and elimination.crossed > SETTINGS.most_crossed_unreduced
    if is_reducible or elimination.work > _DEAREST * plain.work:
        raise UnreadableError("its crossed effects take too long to factorise")
    show("finding the nearest linear mixed model")
    with compiling_ahead() as precompile:
        precompile(lambda: plain.evaluate(np.zeros((_FEWEST, plain.layout.dimension))))
        nearest, mode = approximate(plain, model, elimination, rng)
    if mode is None:
        return LaplaceProposal(nearest, None)
    found = search_scales(nearest, mode, rng, SearchOptions(allows_rugged=False))
    if not isinstance(found, FoundModes) or count_heavy(found.modes) > 1:
        raise SeveralModesError("Its scales have several modes.")
    show("shaping the proposal of the scales")
    plan = ProposalPlan(nearest, tuple(range(len(nearest.axes))), modes=(mode,), masses=(mode,))
    scales = plan.first_proposal(rng, uses_flow=True)
    size = nearest.affordable(_WORK_OF_A_ROUND, _FEWEST, _MOST)

    def shape(weigh: Callable[..., Block], scales: Product, name: str) -> Product:
        def pilot(tried: Product, stream: Stream, count: int) -> Block:
            return weigh(LaplaceProposal(nearest, tried), stream, count)

        return shape_proposal(pilot, scales, stream.child(name), size, _GOAL)[0]

    scales = shape(LaplaceProposal.weigh_scales, scales, "nearest")
    if any(x.reads_scales for x in model.blocks):  # which the nearest model follows only roughly
        scales = shape(LaplaceProposal.pilot, scales, "own")
    return LaplaceProposal(nearest, DefensiveMixture.of(scales, mode, rng))
