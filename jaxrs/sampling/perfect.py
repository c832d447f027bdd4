"""`sample_mcmc`: one exact draw for each chain, then a frozen kernel that keeps the posterior."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import scipy

from jaxrs.envelope.state import EnvelopeState
from jaxrs.errors import ModelError
from jaxrs.fit.envelope import Envelope, read_source
from jaxrs.mcmc import transitions
from jaxrs.mcmc.coordinates import build_coordinates
from jaxrs.mcmc.independent import TRIAL, IndependentWalker
from jaxrs.mcmc.walkers import ChainsSoFar, TunedWalker, UsersWalker
from jaxrs.model.model import Model
from jaxrs.model.tracing import abstract_key, abstract_params, trace
from jaxrs.optimize.types import comparable
from jaxrs.results.report import Report
from jaxrs.runtime.arguments import read_whole_number
from jaxrs.runtime.streams import Key, Stream, read_key
from jaxrs.sampling.habits import explaining_habits
from jaxrs.sampling.job import Job, model_of, require_room
from jaxrs.sampling.run import WithdrawnError
from jaxrs.target.edges import MOST_LEFT_OUT, report_mass_beyond

_PILOT = 4096  # proposals
_INDEPENDENT = "independent"
_KERNELS = [*transitions.RECIPES, _INDEPENDENT]


@explaining_habits
def sample_mcmc(
    key: Key,
    source: Model | Envelope,
    *,
    draws: int = 1000,
    chains: int = 4,
    kernel: str | Callable[..., Any] = "nuts",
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
    tune: int | None = None,
    target_accept: float | None = None,
) -> Any:
    """Run Markov chains from exact draws, so that they need no burn-in.

    This serves when the acceptance is too low for `sample`. The first draw of each chain is exact,
    so every later one follows the posterior too. Draws within a chain are correlated, and the
    chains are independent.

    Args:
        key: An integer seed, or a JAX key. The same key gives the same result.
        source: A `Model`, a PyMC or Bambi model, or an `Envelope` that has been fitted already.
        draws: The number of draws in each chain.
        chains: The number of chains, and so of exact draws.
        kernel: One of "nuts", "hmc", "mala", "rwm" and "independent", of which only the last two
            move integers. Or a function `kernel(key, params, log_density) -> params` that leaves
            the posterior invariant.
        max_proposals: As in `sample`.
        max_seconds: As in `sample`.
        progress: As in `sample`.
        devices: As in `sample`.
        coords: As in `sample`.
        dims: As in `sample`.
        derived: As in `sample`.
        log_likelihood: As in `sample`.
        posterior_predictive: As in `sample`.
        var_names: As in `sample`.
        tune: As in `sample`, and for "nuts" alone.
        target_accept: As in `sample`, and for "nuts" alone.

    Returns:
        ArviZ data like that of `sample`, with the kernel's statistics in `sample_stats`.

    Raises:
        BudgetError: The draws do not fit in the budget. The error's `partial` holds the draws
            so far, as does that of the `KeyboardInterrupt` from Ctrl-C.
        EnvelopeError: No bound can be trusted, or exact draws are out of reach.
        ModelError: The model or an argument is at fault.

    Examples:
        >>> model = jaxrs.Model({"x": jaxrs.real()}, lambda p: -p["x"] ** 2 / 2)
        >>> jaxrs.sample_mcmc(0, model, draws=100, kernel="mala").posterior["x"].shape
        (4, 100)
    """
    key, source = read_key(key), read_source(source)
    model = model_of(source)
    draws, chains = read_whole_number("draws", draws), read_whole_number("chains", chains)
    _check_kernel(kernel, model)
    if kernel != "nuts" and (tune is not None or target_accept is not None):
        raise ModelError('tune and target_accept are for kernel="nuts" alone. Leave them out.')
    nuts = transitions.RECIPES["nuts"].overridden(tune, target_accept)
    report = Report(
        model, key, coords, dims, derived, log_likelihood, posterior_predictive, var_names
    )
    require_room(draws * chains, 2 * report.numbers_per_draw + 8)
    job = Job(key, source, chains, max_proposals, max_seconds, devices)
    record = ChainsSoFar(chains, draws, model._layout.size)

    def work() -> None:
        while record.length < draws:
            try:
                run_chains()
            except WithdrawnError:
                record.clear()

    def run_chains() -> None:
        state = job.complete(progress)
        _require_starts_within_floats(job, state)
        starts, stream = job.outcome().draws, Stream.from_key(key).child("chains")
        record.add(starts.rows[:, None], {"lp": starts.lp[:, None]})
        if kernel == _INDEPENDENT:
            record.fill(_start_independently(job, state, record, stream), stream, progress)
            return
        walker: TunedWalker | UsersWalker
        target = state.ratio.target
        if callable(kernel):
            walker = UsersWalker(kernel, target.density, chains)
        else:
            coordinates = build_coordinates(target, state.whitening, state.undefined.anchor[None])
            recipe = nuts if kernel == "nuts" else transitions.RECIPES[kernel]
            walker = TunedWalker(
                kernel, recipe, coordinates, chains, stream.child("tuning"), progress
            )
        record.describe(walker.move_to(starts.rows))
        record.fill(walker, stream, progress)

    def result() -> Any:
        return report.to_arviz(*record.so_far(), job.describe())

    return job.within_budget(work, result, record.__str__, report)


def _start_independently(
    job: Job, state: EnvelopeState, record: ChainsSoFar, stream: Stream
) -> IndependentWalker:
    """The envelope's own proposal has bounded weights, so its chain cannot stick for long."""
    starts, layout = job.outcome().draws, state.ratio.target.density.layout
    walker = IndependentWalker(job.propose, job.propose(stream.child("trial"), TRIAL), job.count)
    log_weights = np.array([state.compiled_log_ratio(layout.from_rows(x)) for x in starts.rows])
    record.describe(walker.start_at(starts.rows, starts.lp, log_weights))
    return walker


def _require_starts_within_floats(job: Job, state: EnvelopeState) -> None:
    """A draw that is given as the nearest float no longer says where it was."""
    if names := (density := state.ratio.target.density).definition.continued:
        pilot = job.propose(state.stream.child("edges"), _PILOT)
        weights = scipy.special.softmax(comparable(pilot.log_ratios))
        if weights @ density.layout.crowds_edge(pilot.rows).any(axis=1) > MOST_LEFT_OUT:
            raise report_mass_beyond(
                names[0], "a chain cannot start there, though sample can draw there"
            )


def _check_kernel(kernel: Any, model: Model) -> None:
    layout = model._layout
    if callable(kernel):
        density = model._density()

        def step(key: jax.Array, values: list[Any]) -> Any:
            transition = transitions.wrap_users_kernel(kernel, density.definition, density.operands)
            return transition.step(key, transition.init(layout.to_row(layout.named(values))))

        name = "kernel(key, params, log_density)"
        trace(name, step, layout, abstract_key(), abstract_params(layout))
    elif not isinstance(kernel, str) or kernel not in _KERNELS:
        raise ModelError(
            f"kernel must be one of {_KERNELS} or a function "
            f"kernel(key, params, log_density) -> params; got {kernel!r}."
        )
    elif kernel not in ("rwm", _INDEPENDENT) and layout.discrete().any():
        integers = [name for name, support in model.params.items() if support.discrete]
        raise ModelError(
            f"The {kernel!r} kernel follows gradients and cannot move the integer parameters "
            f'{integers}. Pass kernel="rwm", which moves them too, or your own kernel.'
        )
