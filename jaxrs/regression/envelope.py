"""From a regression to an envelope: its mode, one expansion, the tail, and a check on the data."""

from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from jaxrs.certify.region import REACH
from jaxrs.envelope.importance_weights import WeightSums
from jaxrs.envelope.ratio import Ratio
from jaxrs.envelope.state import Certificate, EnvelopeState
from jaxrs.envelope.unbounded import REMEDY
from jaxrs.errors import UnreadableError
from jaxrs.model.layout import Layout
from jaxrs.optimize.types import SearchOptions, SearchSummary, Whitening
from jaxrs.regression import radial
from jaxrs.regression.concavity import is_concave
from jaxrs.regression.expansion import (
    add_expansions,
    expand_cases,
    expand_rows,
    split_shared,
)
from jaxrs.regression.newton import climb_to_mode, find_mode
from jaxrs.regression.radial import Norms, RadialEnvelope
from jaxrs.regression.radial_ratio import DensityBracket, RadialRatio
from jaxrs.regression.regression import Regression
from jaxrs.regression.tail_proof import bound_outer_shells
from jaxrs.regression.tail_search import search_tail
from jaxrs.regression.terms import SAMPLED_ROWS, Case, thin_cases
from jaxrs.runtime.sizes import power_of_two
from jaxrs.runtime.streams import Stream
from jaxrs.symbolic import expressions as ex
from jaxrs.target.target import Target
from jaxrs.target.undefined import UndefinedCheck

_PILOT, _CHECKED = 2048, 8  # proposals
_MOST_IN_A_PROVED_TAIL = 0.01  # of the envelope's mass, since each proposal there reads the data
_HIGHER = 14.0  # in the log-density; a mode that is lower by less would stand above the envelope
_DEPTH_OF_TAIL = 14.0  # of a searched one, in the log of the density of the distance


class Draft(NamedTuple):
    """An envelope that is proved within the reach, and perhaps beyond."""

    regression: Regression
    envelope: RadialEnvelope
    bracket: DensityBracket
    norms: Norms
    is_proved: bool


def draft_envelope(
    regression: Regression, rng: np.random.Generator, mode: Whitening | None = None
) -> Draft:
    if (whitening := mode or find_mode(regression, rng)) is None:
        raise UnreadableError("Newton's method finds no mode inside the support")
    dimension = len(whitening.centre)
    reach = radial.choose_reach(dimension)
    assert regression.prior is not None
    scale = None if regression.scale is None else ex.entry(regression.scale, is_positive=True)
    concave = tuple(x for x in regression.prior.terms if is_concave(x, scale=scale))
    others = tuple(x for x in regression.prior.terms if x not in concave)
    of_rows, degree = expand_rows(regression.on_rows, whitening, reach, rng)
    of_concave, of_others = (
        expand_cases(split_shared(Case(terms)), whitening, reach, degree)
        for terms in (regression.shared.terms + concave, others)
    )
    rounding = of_concave.rounding + of_others.rounding + 1e-9
    if not regression.on_rows:  # the user's code still rounds on every row
        rounding += expand_cases(
            thin_cases(regression.unsummarised, SAMPLED_ROWS, rng), whitening
        ).rounding
    of_rows = of_rows._replace(rounding=of_rows.rounding + rounding)
    of_concave = add_expansions([of_rows, of_concave])
    if not (whole := add_expansions([of_concave, of_others])).is_finite():
        raise UnreadableError("a term is not smooth around the mode")
    if not (norms := Norms.of(whole)).least_curvature > 0:
        raise UnreadableError("Newton's method finds no mode inside the support")

    inner, inside = radial.bound_inner_shells(norms, dimension)
    corner = np.linalg.norm(whitening.whitener(), axis=0) @ whitening.spreads()
    outer = radial.list_outer_edges(reach, REACH * corner)
    edges = np.append(inner, outer[1:])
    bracket = DensityBracket(regression.exact, regression.limits, of_rows, reach)
    if regression.is_concave:
        beyond = bound_outer_shells(
            regression, whitening, Norms.of(of_concave), ex.add(*others), outer
        )
        envelope = RadialEnvelope.under(whitening, edges, np.append(inside, beyond))
        if envelope.chances[len(inside) :].sum() < _MOST_IN_A_PROVED_TAIL:
            return Draft(regression, envelope, bracket, norms, True)
    # It falls far more slowly than a normal would, and keeps a little for any distance.
    distances = np.log(outer[:-1] / reach)
    beyond = np.logaddexp(inside[-1] - 8 * distances, inside.max() - _DEPTH_OF_TAIL - 2 * distances)
    envelope = RadialEnvelope.under(whitening, edges, np.append(inside, beyond))
    return Draft(regression, envelope, bracket, norms, False)


