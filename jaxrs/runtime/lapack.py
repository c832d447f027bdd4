"""Keeping batched linear algebra off XLA's thread pool.

On a CPU, jaxlib 0.10 hands a large batch of matrices to that pool and blocks one of its threads to
wait. With as many such calls at once as there are cores, none ever ends, and two independent
Cholesky factors in one model are enough. A small batch runs on the calling thread instead.
"""

import math
import re
from collections.abc import Callable
from typing import Any

import jax

from jaxrs.runtime.internals import Equation, eval_jaxpr, type_of
from jaxrs.runtime.jaxprs import Replacement, apply, equations, replace_equations
from jaxrs.runtime.sizes import power_of_two

_LAPACK = re.compile(
    r"cholesky|eigh?|geq..|hessenberg|householder_product|lu|ormqr|qr|schur|svd"
    r"|triangular_solve|tridiagonal.*"
)
_SMALL_WORK = 50_000  # a quarter of the operations at which jaxlib turns to the pool


def _batching(equation: Equation) -> tuple[tuple[int, ...], int] | None:
    """The batch's shape and how much of it is safe at once, if the whole is not."""
    name = equation.primitive.name
    if not _LAPACK.fullmatch(name):
        return None
    shapes = [type_of(var).shape for var in equation.invars]
    batch, side = max(shapes, key=len)[:-2], max(max(shape[-2:]) for shape in shapes)
    safe = _SMALL_WORK // max(side, 1) ** 3 if name in ("cholesky", "triangular_solve") else 1
    safe = power_of_two(safe, 1, _SMALL_WORK)
    return (batch, safe) if math.prod(batch) > safe else None


def _in_pieces(equation: Equation, _: Any) -> Replacement | None:
    if (batching := _batching(equation)) is None:
        return None
    batch, safe = batching

    @jax.jit
    def looped(*arrays: jax.Array) -> list[jax.Array]:
        flat = [x.reshape(math.prod(batch), *x.shape[len(batch) :]) for x in arrays]
        results = jax.lax.map(
            lambda one: apply(equation, one), flat, batch_size=safe if safe > 1 else None
        )
        return [x.reshape(batch + x.shape[1:]) for x in results]

    return Replacement(looped, equation.invars)


def split_lapack_batches(function: Callable[..., Any], platform: str) -> Callable[..., Any]:
    """`function`, for use under `jit` on a device of that platform."""
    jitted = jax.jit(function)

    def safe(*arguments: Any) -> Any:
        traced = jitted.trace(*arguments)
        if platform != "cpu" or not any(
            _batching(equation) for equation, _ in equations(traced.jaxpr.jaxpr)
        ):
            return jitted(*arguments)
        closed = replace_equations(traced.jaxpr, _in_pieces)
        results = eval_jaxpr(closed.jaxpr, closed.consts, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(traced.out_info), results)

    return safe
