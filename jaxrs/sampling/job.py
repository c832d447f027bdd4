"""One call's work under its budget: fit if need be, run, and turn any stop into a BudgetError."""

import contextlib
import copy
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxrs.envelope.ratio import Block
from jaxrs.envelope.state import EnvelopeState
from jaxrs.errors import BudgetError, Interrupted, OutOfReach
from jaxrs.fit.envelope import Envelope, fit_model, get_bound, get_fitted_model
from jaxrs.fit.fit_log import FitLog
from jaxrs.fit.refusals import offer_fallback, offering_fallback
from jaxrs.fit.request import CHAINS, Request
from jaxrs.model.model import Model
from jaxrs.results.packaging import Packaging, Result
from jaxrs.results.report import Report
from jaxrs.runtime.arguments import read_seconds, read_whole_number
from jaxrs.runtime.deadline import OutOfTimeError, seconds_left, time_limit
from jaxrs.runtime.devices import Devices, choose_devices
from jaxrs.runtime.host import host_numerics, measure_memory
from jaxrs.runtime.progress import progress_bar
from jaxrs.runtime.streams import Stream
from jaxrs.sampling.ledger import Ledger
from jaxrs.sampling.run import Outcome, OverBudgetError, Run
from jaxrs.sampling.team import PeerLostError, Team

MAX_RESULT_BYTES = 16 * 2**30
_IN_BATCHES = "Fit the envelope once and draw in batches, with a new key for each."
_SHARE_FOR_THE_FIT = 0.5  # of the time, if chains may have to follow
_SETTLING = 0.5  # seconds of drawing, after which its pace is known


def model_of(source: Model | Envelope) -> Model:
    """The one whose parameters the kernel draws."""
    return source._reduced() if isinstance(source, Model) else get_fitted_model(source)


