"""`sample(..., fallback=...)`: exact draws if they can be had, and otherwise Markov chains."""

import contextlib
import logging
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy

from jaxrs.envelope.importance_weights import WeightSums
from jaxrs.envelope.ratio import Block
from jaxrs.envelope.state import EnvelopeState
from jaxrs.errors import EnvelopeError, ModelError, UnreadableError
from jaxrs.fit.audit import FailedAuditError
from jaxrs.fit.envelope import get_bound
from jaxrs.fit.fit_log import FitLog
from jaxrs.fit.independent import LaplaceProposal, SeveralModesError, fit_laplace_proposal
from jaxrs.fit.refusals import TooLargeError, is_limit_of_the_method
from jaxrs.mcmc.coordinates import Coordinates, build_coordinates, choose_coordinates
from jaxrs.mcmc.diagnostics import diagnose
from jaxrs.mcmc.independent import TRIAL, IndependentWalker, Quality
from jaxrs.mcmc.transitions import Recipe
from jaxrs.mcmc.walkers import AlternatingWalker, ChainsSoFar, TunedWalker, Walker
from jaxrs.model.density import Density
from jaxrs.optimize.rugged_search import UnfinishedSearchError
from jaxrs.optimize.screening import HopelessError
from jaxrs.results.report import Report
from jaxrs.runtime.deadline import OutOfTimeError, check_deadline, seconds_left, time_limit
from jaxrs.runtime.progress import progress_line
from jaxrs.runtime.streams import Stream
from jaxrs.sampling.job import Job
from jaxrs.sampling.ledger import Accepted
from jaxrs.sampling.run import OverBudgetError
from jaxrs.target.reference import ReferenceDensity
from jaxrs.target.target import build_posterior_target

_LOGGER = logging.getLogger("jaxrs")
_STOPS = EnvelopeError, TooLargeError, OverBudgetError, OutOfTimeError
# A chain can reach a stiff region that its pilots never met. It is run again with shorter steps.
_MOST_DIVERGING, _MOST_RERUNS = 0.03, 2
_SHARE_FOR_STARTS = 0.25  # of the time that is left


class ChainOptions(NamedTuple):
    chains: int
    recipe: Recipe  # for NUTS
    allows_independent: bool


