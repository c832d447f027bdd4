"""The last stage: search the trained proposal's ratio in full, and make the envelope's state."""

import functools
from dataclasses import replace

import numpy as np

from jaxrs.envelope.bound_search import climb_from, search_bound
from jaxrs.envelope.importance_weights import WeightSums
from jaxrs.envelope.state import EnvelopeState
from jaxrs.envelope.unbounded import REMEDY, require_bounded
from jaxrs.fit import effort
from jaxrs.fit.fit_log import FitLog
from jaxrs.fit.many_modes import among_modes
from jaxrs.fit.marginals import audited_top
from jaxrs.fit.plan import ProposalPlan
from jaxrs.fit.rounds import (
    Fit,
    Round,
    advanced,
    begun,
    with_further_modes,
)
from jaxrs.fit.training import is_repaid, trained
from jaxrs.fit.verdict import HOPELESS, Demand, out_of_reach
from jaxrs.optimize import probes
from jaxrs.optimize.modes import add_modes
from jaxrs.runtime.streams import Stream
from jaxrs.target.marginal import MarginalTarget
from jaxrs.target.undefined import Met, UndefinedCheck

_SURPRISE = 0.15  # in the log of the bound


def finished(fit: Fit, demand: Demand, fit_log: FitLog) -> EnvelopeState:
    """Train, then search. A far higher maximum in the search sends the fit back to learn it."""
    for searches_left in reversed(range(effort.MOST_SEARCHES)):
        fit = trained(fit, demand, fit_log)
        expected = fit.best
        if expected.acceptance < demand.least_acceptance:
            _require_defined(fit)
            raise out_of_reach(fit, demand, fit_log)
        fit_log.stage(f"searching the bound under {fit.name}")
        fit = _searched(fit)
        found = fit.rounds[-1]
        will_do = found.acceptance > effort.WILL_DO and not is_repaid(
            found.acceptance, demand.draws
        )
        if found.top < expected.top + _SURPRISE or will_do or not searches_left:
            break
        fit = advanced(with_further_modes(fit, found.maxima))
    return _state(fit, demand, fit_log)


def _searched(fit: Fit) -> Fit:
    """With the best round searched, and put last, so that training would go on from it."""
    best, whitening, cache = fit.best, fit.whitening, fit.cache
    others = [round_ for round_ in fit.rounds if round_ is not best]
    if not best.searched:
        assert fit.ridges is not None
        points, _, ratios = cache.under(best.ratio)
        count = fit.plan.target.affordable(2**21, 4, 64)
        starts = probes.standouts(
            whitening, fit.known_maxima, best.ratio.values(fit.known_maxima), count
        )
        rng = fit.stream.child("search").child(len(fit.rounds)).generator()
        maxima = search_bound(
            cache.watching(best.ratio),
            rng,
            whitening,
            points,
            ratios,
            np.vstack(
                [
                    best.maxima.points[:1],
                    starts,
                    among_modes(fit.plan, best.ratio, best.maxima.points, 3, rng),
                ]
            ),
            fit.ridges,
            best.weight_sums.log_mean - np.log(HOPELESS),
        )
        best = best._replace(maxima=maxima, searched=True)
    # The others' tops were only ever lower limits, and are unlikely to be below this one.
    others = [r if r.searched else r.at_least(best.top + 1e-9) for r in others]
    return fit.remembering(best.maxima)._replace(rounds=(*others, best))


def _require_defined(fit: Fit) -> tuple[UndefinedCheck, Met]:
    check = UndefinedCheck(fit.plan.target, fit.plan.modes[0].whitening.centre)
    return check, fit.cache.check_undefined(check, fit.whitening).merge(fit.plan.met)


def _with_the_groups(fit: Fit, best: Round) -> Round:
    """The round, with its top audited group by group, and the weights of whole proposals."""
    target, whitening, stream = fit.plan.target, fit.whitening, fit.stream.child("groups")
    rng, count = stream.generator(), target.affordable(2**24, 2, 24)
    drawn = best.ratio.proposal.draw(rng, 2 * count)
    drawn[count:] = whitening.centre + (drawn[count:] - whitening.centre) * rng.uniform(
        1.5, 4, (count, 1)
    )
    maxima = probes.standouts(whitening, best.maxima.points, best.maxima.values, count)
    points = np.vstack([maxima, drawn, probes.far_probes(rng, whitening, count)])
    block = fit.plan.completed(best.ratio).pilot(stream, target.affordable(2**26, 64, 1024))
    audited = best.at_least(audited_top(best.ratio, points, best.top, rng))
    return audited._replace(weight_sums=WeightSums.of(block.log_ratios))


def _refitted(
    name: str,
    plan: ProposalPlan,
    uses_flow: bool,
    stream: Stream,
    known_maxima: np.ndarray,
    draws: int,
    missed: np.ndarray,
) -> EnvelopeState:
    modes = add_modes(plan.target, plan.modes, missed)
    moved = plan.with_modes(modes, stream.child("refit").generator())
    again = begun(name, moved, uses_flow, stream, np.vstack([known_maxima, missed]))
    return finished(again, Demand(draws), FitLog())


def _state(fit: Fit, demand: Demand, fit_log: FitLog) -> EnvelopeState:
    plan, (undefined, met) = fit.plan, _require_defined(fit)
    best = min((round_ for round_ in fit.rounds if round_.searched), key=lambda round_: round_.top)
    # A search made after this proposal's own may have met a maximum that is higher under it too.
    if (above := best.ratio.values(fit.known_maxima) > best.top + effort.MARGIN / 2).any():
        rng = fit.stream.child("later peaks").generator()
        higher = climb_from(best.ratio, rng, fit.whitening, fit.known_maxima[above])
        best = best._replace(maxima=higher.merge(best.maxima))
    require_bounded(best.ratio, fit.whitening, best.maxima, REMEDY)
    if isinstance(plan.target, MarginalTarget):
        best = _with_the_groups(fit, best)
    fit_log.reached(fit.name, best.weight_sums.acceptance(best.top + effort.MARGIN), "bounded")
    if best.acceptance < demand.least_acceptance:
        raise out_of_reach(fit._replace(rounds=(best,)), demand, fit_log)
    name, uses_flow, stream, known_maxima = fit.name, fit.uses_flow, fit.stream, fit.known_maxima
    count, modes = len(best.ratio.proposal.main.degrees), len(plan.modes)
    description = f"{count} Student-t's on {modes} mode{'s' * (modes > 1)}"
    description += " under a learned flow" * uses_flow + plan.note
    if others := fit_log.summary(but=name):
        description += f"; also tried {others}"
    are_few = demand.draws < min(
        effort.DRAWS_WORTH_COMPILING, effort.PROPOSALS_WORTH_COMPILING * best.acceptance
    )
    return EnvelopeState(
        ratio=plan.completed(replace(best.ratio, on_host=uses_flow and are_few)),
        log_bound=best.top + effort.MARGIN,
        guarantee="searched",
        margin=effort.MARGIN,
        whitening=fit.whitening,
        undefined=undefined,
        met=met,
        pilot=best.weight_sums,
        stream=stream,
        description=description,
        remedy=REMEDY,
        refit=functools.partial(
            _refitted, name, plan, uses_flow, stream, known_maxima, demand.draws
        ),
        search_summary=plan.search_summary,
        known_maxima=np.vstack([known_maxima, best.maxima.points[:256]]),
    )
