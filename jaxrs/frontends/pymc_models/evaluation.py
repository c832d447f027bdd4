"""A PyTensor graph, run in NumPy as far as its inputs are known, and in JAX from there on.

So shapes, masks and all work on the data alone are plain numbers by the time that JAX sees them.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.frontends.pymc_models import operations
from jaxrs.frontends.pymc_models.callbacks import UnsupportedError, run_in_numpy
from jaxrs.frontends.pymc_models.equivalents import equivalent
from jaxrs.runtime.arrays import Array

if TYPE_CHECKING:
    from pytensor.graph import Apply, Variable

_PASSING_ON = ("DimShuffle", "SpecifyShape", "ViewOp", "DeepCopyOp")
_CONJOINING = (*_PASSING_ON, "All", "MakeVector", "AND", "ScalarFromTensor")


def _is_check(node: "Apply") -> bool:
    from pytensor.raise_op import CheckAndRaise

    return isinstance(node.op, CheckAndRaise)


def find_outermost_checks(terms: Iterable[Any]) -> set[Any]:
    """The checks of parameters that, if they fail at all, make the whole density zero."""
    found, waiting = set(), list(terms)
    while waiting:
        if (node := waiting.pop().owner) is None:
            continue
        if _is_check(node) or operations.kind(node) in _PASSING_ON:
            found.add(node)
            waiting.append(node.inputs[0])
        elif operations.kind(node) == "Switch" and all(node.inputs[0].broadcastable):
            waiting += node.inputs[1:]  # every entry takes the same branch
    return found


def _conditions(variable: "Variable") -> Iterator[Any]:
    """Arrays that are all true just when it is."""
    if (node := variable.owner) and operations.kind(node) in _CONJOINING:
        for part in node.inputs[:1] if operations.kind(node) in _PASSING_ON else node.inputs:
            yield from _conditions(part)
    elif not operations.always_holds(variable):
        yield variable


class GraphEvaluator:
    """Eigenvectors have arbitrary signs. PyTensor's own code must give them the `same_signs`."""

    def __init__(
        self, known: dict[Any, Any], outermost: Iterable[Any] = (), same_signs: bool = False
    ) -> None:
        self._known, self._outermost, self._same_signs = dict(known), set(outermost), same_signs

    def __call__(self, wanted: "Variable") -> Array:
        from pytensor.graph.basic import Constant

        known, stack = self._known, [wanted]
        while stack:
            variable, node = stack[-1], stack[-1].owner
            if variable in known:
                stack.pop()
            elif isinstance(variable, Constant):
                known[variable] = variable.data
            elif node is None:
                raise UnsupportedError("it depends on a random draw that has no name. Name that.")
            elif (better := equivalent(node)) is not None:
                known[variable] = self(better)
            elif waiting := [x for x in node.inputs if x not in known]:
                stack += waiting
            else:
                results = self._run(node, [known[x] for x in node.inputs])
                known.update(zip(node.outputs, results, strict=True))
        return known[wanted]

    def _run(self, node: "Apply", inputs: list[Array]) -> Sequence[Array]:
        if operations.is_only_a_graph(node.op):
            inner = GraphEvaluator(dict(zip(node.op.inner_inputs, inputs, strict=True)))
            return list(map(inner, node.op.inner_outputs))
        if _is_check(node) and any(isinstance(x, jax.Array) for x in inputs[1:]):
            return [self._checked(node, inputs[0])]
        if _is_check(node):
            run_in_numpy(node, [None, *inputs[1:]])
            return inputs[:1]
        return operations.run(node, inputs, self._same_signs)

    def _checked(self, node: Any, value: Any) -> jax.Array:
        """PyMC fails all entries if one fails. Failing only that one keeps them independent."""
        if not node.outputs[0].dtype.startswith("float"):
            return value
        is_zero = getattr(node.op, "can_be_replaced_by_ninf", False)
        for condition in (x for given in node.inputs[1:] for x in _conditions(given)):
            holds, shape = self._known[condition], np.shape(value)
            if not isinstance(holds, jax.Array) and np.all(holds):
                continue
            is_apart = is_zero and node in self._outermost and 0 not in shape
            holds = _spread_over(jnp.asarray(holds, bool), shape if is_apart else ())
            value = jnp.where(holds, value, -np.inf if is_zero else np.nan)
        return value


def _spread_over(holds: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """To broadcast to `shape`. However its axes are paired, some entry fails if any did."""
    if holds.ndim == len(shape) and all(
        a in (1, b) for a, b in zip(holds.shape, shape, strict=True)
    ):
        return holds
    lengths, unpaired, start = [1] * len(shape), [], 0
    for axis, length in enumerate(holds.shape):
        if length in shape[start:] and length > 1:
            start = shape.index(length, start) + 1
            lengths[start - 1] = length
        else:
            unpaired.append(axis)
    return holds.all(axis=unpaired).reshape(lengths)
