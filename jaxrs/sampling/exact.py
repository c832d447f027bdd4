"""`sample` and `draw`: exact, independent draws within a budget."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxrs.errors import ModelError
from jaxrs.fit.envelope import Envelope, read_source
from jaxrs.model.model import Model
from jaxrs.results.report import Report
from jaxrs.runtime.arguments import read_whole_number
from jaxrs.runtime.streams import Key, Stream, read_key
from jaxrs.sampling.fallback import Fallback
from jaxrs.sampling.job import Job, model_of, require_room_for_report


def sample(
    key: Key,
    source: Model | Envelope,
    *,
    draws: int = 1000,
    chains: int = 4,
    max_proposals: int = 10**9,
    max_seconds: float | None = None,
    progress: bool | None = None,
    devices: Sequence[Any] | None = None,
    coords: Mapping[str, Any] | None = None,
    dims: Mapping[str, Any] | None = None,
    derived: Callable[..., Any] | None = None,
    log_likelihood: bool = False,
    posterior_predictive: Callable[..., Any] | bool | None = None,
    var_names: str | Sequence[str] | None = None,
    fallback: str | None = None,
) -> Any:
    """Exact, independent posterior draws, as ArviZ's `InferenceData` (0.x) or `DataTree` (1.x).

    Args:
        key: a JAX key, or an integer that stands for `jax.random.key` of it. The same key gives
            the same draws.
        source: a `Model`, a PyMC or Bambi model, or an envelope from `fit_envelope` to save fitting
            one again.
        draws: draws in each chain.
        chains: how many chains to deal the draws into, for ArviZ's sake. All are independent.
        max_proposals: the most proposals to spend, not counting those that fit the envelope.
        max_seconds: a limit on the whole call, fitting included.
        progress: whether to show a bar. By default one appears on a terminal or in a notebook
            once the run has taken two seconds.
        devices: the JAX devices to draw on. By default all, those of other processes included.
        coords: labels for dimensions, as `{"school": names}`.
        dims: the dimensions of any variable in the result, as `{"theta": ["school"]}`.
        derived: `derived(params, data)` gives a dict of quantities to add to the posterior.
        log_likelihood: whether to add the pointwise group that `az.loo` and `az.compare` read.
        posterior_predictive: `simulate(key, params, data)` gives a dict of new data for one draw.
            For a NumPyro or PyMC model, True simulates its observations.
        var_names: the variables to keep in `posterior`. Deterministics, derived quantities and
            summed-out labels that are left out are not computed.
        fallback: with "nuts", the call gives Markov chains and a warning where exact draws are out
            of reach, or would not fit in the budget. That result's `guarantee` is "none".

    Raises:
        BudgetError: the budget is too small, or Ctrl-C. Its `partial` holds the draws so far.
        EnvelopeError: no bound can be trusted.
        ModelError: the model or an argument is at fault.
    """
    key, source = read_key(key), read_source(source)
    model = model_of(source)
    draws, chains = read_whole_number("draws", draws), read_whole_number("chains", chains)
    if not (fallback is None or (isinstance(fallback, str) and fallback == "nuts")):
        raise ModelError(f'fallback must be None or "nuts"; got {fallback!r}.')
    report = Report(
        model, key, coords, dims, derived, log_likelihood, posterior_predictive, var_names
    )
    require_room_for_report(draws * chains, report)

    def package() -> Any:
        outcome = job.outcome()
        length = len(outcome.draws.lp) // chains
        kept = outcome.draws.take(slice(chains * length))
        rows = kept.rows.reshape(chains, length, kept.rows.shape[1])
        return report.to_arviz(rows, {"lp": kept.lp.reshape(chains, length)}, job.describe())

    job = Job(key, source, draws * chains, max_proposals, max_seconds, devices)
    if fallback is not None:
        return Fallback(job, report, chains, Stream.from_key(key), package).run(progress)
    return job.within_budget(lambda: job.complete(progress), package, job.done, report)


def draw(
    key: Key,
    source: Model | Envelope,
    n: int,
    *,
    max_proposals: int = 10**9,
    max_seconds: float | None = None,
    progress: bool | None = None,
    devices: Sequence[Any] | None = None,
) -> dict[str, np.ndarray]:
    """The draws and checks of `sample`, as `{name: array of shape (n, ...)}` with no ArviZ."""
    key, source = read_key(key), read_source(source)
    n, report = read_whole_number("n", n), Report(model_of(source), key)
    require_room_for_report(n, report)

    def package() -> dict[str, np.ndarray]:
        return report.arrays(job.outcome().draws.rows)["posterior"]

    job = Job(key, source, n, max_proposals, max_seconds, devices)
    return job.within_budget(
        lambda: job.complete(progress, rows_only=True), package, job.done, report
    )