class Fallback:
    """`package` makes the result of exact draws."""

    def __init__(
        self,
        job: Job,
        report: Report,
        options: ChainOptions,
        stream: Stream,
        package: Callable[[], Any],
    ) -> None:
        self._job, self._report, self._chains, self._package = job, report, options.chains, package
        self._options, self._attrs = options, dict[str, Any](chain="nuts")
        self._stream, self._record = stream.child("chains"), ChainsSoFar(options.chains, 0, 0)
        self._reason = self._how = ""
        self._has_modes = self._is_unsearched = False

    def run(self, progress: bool | None) -> Any:
        job = self._job
        result = job.within_budget(
            lambda: self._work(progress), self._result, self._done, self._report
        )
        if self._reason:
            warnings.warn(self._write_warning(result), stacklevel=4)
        return result

    def _done(self) -> str:
        return f"{self._record} of the fallback" if self._reason else self._job.done()

    def _work(self, progress: bool | None) -> None:
        job, has_integers = self._job, self._job.model._layout.discrete().any()
        try:
            job.complete(progress, may_fall_back=not has_integers)
            return
        except _STOPS as stop:
            check_deadline()
            if has_integers or not self._may_go_on(stop):
                raise
            self._begin_record()
            self._reason, is_refusal = job.explain(stop), isinstance(stop, EnvelopeError)
            self._has_modes = isinstance(stop, FailedAuditError | UnfinishedSearchError)
            self._has_modes |= isinstance(stop, HopelessError) and stop.has_several_modes
            self._is_unsearched = isinstance(stop, HopelessError) or not (
                job.fit_log.plans or job.envelope
            )
        _LOGGER.info("falling back to a chain. %s", self._reason)
        job.has_fallen_back, self._how = True, "warm-up"
        state = get_bound(job.envelope).latest if job.envelope else None
        self._has_modes |= job.fit_log.has_several_modes or bool(state and state.has_several_modes)
        density = state.ratio.target.density if state else job.fit_log.density
        assert density is not None
        density = density.whole or density
        self._run_chains(state, density, is_refusal, progress)
        self._compare(density)

    def _run_chains(
        self, state: EnvelopeState | None, density: Density, is_refusal: bool, progress: bool | None
    ) -> None:
        stream, proposal, independent = self._stream, None, None
        if self._options.allows_independent and not self._has_modes:
            proposal = self._fit_proposal(density, progress)
        if (
            proposal
            and (independent := self._run_independent(proposal, progress))
            and "pareto_k" in self._attrs
        ):
            return
        self._how, self._attrs = "warm-up", {"chain": "alternating" if independent else "nuts"}
        self._begin_record()
        starts = None if is_refusal or independent or state is None else self._draw_starts()
        if starts is not None:
            self._record.add(starts.rows[:, None], {"lp": starts.lp[:, None]})
            self._how = "exact starts"
        coordinates, recipe = self._choose_coordinates(state, density), self._options.recipe
        nuts = TunedWalker(
            "nuts", recipe, coordinates, self._chains, stream.child("tuning"), progress
        )
        if starts is not None:
            self._record.describe(nuts.move_to(starts.rows))
        walker: Walker = nuts
        if proposal and independent:
            self._how, walker = (
                "resampled starts",
                AlternatingWalker(independent, nuts, proposal.weigh),
            )
        else:
            nuts.thin_if_cheap(self._job.count)
        self._record.fill(walker, stream, progress)
        for turn in range(_MOST_RERUNS):
            if np.mean(self._record.so_far()[1]["diverging"]) < _MOST_DIVERGING:
                break
            nuts.shorten_steps()
            self._how = self._how.replace("exact starts", "warm-up")
            self._begin_record()
            self._record.fill(walker, stream.child("again").child(turn), progress)

    def _begin_record(self) -> None:
        job = self._job
        self._record = ChainsSoFar(self._chains, job.count // self._chains, job.model._layout.size)

    def _fit_proposal(self, density: Density, progress: bool | None) -> LaplaceProposal | None:
        try:
            with progress_line(progress) as show:
                return fit_laplace_proposal(
                    build_posterior_target(density), self._stream.child("proposal"), show
                )
        except (UnreadableError, EnvelopeError, ModelError) as obstacle:
            _LOGGER.info("there is no independence chain: %s", obstacle)
            self._has_modes |= isinstance(obstacle, SeveralModesError)
            return None

    def _run_independent(
        self, proposal: LaplaceProposal, progress: bool | None
    ) -> IndependentWalker | None:
        """None if it seldom moves. Its draws and its evidence stand only if it sets `pareto_k`."""
        stream = self._stream.child("independent")
        trial = proposal.pilot(stream.child("trial"), TRIAL)
        logs = trial.log_ratios
        _LOGGER.info("a trial of the independence chain has %s", quality := Quality.of(logs))
        best = trial.take(np.argsort(-logs)[:2])
        if not quality.moves_often or proposal.nearest.reference.safer_if_disputed(
            best.rows, best.lp
        ):
            return None
        single = _start_by_weight(proposal, trial, self._chains, stream)
        if not quality.is_good(is_a_trial=True):
            return single
        if (tries := quality.proposals_for_a_draw) > 1:
            proposal = proposal._replace(tries=tries)
            trial = proposal.pilot(stream.child("tries"), TRIAL // 3)
        walker = _start_by_weight(proposal, trial, self._chains, stream)
        self._how, self._attrs = "resampled starts", {"chain": "independent"}
        self._record.fill(walker, stream, progress)
        logs = np.append(trial.log_ratios, walker.log_weights)
        _LOGGER.info("the independence chain has %s", quality := Quality.of(logs))
        if quality.is_good():
            sums, model = WeightSums.of(logs), self._job.model._unreduced()
            self._attrs |= {"pareto_k": quality.pareto_k, "log_evidence": sums.log_mean}
            self._attrs |= {"log_evidence_se": sums.log_mean_se}
            self._attrs |= model._describe_evidence(proposal.nearest.density, best.rows[0])
        return single if quality.moves_often else None

    def _may_go_on(self, stop: Exception) -> bool:
        """A fault of the model, or of the user's own proposal, stays an error."""
        if isinstance(stop, OverBudgetError | OutOfTimeError):
            return True
        envelope = self._job.envelope
        is_automatic = envelope is None or get_bound(envelope).latest.is_automatic
        return is_automatic and is_limit_of_the_method(stop)

    def _draw_starts(self) -> Accepted | None:
        if len((draws := self._job.outcome().draws).rows) >= self._chains:
            return draws.take(slice(self._chains))
        job = self._job.for_fewer(self._chains)
        with contextlib.suppress(*_STOPS), time_limit(_SHARE_FOR_STARTS * seconds_left()):
            job.complete(progress=False, may_fall_back=True)
            return job.outcome().draws
        return None

    def _choose_coordinates(self, state: EnvelopeState | None, density: Density) -> Coordinates:
        rng, fit_log = self._stream.child("starts").generator(), self._job.fit_log
        if state is not None and self._how == "exact starts":
            return build_coordinates(
                state.ratio.target, state.whitening, state.undefined.anchor[None]
            )
        while True:
            found = choose_coordinates(fit_log, density, self._chains, rng)
            _, lp, rows = found.target.evaluate(found.starts[:4])
            if (safer := found.target.reference.safer_if_disputed(rows, lp)) is None:
                return found
            density, fit_log = safer, FitLog()

    def _compare(self, density: Density) -> None:
        """The chains' density is held to the user's own functions, as that of exact draws is."""
        rows, stats = self._record.so_far()
        reference = ReferenceDensity(density)
        chosen = reference.most_varied(rows[0], stats["lp"][0])
        if where := reference.disagreement(rows[0, chosen], stats["lp"][0, chosen], at_draws=True):
            raise ModelError(
                f"jaxrs has sampled another density than yours: {where}. The functions must give "
                "the same value at every call and under jax.vmap."
            )

    def _result(self) -> Any:
        if not self._reason:
            return self._package()
        attrs = {"guarantee": "none", "fallback": self._how, "fallback_reason": self._reason}
        return self._report.to_arviz(*self._record.so_far(), attrs | self._attrs)

    def _write_warning(self, result: Any) -> str:
        (rows, stats), reported = self._record.so_far(), result.posterior.data_vars
        drawn = self._job.model._layout.from_rows(rows)
        variables = drawn | {name: x.to_numpy() for name, x in reported.items()}
        r_hat, ess = diagnose(variables.values())
        if self._attrs["chain"] == "independent":
            kind = "independence chains"
            own = f"The Pareto k of their weights is {self._attrs['pareto_k']:.2f}"
        else:
            how = "from exact starts" if self._how == "exact starts" else "after a warm-up"
            is_alone = self._attrs["chain"] == "nuts"
            kind = f"chains of NUTS, {how if is_alone else 'with independent proposals in turn'}"
            own = f"There were {np.sum(stats.get('diverging', 0)):,} divergences"
        text = (
            f"These draws are not exact: they are {kind}. {self._reason} {own}, the worst R-hat is "
            f"{r_hat:.3f}, and the least bulk ESS is {ess:,.0f} of {stats['lp'].size:,} draws. "
            "Check them as you would any MCMC."
        )
        if self._has_modes:
            text += (
                " The posterior seems to have several modes. Chains seldom move between modes, so "
                "their weights in these draws cannot be trusted."
            )
        elif self._is_unsearched and self._attrs["chain"] == "nuts":
            text += " The fit gave up before its search for modes, so there may be several."
        return text


def _start_by_weight(
    proposal: LaplaceProposal, trial: Block, chains: int, stream: Stream
) -> IndependentWalker:
    walker, shares = (
        IndependentWalker(proposal.pilot, trial, chains),
        scipy.special.softmax(trial.log_ratios),
    )
    starts = trial.take(stream.generator().choice(len(shares), chains, p=shares))
    walker.start_at(starts.rows, starts.lp, starts.log_ratios)
    return walker
