"""One call's work under its budget: fit if need be, run, and turn any stop into a BudgetError."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxrs.envelope.state import EnvelopeState
from jaxrs.errors import BudgetError, Interrupted, ModelError, OutOfReach
from jaxrs.fit.envelope import Envelope, fit_model, get_bound, get_fitted_model
from jaxrs.fit.request import Request
from jaxrs.model.model import Model
from jaxrs.results.packaging import Packaging, Result
from jaxrs.results.report import Report
from jaxrs.runtime.arguments import read_seconds, read_whole_number
from jaxrs.runtime.deadline import OutOfTimeError, time_limit
from jaxrs.runtime.devices import Devices, choose_devices
from jaxrs.runtime.host import host_numerics, measure_memory
from jaxrs.runtime.progress import progress_bar
from jaxrs.runtime.streams import Stream
from jaxrs.sampling.ledger import Ledger
from jaxrs.sampling.run import Outcome, OverBudgetError, Run
from jaxrs.sampling.team import PeerLostError, Team

MAX_RESULT_BYTES = 16 * 2**30
_IN_BATCHES = "Fit the envelope once and draw in batches, with a new key for each."
_MCMC_REMEDY = "turn to jaxrs.sample_mcmc, which needs only one exact draw for each chain."


def model_of(source: Any) -> Model:
    """The one whose parameters the kernel draws."""
    if not isinstance(source, Model | Envelope):
        raise ModelError(
            f"Expected a jaxrs.Model or Envelope after the key; got {type(source).__name__}."
        )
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
            "out of the model or the call, and compute it afterwards for the rows that you need; "
            "or ask for fewer draws."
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
        self._key, self._source, self._count = key, source, count
        self._stream = Stream.from_key(key).child("draws")
        self._max_proposals = read_whole_number("max_proposals", max_proposals)
        self._max_seconds = read_seconds(max_seconds)
        self._devices = choose_devices(devices)
        self._row_size = model_of(source)._layout.size
        self._run: Run | None = None

    def complete(self, progress: bool | None, rows_only: bool = False) -> EnvelopeState:
        """Make the exact draws, and return the envelope's state that they were made under."""
        source, team = self._source, Team(self._devices)
        with team.together():
            if isinstance(source, Model):
                request = Request(Stream.from_key(self._key), self._count, self._max_proposals)
                source = fit_model(model_of(source), request, progress)
            bound = team.bound = get_bound(source)
            self._run = Run(bound, self._stream, self._count, self._max_proposals, rows_only)
            with progress_bar(self._count, progress) as on_progress:
                self._run.complete(Devices.among(self._devices), team, on_progress)
        return self._run.state

    def outcome(self) -> Outcome:
        """The draws so far."""
        return self._run.outcome() if self._run else Outcome(Ledger(0, self._row_size).first(0), {})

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
            raise packaging.error(BudgetError, _forecast(self._run)) from None
        except OutOfTimeError:
            stage = f"after {done()}" if self._run else "while still fitting the envelope"
            raise packaging.error(
                BudgetError,
                f"max_seconds = {self._max_seconds or np.inf:g} ran out {stage}. The error's "
                ".partial holds the draws so far. Allow more time, ask for fewer draws, or "
                + _MCMC_REMEDY,
            ) from None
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
        ".partial. Raise max_proposals, ask for fewer draws, use a better proposal, or "
        + _MCMC_REMEDY
    )
