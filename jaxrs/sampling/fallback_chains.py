"""The best chain to be had once exact draws have been given up.

That is the independence chain if its weights can be trusted; it and NUTS in turn if it only moves
often; and otherwise NUTS alone.
"""

import contextlib
import logging
from typing import Any, NamedTuple

import numpy as np
import scipy

from jaxrs.envelope.importance_weights import WeightSums
from jaxrs.envelope.ratio import Block
from jaxrs.errors import EnvelopeError, ModelError, UnreadableError
from jaxrs.fit.envelope import get_bound
from jaxrs.fit.fit_log import FitLog
from jaxrs.fit.independent import LaplaceProposal, SeveralModesError, fit_laplace_proposal
from jaxrs.fit.refusals import TooLargeError
from jaxrs.mcmc.coordinates import Coordinates, build_coordinates, choose_coordinates
from jaxrs.mcmc.independent import TRIAL, IndependentWalker, WeightDiagnostics
from jaxrs.mcmc.transitions import Recipe
from jaxrs.mcmc.walkers import AlternatingWalker, ChainsSoFar, TunedWalker, Walker
from jaxrs.optimize.types import comparable
from jaxrs.runtime.deadline import OutOfTimeError, seconds_left, time_limit
from jaxrs.runtime.progress import progress_line
from jaxrs.runtime.streams import Stream
from jaxrs.sampling.job import Job
from jaxrs.sampling.ledger import Accepted
from jaxrs.sampling.run import OverBudgetError
from jaxrs.target.reference import ReferenceDensity
from jaxrs.target.target import build_posterior_target

STOPS = EnvelopeError, TooLargeError, OverBudgetError, OutOfTimeError  # of exact draws
_LOGGER = logging.getLogger("jaxrs")
# A chain can reach a stiff region that its pilots never met. It is run again with shorter steps.
_MOST_DIVERGING, _MOST_RERUNS = 0.03, 2
_SHARE_FOR_STARTS = 0.25  # of the time that is left


class ChainOptions(NamedTuple):
    chains: int
    recipe: Recipe  # for NUTS
    allows_independent: bool


