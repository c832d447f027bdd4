"""Chains under a frozen kernel, and the record of where they have been."""

import functools
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from jaxrs.errors import ModelError
from jaxrs.mcmc import transitions
from jaxrs.mcmc.chains import LONGEST_LEG, Chains
from jaxrs.mcmc.coordinates import Coordinates
from jaxrs.mcmc.independent import IndependentWalker
from jaxrs.mcmc.tuning import CUT, tune
from jaxrs.model.density import Density
from jaxrs.runtime.progress import progress_bar
from jaxrs.runtime.streams import Stream
from jaxrs.target.target import build_posterior_target

Stats = dict[str, np.ndarray]
_PILOTS = 4
_WORK_OF_THE_WAIT, _WORK_OF_A_LEAPFROG, _MOST_THINNING = 1.2e10, 2e4, 4
# Over the steps that lead to one draw.
_POOLED: dict[str, Callable[..., np.ndarray]] = {
    "acceptance_rate": np.mean,
    "diverging": np.any,
    "n_steps": np.sum,
}
_BETWEEN_PROPOSALS = 2  # draws of NUTS


class Walker(Protocol):
    name: str
    leg_length: int  # the most draws of one call

    def advance(self, stream: Stream, length: int) -> tuple[np.ndarray, Stats]:
        """The next draws of each chain, as rows; and their statistics."""


class TunedWalker:
    """One of the built-in kernels. It starts where its pilots end, unless it is moved."""

    def __init__(
        self,
        name: str,
        recipe: transitions.Recipe,
        coordinates: Coordinates,
        count: int,
        stream: Stream,
        progress: bool | None,
    ) -> None:
        self.name, self._stream, (target, metric, starts) = name, stream, coordinates
        build = functools.partial(transitions.make_built_in, name, target.batched)
        self._target, self._chains = target, Chains(build, target, count, name)
        pilots = np.resize(starts, (max(len(starts), _PILOTS), starts.shape[1]))
        with progress_bar(
            recipe.legs * recipe.stride, progress, " steps", f"tuning {name}"
        ) as show:
            self._tuning, ends, self._gradients = tune(
                self._chains, recipe, metric, pilots, stream, show
            )
        self._positions = self._tuning.metric.whiten(ends[:count])
        work = target.batched.cost.work
        self.leg_length = int(np.clip(2**22 * recipe.stride / work, 1, LONGEST_LEG))
        self._thinning = 1

    def thin_if_cheap(self, draws: int) -> None:
        """Several steps for each of so many draws, if they cost less than the wait for a first."""
        work = draws * self._gradients * (3 * self._target.work + _WORK_OF_A_LEAPFROG)
        self._thinning = int(np.clip(_WORK_OF_THE_WAIT / work, 1, _MOST_THINNING))
        self.leg_length = max(self.leg_length // self._thinning, 1)

    def shorten_steps(self) -> None:
        self._tuning = self._tuning._replace(step_size=CUT * self._tuning.step_size)

    def move_to(self, rows: np.ndarray) -> dict[str, Any]:
        """Gives the statistics of states that no step led to."""
        target, rng = self._target, self._stream.child("starts").generator()
        points = target.locate(rows)
        # An integer is a unit cell of even density, so a uniform place in it is still exact.
        points = points + target.layout.discrete() * rng.uniform(-0.5, 0.5, points.shape)
        self._positions = self._tuning.metric.whiten(points)
        stats: dict[str, Any] = {"acceptance_rate": 1.0, "step_size": self._tuning.step_size}
        if self.name in ("nuts", "hmc"):  # the energy is that of a fresh momentum
            energy = rng.chisquare(points.shape[1], len(points)) / 2 - target.values(points)
            stats |= {"diverging": False, "n_steps": 0, "energy": energy[:, None]}
        return stats | ({"tree_depth": 0} if self.name == "nuts" else {})

    def advance(self, stream: Stream, length: int) -> tuple[np.ndarray, Stats]:
        path, stats = self._chains.advance(
            self._positions, stream, length * self._thinning, self._tuning
        )
        stats.pop("gradient", None)
        kept = np.s_[:, self._thinning - 1 :: self._thinning]
        path, stats = (
            path[kept],
            {
                k: _POOLED[k](x.reshape(len(x), length, -1), axis=2) if k in _POOLED else x[kept]
                for k, x in stats.items()
            },
        )
        self._positions, shape = path[:, -1], path.shape[:2]
        _, lp, rows = self._target.evaluate(self._tuning.metric.place(np.concatenate(path)))
        stats |= {"lp": lp.reshape(shape), "step_size": np.full(shape, self._tuning.step_size)}
        return rows.reshape(*shape, -1), stats


class AlternatingWalker:
    """Independent proposals carry it far, and NUTS frees it wherever their chain would stick."""

    name, leg_length = "independent proposals and NUTS", _BETWEEN_PROPOSALS

    def __init__(
        self,
        independent: IndependentWalker,
        nuts: TunedWalker,
        weigh: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        self._independent, self._nuts, self._weigh = independent, nuts, weigh

    def advance(self, stream: Stream, length: int) -> tuple[np.ndarray, Stats]:
        self._nuts.move_to(self._independent.advance(stream.child("proposals"), 1)[0][:, -1])
        rows, stats = self._nuts.advance(stream, length)
        self._independent.start_at(rows[:, -1], stats["lp"][:, -1], self._weigh(rows[:, -1]))
        return rows, stats


class UsersWalker:
    name, leg_length = "your kernel", LONGEST_LEG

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
        self.clear()

    def clear(self) -> None:
        self.length = 0
        self._stats = {"lp": np.empty(self._rows.shape[:2])}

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
        self,
        walker: Walker,
        stream: Stream,
        progress: bool | None,
    ) -> None:
        chains, draws, _ = self._rows.shape
        with progress_bar(
            draws * chains, progress, doing=f"chains of {walker.name}"
        ) as on_progress:
            while self.length < draws:
                length = min(walker.leg_length, draws - self.length)
                self.add(*walker.advance(stream.child(self.length), length))
                on_progress(self.length * chains)

    def so_far(self) -> tuple[np.ndarray, Stats]:
        stats = {name: values[:, : self.length] for name, values in self._stats.items()}
        return self._rows[:, : self.length], stats

    def __str__(self) -> str:
        return f"{self.length:,} of {self._rows.shape[1]:,} draws in each chain"
