"""A fit under way, and the round that advances it: train the proposal, then look for its faults."""

from typing import NamedTuple

import numpy as np
import scipy

from jaxrs.envelope.automatic import effort
from jaxrs.envelope.automatic.first_proposal import weighted_frame
from jaxrs.envelope.automatic.many_modes import among_modes, in_each_component
from jaxrs.envelope.automatic.mixture_ratio import MixtureRatio
from jaxrs.envelope.automatic.shaping import shaped
from jaxrs.envelope.automatic.site import Site
from jaxrs.envelope.automatic.tightening import Chasers, SoftMaximum
from jaxrs.envelope.automatic.visits import Visits
from jaxrs.envelope.tally import Tally
from jaxrs.envelope.unbounded import no_highest_point, require_representable
from jaxrs.proposals.levelling import levelled
from jaxrs.proposals.product import Product
from jaxrs.proposals.training import train
from jaxrs.runtime.streams import Stream
from jaxrs.search import probes
from jaxrs.search.ascent import climb
from jaxrs.search.modes import add_modes, count_heavy
from jaxrs.search.ridges import Ridges, climb_ridges, find_ridges
from jaxrs.search.types import Frame, Peaks, comparable


class Round(NamedTuple):
    """A proposal, and what is known so far of its ratio."""

    ratio: MixtureRatio
    tally: Tally
    peaks: Peaks
    searched: bool = False

    @property
    def top(self) -> float:
        return float(self.peaks.values[0])

    @property
    def acceptance(self) -> float:
        return self.tally.acceptance(self.top)

    def at_least(self, top: float) -> "Round":
        return self._replace(peaks=self.peaks._replace(values=np.maximum(self.peaks.values, top)))


class Fit(NamedTuple):
    name: str
    site: Site
    warped: bool
    stream: Stream
    visits: Visits  # it only ever gains points
    summits: np.ndarray  # the peaks of all rounds
    frame: Frame  # of the mass
    floor: float  # nearly all of the mass is at heights above this
    restarts: int = 0
    ridges: Ridges | None = None
    chasers: np.ndarray | None = None
    rounds: tuple[Round, ...] = ()

    @property
    def best(self) -> Round:
        return min(self.rounds, key=lambda round_: round_.top)

    @property
    def size(self) -> int:
        return effort.sample_size(self.site.target.layout.dimension, count_heavy(self.site.modes))

    def remembering(self, peaks: Peaks) -> "Fit":
        distinct = probes.standouts(self.frame, peaks.points, peaks.values, 64)
        return self._replace(summits=np.vstack([self.summits, distinct]))


