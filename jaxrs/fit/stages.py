"""The stages of a single fit. Each gives the attempt with a new status, or a safer density.

They run the rounds that `sample_many` runs, on the host, and add what only one data set can afford.
"""

from dataclasses import replace

import numpy as np
import scipy

from jaxrs.envelope.bound_search import climb_from, search_bound
from jaxrs.envelope.importance_weights import WeightSums
from jaxrs.envelope.state import EnvelopeState
from jaxrs.envelope.unbounded import (
    REMEDY,
    report_no_maximum,
    require_bounded,
)
from jaxrs.fit import rounds
from jaxrs.fit.attempt import Attempt, MixtureOnHost, Progress, Record
from jaxrs.fit.first_proposal import estimate_whitening
from jaxrs.fit.many_modes import choose_starts_among_modes, draw_in_each_component
from jaxrs.fit.plan import ProposalPlan
from jaxrs.fit.request import HOPELESS, Request
from jaxrs.fit.shaping import shape_proposal
from jaxrs.fit.tightening import AdversarialPoints
from jaxrs.model.density import Density
from jaxrs.optimize import probes
from jaxrs.optimize.laplace import Ending
from jaxrs.optimize.modes import add_modes, count_heavy
from jaxrs.optimize.ridges import find_ridges
from jaxrs.optimize.types import Evaluated, LocalMaxima, Whitening, comparable
from jaxrs.settings import SETTINGS
from jaxrs.target.edges import continue_if_needed
from jaxrs.target.undefined import Met, UndefinedCheck

_SURPRISE = 0.15  # in the log of the bound


