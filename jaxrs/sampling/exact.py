"""`sample` and `draw`: exact, independent draws within a budget."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxrs.arguments import finite_number, whole_number
from jaxrs.deadline import OutOfTimeError, time_limit
from jaxrs.envelope.envelope import Envelope, fit_envelope
from jaxrs.errors import BudgetError, Interrupted, ModelError
from jaxrs.model.model import Model
from jaxrs.results import to_arviz
from jaxrs.sampling.ledger import Ledger
from jaxrs.sampling.progress import progress_bar
from jaxrs.sampling.run import Outcome, OverBudgetError, Run
from jaxrs.streams import Stream

MAX_RESULT_BYTES = 16 * 2**30

Result = TypeVar("Result")


def sample(
    key: jax.Array,
    source: Model | Envelope,
    *,
    draws: int = 1000,
    chains: int = 4,
    max_proposals: int = 10**9,
    max_seconds: float | None = None,
    progress: bool | None = None,
) -> Any:
    """Exact, independent posterior draws, as ArviZ's `InferenceData` (0.x) or `DataTree` (1.x).

    Args:
        key: a JAX key. The same key gives the same draws.
        source: a model, or an envelope from `fit_envelope` to save fitting one again.
        draws: draws in each chain.
        chains: how many chains to deal the draws into, for ArviZ's sake. All are independent.
        max_proposals: the most proposals to spend, not counting those that fit the envelope.
        max_seconds: a limit on the whole call, fitting included.
        progress: whether to show a bar. By default one appears on a terminal or in a notebook
            once the run has taken two seconds.

    Raises:
        BudgetError: the budget is too small, or Ctrl-C. Its `partial` holds the draws so far.
        EnvelopeError: no bound can be trusted.
        ModelError: the model or an argument is at fault.
    """
    model = model_of(source)
    draws, chains = whole_number("draws", draws), whole_number("chains", chains)

    def package(outcome: Outcome) -> Any:
        length = len(outcome.draws.lp) // chains
        kept = outcome.draws.take(slice(chains * length))
        rows = kept.rows.reshape(chains, length, kept.rows.shape[1])
        return to_arviz(model, rows, {"lp": kept.lp.reshape(chains, length)}, outcome.attrs)

    return exact_draws(key, source, draws * chains, package, max_proposals, max_seconds, progress)


def draw(
    key: jax.Array,
    source: Model | Envelope,
    n: int,
    *,
    max_proposals: int = 10**9,
    max_seconds: float | None = None,
    progress: bool | None = None,
) -> dict[str, np.ndarray]:
    """The draws and checks of `sample`, as `{name: array of shape (n, ...)}` with no ArviZ."""
    layout = model_of(source)._definition.layout

    def package(outcome: Outcome) -> dict[str, np.ndarray]:
        return layout.from_rows(outcome.draws.rows)

    n = whole_number("n", n)
    return exact_draws(key, source, n, package, max_proposals, max_seconds, progress)


def model_of(source: Any) -> Model:
    if not isinstance(source, Model | Envelope):
        raise ModelError(
            f"Expected a jaxrs.Model or Envelope after the key; got {type(source).__name__}."
        )
    return source if isinstance(source, Model) else source.model


def require_room(count: int, numbers_each: int) -> None:
    size = 8 * count * numbers_each
    if size > MAX_RESULT_BYTES:
        raise BudgetError(
            f"{count:,} draws would take {size / 2**30:,.0f} GiB, above the limit of "
            f"{MAX_RESULT_BYTES // 2**30} GiB for one result. Fit the envelope once and draw in "
            "batches, with a new key for each."
        )


def exact_draws(
    key: jax.Array,
    source: Model | Envelope,
    count: int,
    package: Callable[[Outcome], Result],
    max_proposals: int,
    max_seconds: float | None,
    progress: bool | None,
) -> Result:
    """Fit if need be and run. `package` shapes the result, whole or partial."""
    stream = Stream.from_key(key).child("draws")
    max_proposals = whole_number("max_proposals", max_proposals)
    if max_seconds is not None and max_seconds != np.inf:
        max_seconds = finite_number("max_seconds", max_seconds)
        if max_seconds <= 0:
            raise ModelError(f"max_seconds must be above zero, or None; got {max_seconds:g}.")
    row_size = model_of(source)._definition.layout.size
    require_room(count, row_size + 3)

    run = None

    def so_far() -> Outcome:
        return run.outcome(count) if run else Outcome(Ledger(0, row_size).first(0), {})

    try:
        with time_limit(max_seconds), np.errstate(all="ignore"):
            envelope = source if isinstance(source, Envelope) else fit_envelope(key, source)
            run = Run(envelope, stream, count, max_proposals)
            with progress_bar(count, progress) as on_progress:
                run.complete(on_progress)
    except OverBudgetError:
        assert run is not None
        raise BudgetError(_forecast(run), package(so_far())) from None
    except OutOfTimeError:
        outcome = so_far()
        stage = _progress(outcome, count) if run else "while still fitting the envelope"
        raise BudgetError(
            f"max_seconds = {max_seconds:g} ran out {stage}. Allow more time, or ask for fewer "
            "draws. The error's .partial holds the draws so far.",
            package(outcome),
        ) from None
    except KeyboardInterrupt:
        outcome = so_far()
        raise Interrupted(
            f"Interrupted {_progress(outcome, count)}. The error's .partial holds them "
            "(sys.last_value.partial at a prompt).",
            package(outcome),
        ) from None
    return package(so_far())


def _progress(outcome: Outcome, count: int) -> str:
    return f"after {len(outcome.draws.lp):,} of {count:,} draws"


def _forecast(run: Run) -> str:
    tally = run.tally.plus(run.cover.pilot)
    acceptance, more, less = run.acceptance, "about", "about"
    if run.cover.refit is None and tally.log_mean_se > 0.5:
        acceptance, more, less = tally.acceptance_ceiling(run.cover.log_bound), "over", "under"
    needed = run.wanted / acceptance if acceptance else np.inf
    return (
        f"At an acceptance of {less} {acceptance:.2g}, {run.wanted:,} draws are forecast to need "
        f"{more} {needed:.3g} proposals, and max_proposals is {run.max_proposals:,}. Stopped after "
        f"{run.proposals:,} proposals and {run.ledger.count:,} draws, which are in the error's "
        ".partial. Raise max_proposals, ask for fewer draws, use a better proposal, or call "
        "jaxrs.sample_mcmc, which needs only one exact draw for each chain."
    )
