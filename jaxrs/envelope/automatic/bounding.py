"""The last stage: search the trained proposal's ratio in full, and make the cover."""

import functools
from dataclasses import replace

import numpy as np

from jaxrs.envelope.automatic import effort
from jaxrs.envelope.automatic.journal import Journal
from jaxrs.envelope.automatic.many_modes import among_modes
from jaxrs.envelope.automatic.roofs import audited_top
from jaxrs.envelope.automatic.rounds import (
    Fit,
    Round,
    advanced,
    begun,
    with_further_modes,
)
from jaxrs.envelope.automatic.site import Site
from jaxrs.envelope.automatic.training import is_repaid, trained
from jaxrs.envelope.automatic.verdict import HOPELESS, Demand, out_of_reach
from jaxrs.envelope.bound_search import climb_from, search_bound
from jaxrs.envelope.cover import Cover
from jaxrs.envelope.tally import Tally
from jaxrs.envelope.unbounded import REMEDY, require_bounded
from jaxrs.runtime.streams import Stream
from jaxrs.search import probes
from jaxrs.search.modes import add_modes
from jaxrs.surface.roof import Roof
from jaxrs.surface.undefined import Met, UndefinedCheck

_SURPRISE = 0.15  # in the log of the bound


def finished(fit: Fit, demand: Demand, journal: Journal) -> Cover:
    """Train, then search. A search that finds a much higher peak sends the fit back to learn it."""
    for searches_left in reversed(range(effort.MOST_SEARCHES)):
        fit = trained(fit, demand, journal)
        expected = fit.best
        if expected.acceptance < demand.least_acceptance:
            _require_defined(fit)
            raise out_of_reach(fit, demand, journal)
        journal.stage(f"searching the bound under {fit.name}")
        fit = _searched(fit)
        found = fit.rounds[-1]
        will_do = found.acceptance > effort.WILL_DO and not is_repaid(
            found.acceptance, demand.draws
        )
        if found.top < expected.top + _SURPRISE or will_do or not searches_left:
            break
        fit = advanced(with_further_modes(fit, found.peaks))
    return _cover(fit, demand, journal)


def _searched(fit: Fit) -> Fit:
    """With the best round searched, and put last, so that training would go on from it."""
    best, frame, visits = fit.best, fit.frame, fit.visits
    others = [round_ for round_ in fit.rounds if round_ is not best]
    if not best.searched:
        assert fit.ridges is not None
        points, _, ratios = visits.under(best.ratio)
        count = fit.site.target.affordable(2**21, 4, 64)
        starts = probes.standouts(frame, fit.summits, best.ratio.values(fit.summits), count)
        rng = fit.stream.child("search").child(len(fit.rounds)).generator()
        peaks = search_bound(
            visits.watching(best.ratio),
            rng,
            frame,
            points,
            ratios,
            np.vstack(
                [
                    best.peaks.points[:1],
                    starts,
                    among_modes(fit.site, best.ratio, best.peaks.points, 3, rng),
                ]
            ),
            fit.ridges,
            best.tally.log_mean - np.log(HOPELESS),
        )
        best = best._replace(peaks=peaks, searched=True)
    # The others' tops were only ever lower limits, and are unlikely to be below this one.
    others = [r if r.searched else r.at_least(best.top + 1e-9) for r in others]
    return fit.remembering(best.peaks)._replace(rounds=(*others, best))


def _require_defined(fit: Fit) -> tuple[UndefinedCheck, Met]:
    check = UndefinedCheck(fit.site.target, fit.site.modes[0].frame.centre)
    return check, fit.visits.check_undefined(check, fit.frame).merge(fit.site.met)


def _with_the_groups(fit: Fit, best: Round) -> Round:
    """A round on a roof, with its top audited group by group and its tally of whole proposals."""
    target, frame, stream = fit.site.target, fit.frame, fit.stream.child("groups")
    rng, count = stream.generator(), target.affordable(2**24, 2, 24)
    drawn = best.ratio.proposal.draw(rng, 2 * count)
    drawn[count:] = frame.centre + (drawn[count:] - frame.centre) * rng.uniform(1.5, 4, (count, 1))
    peaks = probes.standouts(frame, best.peaks.points, best.peaks.values, count)
    points = np.vstack([peaks, drawn, probes.far_probes(rng, frame, count)])
    block = fit.site.completed(best.ratio).pilot(stream, target.affordable(2**26, 64, 1024))
    audited = best.at_least(audited_top(best.ratio, points, best.top, rng))
    return audited._replace(tally=Tally.of(block.log_ratios))


def _refitted(
    name: str,
    site: Site,
    warped: bool,
    stream: Stream,
    summits: np.ndarray,
    draws: int,
    missed: np.ndarray,
) -> Cover:
    modes = add_modes(site.target, site.modes, missed)
    moved = site.with_modes(modes, stream.child("refit").generator())
    again = begun(name, moved, warped, stream, np.vstack([summits, missed]))
    return finished(again, Demand(draws), Journal())


def _cover(fit: Fit, demand: Demand, journal: Journal) -> Cover:
    site, (undefined, met) = fit.site, _require_defined(fit)
    best = min((round_ for round_ in fit.rounds if round_.searched), key=lambda round_: round_.top)
    # A search made after this proposal's own may have met a peak that is higher under it too.
    if (above := best.ratio.values(fit.summits) > best.top + effort.MARGIN / 2).any():
        rng = fit.stream.child("later peaks").generator()
        higher = climb_from(best.ratio, rng, fit.frame, fit.summits[above])
        best = best._replace(peaks=higher.merge(best.peaks))
    require_bounded(best.ratio, fit.frame, best.peaks, REMEDY)
    if isinstance(site.target, Roof):
        best = _with_the_groups(fit, best)
    journal.reached(fit.name, best.tally.acceptance(best.top + effort.MARGIN), "bounded")
    if best.acceptance < demand.least_acceptance:
        raise out_of_reach(fit._replace(rounds=(best,)), demand, journal)
    name, warped, stream, summits = fit.name, fit.warped, fit.stream, fit.summits
    count, modes = len(best.ratio.proposal.main.degrees), len(site.modes)
    description = f"{count} Student-t's on {modes} mode{'s' * (modes > 1)}"
    description += " under learned warps" * warped + site.note
    if others := journal.summary(but=name):
        description += f"; also tried {others}"
    are_few = demand.draws < min(
        effort.DRAWS_WORTH_COMPILING, effort.PROPOSALS_WORTH_COMPILING * best.acceptance
    )
    return Cover(
        ratio=site.completed(replace(best.ratio, on_host=warped and are_few)),
        log_bound=best.top + effort.MARGIN,
        guarantee="searched",
        margin=effort.MARGIN,
        frame=fit.frame,
        undefined=undefined,
        met=met,
        pilot=best.tally,
        stream=stream,
        description=description,
        remedy=REMEDY,
        refit=functools.partial(_refitted, name, site, warped, stream, summits, demand.draws),
        thoroughness=site.thoroughness,
        summits=np.vstack([summits, best.peaks.points[:256]]),
    )
