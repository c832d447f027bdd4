"""A fit under way, and the round that advances it: train the proposal, then look for its faults."""

from typing import NamedTuple

import numpy as np
import scipy

from jaxrs.envelope.importance_weights import WeightSums
from jaxrs.envelope.mixture_ratio import MixtureRatio
from jaxrs.envelope.unbounded import no_highest_point, require_representable
from jaxrs.fit import effort
from jaxrs.fit.evaluation_cache import EvaluationCache
from jaxrs.fit.first_proposal import weighted_whitening
from jaxrs.fit.many_modes import among_modes, in_each_component
from jaxrs.fit.plan import ProposalPlan
from jaxrs.fit.shaping import shaped
from jaxrs.fit.tightening import AdversarialPoints, SoftMaximum
from jaxrs.optimize import probes
from jaxrs.optimize.ascent import climb
from jaxrs.optimize.modes import add_modes, count_heavy
from jaxrs.optimize.ridges import Ridges, climb_ridges, find_ridges
from jaxrs.optimize.types import LocalMaxima, Whitening, comparable
from jaxrs.proposals.levelling import levelled
from jaxrs.proposals.product import Product
from jaxrs.proposals.training import train
from jaxrs.runtime.streams import Stream


class Round(NamedTuple):
    """A proposal, and what is known so far of its ratio."""

    ratio: MixtureRatio
    weight_sums: WeightSums
    maxima: LocalMaxima
    searched: bool = False

    @property
    def top(self) -> float:
        return float(self.maxima.values[0])

    @property
    def acceptance(self) -> float:
        return self.weight_sums.acceptance(self.top)

    def at_least(self, top: float) -> "Round":
        return self._replace(
            maxima=self.maxima._replace(values=np.maximum(self.maxima.values, top))
        )


class Fit(NamedTuple):
    name: str
    plan: ProposalPlan
    uses_flow: bool
    stream: Stream
    cache: EvaluationCache  # it only ever gains points
    known_maxima: np.ndarray  # the maxima of all rounds
    whitening: Whitening  # of the mass
    floor: float  # nearly all of the mass is at log-densities above this
    restarts: int = 0
    ridges: Ridges | None = None
    adversaries: np.ndarray | None = None
    rounds: tuple[Round, ...] = ()

    @property
    def best(self) -> Round:
        return min(self.rounds, key=lambda round_: round_.top)

    @property
    def size(self) -> int:
        return effort.sample_size(self.plan.target.layout.dimension, count_heavy(self.plan.modes))

    def remembering(self, maxima: LocalMaxima) -> "Fit":
        distinct = probes.standouts(self.whitening, maxima.points, maxima.values, 64)
        return self._replace(known_maxima=np.vstack([self.known_maxima, distinct]))


