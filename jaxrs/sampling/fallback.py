"""`sample(..., fallback="nuts")`: exact draws if they can be had, and otherwise Markov chains."""

import contextlib
import logging
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxrs.envelope.state import EnvelopeState
from jaxrs.errors import EnvelopeError, ModelError
from jaxrs.fit.audit import FailedAuditError
from jaxrs.fit.envelope import get_bound
from jaxrs.fit.fit_log import FitLog
from jaxrs.fit.refusals import TooLargeError, is_limit_of_the_method
from jaxrs.mcmc.coordinates import Coordinates, build_coordinates, choose_coordinates
from jaxrs.mcmc.diagnostics import diagnose
from jaxrs.mcmc.walkers import ChainsSoFar, TunedWalker
from jaxrs.model.density import Density
from jaxrs.optimize.rugged_search import UnfinishedSearchError
from jaxrs.optimize.screening import HopelessError
from jaxrs.results.report import Report
from jaxrs.runtime.deadline import OutOfTimeError, check_deadline, seconds_left, time_limit
from jaxrs.runtime.streams import Stream
from jaxrs.sampling.job import Job
from jaxrs.sampling.ledger import Accepted
from jaxrs.sampling.run import OverBudgetError
from jaxrs.target.reference import ReferenceDensity

_STOPS = EnvelopeError, TooLargeError, OverBudgetError, OutOfTimeError
_SHARE_FOR_STARTS = 0.25  # of the time that is left


class Fallback:
    """`package` makes the result of exact draws."""

    def __init__(
        self, job: Job, report: Report, chains: int, stream: Stream, package: Callable[[], Any]
    ) -> None:
        self._job, self._report, self._chains, self._package = job, report, chains, package
        self._stream, self._record = stream.child("chains"), ChainsSoFar(chains, 0, 0)
        self._reason = self._how = ""
        self._has_modes = self._is_unsearched = False

    def run(self, progress: bool | None) -> Any:
        job = self._job
        result = job.within_budget(
            lambda: self._work(progress), self._result, self._done, self._report
        )
        if self._reason:
            warnings.warn(self._write_warning(result), stacklevel=3)
        return result

    def _done(self) -> str:
        return f"{self._record} of the fallback to NUTS" if self._reason else self._job.done()

    def _work(self, progress: bool | None) -> None:
        job, layout = self._job, self._job.model._layout
        has_integers = layout.discrete().any()
        try:
            job.complete(progress, leaves_time=not has_integers)
            return
        except _STOPS as stop:
            check_deadline()
            if has_integers or not self._may_go_on(stop):
                raise
            self._record = ChainsSoFar(self._chains, job.count // self._chains, layout.size)
            self._reason, is_refusal = job.explain(stop), isinstance(stop, EnvelopeError)
            self._has_modes = isinstance(stop, FailedAuditError | UnfinishedSearchError)
            self._has_modes |= isinstance(stop, HopelessError) and stop.has_several_modes
            self._is_unsearched = isinstance(stop, HopelessError)
        logging.getLogger("jaxrs").info("falling back to NUTS. %s", self._reason)
        job.has_fallen_back, self._how = True, "warm-up"
        state = get_bound(job.envelope).latest if job.envelope else None
        self._has_modes |= job.fit_log.has_several_modes or bool(state and state.has_several_modes)
        starts = None if is_refusal or state is None else self._draw_starts()
        if starts is not None:
            self._record.add(starts.rows[:, None], {"lp": starts.lp[:, None]})
            self._how = "exact starts"
        coordinates, stream = self._choose_coordinates(state), self._stream
        walker = TunedWalker("nuts", coordinates, self._chains, stream.child("tuning"), progress)
        if starts is not None:
            self._record.describe(walker.move_to(starts.rows))
        self._record.fill(walker, stream, progress)
        self._compare(coordinates.target.density)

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
            job.complete(progress=False, leaves_time=True)
            return job.outcome().draws
        return None

    def _choose_coordinates(self, state: EnvelopeState | None) -> Coordinates:
        rng, fit_log = self._stream.child("starts").generator(), self._job.fit_log
        if state is not None and self._how == "exact starts":
            return build_coordinates(
                state.ratio.target, state.whitening, state.undefined.anchor[None]
            )
        density = state.ratio.target.density if state else fit_log.density
        assert density is not None
        while True:
            found = choose_coordinates(fit_log, density.whole or density, self._chains, rng)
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
        return self._report.to_arviz(*self._record.so_far(), attrs)

    def _write_warning(self, result: Any) -> str:
        (rows, stats), reported = self._record.so_far(), result.posterior.data_vars
        drawn = self._job.model._layout.from_rows(rows)
        variables = drawn | {name: x.to_numpy() for name, x in reported.items()}
        r_hat, ess = diagnose(variables.values())
        divergences = int(np.sum(stats.get("diverging", 0)))
        how = "from exact starts" if self._how == "exact starts" else "after a warm-up"
        text = (
            f"These draws are not exact: they are chains of NUTS, {how}. {self._reason} There were "
            f"{divergences:,} divergences, the worst R-hat is {r_hat:.3f}, and the least bulk ESS "
            f"is {ess:,.0f} of {stats['lp'].size:,} draws. Check them as you would any MCMC."
        )
        if self._has_modes:
            text += (
                " The posterior seems to have several modes. Chains seldom move between modes, so "
                "their weights in these draws cannot be trusted."
            )
        elif self._is_unsearched:
            text += " The fit gave up before its search for modes, so there may be several."
        return text