class FallbackChains:
    """Its attributes describe its `record` at every moment, since Ctrl-C can come at any."""

    def __init__(
        self,
        job: Job,
        options: ChainOptions,
        stream: Stream,
        has_several_modes: bool,
        progress: bool | None,
    ) -> None:
        self._job, self._options, self._stream, self._progress = job, options, stream, progress
        self._state = state = get_bound(job.envelope).latest if job.envelope else None
        density = state.ratio.target.density if state else job.fit_log.density
        assert density is not None
        self._density = density.whole or density
        self.has_several_modes = has_several_modes or job.fit_log.has_several_modes
        self.has_several_modes |= bool(state and state.has_several_modes)
        self.record = ChainsSoFar(
            options.chains, job.count // options.chains, job.model._layout.size
        )
        self.evidence: dict[str, Any] = {}  # from an independence chain that has ended well
        self._begin("nuts", "warm-up")

    def _begin(self, kind: str, start: str) -> None:
        self.record.clear()
        self.kind, self.start = kind, start

    def run(self, may_start_exactly: bool) -> None:
        proposal = self._fit_proposal()
        trial = proposal and self._run_independent(proposal)
        if not (proposal and trial):
            self._run_nuts(self._draw_starts() if may_start_exactly else None)
        elif not self.evidence:
            self._run_in_turn(proposal, trial)
        self._compare()

    def _fit_proposal(self) -> LaplaceProposal | None:
        if self.has_several_modes or not self._options.allows_independent:
            return None
        try:
            with progress_line(self._progress) as show:
                plain = build_posterior_target(self._density)
                return fit_laplace_proposal(plain, self._stream.child("proposal"), show)
        except (UnreadableError, EnvelopeError, ModelError) as obstacle:
            _LOGGER.info("there is no independence chain: %s", obstacle)
            self.has_several_modes |= isinstance(obstacle, SeveralModesError)
            return None

    def _run_independent(self, proposal: LaplaceProposal) -> Block | None:
        """Gives a trial of its proposals, unless the chain seldom moves."""
        stream = self._stream.child("independent")
        first = trial = proposal.pilot(stream.child("trial"), TRIAL)
        found = WeightDiagnostics.of(trial.log_ratios)
        _LOGGER.info("a trial of the independence chain has %s", found)
        best, reference = trial.take(np.argsort(-trial.log_ratios)[:2]), proposal.nearest.reference
        if not found.moves_often or reference.safer_if_disputed(best.rows, best.lp):
            return None
        if not found.is_good(is_a_trial=True):
            return first
        if (tries := found.proposals_for_a_draw) > 1:
            proposal = proposal._replace(tries=tries)
            trial = proposal.pilot(stream.child("tries"), TRIAL // 3)
        self._begin("independent", "resampled starts")
        self.record.fill(walker := self._start_by_weight(proposal, trial), stream, self._progress)
        found = WeightDiagnostics.of(logs := np.append(trial.log_ratios, walker.log_weights))
        _LOGGER.info("the independence chain has %s", found)
        if not found.is_good():
            self._begin("nuts", "warm-up")
            return first if found.moves_often else None
        sums, model = WeightSums.of(logs), self._job.model._unreduced()
        self.evidence = {
            "pareto_k": found.pareto_k,
            "log_evidence": sums.log_mean,
            "log_evidence_se": sums.log_mean_se,
        } | model._describe_evidence(proposal.nearest.density, best.rows[0])
        return first

    def _start_by_weight(self, proposal: LaplaceProposal, trial: Block) -> IndependentWalker:
        count, rng = self._options.chains, self._stream.child("independent").generator()
        shares = scipy.special.softmax(comparable(trial.log_ratios))
        starts = trial.take(rng.choice(len(shares), count, p=shares))
        walker = IndependentWalker(proposal.pilot, trial, count)
        walker.start_at(starts.rows, starts.lp, starts.log_ratios)
        return walker

    def _run_in_turn(self, proposal: LaplaceProposal, trial: Block) -> None:
        self._begin("alternating", "resampled starts")
        nuts, independent = self._tune_nuts(), self._start_by_weight(proposal, trial)
        self._fill(AlternatingWalker(independent, nuts, proposal.weigh), nuts)

    def _run_nuts(self, starts: Accepted | None) -> None:
        if starts is not None:
            self._begin("nuts", "exact starts")
            self.record.add(starts.rows[:, None], {"lp": starts.lp[:, None]})
        nuts = self._tune_nuts()
        if starts is not None:
            self.record.describe(nuts.move_to(starts.rows))
        nuts.thin_if_cheap(self._job.count)
        self._fill(nuts, nuts)

    def _fill(self, walker: Walker, nuts: TunedWalker) -> None:
        self.record.fill(walker, self._stream, self._progress)
        for turn in range(_MOST_RERUNS):
            if np.mean(self.record.so_far()[1]["diverging"]) < _MOST_DIVERGING:
                break
            nuts.shorten_steps()
            self._begin(self.kind, self.start.replace("exact starts", "warm-up"))
            self.record.fill(walker, self._stream.child("again").child(turn), self._progress)

    def _draw_starts(self) -> Accepted | None:
        if self._state is None:
            return None
        if len((draws := self._job.outcome().draws).rows) >= (count := self._options.chains):
            return draws.take(slice(count))
        job = self._job.for_fewer(count)
        with contextlib.suppress(*STOPS), time_limit(_SHARE_FOR_STARTS * seconds_left()):
            job.complete(progress=False, may_fall_back=True)
            return job.outcome().draws
        return None

    def _tune_nuts(self) -> TunedWalker:
        (count, recipe, _), stream = self._options, self._stream.child("tuning")
        coordinates = self._choose_coordinates()
        return TunedWalker("nuts", recipe, coordinates, count, stream, self._progress)

    def _choose_coordinates(self) -> Coordinates:
        if (state := self._state) is not None and self.start == "exact starts":
            anchors = state.undefined.anchor[None]
            return build_coordinates(state.ratio.target, state.whitening, anchors)
        rng = self._stream.child("starts").generator()
        density, fit_log = self._density, self._job.fit_log
        while True:
            found = choose_coordinates(fit_log, density, self._options.chains, rng)
            _, lp, rows = found.target.evaluate(found.starts[:4])
            if (safer := found.target.reference.safer_if_disputed(rows, lp)) is None:
                return found
            density, fit_log = safer, FitLog()

    def _compare(self) -> None:
        """The chains' density is held to the user's own functions, as that of exact draws is."""
        (rows, stats), reference = self.record.so_far(), ReferenceDensity(self._density)
        chosen = reference.most_varied(rows[0], stats["lp"][0])
        if where := reference.disagreement(rows[0, chosen], stats["lp"][0, chosen], at_draws=True):
            raise ModelError(
                f"jaxrs has sampled another density than yours: {where}. The functions must give "
                "the same value at every call and under jax.vmap."
            )