@dataclass(frozen=True)
class Forecast:
    weight_sums: WeightSums
    acceptance: float
    undecided: float  # the share of proposals that need the data


def forecast_draft(draft: Draft, target: Target, rng: np.random.Generator) -> Forecast:
    """From the bracket alone."""
    pilot = RadialRatio(target, draft.envelope, draft.bracket, _PILOT).propose(rng, _PILOT)
    floors, ceilings = pilot.floors, np.minimum(pilot.ceilings, 1)
    weight_sums = WeightSums.of(np.log(floors * ceilings) / 2 + draft.envelope.log_mass)
    acceptance = weight_sums.acceptance(draft.envelope.log_mass)
    return Forecast(weight_sums, acceptance, float((ceilings - floors).mean()))


def complete_draft(
    draft: Draft, forecast: Forecast, target: Target, search_options: SearchOptions, stream: Stream
) -> EnvelopeState | Whitening:
    """Search any tail that is not proved, and check the bracket and the envelope on the data.

    If the search meets a higher mode, that is the result.
    """
    envelope, rng, layout = draft.envelope, stream.generator(), target.layout
    work = target.batched.cost.work * forecast.undecided
    ratio = RadialRatio(
        target, envelope, draft.bracket, power_of_two(2**28 / (work + 1), 256, 8192)
    )
    centre, basis = envelope.whitening
    room = draft.regression.limits.measure_room(envelope.whitening)
    step = min(room / 2, 1.0)
    anchor, *beside = target.locate(np.vstack([centre, centre + step * basis.T]))
    whitening = Whitening(anchor, (beside - anchor).T / step)

    pilot = ratio.propose(rng, _PILOT)
    places = np.append(target.reference.most_varied(pilot.rows, None), np.arange(_CHECKED))[
        :_CHECKED
    ]
    if pilot.contradict(places, pilot.evaluate(places), envelope.log_mass).any():
        raise UnreadableError("its code loses accuracy around the mode")
    target.reference.require_indices_in_range(pilot.rows[:1])
    search_summary = SearchSummary(modes_found=1, mode_ascents=1, unseen_share=0.0)
    if not draft.is_proved:
        regression, of_rows = draft.regression, draft.bracket.of_rows
        found = search_tail(target, regression, of_rows, envelope, whitening, search_options, rng)
        if isinstance(found, np.ndarray):
            return _find_higher_mode(draft, target, found)
        search_summary = found
    kind = "sufficient statistics" if not draft.regression.on_rows else "a Taylor bracket"
    return EnvelopeState(
        ratio=cast(Ratio, ratio),  # it is never searched
        log_bound=envelope.log_mass,
        guarantee="certified" if draft.is_proved else "searched",
        margin=0.0,
        whitening=whitening,
        undefined=UndefinedCheck(target, anchor),
        pilot=forecast.weight_sums,
        stream=stream,
        description=f"a radial envelope, with {kind} for {draft.regression.rows:,} rows",
        remedy=REMEDY,
        is_automatic=True,
        search_summary=search_summary,
        certificate=_certify(draft, layout, room) if draft.is_proved else None,
        log_mass_outside=envelope.log_mass + float(np.log(envelope.chances[-1])),
        bracket=ratio.bracket,
    )


def _find_higher_mode(draft: Draft, target: Target, start: np.ndarray) -> Whitening:
    known = draft.envelope.whitening
    if (mode := climb_to_mode(draft.regression, known._replace(centre=start))) is not None:
        own, other = target.evaluate_rows(np.array([known.centre, mode.centre]))[1]
        if other > own + _HIGHER:
            return mode
    raise UnreadableError("it has other modes, or its tails are too heavy")


def _certify(draft: Draft, layout: Layout, room: float) -> Certificate:
    envelope, (lows, highs, _), reach = draft.envelope, draft.regression.limits, draft.bracket.reach
    conditions = Case((), draft.regression.exact.conditions)
    requirements = [Case((term,)) for term in conditions.requirements]
    if not expand_cases(requirements, envelope.whitening, reach).is_finite():
        room = 0.0
    least, most = radial.limit_log_mass(draft.norms, envelope.whitening, room)
    outside = envelope.log_mass + np.log(envelope.chances[envelope.edges >= reach].sum())
    sides = REACH * np.array([[-1], [1]]) * envelope.whitening.spreads()
    corners = layout.from_rows(np.clip(envelope.whitening.centre + sides, lows, highs))
    region = {name: (low, high) for name, (low, high) in corners.items()}
    return Certificate(region, (least, float(np.logaddexp(most, outside))), len(envelope.edges) - 1)
