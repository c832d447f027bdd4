"""Users' Python, called from compiled programs: in float64, one call at a time, errors intact."""

import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import Context, ContextVar, copy_context
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrs.errors import JaxrsError, ModelError
from jaxrs.runtime.deadline import OutOfTimeError, check_deadline
from jaxrs.runtime.internals import Equation, type_of

CALLBACKS = frozenset({"pure_callback", "io_callback"})
_is_strict = ContextVar("jaxrs_strict", default=False)


@dataclass
class _Turn:
    """XLA runs callbacks on threads of its own, and would turn an exception into text."""

    context: Context
    failure: BaseException | None = None


_lock = threading.Lock()
_turns: list[_Turn] = []  # that of the lock's holder


@contextmanager
def _alone() -> Iterator[None]:
    with _lock:
        _turns.append(turn := _Turn(copy_context()))
        try:
            yield
        finally:
            _turns.clear()
    if turn.failure is not None:
        raise turn.failure


def exclusive_if(runs_alone: bool) -> AbstractContextManager[Any]:
    """A program with callbacks must start and finish inside this, which raises what they did."""
    return _alone() if runs_alone else nullcontext()


@contextmanager
def strictly() -> Iterator[None]:
    """Here an exception that would only mark a point as undefined is raised, to show its cause."""
    token = _is_strict.set(True)
    try:
        yield
    finally:
        _is_strict.reset(token)


def require_excusable(error: Exception, culprit: str) -> None:
    """An exception marks its point as undefined, as NaN does, unless the machine is its cause."""
    if isinstance(error, JaxrsError | OutOfTimeError):
        raise error
    if _is_strict.get() or isinstance(error, OSError | MemoryError):
        raise ModelError(
            f"{culprit}, raised {type(error).__name__}: {error}. jaxrs tries values all over the "
            "support. Narrow the support, or return -inf where the density is zero."
        ) from error


def _is_wide(dtype: Any) -> bool:
    return np.dtype(dtype).name in ("float64", "int64", "uint64", "complex128")