def begun(
    name: str,
    plan: ProposalPlan,
    uses_flow: bool,
    stream: Stream,
    known: np.ndarray | None = None,
    restarts: int = 0,
) -> Fit:
    """The first round. `known` are points where an earlier proposal fell short."""
    target, heaviest, stream = plan.target, plan.modes[0], stream.child("attempt")
    if not heaviest.settled:
        raise no_highest_point(target, heaviest.whitening.centre)
    rng, dimension = stream.generator(), target.layout.dimension
    size = effort.sample_size(dimension, count_heavy(plan.modes))
    cache, known_maxima = (
        EvaluationCache(target, 5 * size + 32 * len(plan.modes), rng),
        np.array([m.whitening.centre for m in plan.modes]),
    )
    if known is not None:
        cache.evaluate(known)
        known_maxima = np.vstack([known_maxima, known])
    if plan.rugged_maxima:
        cache.evaluate(plan.rugged_maxima.points)
        known_maxima = np.vstack([known_maxima, plan.rugged_maxima.points])
    floor = heaviest.log_density - dimension
    proposal, shaping = plan.first_proposal(rng, uses_flow), stream.child("shaping")
    uses_flow = bool(proposal.main.bijector.links)
    fit = Fit(
        name, plan, uses_flow, stream, cache, known_maxima, heaviest.whitening, floor, restarts
    )
    if len(proposal.main.degrees) > effort.FEW_MODES:  # Laplace's shapes must do, at first
        cache.evaluate(in_each_component(proposal, 16, rng))
        cache.evaluate(proposal.draw(rng, size))
        points, _, ratios = cache.under(plan.ratio(proposal))
        return _assessed(fit, levelled(proposal, points, ratios))
    if uses_flow:
        return _assessed(fit, shaped(cache, proposal, shaping, size // 2, goal=0.85))
    return _assessed(fit, shaped(cache, proposal, shaping, size, goal=0.25))


def advanced(fit: Fit) -> Fit:
    """One round more."""
    latest, index = fit.rounds[-1], len(fit.rounds) - 1
    rng, proposal = fit.stream.child("training").child(index).generator(), latest.ratio.proposal
    if are_many := len(proposal.main.degrees) > effort.FEW_MODES:
        points, _, ratios = fit.cache.under(latest.ratio)
        proposal = levelled(proposal, points, ratios)
    adversaries, steps = None, effort.STEPS_IN_A_ROUND
    if count := effort.adversaries(fit.plan.target, len(fit.plan.axes)):
        starts = _inflated(fit, proposal.draw(rng, count + steps * (count // 48 + 1)), rng)
        starts = starts if fit.adversaries is None else np.vstack([fit.adversaries, starts])
        adversaries = AdversarialPoints(fit.cache, fit.whitening, starts, count)
    known = fit.cache.under(latest.ratio)[:2]
    objective = SoftMaximum(
        known,
        fit.floor,
        effort.points_trained_on(fit.size, fit.uses_flow or are_many or count > 0),
        adversaries,
        rng,
    )
    rate = max(0.01 * 0.8**index, 0.0015) * (1 if latest.acceptance > 0.01 else 2)
    proposal = train(proposal, objective, rate, steps)
    return _assessed(
        fit._replace(adversaries=adversaries.so_far() if adversaries else None), proposal
    )


def with_further_modes(fit: Fit, maxima: LocalMaxima) -> Fit:
    """Begun again, if ascents of the density from these maxima of the ratio lead to new modes."""
    plan = fit.plan
    if fit.restarts == effort.MOST_RESTARTS or plan.table is not None:
        return fit
    starts = probes.standouts(
        fit.whitening, maxima.points, maxima.values, 8 * min(len(plan.modes), 8)
    )
    if len(modes := add_modes(plan.target, plan.modes, starts)) == len(plan.modes):
        return fit
    # The proposal allows for such.
    if plan.rugged_maxima and count_heavy(modes) == count_heavy(plan.modes):
        return fit
    plan = plan.with_modes(modes, fit.stream.child("modes").generator())
    return begun(fit.name, plan, fit.uses_flow, fit.stream, restarts=fit.restarts + 1)


def _inflated(fit: Fit, points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each moved out from the mode nearest to it."""
    centres, modes = fit.whitening.centre, fit.plan.modes[: 4 * effort.FEW_MODES]
    if len(modes) > 1:
        nearest = np.argmin([mode.whitening.radii(points) for mode in modes], axis=0)
        centres = np.array([mode.whitening.centre for mode in modes])[nearest]
    return centres + (points - centres) * rng.uniform(1.1, 2.0, (len(points), 1))


def _assessed(fit: Fit, proposal: Product) -> Fit:
    """Sample, probe and climb a little: enough to learn from, not enough to trust."""
    target, heaviest, cache = fit.plan.target, fit.plan.modes[0], fit.cache
    ratio, stream = fit.plan.ratio(proposal), fit.stream.child(len(fit.rounds))
    block, rng = (
        ratio.pilot(stream, target.affordable(2**28, 256, fit.size)),
        stream.child(0).generator(),
    )
    log_densities = block.log_ratios + proposal.log_prob(block.points)
    cache.record(block.points, log_densities)
    if np.isfinite(log_densities).any():
        require_representable(target, block, heaviest.whitening)
        weights = scipy.special.softmax(comparable(block.log_ratios))
        order = np.argsort(comparable(log_densities))
        floor = log_densities[order][np.searchsorted(np.cumsum(weights[order]), 0.02)]
        whitening = weighted_whitening(block.points, weights, heaviest.whitening)
        fit = fit._replace(whitening=whitening.uncoupled(target.layout.discrete()), floor=floor)

    whitening, half = fit.whitening, block.points[::2]
    cache.evaluate(
        np.vstack([_inflated(fit, half, rng), probes.far_probes(rng, whitening, len(half) // 2)])
    )
    count, watched = effort.ascents(target, len(fit.plan.modes)), cache.watching(ratio)
    ridges = (
        find_ridges(target, whitening, heaviest.log_density) if fit.ridges is None else fit.ridges
    )
    if len(ridges.axes):
        climb_ridges(watched, rng, whitening, ridges, count)
    points, _, ratios = cache.under(ratio)
    starts = probes.standouts(whitening, points, ratios, count, thorough=False)
    maxima = climb(
        watched, np.vstack([starts, among_modes(fit.plan, ratio, starts, 1, rng)]), whitening, 30
    )
    target.require_precise(maxima.points[:1])
    latest = Round(ratio, WeightSums.of(block.log_ratios), maxima)
    jumped = not fit.rounds or latest.top > fit.rounds[-1].top + 1
    fit = fit.remembering(maxima)._replace(ridges=ridges, rounds=(*fit.rounds, latest))
    return with_further_modes(fit, maxima) if jumped and latest.acceptance < 0.3 else fit
