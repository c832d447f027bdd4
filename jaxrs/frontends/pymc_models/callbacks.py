"""One PyTensor operation by its own Python code: on known values, or called back from JAX."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxrs.frontends.pymc_models import sparse
from jaxrs.runtime.arrays import Array

if TYPE_CHECKING:
    from pytensor.graph import Apply


class UnsupportedError(Exception):
    """Its text completes a sentence about the variable whose graph this is."""


def wide(dtype: str) -> np.dtype:
    return np.dtype({"f": float, "c": complex}.get(dtype[0], dtype))


def run_in_numpy(node: "Apply", inputs: Sequence[Any]) -> list[Array]:
    cells: Any = {x: [None] for x in node.outputs} | {
        x: [value] for x, value in zip(node.inputs, inputs, strict=True)
    }
    done = {x: [x in node.inputs] for x in cells}
    node.op.make_thunk(node, cells, done, [], impl="py")()
    return [cells[x][0] for x in node.outputs]


def called_back(node: Any, inputs: list[Any]) -> list[jax.Array]:
    places = [place for place, x in enumerate(inputs) if isinstance(x, jax.Array)]
    fixed = [None if place in places else x for place, x in enumerate(inputs)]
    traced = [inputs[place] for place in places]

    def call(*values: Any) -> list[np.ndarray]:
        given = list(fixed)
        for place, value in zip(places, values, strict=True):
            given[place] = sparse.in_format_of(node.inputs[place], np.asarray(value))
        pairs = zip(run_in_numpy(node, given), node.outputs, strict=True)
        return [np.asarray(sparse.dense(x), wide(like.dtype)) for x, like in pairs]

    shapes = _shapes(node, call, traced) if any(x.ndim for x in node.outputs) else None
    likes = [
        jax.ShapeDtypeStruct(shapes[place] if shapes else (), wide(x.dtype))
        for place, x in enumerate(node.outputs)
    ]
    return jax.pure_callback(call, likes, *traced, vmap_method="sequential")


def _trials(likes: list[jax.Array]) -> Iterator[list[np.ndarray]]:
    rng = np.random.default_rng(0)

    def identity(shape: tuple[int, ...]) -> np.ndarray:
        return np.ones(shape) * (np.eye(shape[-2], shape[-1]) if len(shape) > 1 else 1)

    fills: list[Any] = [np.ones, np.zeros, identity, *[lambda shape: rng.uniform(0, 5, shape)] * 8]
    for fill in fills:
        yield [np.asarray(fill(x.shape), x.dtype) for x in likes]


def _shapes(node: Any, call: Any, likes: list[jax.Array]) -> tuple[tuple[int, ...], ...]:
    """Only calls can show the shapes of the results, and whether they are fixed."""
    found, failure = set(), None
    for values in _trials(likes):
        try:
            found.add(tuple(x.shape for x in call(*values)))
        except Exception as error:
            failure = error
    if len(found) == 1:
        return found.pop()
    if not found:
        raise UnsupportedError(
            f"its operation {node.op} has no JAX form, and fails on trial values: {failure}"
        ) from failure
    raise UnsupportedError(
        f"its operation {node.op} gives an array whose shape depends on the parameters. Keep the "
        "shape fixed, as pt.where(mask, x, 0) does in place of x[mask]."
    )
