"""`sample` and `draw`: exact, independent draws within a budget."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxrs.errors import ModelError
from jaxrs.fit.envelope import Envelope, read_source
from jaxrs.mcmc.transitions import RECIPES
from jaxrs.model.model import Model
from jaxrs.results.report import Report
from jaxrs.runtime.arguments import read_whole_number
from jaxrs.runtime.streams import Key, Stream, read_key
from jaxrs.sampling.fallback import Fallback
from jaxrs.sampling.fallback_chains import ChainOptions
from jaxrs.sampling.habits import explaining_habits
from jaxrs.sampling.job import Job, model_of, require_room_for_report


@explaining_habits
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
    tune: int | None = None,
    target_accept: float | None = None,
) -> Any:
    """Make exact, independent draws from a posterior.

    Args:
        key: An integer seed, or a JAX key. The same key gives the same result.
        source: A `Model`, a PyMC or Bambi model, or an `Envelope` that has been fitted already.
        draws: The number of draws in each chain.
        chains: The number of chains to deal the draws into, for ArviZ's sake. All the draws are
            independent.
        max_proposals: The most proposals to spend, not counting those that fit the envelope.
        max_seconds: A limit on the time of the whole call, the fit included.
        progress: Whether to show progress. By default it appears on a terminal or in a notebook
            once the call has taken two seconds.
        devices: The JAX devices to draw on. By default all are used, those of other processes too.
        coords: Labels for dimensions, such as `{"school": names}`.
        dims: The dimensions of any variable in the result, such as `{"theta": ["school"]}`.
        derived: A function `derived(params, data)` that gives a dict of quantities to add to the
            posterior.
        log_likelihood: Whether to add the pointwise log-likelihood, which `az.loo` reads.
        posterior_predictive: A function `simulate(key, params, data)` that gives a dict of new data
            for one draw. For a NumPyro or PyMC model, True simulates its observations.
        var_names: The variables to keep in `posterior`. Deterministics, derived quantities and
            summed-out labels that are left out are not computed.
        fallback: With "mcmc", the call gives the best Markov chains, and a warning, where exact
            draws are out of reach, would not fit in the budget, or would be much slower. With
            "nuts", those chains are always NUTS. Such a result's `guarantee` is "none".
        tune: The number of steps in which NUTS is tuned, if it is run. The default is 400.
        target_accept: The mean acceptance that NUTS is tuned to, if it is run. The default is 0.8.

    Returns:
        ArviZ's `InferenceData` under ArviZ 0.x, or a `DataTree` under 1.x. The attributes of its
            `sample_stats` give the acceptance, the guarantee and the log evidence.

    Raises:
        BudgetError: The draws do not fit in the budget. The error's `partial` holds the draws
            so far, as does that of the `KeyboardInterrupt` from Ctrl-C.
        EnvelopeError: No bound can be trusted, or exact draws are out of reach.
        ModelError: The model or an argument is at fault.

    Examples:
        >>> model = jaxrs.Model({"x": jaxrs.real()}, lambda p: -p["x"] ** 2 / 2)
        >>> idata = jaxrs.sample(0, model)
        >>> idata.posterior["x"].shape, idata.sample_stats.attrs["guarantee"]
        ((4, 1000), 'searched')
    """
    key, source = read_key(key), read_source(source)
    model = model_of(source)
    draws, chains = read_whole_number("draws", draws), read_whole_number("chains", chains)
    if not (fallback is None or (isinstance(fallback, str) and fallback in ("mcmc", "nuts"))):
        raise ModelError(f'fallback must be None, "mcmc" or "nuts"; got {fallback!r}.')
    recipe = RECIPES["nuts"].overridden(tune, target_accept)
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
        options = ChainOptions(chains, recipe, allows_independent=fallback == "mcmc")
        return Fallback(job, report, options, Stream.from_key(key), package).run(progress)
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
    """Make the same draws as `sample`, with the same checks, as plain arrays.

    Args:
        key: An integer seed, or a JAX key. The same key gives the same result.
        source: A `Model`, a PyMC or Bambi model, or an `Envelope` that has been fitted already.
        n: The number of draws.
        max_proposals: As in `sample`.
        max_seconds: As in `sample`.
        progress: As in `sample`.
        devices: As in `sample`.

    Returns:
        An array for each variable, by name, with the draws along its first axis.

    Raises:
        BudgetError: The draws do not fit in the budget. The error's `partial` holds the draws
            so far, as does that of the `KeyboardInterrupt` from Ctrl-C.
        EnvelopeError: No bound can be trusted, or exact draws are out of reach.
        ModelError: The model or an argument is at fault.

    Examples:
        >>> model = jaxrs.Model({"x": jaxrs.real()}, lambda p: -p["x"] ** 2 / 2)
        >>> jaxrs.draw(0, model, 500)["x"].shape
        (500,)
    """
    key, source = read_key(key), read_source(source)
    n, report = read_whole_number("n", n), Report(model_of(source), key)
    require_room_for_report(n, report)

    def package() -> dict[str, np.ndarray]:
        return report.arrays(job.outcome().draws.rows)["posterior"]

    job = Job(key, source, n, max_proposals, max_seconds, devices)
    return job.within_budget(
        lambda: job.complete(progress, rows_only=True), package, job.done, report
    )