def require_room(count: int, numbers_each: int, remedy: str = _IN_BATCHES) -> None:
    size, limit = 8 * count * numbers_each, min(MAX_RESULT_BYTES, measure_memory() * 3 // 4)
    if size > limit:
        raise BudgetError(
            f"{count:,} draws would take {size / 2**30:,.0f} GiB, above the limit of "
            f"{limit / 2**30:.0f} GiB for one result. {remedy}"
        )


def require_room_for_report(count: int, report: Report) -> None:
    """With the remedy for a quantity that has a value for each row, if one takes most of it."""
    sizes = {name: math.prod(like.shape) for name, like in report.derived_shapes.items()}
    remedy, total = _IN_BATCHES, report.numbers_per_draw + 3
    if sizes and 4 * max(sizes.values()) > total:
        group, name = largest = max(sizes, key=sizes.__getitem__)
        remedy = (
            f"{name!r}, in the group {group}, has {sizes[largest]:,} values in each draw. Leave it "
            f"out {'by var_names' if group == 'posterior' else 'of the call'}, and compute it "
            "afterwards for the rows that you need; or ask for fewer draws."
        )
    require_room(count, total, remedy)


class Job:
    def __init__(
        self,
        key: Any,
        source: Model | Envelope,
        count: int,
        max_proposals: int,
        max_seconds: float | None,
        devices: Any,
    ) -> None:
        self._key, self.count, self.model = key, count, model_of(source)
        self.envelope = source if isinstance(source, Envelope) else None
        self.fit_log, self.has_fallen_back = FitLog(), False
        self._stream = Stream.from_key(key).child("draws")
        self._max_proposals = read_whole_number("max_proposals", max_proposals)
        self._max_seconds = read_seconds(max_seconds)
        self._devices = choose_devices(devices)
        self._run: Run | None = None

    def complete(
        self, progress: bool | None, rows_only: bool = False, may_fall_back: bool = False
    ) -> EnvelopeState:
        """Make the exact draws, and return the envelope's state that they were made under. If it
        `may_fall_back`, it stops once they are forecast to be late, or much slower than a chain."""
        team = Team(self._devices)
        with team.together():
            if self.envelope is None:
                request = Request(
                    Stream.from_key(self._key),
                    self.count,
                    self._max_proposals,
                    may_fall_back=may_fall_back,
                )
                with time_limit(_SHARE_FOR_THE_FIT * seconds_left() if may_fall_back else None):
                    self.envelope = fit_model(self.model, request, progress, self.fit_log)
            bound = team.bound = get_bound(self.envelope)
            run = self._run = Run(bound, self._stream, self.count, self._max_proposals, rows_only)
            offer = offering_fallback(self.model._layout)
            with (
                progress_bar(self.count, progress, doing=f"{bound.latest.route} route") as show,
                offer if bound.latest.is_automatic else contextlib.nullcontext(),
            ):
                run.complete(
                    Devices.among(self._devices), team, _Pace(run, show) if may_fall_back else show
                )
        return run.state

    def propose(self, stream: Stream, count: int) -> Block:
        """More proposals under the envelope of its draws, and under the same running check."""
        assert self._run is not None
        self._run.check(block := self._run.state.ratio.pilot(stream, count))
        return block

    def for_fewer(self, count: int) -> "Job":
        """With the same envelope, new proposals, and what is left of their budget."""
        job, spent = copy.copy(self), self._run.proposals if self._run else 0
        job.count, job._max_proposals = count, max(self._max_proposals - spent, 1)
        job._stream, job._run = self._stream.child("fewer"), None
        return job

    def done(self) -> str:
        return f"{len(self.outcome().draws.rows):,} of {self.count:,} draws"

    def explain(self, stop: Exception) -> str:
        """Why there are no exact draws, in one sentence."""
        if isinstance(stop, OutOfTimeError):
            late = (
                "Exact draws were forecast not to fit in" if self._run else "The fit took half of"
            )
            return f"{late} max_seconds = {self._max_seconds or np.inf:g}."
        text = (
            _forecast(self._run) if self._run and isinstance(stop, OverBudgetError) else str(stop)
        )
        return text.partition(". ")[0].removesuffix(".") + "."

    def outcome(self) -> Outcome:
        """The draws so far."""
        return (
            self._run.outcome()
            if self._run
            else Outcome(Ledger(0, self.model._layout.size).first(0), {})
        )

    def describe(self) -> dict[str, Any]:
        """The attributes of the result."""
        draws, attrs = self.outcome()
        if self._run is None or not len(draws.rows):
            return attrs
        model, density = self.model._unreduced(), self._run.state.ratio.target.density
        return attrs | model._describe_evidence(density, draws.rows[0])

    def _advise(self) -> str:
        """Chains can help only if it is the exact draws that are lacking."""
        if self.has_fallen_back or len(self.outcome().draws.rows) == self.count:
            return ""
        chains = " jaxrs.sample_mcmc needs only one exact draw for each chain."
        return chains * (bool(self._run) and self.count > CHAINS) + offer_fallback(
            self.model._layout
        )

    def within_budget(
        self,
        work: Callable[[], Any],
        result: Callable[[], Result],
        done: Callable[[], str],
        report: Report | None = None,
    ) -> Result:
        """`result` packages the draws so far by the `report`, and `done` says how many they are."""
        packaging = Packaging(result, report, self._max_seconds)
        try:
            with time_limit(self._max_seconds), host_numerics():
                work()
                return packaging.whole()
        except OutOfReach as verdict:
            verdict.partial = packaging.partial()
            raise
        except OverBudgetError:
            assert self._run is not None
            raise packaging.error(BudgetError, _forecast(self._run) + self._advise()) from None
        except OutOfTimeError:
            is_fitting = not (self._run or self.has_fallen_back)
            if is_fitting:
                text = "while still fitting the envelope, so there are no draws. Allow more time."
            else:
                text = f"after {done()}. The error's .partial holds the draws so far. Allow more "
                text += "time, or ask for fewer draws."
            text = f"max_seconds = {self._max_seconds or np.inf:g} ran out {text}{self._advise()}"
            raise packaging.error(BudgetError, text) from None
        except PeerLostError as error:
            raise packaging.error(
                BudgetError,
                f"{error}, after {done()}. The error's .partial holds them. See that process's own "
                "output for the cause.",
            ) from error.__cause__
        except KeyboardInterrupt:
            raise packaging.error(
                Interrupted,
                f"Interrupted after {done()}. The error's .partial holds them "
                "(sys.last_value.partial at a prompt).",
            ) from None


class _Pace:
    """Is told the number of draws after each block. Runs out of time once they will be late."""

    def __init__(self, run: Run, show: Callable[[int], None]) -> None:
        self._run, self._show = run, show
        self._first: tuple[float, int] | None = None  # after the block that waits for compilation

    def __call__(self, count: int) -> None:
        self._show(count)
        run, left = self._run, seconds_left()
        self._first = self._first or (left, run.proposals)
        spent, proposals = self._first[0] - left, run.proposals - self._first[1]
        if (
            spent > _SETTLING
            and (run.wanted - count) * spent > 0.9 * left * proposals * run.acceptance
        ):
            raise OutOfTimeError


def _forecast(run: Run) -> str:
    weight_sums = run.weight_sums.plus(run.state.pilot)
    acceptance, more, less = run.acceptance, "about", "about"
    if not run.state.is_automatic and weight_sums.log_mean_se > 0.5:
        acceptance = weight_sums.acceptance_ceiling(run.state.log_bound)
        more, less = "over", "under"
    needed = run.wanted / acceptance if acceptance else np.inf
    return (
        f"At an acceptance of {less} {acceptance:.2g}, {run.wanted:,} draws are forecast to need "
        f"{more} {needed:.3g} proposals, and max_proposals is {run.max_proposals:,}. Stopped after "
        f"{run.proposals:,} proposals and {run.ledger.count:,} draws, which are in the error's "
        ".partial. Raise max_proposals, or ask for fewer draws."
        + " A proposal that is closer to the posterior would need fewer."
        * (not run.state.is_automatic)
    )
