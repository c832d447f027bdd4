"""One PyTensor operation: by PyTensor's JAX form where that serves, or ours, or a callback."""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special

from jaxrs.frontends.pymc_models import sparse
from jaxrs.frontends.pymc_models.callbacks import called_back, run_in_numpy, wide
from jaxrs.frontends.recorded import logarithms
from jaxrs.runtime.arrays import Array

if TYPE_CHECKING:
    from pytensor.graph import Apply, Variable

_RANGES = {"Sigmoid": (0, 1), "Softmax": (0, 1), "Exp": (0, math.inf), "Softplus": (0, math.inf)}


def kind(node: "Apply") -> str:
    return type(node.op.scalar_op if type(node.op).__name__ == "Elemwise" else node.op).__name__


def always_holds(condition: "Variable") -> bool:
    """As `sigmoid(x) <= 1` does. To test it would cost as much again as the density."""
    if not (node := condition.owner) or kind(node) not in ("GE", "LE"):
        return False

    def span(variable: "Variable") -> tuple[float, float]:
        if variable.owner is None and np.size(data := getattr(variable, "data", ())):
            return np.min(data), np.max(data)
        return _RANGES.get(kind(variable.owner) if variable.owner else "", (-math.inf, math.inf))

    lesser, greater = map(span, node.inputs[:: 1 if kind(node) == "LE" else -1])
    return lesser[1] <= greater[0]


def is_only_a_graph(op: Any) -> bool:
    from pytensor.compile.builders import OpFromGraph
    from pytensor.link.jax.dispatch import jax_funcify

    return jax_funcify.dispatch(type(op)) is jax_funcify.dispatch(OpFromGraph)


def _erfcx(x: Array) -> jax.Array:
    near, far = jnp.clip(x, -26.0, 25.0), jnp.maximum(x, 25.0)
    series = jnp.polyval(np.array([-945.0, 105, -15, 3, -1, 1]), 0.5 / far**2)
    tails = jnp.where(x < 0, np.inf, series / (far * math.sqrt(math.pi)))
    return jnp.where((x < -26) | (x > 25), tails, jnp.exp(near**2) * special.erfc(near))


def _ive(order: Any, x: Any) -> jax.Array:
    if isinstance(order, jax.Array) or np.ndim(order) or order not in (0, 1):
        raise NotImplementedError
    return special.i1e(x) if order else special.i0e(x)


def _power(x: Any, power: Any) -> jax.Array:
    is_whole = isinstance(power, float) and power.is_integer() and abs(power) < 16
    return jnp.asarray(x, float) ** int(power) if is_whole else jnp.power(x, power)


def _switch(condition: Array, if_true: Any, if_false: Any) -> jax.Array:
    if isinstance(condition, jax.Array) or np.any(condition) != np.all(condition):
        return jnp.where(condition, if_true, if_false)
    return if_true if np.all(condition) else if_false


def _axis(node: Any, given: Sequence[Any]) -> int:
    """It is an input in some releases of PyTensor, and a property in others."""
    return int(given[0]) if given else node.op.axis


def _split(node: Any, x: Any, *rest: Any) -> list[jax.Array]:
    return jnp.split(x, np.cumsum(rest[-1])[:-1], _axis(node, rest[:-1]))


_ENTRYWISE: dict[str, Callable[..., Any]] = {
    "Erfcx": _erfcx,
    "Ive": _ive,
    "Log": logarithms.log,
    "Log1p": logarithms.log1p,
    "Pow": _power,
    "Sigmoid": lambda x: jax.nn.sigmoid(1.0 * x),
    "Softplus": lambda x: jax.nn.softplus(1.0 * x),
    "Switch": _switch,
}
_WHOLE: dict[str, Callable[..., Any]] = {
    "AllocEmpty": lambda node, *shape: np.zeros(shape, node.op.dtype),
    "PosDefMatrix": lambda _, x: ~jnp.isnan(jnp.linalg.cholesky(x)).any(axis=(-2, -1)),
    "Reshape": lambda _, x, shape: x.reshape(tuple(shape)),
    "Shape": lambda _, x: np.array(np.shape(x), np.int64),
    "Shape_i": lambda node, x: np.array(np.shape(x)[node.op.i]),
    "SortOp": lambda node, x, *axis: jnp.sort(x, _axis(node, axis)),
    "ArgSortOp": lambda node, x, *axis: jnp.argsort(x, _axis(node, axis)),
    "Split": _split,
}


def _entrywise(node: "Apply", inputs: list[Array]) -> Any:
    """A lone number is compiled in, where XLA can simplify with it."""
    from pytensor.link.jax.dispatch import jax_funcify

    shape = np.broadcast_shapes(*map(np.shape, inputs))
    inputs = [x if isinstance(x, jax.Array) or np.size(x) != 1 else x.item() for x in inputs]
    function = _ENTRYWISE.get(kind(node)) or jax_funcify(node.op.scalar_op, node=node)
    return jax.tree.map(lambda x: jnp.broadcast_to(x, shape), function(*inputs))


def _in_jax(node: "Apply", inputs: list[Array]) -> Any:
    from pytensor.link.jax.dispatch import jax_funcify

    inputs = [x.astype(float) if getattr(x, "dtype", "") == np.float32 else x for x in inputs]
    if any(map(sparse.is_sparse, node.inputs + node.outputs)):
        if kind(node) not in sparse.PRODUCTS:
            raise NotImplementedError
        return sparse.product(*inputs)
    if type(node.op).__name__ == "Elemwise":
        return _entrywise(node, inputs)
    if kind(node) in _WHOLE:
        return _WHOLE[kind(node)](node, *inputs)
    if "Subtensor" in kind(node):
        inputs[0] = jnp.asarray(inputs[0])
    return jax_funcify(node.op, node=node)(*inputs)


def _require_indices_in_range(node: "Apply", inputs: list[Any]) -> None:
    """NumPy raises where JAX would clamp."""
    arrays = 2 if "IncSubtensor" in kind(node) else 1
    if not any(isinstance(x, jax.Array) for x in inputs[arrays:]):
        blanks = [np.zeros(x.shape, x.dtype) for x in inputs[:arrays]]
        run_in_numpy(node, blanks + inputs[arrays:])


def run(node: Any, inputs: list[Any], same_signs: bool) -> Sequence[Array]:
    if not any(isinstance(x, jax.Array) for x in inputs) and kind(node) != "AllocEmpty":
        return run_in_numpy(node, inputs)
    if same_signs and type(getattr(node.op, "core_op", node.op)).__name__ in ("Eig", "Eigh", "SVD"):
        return called_back(node, inputs)
    if "Subtensor" in kind(node):
        _require_indices_in_range(node, inputs)
    try:
        results = _in_jax(node, inputs)
    except Exception:  # JAX forms refuse what they lack in many ways
        return called_back(node, inputs)
    results = results if isinstance(results, list | tuple) else [results]
    return [
        x if x.dtype == wide(like.dtype) else x.astype(wide(like.dtype))
        for x, like in zip(results, node.outputs, strict=True)
    ]
