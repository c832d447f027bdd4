"""The one driver of a fit. Every retry is decided here.

density → survey → candidates → begin → train → search → conclude → envelope
   ↑                   ↑           ↑       ↑________|
   │                   │           └── further modes
   │                   └── a candidate has failed, or is doing poorly
   └── a check calls for a safer density, or proposals have exceeded the bound
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from jaxrs.certify.certify import build_from_boxes, prove_constant
from jaxrs.envelope.ratio import Block
from jaxrs.envelope.state import EnvelopeState
from jaxrs.envelope.user_envelope import user_envelope
from jaxrs.errors import JaxrsError, OutOfReach
from jaxrs.fit import stages
from jaxrs.fit.attempt import Attempt, Progress
from jaxrs.fit.audit import FailedAuditError
from jaxrs.fit.candidates import Candidate
from jaxrs.fit.costs import forecast_attempt, require_quicker_than_chain
from jaxrs.fit.fit_log import FitLog
from jaxrs.fit.plan import ProposalPlan
from jaxrs.fit.refusals import choose_most_telling, report_out_of_reach, report_too_large
from jaxrs.fit.request import Request
from jaxrs.fit.routes import Route, describe_series
from jaxrs.fit.strategies import list_candidates
from jaxrs.fit.survey import Survey, run_stage
from jaxrs.model.density import Density
from jaxrs.optimize import probes
from jaxrs.optimize.modes import count_heavy
from jaxrs.regression.surrogate_ratio import restore_density
from jaxrs.runtime.compilation import compiling_ahead
from jaxrs.settings import SETTINGS
from jaxrs.target.target import Target, build_posterior_target

_RUINOUS = np.log(1.5)  # raises that have cost this much acceptance call for a new proposal

Rows = tuple[np.ndarray, ...]
Outcome = Attempt | EnvelopeState | Density | JaxrsError


def fit(
    request: Request, density: Density, fit_log: FitLog, known_rows: Rows = ()
) -> EnvelopeState:
    """`known_rows` are where earlier bounds were too low."""
    result: EnvelopeState | Density = density
    while isinstance(result, Density):
        density, stream = result, request.stream.child("fit")
        if request.proposal is not None:
            fit_log.stage("searching the bound under your proposal")
            options = request.search_options
            result = user_envelope(density, request.proposal, request.log_bound, stream, options)
        elif density.whole is None:
            result = _fit_proposal(request, density, fit_log, known_rows)
        elif (outcome := _fit_surrogate(request, density, fit_log, known_rows)) is None:
            failed_routes = (*request.failed_routes, _get_route(density))
            result, request = density.whole, request._replace(failed_routes=failed_routes)
        else:
            result = outcome
    if not request.certify or result.certificate is not None:
        return result
    fit_log.stage("proving the bound")
    return (build_from_boxes if request.proposal is None else prove_constant)(density, result)


def mend(request: Request, state: EnvelopeState, fault: Block | Density) -> EnvelopeState:
    """The state to go on under, given proposals above its bound or a safer density."""
    mended = fault if isinstance(fault, Density) else state.raise_bound(fault)
    if isinstance(mended, EnvelopeState):
        may_refit = state.is_automatic and state.refits < SETTINGS.most_refits
        if not (may_refit and mended.raised_by > _RUINOUS) and state.bracket is None:
            return mended
        state, mended = mended, state.ratio.target.density
    request = request._replace(
        max_proposals=None, may_fall_back=False, tries_brackets=state.refits < SETTINGS.most_refits
    )
    fresh = fit(request, mended, FitLog(), state.known_rows)
    return replace(fresh, refits=state.refits + 1)


def _get_route(density: Density) -> Route:
    """Of one that has a surrogate."""
    return Route.STRAIGHTENED if density.surrogate.reads_all_rows else Route.REGRESSION


def _fit_surrogate(
    request: Request, density: Density, fit_log: FitLog, known_rows: Rows
) -> EnvelopeState | Density | None:
    """None if it fails, since the whole density has more ways to be fitted."""
    result = run_stage(_fit_proposal, request, density, fit_log, known_rows, in_groups=True)
    if isinstance(result, JaxrsError):
        return None
    if isinstance(result, Density):
        return result
    result = replace(result, route=_get_route(density))
    if density.surrogate.is_exact:
        return result
    assert density.whole is not None
    return restore_density(result, density.whole, density.surrogate)


def _fit_proposal(
    request: Request, density: Density, fit_log: FitLog, known_rows: Rows
) -> EnvelopeState | Density:
    fit_log.begin(density)
    if density.layout.dimension > SETTINGS.max_in_groups:
        raise report_too_large(density.layout)
    with compiling_ahead() as precompile:
        survey = Survey(build_posterior_target(density), request, fit_log, precompile, known_rows)
        return _Contest(survey, list_candidates(survey), known_rows).run()


@dataclass
class _Contest:
    """The candidates' shares of the effort: each stage goes to the best forecast."""

    survey: Survey
    untried: Iterator[tuple[Route, Candidate]]
    known_rows: Rows
    attempts: list[Attempt] = field(default_factory=list)
    states: list[EnvelopeState] = field(default_factory=list)
    failures: list[JaxrsError] = field(default_factory=list)
    routes: dict[str, Route] = field(default_factory=dict)  # of each candidate, by name

    def run(self) -> EnvelopeState | Density:
        while not any(x.acceptance > SETTINGS.poor or x.bracket for x in self.states):
            leader = max(self.attempts, key=self._forecast, default=None)
            if not self._is_promising(leader) and (offer := next(self.untried, None)):
                route, candidate = offer
                self.routes[candidate.name] = route
                name, outcome = candidate.name, self._enter(candidate)
            elif leader is not None:
                if leader.status is Progress.ASSESSED:
                    self._weigh_cost(leader)
                self.attempts.remove(leader)
                self.survey.fit_log.turn_to(self.routes[leader.name])
                name = leader.name
                outcome = run_stage(self._advance, leader, in_groups=leader.plan.is_grouped)
            else:
                break
            if isinstance(outcome, Density):
                return outcome
            self._record(name, outcome)
        if not self.states:
            self.survey.fit_log.stage(
                f"giving up, after {self.survey.fit_log.summary() or 'no trial'}"
            )
            raise self._explain_failure()
        return max(self.states, key=lambda state: state.acceptance)

    def _explain_failure(self) -> JaxrsError:
        error = choose_most_telling(self.failures or [report_too_large(self.survey.target.layout)])
        note = describe_series(self.survey.outline) if isinstance(error, OutOfReach) else ""
        if note not in str(error):
            error.args = (f"{error} {note[0].upper()}{note[1:]}.",)
        return error

    def _forecast(self, attempt: Attempt) -> float:
        return attempt.forecast(self.survey.request.draws)

    def _weigh_cost(self, attempt: Attempt) -> None:
        """A chain is no substitute where there are several modes, or integers."""
        request, plan = self.survey.request, attempt.plan
        whole, self.survey.fit_log.work_left = forecast_attempt(request, attempt)
        if not plan.table and count_heavy(plan.modes) == 1:
            require_quicker_than_chain(request, plan.target.density, whole)

    def _is_promising(self, leader: Attempt | None) -> bool:
        # Little else beats groups and a flow together.
        has_both = any(x.plan.is_grouped and x.learns_slowly for x in self.attempts)
        bar = SETTINGS.poor if has_both else SETTINGS.promising
        return leader is not None and self._forecast(leader) > bar

    def _enter(self, candidate: Candidate) -> Outcome:
        name, plan, uses_flow = candidate
        if not isinstance(plan, ProposalPlan):
            return plan
        if audit := self._failed_audit(plan.target):
            return audit
        survey, known = self.survey, self._locate_known(plan.target)
        survey.fit_log.stage(f"trying {name}")
        survey.fit_log.plans.append(plan)
        if plan.has_compiled_kernel:
            survey.precompile(*plan.precompilations(survey.request, uses_flow))
        maxima = known if plan.known_maxima is None else np.vstack([known, plan.known_maxima])
        attempt = Attempt(name, plan, uses_flow, survey.stream.child(name), maxima)
        return stages.seek_modes(attempt, known) if len(known) else attempt

    def _advance(self, attempt: Attempt) -> Outcome:
        """The stage that its status calls for."""
        request, fit_log, target = self.survey.request, self.survey.fit_log, attempt.plan.target
        if audit := self._failed_audit(target):
            return audit
        if attempt.status is Progress.PLANNED:
            return stages.begin(attempt)
        if attempt.status is Progress.SURPRISED:
            count, maxima = 6 * min(len(attempt.plan.modes), 8), attempt.records[-1].maxima
            return stages.seek_modes(
                attempt, probes.choose_distinct_standouts(attempt.whitening, *maxima[:2], count)
            )
        if attempt.status is Progress.SEARCHED:
            state = stages.conclude(attempt, request, self.known_rows)
            if isinstance(state, Density) or state.acceptance >= request.least_acceptance:
                return state
            return report_out_of_reach(attempt, request, fit_log)
        if (
            not attempt.is_trained(request.draws)
            and self._forecast(attempt) > request.least_acceptance
        ):
            fit_log.stage(f"training {attempt.name}")
            return stages.train(attempt)
        if attempt.best.acceptance < request.least_acceptance:
            met = stages.check_undefined(attempt)
            return (
                met if isinstance(met, Density) else report_out_of_reach(attempt, request, fit_log)
            )
        fit_log.stage(f"searching the bound under {attempt.name}")
        known = [x.known_maxima for x in (attempt, *self.attempts) if x.plan.target is target]
        informed = replace(attempt, known_maxima=np.vstack([*known, self._locate_known(target)]))
        return stages.search(informed, request.draws)

    def _record(self, name: str, outcome: Attempt | EnvelopeState | JaxrsError) -> None:
        fit_log = self.survey.fit_log
        if isinstance(outcome, Attempt):
            self.attempts.append(outcome)
            if outcome.records:
                fit_log.acceptances[name] = outcome.best.acceptance
        elif isinstance(outcome, EnvelopeState):
            others = fit_log.summary(but=name)
            description = outcome.description + f"; also tried {others}" * bool(others)
            self.states.append(replace(outcome, description=description, route=self.routes[name]))
            self.attempts.clear()  # they had their turn, and did worse
            fit_log.reached(name, outcome.acceptance, "bounded")
        else:
            self.failures.append(outcome)
            if isinstance(outcome, FailedAuditError):
                self.known_rows += (outcome.row,)
            if not isinstance(outcome, OutOfReach):
                fit_log.reached(name, None, "trying")

    def _failed_audit(self, target: Target) -> FailedAuditError | None:
        """No other proposal on the same marginal density could mend that."""
        audits = (x for x in self.failures if isinstance(x, FailedAuditError))
        return next((audit for audit in audits if audit.marginal is target), None)

    def _locate_known(self, target: Target) -> np.ndarray:
        if not self.known_rows:
            return np.empty((0, target.layout.dimension))
        points = target.locate(np.array(self.known_rows))
        return points[np.isfinite(points).all(axis=1)]
