"""`sample_mcmc`: one exact draw for each chain, then a frozen kernel that keeps the posterior."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxrs.envelope.state import EnvelopeState
from jaxrs.errors import ModelError
from jaxrs.fit.envelope import Envelope
from jaxrs.mcmc import transitions
from jaxrs.mcmc.chains import LONGEST_LEG, Chains
from jaxrs.mcmc.tuning import tune
from jaxrs.model.model import Model
from jaxrs.model.tracing import abstract_key, abstract_params, trace
from jaxrs.optimize.types import Whitening
from jaxrs.quadrature.target import IntegratedTarget
from jaxrs.results.report import Report
from jaxrs.runtime.arguments import read_whole_number
from jaxrs.runtime.progress import progress_bar
from jaxrs.runtime.streams import Stream
from jaxrs.sampling.job import Job, model_of, require_room
from jaxrs.sampling.ledger import Accepted
from jaxrs.target.marginal import MarginalTarget
from jaxrs.target.target import Target, build_posterior_target

_MOST_TUNED = 2000  # parameters, since the metric is dense


def sample_mcmc(
    key: jax.Array,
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
) -> Any:
    """Markov chains with no burn-in, for when acceptance is too low for `sample`.

    The first draw of each chain is exact, so every later one has the posterior's law too. Draws
    within a chain are correlated; chains are independent.

    Args:
        kernel: "nuts", "hmc", "mala" or "rwm" (the only one that moves integers), or your own
            `kernel(key, params, log_density) -> params`, which must keep the posterior invariant.

    The other arguments, the result and the errors are those of `sample`.
    """
    model = model_of(source)
    draws, chains = read_whole_number("draws", draws), read_whole_number("chains", chains)
    _check_kernel(kernel, model)
    report = Report(model, key, coords, dims, derived, log_likelihood, posterior_predictive)
    require_room(draws * chains, 2 * report.numbers_per_draw + 8)
    job = Job(key, source, chains, max_proposals, max_seconds, devices)
    record = _Record(chains, draws, model._layout.size)

    def result() -> Any:
        rows, stats = record.so_far()
        return report.to_arviz(rows, stats, job.outcome().attrs)

    def work() -> None:
        state = job.complete(progress)
        starts, stream = job.outcome().draws, Stream.from_key(key).child("chains")
        record.add(starts.rows[:, None], {"lp": starts.lp[:, None]})
        walker = _UsersWalker if callable(kernel) else _TunedWalker
        walk = walker(kernel, state, starts, stream.child("tuning"))
        record.describe_first(walk.first_stats)
        with progress_bar(draws * chains, progress) as on_progress:
            while record.length < draws:
                length = min(walk.leg_length, draws - record.length)
                record.add(*walk.advance(stream.child(record.length), length))
                on_progress(record.length * chains)

    def done() -> str:
        return f"{record.length:,} of {draws:,} draws in each chain"

    return job.within_budget(work, result, done, report)


def _check_kernel(kernel: Any, model: Model) -> None:
    layout = model._layout
    if callable(kernel):
        density = model._density()

        def step(key: jax.Array, values: list[Any]) -> Any:
            transition = transitions.wrap_users_kernel(kernel, density.definition, density.operands)
            return transition.step(key, transition.init(layout.to_row(layout.named(values))))

        name = "kernel(key, params, log_density)"
        trace(name, step, layout, abstract_key(), abstract_params(layout))
    elif not isinstance(kernel, str) or kernel not in transitions.RECIPES:
        raise ModelError(
            f"kernel must be one of {list(transitions.RECIPES)} or a function "
            f"kernel(key, params, log_density) -> params; got {kernel!r}."
        )
    elif layout.dimension > _MOST_TUNED:
        raise ModelError(
            f"The built-in kernels handle {_MOST_TUNED:,} parameters, and the model has "
            f"{layout.dimension:,}. Use jaxrs.sample, or pass your own kernel."
        )
    elif kernel != "rwm" and layout.discrete().any():
        integers = [name for name, support in model.params.items() if support.discrete]
        raise ModelError(
            f"The {kernel!r} kernel follows gradients and cannot move the integer parameters "
            f'{integers}. Pass kernel="rwm", which moves them too, or your own kernel.'
        )


class _Record:
    """The chains so far, always of equal length."""

    def __init__(self, chains: int, draws: int, row_size: int) -> None:
        self._rows = np.empty((chains, draws, row_size))
        self._stats = {"lp": np.empty((chains, draws))}
        self.length = 0

    def add(self, rows: np.ndarray, stats: dict[str, np.ndarray]) -> None:
        span = slice(self.length, self.length + rows.shape[1])
        self._rows[:, span] = rows
        for name, values in stats.items():
            self._stats[name][:, span] = values
        self.length = span.stop

    def describe_first(self, stats: dict[str, Any]) -> None:
        for name, value in stats.items():
            self._stats[name] = np.full(self._stats["lp"].shape, value)

    def so_far(self) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        stats = {name: values[:, : self.length] for name, values in self._stats.items()}
        return self._rows[:, : self.length], stats


def _ground(state: EnvelopeState) -> tuple[Target, Whitening, np.ndarray]:
    """The target that chains walk on, its whitening, and a point of high density."""
    marginal, whitening, anchor = state.ratio.target, state.whitening, state.undefined.anchor
    if isinstance(marginal, IntegratedTarget):
        return marginal.prepare_chains(whitening, anchor)
    if not isinstance(marginal, MarginalTarget):
        return marginal, whitening, anchor
    centre, start = marginal.with_groups(np.array([whitening.centre, anchor]), 0.0)
    basis = np.eye(len(centre))
    basis[np.ix_(marginal.axes, marginal.axes)] = whitening.basis
    return marginal.straightened(anchor), Whitening(centre, basis), start


class _TunedWalker:
    def __init__(self, name: Any, state: EnvelopeState, starts: Accepted, stream: Stream) -> None:
        target, whitening, anchor = _ground(state)
        self._target = target
        build = functools.partial(transitions.make_built_in, name, target)
        self._chains = Chains(build, target, max(len(starts.lp), 4))
        recipe = transitions.RECIPES[name]
        self._tuning = tune(self._chains, recipe, whitening, anchor, stream)
        self.leg_length = int(
            np.clip(2**22 * recipe.stride / target.batched.cost.work, 1, LONGEST_LEG)
        )

        rng, points = stream.child("starts").generator(), target.locate(starts.rows)
        # An integer is a unit cell of even density, so a uniform place in it is still exact.
        points = points + target.layout.discrete() * rng.uniform(-0.5, 0.5, points.shape)
        self._positions = self._tuning.whitening.whiten(points)
        # No step led to the exact draw. Its energy is that of a fresh momentum.
        self.first_stats: dict[str, Any] = {
            "acceptance_rate": 1.0,
            "step_size": self._tuning.step_size,
        }
        if name in ("nuts", "hmc"):
            energy = rng.chisquare(points.shape[1], len(points)) / 2 - target.values(points)
            self.first_stats |= {"diverging": False, "n_steps": 0, "energy": energy[:, None]}
        if name == "nuts":
            self.first_stats["tree_depth"] = 0

    def advance(self, stream: Stream, length: int) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        path, stats = self._chains.advance(self._positions, stream, length, self._tuning)
        self._positions = path[:, -1]
        _, lp, rows = self._target.evaluate(self._tuning.whitening.place(np.concatenate(path)))
        return rows.reshape(*path.shape[:2], -1), stats | {"lp": lp.reshape(path.shape[:2])}


class _UsersWalker:
    def __init__(self, kernel: Any, state: EnvelopeState, starts: Accepted, stream: Stream) -> None:
        density = state.ratio.target.density
        self._layout, self._rows = density.layout, starts.rows
        self._chains = Chains(
            lambda operands, _: transitions.wrap_users_kernel(kernel, density.definition, operands),
            build_posterior_target(density),
            len(starts.lp),
        )
        self.leg_length = LONGEST_LEG
        self.first_stats: dict[str, Any] = {}

    def advance(self, stream: Stream, length: int) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        path, stats = self._chains.advance(self._rows, stream, length, ())
        if (impossible := ~np.isfinite(stats["lp"])).any():
            raise ModelError(
                f"The kernel moved to {self._layout.describe(path[impossible][0])}, where the "
                "density is zero or undefined, so it does not keep the posterior. "
                "Reject such moves."
            )
        self._rows = path[:, -1]
        return path, stats
