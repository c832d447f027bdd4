"""`sample(..., fallback=...)`: exact draws if they can be had, and otherwise Markov chains."""

import logging
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxrs.errors import EnvelopeError
from jaxrs.fit.audit import FailedAuditError
from jaxrs.fit.envelope import get_bound
from jaxrs.fit.refusals import is_limit_of_the_method
from jaxrs.mcmc.diagnostics import diagnose
from jaxrs.optimize.rugged_search import UnfinishedSearchError
from jaxrs.optimize.screening import HopelessError
from jaxrs.results.report import Report
from jaxrs.runtime.deadline import OutOfTimeError, check_deadline
from jaxrs.runtime.streams import Stream
from jaxrs.sampling.fallback_chains import STOPS, ChainOptions, FallbackChains
from jaxrs.sampling.job import Job
from jaxrs.sampling.run import OverBudgetError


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
        self._job, self._report, self._options, self._package = job, report, options, package
        self._stream = stream.child("chains")
        self._chains: FallbackChains | None = None
        self._reason, self._is_unsearched = "", False

    def run(self, progress: bool | None) -> Any:
        result = self._job.within_budget(
            lambda: self._work(progress), self._result, self._done, self._report
        )
        if self._chains:
            warnings.warn(self._write_warning(self._chains, result), stacklevel=4)
        return result

    def _done(self) -> str:
        return f"{self._chains.record} of the fallback" if self._chains else self._job.done()

    def _work(self, progress: bool | None) -> None:
        job, has_integers = self._job, self._job.model._layout.discrete().any()
        try:
            job.complete(progress, may_fall_back=not has_integers)
            return
        except STOPS as stop:
            check_deadline()
            if has_integers or not self._may_go_on(stop):
                raise
            self._reason, is_refusal = job.explain(stop), isinstance(stop, EnvelopeError)
            has_modes = isinstance(stop, FailedAuditError | UnfinishedSearchError)
            has_modes |= isinstance(stop, HopelessError) and stop.has_several_modes
            has_begun = bool(job.fit_log.plans or job.envelope)
            self._is_unsearched = isinstance(stop, HopelessError) or not has_begun
        logging.getLogger("jaxrs").info("falling back to a chain. %s", self._reason)
        job.has_fallen_back = True
        self._chains = FallbackChains(job, self._options, self._stream, has_modes, progress)
        self._chains.run(may_start_exactly=not is_refusal)

    def _may_go_on(self, stop: Exception) -> bool:
        """A fault of the model, or of the user's own proposal, stays an error."""
        if isinstance(stop, OverBudgetError | OutOfTimeError):
            return True
        envelope = self._job.envelope
        is_automatic = envelope is None or get_bound(envelope).latest.is_automatic
        return is_automatic and is_limit_of_the_method(stop)

    def _result(self) -> Any:
        if not (chains := self._chains):
            return self._package()
        attrs = {"guarantee": "none", "fallback": chains.start, "fallback_reason": self._reason}
        attrs |= {"chain": chains.kind} | chains.evidence
        return self._report.to_arviz(*chains.record.so_far(), attrs)

    def _write_warning(self, chains: FallbackChains, result: Any) -> str:
        (rows, stats), reported = chains.record.so_far(), result.posterior.data_vars
        drawn = self._job.model._layout.from_rows(rows)
        variables = drawn | {name: x.to_numpy() for name, x in reported.items()}
        r_hat, ess = diagnose(variables.values())
        if chains.kind == "independent":
            kind = "independence chains"
            own = f"The Pareto k of their weights is {chains.evidence['pareto_k']:.2f}"
        else:
            how = "from exact starts" if chains.start == "exact starts" else "after a warm-up"
            how = how if chains.kind == "nuts" else "with independent proposals in turn"
            kind = f"chains of NUTS, {how}"
            own = f"There were {np.sum(stats.get('diverging', 0)):,} divergences"
        text = (
            f"These draws are not exact: they are {kind}. {self._reason} {own}, the worst R-hat is "
            f"{r_hat:.3f}, and the least bulk ESS is {ess:,.0f} of {stats['lp'].size:,} draws. "
            "Check them as you would any MCMC."
        )
        if chains.has_several_modes:
            text += (
                " The posterior seems to have several modes. Chains seldom move between modes, so "
                "their weights in these draws cannot be trusted."
            )
        elif self._is_unsearched and chains.kind == "nuts":  # the others search their scales
            text += " The fit gave up before its search for modes, so there may be several."
        return text
