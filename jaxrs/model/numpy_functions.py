"""`numpy_function`."""

import functools
import traceback
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jaxrs.errors import ModelError
from jaxrs.model.data import leaves, map_leaves
from jaxrs.runtime.callbacks import require_excusable
from jaxrs.runtime.deadline import check_deadline
from jaxrs.runtime.host import count_workers
from jaxrs.runtime.internals import Tracer

Arguments = tuple[Any, ...]


def numpy_function(
    fn: Callable[..., Any], *, batched: bool = False, pool: Any = None
) -> Callable[..., Any]:
    """Wrap a function that is written in NumPy or SciPy, as a log-likelihood or a log-prior.

    It needs no gradient, and suits up to about ten parameters. A likelihood is not called where the
    prior is −inf.

    Args:
        fn: A function `fn(params, data)`, or for a prior `fn(params)`. It gives a log-density, or
            one for each observation.
        batched: Whether `fn` takes many points at once, along a new first axis of each parameter,
            and gives a result for each.
        pool: Anything with a `map`, such as a `multiprocessing.Pool`, to spread the calls over.

    Returns:
        A function that `Model` takes.

    Raises:
        ModelError: `fn` is not a function, or `pool` has no `map`.

    Examples:
        >>> tent = jaxrs.numpy_function(lambda p: -p["x"] if p["x"] > 0 else p["x"])
        >>> jaxrs.draw(0, jaxrs.Model({"x": jaxrs.real()}, tent), 10)["x"].shape
        (10,)
    """
    if not callable(fn):
        raise ModelError(f"numpy_function takes a function; got {type(fn).__name__}.")
    if pool is not None and not callable(getattr(pool, "map", None)):
        raise ModelError(
            f"pool must have a map method, as multiprocessing.Pool() has; got {pool!r}."
        )
    return NumpyFunction(fn, bool(batched), pool)


@dataclass(frozen=True, eq=False)
class NumpyFunction:
    fn: Callable[..., Any]
    batched: bool
    pool: Any
    shape: tuple[int, ...] = ()  # of the result; with none, its terms are added up

    def __reduce__(self) -> tuple[Any, ...]:
        return NumpyFunction, (self.fn, self.batched, None, self.shape)

    def __call__(self, *arguments: Any) -> Any:
        if traced := [x for x in leaves(arguments) if isinstance(x, Tracer)]:
            fixed = map_leaves(lambda x: ... if isinstance(x, Tracer) else x, arguments)
            like = jax.ShapeDtypeStruct(self.shape, jax.dtypes.canonicalize_dtype(float))
            return jax.pure_callback(
                Call(self, fixed), like, np.False_, *traced, vmap_method="expand_dims"
            )
        if not self.batched:
            return self.fn(*arguments)
        return self.fn(map_leaves(lambda x: np.asarray(x)[None], arguments[0]), *arguments[1:])[0]

    def pointwise(self, trials: Iterator[Arguments]) -> "NumpyFunction":
        """With a result for each observation, if it gives those at the first trial that it can."""
        for arguments in trials:
            if np.ndim(result := _outcome(self, arguments)):
                return replace(self, shape=np.shape(result))
        return self


def _outcome(fn: Callable[..., Any], arguments: Arguments) -> Any:
    try:
        with np.errstate(all="ignore"):
            return fn(*arguments)
    except Exception as error:
        return error


def _outcomes_elsewhere(fn: Callable[..., Any], tasks: list[Arguments]) -> list[Any]:
    outcomes = [_outcome(fn, arguments) for arguments in tasks]
    for error in outcomes:
        if isinstance(error, Exception):  # a traceback does not survive the way back
            error.add_note("".join(traceback.format_tb(error.__traceback__)))
    return outcomes


@dataclass(frozen=True, eq=False)
class Call:
    """The host's side of one call. The traced arguments go where `fixed` has an ellipsis."""

    function: NumpyFunction
    fixed: Arguments

    def __call__(self, marker: Any, *arrays: Any) -> np.ndarray:
        axes, shape = np.ndim(marker), self.function.shape
        batch = np.broadcast_shapes(*(x.shape[:axes] for x in arrays))
        rows = [np.broadcast_to(x, batch + x.shape[axes:]) for x in arrays]
        rows = [x.reshape(int(np.prod(batch)), *x.shape[axes:]) for x in rows]
        results, lanes = np.full((len(rows[0]), *shape), np.nan), np.arange(len(rows[0]))
        tasks = list(lanes)
        if self.function.batched:  # if a batch raises, its points are tried one by one
            count = 1 if self.function.pool is None else min(count_workers(), len(lanes))
            failed = self._fill(results, rows, np.array_split(lanes, count))
            tasks = [lane[None] for lanes, _ in failed for lane in lanes]
        if tasks:
            self._excuse(rows, self._fill(results, rows, tasks))
        return results.reshape(batch + shape)

    def _arguments(self, rows: list[np.ndarray], lanes: Any) -> Arguments:
        remaining = iter(rows)
        return map_leaves(lambda x: next(remaining)[lanes].copy() if x is ... else x, self.fixed)

    def _fill(self, results: np.ndarray, rows: list[Any], tasks: list[Any]) -> list[Any]:
        """Gives the tasks that raised, with their exceptions."""
        failed = []
        outcomes = self._outcomes([self._arguments(rows, lanes) for lanes in tasks])
        for lanes, outcome in zip(tasks, outcomes, strict=True):
            if isinstance(outcome, Exception):
                failed.append((lanes, outcome))
            else:
                results[lanes] = self._checked(outcome, np.shape(lanes))
        return failed

    def _outcomes(self, tasks: list[Arguments]) -> Iterator[Any]:
        fn, pool, size = self.function.fn, self.function.pool, -(-len(tasks) // count_workers())
        if pool is None:
            for arguments in tasks:
                check_deadline()
                yield _outcome(fn, arguments)
        else:
            shares = [tasks[start : start + size] for start in range(0, len(tasks), size)]
            for outcomes in pool.map(functools.partial(_outcomes_elsewhere, fn), shares):
                yield from outcomes

    def _checked(self, outcome: Any, leading: tuple[int, ...]) -> Any:
        if isinstance(outcome, float) and not leading:
            return outcome
        values = np.asarray(None if isinstance(outcome, tuple) else np.ma.filled(outcome, np.nan))
        if values.dtype.kind not in "fiu" or values.shape[: len(leading)] != leading:
            raise ModelError(
                f"{self._name} must return log-densities, as one float or one array"
                + f" with a first axis of {leading[:1]}" * bool(leading)
                + f"; it returned {outcome!r:.200}."
            )
        if self.function.shape:
            return values
        return values.sum(axis=tuple(range(len(leading), values.ndim)))

    def _excuse(self, rows: list[np.ndarray], failed: list[Any]) -> None:
        for lanes, error in failed:
            params = self._arguments(rows, np.ravel(lanes)[0])[0]
            shown = map_leaves(lambda x: np.asarray(x).tolist(), params)
            require_excusable(error, f"{self._name}, given {shown!r:.600}")

    @property
    def _name(self) -> str:
        return getattr(self.function.fn, "__name__", "The function")