def begun(
    name: str,
    site: Site,
    warped: bool,
    stream: Stream,
    known: np.ndarray | None = None,
    restarts: int = 0,
) -> Fit:
    """The first round. `known` are points where an earlier proposal fell short."""
    target, heaviest, stream = site.target, site.modes[0], stream.child("attempt")
    if not heaviest.settled:
        raise no_highest_point(target, heaviest.frame.centre)
    rng, dimension = stream.generator(), target.layout.dimension
    size = effort.sample_size(dimension, count_heavy(site.modes))
    visits, summits = (
        Visits(target, 5 * size + 32 * len(site.modes), rng),
        np.array([m.frame.centre for m in site.modes]),
    )
    if known is not None:
        visits.visit(known)
        summits = np.vstack([summits, known])
    if site.crowd:
        visits.visit(site.crowd.points)
        summits = np.vstack([summits, site.crowd.points])
    floor = heaviest.height - dimension
    proposal, shaping = site.first_proposal(rng, warped), stream.child("shaping")
    warped = bool(proposal.main.chart.links)
    fit = Fit(name, site, warped, stream, visits, summits, heaviest.frame, floor, restarts)
    if len(proposal.main.degrees) > effort.FEW_MODES:  # Laplace's shapes must do, at first
        visits.visit(in_each_component(proposal, 16, rng))
        visits.visit(proposal.draw(rng, size))
        points, _, ratios = visits.under(site.ratio(proposal))
        return _assessed(fit, levelled(proposal, points, ratios))
    if warped:
        return _assessed(fit, shaped(visits, proposal, shaping, size // 2, goal=0.85))
    return _assessed(fit, shaped(visits, proposal, shaping, size, goal=0.25))


def advanced(fit: Fit) -> Fit:
    """One round more."""
    latest, index = fit.rounds[-1], len(fit.rounds) - 1
    rng, proposal = fit.stream.child("training").child(index).generator(), latest.ratio.proposal
    if are_many := len(proposal.main.degrees) > effort.FEW_MODES:
        points, _, ratios = fit.visits.under(latest.ratio)
        proposal = levelled(proposal, points, ratios)
    chasers, steps = None, effort.STEPS_IN_A_ROUND
    if count := effort.chasers(fit.site.target, len(fit.site.axes)):
        starts = _inflated(fit, proposal.draw(rng, count + steps * (count // 48 + 1)), rng)
        starts = starts if fit.chasers is None else np.vstack([fit.chasers, starts])
        chasers = Chasers(fit.visits, fit.frame, starts, count)
    known = fit.visits.under(latest.ratio)[:2]
    objective = SoftMaximum(
        known,
        fit.floor,
        effort.points_trained_on(fit.size, fit.warped or are_many or count > 0),
        chasers,
        rng,
    )
    rate = max(0.01 * 0.8**index, 0.0015) * (1 if latest.acceptance > 0.01 else 2)
    proposal = train(proposal, objective, rate, steps)
    return _assessed(fit._replace(chasers=chasers.so_far() if chasers else None), proposal)


def with_further_modes(fit: Fit, peaks: Peaks) -> Fit:
    """Begun again, if ascents of the density from these peaks of the ratio lead to new modes."""
    site = fit.site
    if fit.restarts == effort.MOST_RESTARTS or site.table is not None:
        return fit
    starts = probes.standouts(fit.frame, peaks.points, peaks.values, 8 * min(len(site.modes), 8))
    if len(modes := add_modes(site.target, site.modes, starts)) == len(site.modes):
        return fit
    if site.crowd and count_heavy(modes) == count_heavy(site.modes):  # the proposal allows for such
        return fit
    site = site.with_modes(modes, fit.stream.child("modes").generator())
    return begun(fit.name, site, fit.warped, fit.stream, restarts=fit.restarts + 1)


def _inflated(fit: Fit, points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each moved out from the mode nearest to it."""
    centres, modes = fit.frame.centre, fit.site.modes[: 4 * effort.FEW_MODES]
    if len(modes) > 1:
        nearest = np.argmin([mode.frame.radii(points) for mode in modes], axis=0)
        centres = np.array([mode.frame.centre for mode in modes])[nearest]
    return centres + (points - centres) * rng.uniform(1.1, 2.0, (len(points), 1))


def _assessed(fit: Fit, proposal: Product) -> Fit:
    """Sample, probe and climb a little: enough to learn from, not enough to trust."""
    target, heaviest, visits = fit.site.target, fit.site.modes[0], fit.visits
    ratio, stream = fit.site.ratio(proposal), fit.stream.child(len(fit.rounds))
    block, rng = (
        ratio.pilot(stream, target.affordable(2**28, 256, fit.size)),
        stream.child(0).generator(),
    )
    heights = block.log_ratios + proposal.log_prob(block.points)
    visits.record(block.points, heights)
    if np.isfinite(heights).any():
        require_representable(target, block, heaviest.frame)
        weights = scipy.special.softmax(comparable(block.log_ratios))
        order = np.argsort(comparable(heights))
        floor = heights[order][np.searchsorted(np.cumsum(weights[order]), 0.02)]
        frame = weighted_frame(block.points, weights, heaviest.frame)
        fit = fit._replace(frame=frame.uncoupled(target.layout.discrete()), floor=floor)

    frame, half = fit.frame, block.points[::2]
    visits.visit(
        np.vstack([_inflated(fit, half, rng), probes.far_probes(rng, frame, len(half) // 2)])
    )
    count, watched = effort.ascents(target, len(fit.site.modes)), visits.watching(ratio)
    ridges = find_ridges(target, frame, heaviest.height) if fit.ridges is None else fit.ridges
    if len(ridges.axes):
        climb_ridges(watched, rng, frame, ridges, count)
    points, _, ratios = visits.under(ratio)
    starts = probes.standouts(frame, points, ratios, count, thorough=False)
    peaks = climb(
        watched, np.vstack([starts, among_modes(fit.site, ratio, starts, 1, rng)]), frame, 30
    )
    target.require_precise(peaks.points[:1])
    latest = Round(ratio, Tally.of(block.log_ratios), peaks)
    jumped = not fit.rounds or latest.top > fit.rounds[-1].top + 1
    fit = fit.remembering(peaks)._replace(ridges=ridges, rounds=(*fit.rounds, latest))
    return with_further_modes(fit, peaks) if jumped and latest.acceptance < 0.3 else fit