def _words(like: Any) -> jax.ShapeDtypeStruct:
    if not _is_wide(like.dtype):
        return jax.ShapeDtypeStruct(like.shape, like.dtype)
    return jax.ShapeDtypeStruct((*like.shape, like.dtype.itemsize // 4), np.uint32)


def _packed(x: jax.Array) -> jax.Array:
    if x.dtype == np.complex128:
        return jnp.concatenate([_packed(x.real), _packed(x.imag)], axis=-1)
    return lax.bitcast_convert_type(x, np.uint32) if _is_wide(x.dtype) else x


def _unpacked(x: jax.Array, dtype: Any) -> jax.Array:
    if dtype == np.complex128:
        return lax.complex(_unpacked(x[..., :2], np.float64), _unpacked(x[..., 2:], np.float64))
    return lax.bitcast_convert_type(x, dtype) if _is_wide(dtype) else x


def call_back(equation: Equation, inputs: Sequence[Any], skipped: jax.Array) -> list[jax.Array]:
    """A callback's equation. Wide numbers travel as words, which JAX's threads cannot narrow."""
    inputs = [
        jnp.asarray(x, type_of(var).dtype) for x, var in zip(inputs, equation.invars, strict=True)
    ]
    likes = [type_of(var) for var in equation.outvars]
    host = _Host(equation, likes)
    results = jax.pure_callback(
        host, list(map(_words, likes)), skipped, *map(_packed, inputs), vmap_method="expand_dims"
    )
    return [_unpacked(x, like.dtype) for x, like in zip(results, likes, strict=True)]


class _Host:
    def __init__(self, equation: Equation, likes: list[Any]) -> None:
        self._function: Callable[..., Any] = equation.params["callback"]
        self._method, self._likes = equation.params.get("vmap_method"), likes
        self._dtypes = [type_of(var).dtype for var in equation.invars]

    def __call__(self, skipped: jax.Array, *words: Any) -> list[np.ndarray]:
        arrays = [
            np.array(x, order="C").view(dtype)[..., 0] if _is_wide(dtype) else np.array(x)
            for x, dtype in zip(words, self._dtypes, strict=True)
        ]
        axes = np.ndim(skipped)
        batch = np.broadcast_shapes(np.shape(skipped), *(x.shape[:axes] for x in arrays))
        count = int(np.prod(batch))
        results = [
            np.full((count, *x.shape), np.nan if x.dtype.kind in "fc" else 0, x.dtype)
            for x in self._likes
        ]

        def rows(x: np.ndarray) -> np.ndarray:
            shape = x.shape[axes:]
            if x.shape[:axes] == (1,) * axes:
                return x.reshape(1, *shape)
            return np.broadcast_to(x, batch + shape).reshape(count, *shape)

        wanted = ~np.broadcast_to(skipped, batch).ravel()
        fill = functools.partial(self._fill, results, list(map(rows, arrays)), wanted, axes > 0)
        turn = next(iter(_turns), None)
        if turn is None:
            fill()
        elif turn.failure is None:
            try:
                turn.context.copy().run(fill)
            except BaseException as failure:
                turn.failure = failure
        shaped = (x.reshape(batch + x.shape[1:]) for x in results)
        return [x[..., None].view(np.uint32) if _is_wide(x.dtype) else x for x in shaped]

    def _fill(
        self, results: list[np.ndarray], arrays: list[np.ndarray], wanted: np.ndarray, many: bool
    ) -> None:
        # Batches are padded with their first row.
        is_first = np.ones(len(wanted), bool)
        for x in arrays:
            is_first &= (x == x[:1]).all(axis=tuple(range(1, x.ndim)))
        is_copy = is_first & wanted[0] & (np.arange(len(wanted)) > 0)
        lanes: Any = np.flatnonzero(wanted & ~is_copy)
        with jax.enable_x64(), np.errstate(all="ignore"):
            if many and len(lanes) and self._method in ("expand_dims", "broadcast_all"):
                alone = np.zeros(len(lanes) if self._method == "broadcast_all" else 1, int)
                if self._tried(results, arrays, lanes, alone) is None:
                    lanes = []
            for lane in lanes:
                if (error := self._tried(results, arrays, lane, 0)) is not None:
                    given = (x[min(lane, len(x) - 1)] for x in arrays)
                    shown = ", ".join(np.array2string(x, threshold=6) for x in given)
                    require_excusable(error, f"A callback, given {shown}")
        for result in results:
            result[is_copy] = result[0]

    def _tried(
        self,
        results: list[np.ndarray],
        arrays: list[Any],
        lanes: np.ndarray | int,
        alone: np.ndarray | int,
    ) -> Any:
        check_deadline()
        try:
            values = self._function(
                *(np.asarray(x[lanes if len(x) > 1 else alone]) for x in arrays)
            )
            for result, value in zip(results, values, strict=True):
                result[lanes] = np.reshape(value, result[lanes].shape)
        except (JaxrsError, OutOfTimeError):
            raise
        except Exception as error:
            return error
        return None


def trace_on_host(
    gradients: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]], point: jax.Array
) -> jax.Array:
    """A function that the host evaluates with its gradients at many points, as one of JAX's."""

    def call(words: Any) -> np.ndarray:
        points = np.array(words, order="C").view(float)[..., 0]
        with np.errstate(all="ignore"):
            table = np.column_stack(gradients(points.reshape(-1, len(point))))
        return table.reshape(*points.shape[:-1], -1, 1).view(np.uint32)

    like = jax.ShapeDtypeStruct((1 + len(point), 2), np.uint32)
    held = lax.stop_gradient(point)
    words = jax.pure_callback(call, like, _packed(held), vmap_method="expand_dims")
    table = _unpacked(words, float)
    return table[0] + table[1:] @ (point - held)