def begin(attempt: Attempt) -> Attempt | Density:
    """Place a first proposal on the modes, and assess it."""
    plan, stream, settings = attempt.plan, attempt.stream.child("attempt"), attempt.settings
    target, heaviest, rng = plan.target, plan.modes[0], stream.generator()
    if not heaviest.settled:
        raise report_no_maximum(target, heaviest.whitening.centre)
    proposal = plan.first_proposal(rng, attempt.uses_flow)
    uses_flow = bool(proposal.main.bijector.links)
    maxima = [attempt.known_maxima, *(mode.whitening.centre for mode in plan.modes)]
    maxima += [plan.rugged_maxima.points] if plan.rugged_maxima else []
    points = known_maxima = np.vstack(maxima)
    if are_many := len(proposal.main.degrees) > settings.few_modes:
        drawn = draw_in_each_component(proposal, 16, rng), proposal.draw(rng, settings.sample)
        points = np.vstack([points, *drawn])
    log_densities = target.values(points)
    met: list[Evaluated] = []
    if not are_many:  # or too few draws fall to each, and Laplace's shapes must do
        size, goal = (settings.shaped_on // 2, 0.85) if uses_flow else (settings.shaped_on, 0.25)
        proposal, met = shape_proposal(
            lambda x, *rest: plan.ratio(x).pilot(*rest),
            proposal,
            stream.child("shaping"),
            size,
            goal,
        )
    first = rounds.begin_round(
        MixtureOnHost(plan.ratio(proposal)),
        heaviest.whitening.stacked(),
        np.array([heaviest.log_density - target.layout.dimension]),
        Evaluated(points[None], log_densities[None]).join(*met),
    )
    attempt = replace(attempt, uses_flow=uses_flow, stream=stream, known_maxima=known_maxima)
    return _assess(replace(attempt, records=(), ridges=None, adversaries=None), first)


def train(attempt: Attempt) -> Attempt | Density:
    """One round more."""
    round_, latest, settings = attempt.latest, attempt.records[-1], attempt.settings
    rng = attempt.stream.child("training").child(len(attempt.records)).generator()
    adversaries = None
    if count := settings.adversaries:
        drawn = latest.ratio.proposal.draw(rng, count + settings.training_steps * (count // 48 + 1))
        (starts,) = rounds.inflate(drawn[None], _stack_modes(attempt.plan), rng)
        starts = starts if attempt.adversaries is None else np.vstack([attempt.adversaries, starts])
        adversaries = AdversarialPoints(attempt.plan.target, attempt.whitening, starts, count)
    round_ = round_._replace(
        ratio=MixtureOnHost(latest.ratio, settings, round_.floors, adversaries)
    )
    boost = 1 if latest.acceptance > 0.01 else 2
    round_ = rounds.train_round(round_, len(attempt.records) - 1, settings, rng, boost)
    if adversaries:
        round_ = round_.add_densities(*adversaries.met)
    return _assess(
        replace(attempt, adversaries=adversaries.so_far() if adversaries else None), round_
    )


def _stack_modes(plan: ProposalPlan) -> Whitening:
    """The heaviest, with the axes (data set, mode)."""
    centres, bases = zip(*(mode.whitening for mode in plan.masses[:64]), strict=True)
    return Whitening(np.array(centres)[None, :, None], np.array(bases)[None])


def _assess(attempt: Attempt, round_: rounds.Round) -> Attempt | Density:
    """Sample, probe and climb a little: enough to learn from, not enough to trust."""
    assert isinstance(round_.ratio, MixtureOnHost)
    plan, settings, ratio = attempt.plan, attempt.settings, round_.ratio.ratio
    target, heaviest = plan.target, plan.modes[0]
    stream = attempt.stream.child(len(attempt.records))
    block, rng = ratio.pilot(stream, settings.sample), stream.child(0).generator()
    log_densities = block.log_ratios + ratio.proposal.log_prob(block.points)
    if np.isfinite(log_densities).any():
        if safer := continue_if_needed(target.density, block.rows, block.log_ratios):
            return safer
        weights = scipy.special.softmax(comparable(block.log_ratios))
        order = np.argsort(comparable(log_densities))
        floors = log_densities[order][np.searchsorted(np.cumsum(weights[order]), [0.02])]
        whitening = estimate_whitening(block.points, weights, heaviest.whitening)
        whitenings = whitening.uncoupled(target.layout.discrete()).stacked()
        round_ = round_._replace(whitenings=whitenings, floors=floors)

    sample = Evaluated(block.points[None], block.log_ratios[None])
    round_ = rounds.probe(round_, sample, _stack_modes(plan), settings, rng)
    ridges = attempt.ridges or find_ridges(target, round_.whitenings.only(), heaviest.log_density)
    if len(ridges.axes):
        round_ = rounds.cross_ridges(round_, ridges, settings, rng)
    round_, maxima = rounds.climb_known(
        round_,
        settings,
        np.array([np.inf]),
        lambda starts: choose_starts_among_modes(plan, ratio, starts[0], 1, rng)[None],
    )
    if safer := target.safer_if_lost(maxima.points[0, 0]):
        return safer
    latest = Record(ratio, WeightSums.of(block.log_ratios), maxima.take(0))
    has_jumped = not attempt.records or latest.top > attempt.records[-1].top + 1
    status = Progress.SURPRISED if has_jumped and latest.acceptance < 0.3 else Progress.ASSESSED
    records = (*attempt.records, latest)
    attempt = replace(attempt, status=status, round_=round_, records=records, ridges=ridges)
    return attempt.remember(latest.maxima)


def seek_modes(attempt: Attempt, starts: np.ndarray) -> Attempt | Density:
    """Planned afresh, if ascents of the density from `starts` lead to new modes."""
    plan, unchanged = attempt.plan, attempt
    if attempt.status is Progress.SURPRISED:
        unchanged = replace(attempt, status=Progress.ASSESSED)
    if attempt.restarts == SETTINGS.most_restarts or plan.table is not None:
        return unchanged
    modes = add_modes(plan.target, plan.modes, starts)
    if any(mode.status == Ending.LOST_TO_ROUNDING for mode in modes):
        return plan.target.density.with_rounding_check()
    # A rugged density's proposal allows for light modes that it has not been shown.
    count = count_heavy if plan.rugged_maxima else len
    if count(modes) == count(plan.modes):
        return unchanged
    plan = plan.with_modes(modes, attempt.stream.child("modes").generator())
    return replace(attempt, plan=plan, status=Progress.PLANNED, restarts=attempt.restarts + 1)


def search(attempt: Attempt, draws: int) -> Attempt | Density:
    """Search the best proposal's ratio in full. Any further training goes on from it."""
    best, whitening, settings = attempt.best, attempt.whitening, attempt.settings
    expected, others = best.top, [record for record in attempt.records if record is not best]
    rng, round_ = attempt.stream.child("search").child(len(others)).generator(), attempt.latest
    executor, known = MixtureOnHost(best.ratio), attempt.known_maxima
    if best is not attempt.records[-1]:
        blank, log_densities = round_.forget(settings.kept, rng)
        round_ = blank._replace(ratio=executor).add_densities(log_densities)
    if not best.is_searched:
        starts = [
            best.maxima.points[:1],
            probes.choose_distinct_standouts(
                whitening, known, best.ratio.values(known), settings.chosen_starts // 2
            ),
            choose_starts_among_modes(attempt.plan, best.ratio, best.maxima.points, 3, rng),
        ]
        ridges = attempt.ridges
        assert ridges is not None
        if attempt.uses_flow:  # it can leave a narrow gap in any coordinate's tail
            ridges = ridges.with_every_axis(len(whitening.centre))
        ceiling = best.weight_sums.log_mean - np.log(HOPELESS)
        maxima, met = search_bound(
            executor, rng, whitening, round_.known, np.vstack(starts), ridges, ceiling
        )
        if safer := attempt.plan.target.safer_if_lost(maxima.points[0]):
            return safer
        best, round_ = best._replace(maxima=maxima, is_searched=True), round_.add(met)
    # The others' tops were only ever lower limits, and are unlikely to be below this one.
    others = [other if other.is_searched else _at_least(other, best.top + 1e-9) for other in others]
    will_do = best.acceptance > settings.acceptance_that_will_do(draws)
    is_last = attempt.searches + 1 == settings.most_searches
    is_done = best.top < expected + _SURPRISE or will_do or is_last
    status, records = Progress.SEARCHED if is_done else Progress.SURPRISED, (*others, best)
    attempt = replace(attempt, round_=round_, records=records, searches=attempt.searches + 1)
    return replace(attempt, status=status).remember(best.maxima)


def _at_least(record: Record, top: float) -> Record:
    values = np.maximum(record.maxima.values, top)
    return record._replace(maxima=record.maxima._replace(values=values))


def check_undefined(attempt: Attempt) -> Met | Density:
    check = UndefinedCheck(attempt.plan.target, attempt.plan.modes[0].whitening.centre)
    return check.examine(attempt.latest.all_undefined()[0], attempt.whitening)


def conclude(
    attempt: Attempt, request: Request, known_rows: tuple[np.ndarray, ...]
) -> EnvelopeState | Density:
    """The envelope's state, under the best proposal that has been searched."""
    plan, whitening, known = attempt.plan, attempt.whitening, attempt.known_maxima
    if isinstance(met := check_undefined(attempt), Density):
        return met
    best = min((x for x in attempt.records if x.is_searched), key=lambda record: record.top)
    maxima, values = best.maxima, comparable(best.ratio.values(known))
    # A search made after this proposal's own may have met a maximum that is higher under it too.
    if (is_above := values > best.top + SETTINGS.margin / 2).any():
        rng = attempt.stream.child("later maxima").generator()
        maxima = climb_from(best.ratio, rng, whitening, known[is_above]).merge(maxima)
        if safer := plan.target.safer_if_lost(maxima.points[0]):
            return safer
    require_bounded(best.ratio, whitening, maxima, REMEDY)
    count, modes = len(best.ratio.proposal.main.degrees), len(plan.modes)
    description = f"{count} Student-t's on {modes} mode{'s' * (modes > 1)}"
    on_host = not request.repays_compiling(attempt.uses_flow, count * plan.width, best.acceptance)
    state = EnvelopeState(
        ratio=plan.completed(replace(best.ratio, on_host=on_host)),
        log_bound=float(maxima.values[0]) + SETTINGS.margin,
        guarantee="searched",
        margin=SETTINGS.margin,
        whitening=whitening,
        undefined=UndefinedCheck(plan.target, plan.modes[0].whitening.centre),
        met=met.merge(plan.met),
        pilot=best.weight_sums,
        stream=attempt.stream,
        description=description + " under a learned flow" * attempt.uses_flow + plan.note,
        remedy=REMEDY,
        is_automatic=True,
        known_rows=known_rows,
        search_summary=plan.search_summary,
        has_several_modes=count_heavy(plan.modes) > 1,
    )
    maxima = maxima.merge(LocalMaxima(known, values, np.ones(len(known), bool)))
    return plan.audit(state, maxima) if plan.audit else state
