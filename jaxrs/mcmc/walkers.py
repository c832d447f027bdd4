"""Chains under a frozen kernel, and the record of where they have been."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxrs.errors import ModelError
from jaxrs.mcmc import transitions
from jaxrs.mcmc.chains import LONGEST_LEG, Chains
from jaxrs.mcmc.coordinates import Coordinates
from jaxrs.mcmc.tuning import tune
from jaxrs.model.density import Density
from jaxrs.runtime.progress import progress_bar, progress_line
from jaxrs.runtime.streams import Stream
from jaxrs.target.target import build_posterior_target

Stats = dict[str, np.ndarray]
_PILOTS = 4


class TunedWalker:
    """One of the built-in kernels. It starts where its pilots end, unless it is moved."""

    def __init__(
        self, name: str, coordinates: Coordinates, count: int, stream: Stream, progress: bool | None
    ) -> None:
        self._name, self._stream, (target, metric, starts) = name, stream, coordinates
        build = functools.partial(transitions.make_built_in, name, target.batched)
        self._target, self._chains = target, Chains(build, target, count, name)
        recipe = transitions.RECIPES[name]
        pilots = np.resize(starts, (max(len(starts), _PILOTS), starts.shape[1]))
        with progress_line(progress) as show:
            self._tuning, ends = tune(
                self._chains, recipe, metric, pilots, stream, lambda x: show(f"warming up, {x:.0%}")
            )
        self._positions = self._tuning.metric.whiten(ends[:count])
        work = target.batched.cost.work
        self.leg_length = int(np.clip(2**22 * recipe.stride / work, 1, LONGEST_LEG))

    def move_to(self, rows: np.ndarray) -> dict[str, Any]:
        """Gives the statistics of states that no step led to."""
        target, rng = self._target, self._stream.child("starts").generator()
        points = target.locate(rows)
        # An integer is a unit cell of even density, so a uniform place in it is still exact.
        points = points + target.layout.discrete() * rng.uniform(-0.5, 0.5, points.shape)
        self._positions = self._tuning.metric.whiten(points)
        stats: dict[str, Any] = {"acceptance_rate": 1.0, "step_size": self._tuning.step_size}
        if self._name in ("nuts", "hmc"):  # the energy is that of a fresh momentum
            energy = rng.chisquare(points.shape[1], len(points)) / 2 - target.values(points)
            stats |= {"diverging": False, "n_steps": 0, "energy": energy[:, None]}
        return stats | ({"tree_depth": 0} if self._name == "nuts" else {})

    def advance(self, stream: Stream, length: int) -> tuple[np.ndarray, Stats]:
        path, stats = self._chains.advance(self._positions, stream, length, self._tuning)
        self._positions, shape = path[:, -1], path.shape[:2]
        _, lp, rows = self._target.evaluate(self._tuning.metric.place(np.concatenate(path)))
        stats.pop("gradient", None)
        stats |= {"lp": lp.reshape(shape), "step_size": np.full(shape, self._tuning.step_size)}
        return rows.reshape(*shape, -1), stats


class UsersWalker:
    leg_length = LONGEST_LEG

    def __init__(self, kernel: Callable[..., Any], density: Density, count: int) -> None:
        self._layout = density.layout
        self._chains = Chains(
            lambda operands, _: transitions.wrap_users_kernel(kernel, density.definition, operands),
            build_posterior_target(density),
            count,
        )

    def move_to(self, rows: np.ndarray) -> dict[str, Any]:
        self._rows = rows
        return {}

    def advance(self, stream: Stream, length: int) -> tuple[np.ndarray, Stats]:
        path, stats = self._chains.advance(self._rows, stream, length, ())
        if (impossible := ~np.isfinite(stats["lp"])).any():
            raise ModelError(
                f"The kernel moved to {self._layout.describe(path[impossible][0])}, where the "
                "density is zero or undefined, so it does not keep the posterior. "
                "Reject such moves."
            )
        self._rows = path[:, -1]
        return path, stats


class ChainsSoFar:
    """The chains so far, always of equal length."""

    def __init__(self, chains: int, draws: int, row_size: int) -> None:
        self._rows = np.empty((chains, draws, row_size))
        self._stats = {"lp": np.empty((chains, draws))}
        self.length = 0

    def add(self, rows: np.ndarray, stats: dict[str, Any]) -> None:
        self._rows[:, self.length : self.length + rows.shape[1]] = rows
        self.describe(stats, slice(self.length, self.length + rows.shape[1]))
        self.length += rows.shape[1]

    def describe(self, stats: dict[str, Any], span: slice = slice(1)) -> None:
        for name, values in stats.items():
            if name not in self._stats:
                self._stats[name] = np.zeros(self._rows.shape[:2], np.result_type(values))
            self._stats[name][:, span] = values

    def fill(
        self, walker: TunedWalker | UsersWalker, stream: Stream, progress: bool | None
    ) -> None:
        chains, draws, _ = self._rows.shape
        with progress_bar(draws * chains, progress) as on_progress:
            while self.length < draws:
                length = min(walker.leg_length, draws - self.length)
                self.add(*walker.advance(stream.child(self.length), length))
                on_progress(self.length * chains)

    def so_far(self) -> tuple[np.ndarray, Stats]:
        stats = {name: values[:, : self.length] for name, values in self._stats.items()}
        return self._rows[:, : self.length], stats

    def __str__(self) -> str:
        return f"{self.length:,} of {self._rows.shape[1]:,} draws in each chain"
