"""One run of the rejection kernel: blocks on all cores, consumed in order, each checked.

Which blocks are planned depends only on the blocks consumed before, never on timing or on the
threads, devices and processes. All of those are checked and no others are evaluated. So a key fixes
the draws.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxrs.envelope.bound import Bound
from jaxrs.envelope.importance_weights import WeightSums
from jaxrs.envelope.ratio import Block
from jaxrs.envelope.state import EnvelopeState
from jaxrs.fit.routes import Route
from jaxrs.model.density import Density
from jaxrs.runtime.deadline import check_deadline
from jaxrs.runtime.devices import Devices
from jaxrs.runtime.streams import Stream
from jaxrs.sampling.ledger import Accepted, Ledger
from jaxrs.sampling.team import Team
from jaxrs.sampling.verdicts import Judge, Verdict
from jaxrs.settings import SETTINGS
from jaxrs.target.edges import continue_if_needed

_MOST_SPECULATED = 32  # blocks planned on an estimate of the acceptance that may be far too low
_EXACT = 1e-7  # an error in `lp` that is only rounding


class Outcome(NamedTuple):
    draws: Accepted
    attrs: dict[str, Any]


class OverBudgetError(Exception):
    """The proposals have run out, or are sure to."""


class WithdrawnError(Exception):
    """The envelope that some draws were made under has since been found at fault."""


class Run:
    def __init__(
        self, bound: Bound, stream: Stream, wanted: int, max_proposals: int, rows_only: bool
    ) -> None:
        self._bound, self.stream = bound, stream
        self.wanted, self.max_proposals = wanted, max_proposals
        self._rows_only = rows_only
        self.bound_raises = 0
        self.weight_sums = WeightSums()
        self._discarded = 0  # proposals made under envelopes that have been refitted
        self._finished: Outcome | None = None
        self._start(bound.latest)

    def _start(self, state: EnvelopeState) -> None:
        self.state = state
        self._discarded += self.weight_sums.proposals
        self.weight_sums, self._planned, self._consumed = WeightSums(), 0, 0
        # A bracket is checked against the data in every call, and this check costs far more.
        self._compared = state.bracket is not None and self._bound.has_agreed(state)
        self._met = state.met
        self._lp_error, self._quadrature_error, target = 0.0, 0.0, state.ratio.target
        is_cheap = self.wanted * target.work <= SETTINGS.work_worth_exact_lp
        self._lp_tolerance = None if self._rows_only else _EXACT if is_cheap else np.inf
        capacity = self.wanted + (_MOST_SPECULATED + 1) * state.ratio.block_size
        self.ledger = Ledger(capacity, target.layout.size, self._rows_only, state.bracket is None)

    @property
    def proposals(self) -> int:
        return self._discarded + self.weight_sums.proposals

    @property
    def acceptance(self) -> float:
        return self.weight_sums.plus(self.state.pilot).acceptance(self.state.log_bound)

    def complete(self, devices: Devices, team: Team, on_progress: Callable[[int], None]) -> None:
        self._adopt(self._bound.sound())
        while self._finished is None:
            self._run_one_proposal(devices, team, on_progress)

    def _run_one_proposal(
        self, devices: Devices, team: Team, on_progress: Callable[[int], None]
    ) -> None:
        """Consume blocks until there are draws enough, or a refit starts the run again."""
        key_data = self.stream.child(self.state.refits).key_data()
        budget = self.max_proposals - self._discarded
        judge = Judge(self.state, devices, key_data, budget, self._lp_tolerance)
        pipeline = team.pipeline(judge, (*key_data, self.wanted, budget, self._rows_only))
        try:
            while self.state.ratio is judge.state.ratio:
                judge.state = self.state
                if self._consumed >= self._plan(budget):
                    self._finish(self._outcome(self.wanted))
                    return
                self._consume(pipeline.peek(self._planned))
                pipeline.advance()
                self._adopt(self._bound.sound())
                on_progress(self.ledger.count)
                if self.ledger.count < self.wanted:
                    check_deadline()
                self._adopt(self._bound.sound())  # another thread may have raised it meanwhile
        finally:
            for verdict in pipeline.close():
                self._bound.report(judge.state, verdict.highest)

    def _plan(self, budget: int) -> int:
        """Extend the plan to the blocks that the missing draws will take, and give its length."""
        size, missing = self.state.ratio.block_size, self.wanted - self.ledger.count
        if missing > 0:
            weight_sums, log_bound = self.weight_sums.plus(self.state.pilot), self.state.log_bound
            acceptance = weight_sums.acceptance(log_bound)
            ceiling = weight_sums.acceptance_ceiling(log_bound)
            if self._sure_to_run_out(missing, acceptance, ceiling):
                raise OverBudgetError
            likely = min(missing / size / max(acceptance, 1e-300), _MOST_SPECULATED)
            wanted = self._consumed + math.ceil(max(likely, missing / size / ceiling))
            self._planned = max(self._planned, min(wanted, -(-budget // size)))
        return self._planned

    def _sure_to_run_out(self, missing: int, acceptance: float, ceiling: float) -> bool:
        left = self.max_proposals - self.proposals
        if self.state.is_automatic:
            # A fitted proposal has sought out the mass, so its own estimate is not far off.
            ceiling = min(ceiling, 10 * acceptance)
        # Once under way, a near miss runs to the end of the budget and hands over what it can.
        slack = 2 if self.proposals else 1
        return left <= 0 or (
            slack * left * ceiling < missing and self.max_proposals * ceiling < self.wanted
        )

    def _consume(self, verdict: Verdict) -> None:
        self._bound.report(self.state, verdict.highest)
        self._examine(verdict.undefined)
        if not self._compared and len(verdict.accepted.rows):
            self._compare(verdict.accepted.take(slice(self.wanted)), verdict.lp_error)
        self.ledger.add(verdict.accepted, self.state.log_bound)
        self.weight_sums = self.weight_sums.plus(verdict.weight_sums)
        self._lp_error = max(self._lp_error, verdict.lp_error)
        self._quadrature_error = max(self._quadrature_error, verdict.quadrature_error)
        self._consumed += 1

    def check(self, block: Block) -> None:
        """Further proposals under its envelope. If they speak against that, it has no draws."""
        self._bound.report(self.state, block)
        self._examine(block.points[np.isnan(block.log_ratios)])
        state, _, is_sound = self._bound.standing()
        if state is not self.state or not is_sound:
            self._finished = None
            raise WithdrawnError

    def _compare(self, draws: Accepted, lp_error: float) -> None:
        """Put the most varied of the first draws before the user's own functions."""
        target, (rows, lp, *_) = self.state.ratio.target, draws
        chosen = target.reference.most_varied(rows, lp)
        rows = rows[chosen]
        is_exact = self.state.bracket is None or (self.state.has_estimated_bracket and not lp_error)
        lp = lp[chosen] if is_exact else target.evaluate_rows(rows)[1]
        self._bound.compare(self.state, rows, lp)
        self._compared = True

    def _examine(self, undefined: np.ndarray) -> None:
        """Overflow far out recurs harmlessly, so only a NaN nearer in than before is studied."""
        whitening = self.state.whitening
        if len(undefined) and (whitening.radii(undefined) < self._met.radius).any():
            if isinstance(met := self.state.undefined.examine(undefined, whitening), Density):
                self._bound.doubt(self.state, met)
            else:
                self._met = self._met.merge(met)

    def _finish(self, outcome: Outcome) -> None:
        """Unless the draws show mass beyond the last floats, which the fit had missed."""
        density, rows = self.state.ratio.target.density, outcome.draws.rows
        if safer := continue_if_needed(density, rows):
            self._bound.doubt(self.state, safer)
            self._adopt(self._bound.sound())
            return
        if density.definition.continued:
            is_beyond = density.layout.crowds_edge(rows).any(axis=1)
            outcome.attrs["mass_beyond_edges"] = float(is_beyond.mean())
        self._finished = outcome

    def _adopt(self, state: EnvelopeState) -> None:
        if state is self.state:
            return
        self.bound_raises += 1
        if state.ratio is self.state.ratio:
            self.ledger.judge_again(state.log_bound)
            self.state = state
        else:
            self._start(state)

    def outcome(self) -> Outcome:
        """The draws so far; none if the run stopped with its bound known to be exceeded."""
        if self._finished is not None:
            return self._finished
        state, _, is_sound = self._bound.standing()
        self._adopt(state)
        return self._outcome(self.wanted if is_sound else 0)

    def _outcome(self, count: int) -> Outcome:
        draws = self.ledger.first(count)
        finished = draws.position is not None and len(draws.rows) == self.wanted
        weight_sums = self.weight_sums if self.weight_sums.proposals else self.state.pilot
        attrs = {
            "log_bound": self.state.log_bound,
            "guarantee": self.state.guarantee,
            "route": str(self.state.route),
            "acceptance": weight_sums.acceptance(self.state.log_bound),
            "proposals": self._discarded + int(draws.position[-1]) + 1
            if finished
            else self.proposals,
            "bound_raises": self.bound_raises,
        }
        if self.state.ratio.normalized:
            attrs |= {
                "log_evidence": weight_sums.log_mean,
                "log_evidence_se": weight_sums.log_mean_se,
            }
        if self.state.route in (Route.FOREST, Route.QUADRATURE):
            attrs["quadrature_error"] = self._quadrature_error
        if self._lp_error or (self.state.bracket and not self.state.has_estimated_bracket):
            attrs["lp_error"] = self._lp_error
        if self._met.depth < np.inf:
            attrs["undefined_depth"] = self._met.depth
        if self.state.search_summary is not None:
            attrs |= self.state.search_summary._asdict()
        if certificate := self.state.certificate:
            attrs["log_evidence_lower"], inside = certificate.log_evidence
            attrs["log_evidence_upper"] = float(np.logaddexp(inside, self.state.log_mass_outside))
        return Outcome(draws, attrs)
