"""The end of a search that was made with a rough rule, and perhaps on tables."""

from dataclasses import replace
from typing import cast

import numpy as np

from jaxrs.envelope.mixture_ratio import MixtureRatio
from jaxrs.envelope.ratio import Ratio
from jaxrs.envelope.state import EnvelopeState
from jaxrs.errors import EnvelopeError
from jaxrs.fit.audit import FailedAuditError, draw_trials
from jaxrs.model.density import Density
from jaxrs.optimize import probes
from jaxrs.optimize.ascent import climb
from jaxrs.optimize.types import LocalMaxima, comparable
from jaxrs.quadrature.accuracy import Accuracy, Unresolved, measure_accuracy
from jaxrs.quadrature.adaptive import Adaptive
from jaxrs.quadrature.integrals import Integrals
from jaxrs.quadrature.ratio import IntegratedRatio
from jaxrs.quadrature.table_errors import measure_table_errors
from jaxrs.quadrature.target import IntegratedTarget
from jaxrs.settings import SETTINGS

_BEYOND_REPAIR = 0.5  # an excess of the accurate ratio over the searched one, in its log
_USUAL_LENGTH = 32  # operations at a node; longer code takes longer to compile
_PILOT = 128  # proposals, where the groups have a say in their acceptance
_CLIMBED = 4  # of the search's maxima, again and on the accurate marginal


def count_trials(target: IntegratedTarget) -> int:
    return target.affordable(2**24, 16, 64)


def require_accurate(
    target: IntegratedTarget, typical: np.ndarray, others: np.ndarray, known: tuple[np.ndarray, ...]
) -> Accuracy:
    if (result := measure_accuracy(target, typical, others, np.array(known))) is None:
        raise EnvelopeError("The groups have no mode near the posterior's.")
    if isinstance(result, Unresolved):
        (row,), layout = target.plain.evaluate(result.point[None]).row, target.plain.layout
        name, entry = layout.coordinate_names()[result.axis], layout.moved_entries()[result.axis]
        error = FailedAuditError(
            f"Quadrature cannot resolve the group of {name}, near {row[entry]:.6g}: it has several "
            "modes, a step, a hard limit or very heavy tails. Smooth those if you can."
        )
        error.marginal, error.row = target, row
        raise error
    if target.terms.tables and isinstance(result.rules[0], Adaptive):
        raise EnvelopeError("Groups that need adaptive rules have no tables.")
    return result


def _repays_compiling(target: IntegratedTarget, draws: int, acceptance: float) -> bool:
    if isinstance(target.rule, Adaptive) or target.density.definition.checks_rounding:
        return False
    length = sum(x.get_code(None).value.length for x in target.terms.blocks)
    cost = SETTINGS.work_worth_compiling_groups * max(length / _USUAL_LENGTH, 1)
    return draws >= SETTINGS.draws_worth_compiling or draws / acceptance * target.work > cost


def audit_quadrature(
    draws: int, state: EnvelopeState, maxima: LocalMaxima
) -> EnvelopeState | Density:
    """Finer rules and all the rows are tried in the bulk, at the search's maxima, and far out."""
    ratio, whitening, rng = state.ratio, state.whitening, state.stream.child("groups").generator()
    assert isinstance(ratio, MixtureRatio)
    rough = cast(IntegratedTarget, ratio.target)
    typical, stretched = draw_trials(ratio, whitening, count := count_trials(rough.on_rows), rng)
    highest = probes.choose_distinct_standouts(whitening, maxima.points, maxima.values, count)
    accuracy = require_accurate(rough, typical, stretched, state.known_rows)
    first = replace(rough, rule=accuracy.rules[accuracy.usual], finer=None, bias=0.0)
    whole = replace(
        first.on_rows, rule=accuracy.rules[min(accuracy.usual + 1, len(accuracy.rules) - 1)]
    )
    if safer := first.on_rows.check_reading(np.vstack([typical[:1], stretched[:2], highest[:1]])):
        return safer
    points = np.vstack(
        [highest, stretched, rough.confine(probes.far_probes(rng, whitening, count), whitening)]
    )
    if rough.rule.size < first.rule.size:
        accurate = replace(ratio, target=first)
        starts = points[np.argsort(-comparable(accurate.values(points)))[:_CLIMBED]]
        points = np.vstack(
            [climb(accurate, starts, whitening, SETTINGS.search_steps).points, points]
        )
    log_q, top = ratio.proposal.log_prob(points), state.log_bound - state.margin
    integrals, table_errors = Integrals(first, accuracy, points), None
    integrals.settle(np.arange(len(points)), log_q + top + state.margin / 2)
    log_ratios = comparable(integrals.values - log_q)
    if first.terms.tables:
        trials = first.condition(np.vstack([typical, stretched]))[0]
        table_errors = measure_table_errors(trials, whole.terms, rng)
        below, above = table_errors.widen(integrals.given)
        is_loose = (below > state.margin / 2) & ~(log_ratios + above < top)
        if (is_loose := is_loose & np.isfinite(log_ratios)).any():
            log_ratios[is_loose] = comparable(
                first.on_rows.values(points[is_loose]) - log_q[is_loose]
            )
        accuracy = accuracy._replace(margin=accuracy.margin + 2 * table_errors.groups.max())
    if (lift := log_ratios.max() - top) > _BEYOND_REPAIR:
        raise EnvelopeError(
            "Quadrature is too coarse where the posterior is highest beside its proposal. Give the "
            "scale of the groups a prior with a lighter tail."
        )
    # Most of these points were not climbed from, so a rise counts twice.
    log_bound = float(state.log_bound + max(2 * lift, table_errors.marginal if table_errors else 0))
    is_compiled = _repays_compiling(first, draws, state.acceptance)
    completed = IntegratedRatio(
        whole, ratio.proposal, log_bound, first, accuracy, table_errors, is_compiled
    )
    state = replace(
        state,
        ratio=cast(Ratio, completed),  # it is never searched
        log_bound=log_bound,
        bracket=completed.bracket,
        has_estimated_bracket=True,
    )
    if first.factor.centring:
        return state.with_pilot(completed.pilot(state.stream.child("centring"), _PILOT))
    return state
