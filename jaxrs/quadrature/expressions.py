"""Chosen entries of an array in a log-density, as an expression in one group's effects.

Every move of entries is folded into the indices of the leaves. So what is left is entrywise, and
is evaluated at a quadrature node with no gather, and with no work on the shared parameters.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrs.quadrature.graph import Node, Step
from jaxrs.quadrature.owners import NO_GROUP, Ownership, list_combined
from jaxrs.runtime.jaxprs import SPECIAL_FUNCTIONS, apply

_COMBINATIONS = {"sum": "add", "prod": "mul", "and": "and", "or": "or", "max": "max", "min": "min"}
_WITHOUT_BROADCASTING = ("clamp", "select_n")
_LINEAR = frozenset("add add_any sub neg copy select_n".split())


@dataclass(frozen=True, eq=False)
class Effect:
    number: int  # among those of a group
    degree = 1


@dataclass(frozen=True, eq=False)
class Constant:
    values: np.ndarray
    degree = 0


@dataclass(frozen=True, eq=False)
class Shared:
    """Entries of an array that no group moves."""

    node: Node
    places: np.ndarray
    is_remainder: bool = False  # of a sum, which is then taken without the groups' entries
    degree = 0


@dataclass(frozen=True, eq=False)
class Operation:
    name: str
    function: Callable[..., Any]
    inputs: tuple["Expression", ...]
    degree: float  # as a polynomial in the effects; infinite if it is none


Expression = Effect | Constant | Shared | Operation


def compact(array: np.ndarray) -> np.ndarray:
    """With one entry along each axis on which all are the same; a scalar if one is left."""
    for axis in range(array.ndim):
        if (array == (first := array.take([0], axis))).all():
            array = first
    return array.reshape(()) if array.size == 1 else array


def _scalar(expression: Expression) -> Any:
    is_scalar = isinstance(expression, Constant) and not expression.values.ndim
    return expression.values.item() if is_scalar else None  # type: ignore[union-attr]


def _simplify(name: str, inputs: Sequence[Expression]) -> Expression | None:
    """Libraries check that values are finite, which would hide that a density is normal."""
    scalars, first = list(map(_scalar, inputs)), inputs[0]
    if name == "select_n" and scalars[0] is not None:
        return inputs[1 + int(scalars[0])]
    if name in ("and", "or") and (flags := [x for x in scalars if isinstance(x, bool)]):
        known = scalars.index(flags[0])
        return inputs[1 - known if flags[0] == (name == "and") else known]
    if name == "not" and isinstance(scalars[0], bool):
        return Constant(np.array(not scalars[0]))
    if 0 < first.degree < math.inf:
        is_same = name in ("eq", "ne") and first is inputs[1]
        if name == "is_finite" or is_same:
            return Constant(np.array(name != "ne"))
        if name in ("eq", "ne") and scalars[1] in (-math.inf, math.inf):
            return Constant(np.array(name == "ne"))
    return None


def combine(
    name: str, *inputs: Expression, function: Any = None, power: float | None = None
) -> Expression:
    if simpler := _simplify(name, inputs):
        return simpler
    degrees = [x.degree for x in inputs]
    if not any(degrees):
        degree: float = 0
    elif name in _LINEAR and not (name == "select_n" and degrees[0]):
        degree = max(degrees)
    elif name == "mul" or (name == "div" and not degrees[1]):
        degree = sum(degrees)
    else:
        degree = power * degrees[0] if power in (1, 2) else math.inf
    function = function or getattr(lax, {"and": "bitwise_and", "or": "bitwise_or"}.get(name, name))
    is_square = power == 2 or (name == "mul" and inputs[0] is inputs[1])
    return Operation("square" if is_square else name, function, inputs, degree)


def repeat_step(step: Step, *inputs: Expression) -> Expression:
    if step.name in SPECIAL_FUNCTIONS:
        return combine(step.name, *inputs, function=SPECIAL_FUNCTIONS[step.name])
    power = step.equation.params.get("y", 2 if step.name == "square" else None)
    if step.name == "pow":
        power = _scalar(inputs[1])
    elif step.name == "convert_element_type" and step.outputs[0].dtype == np.float64:
        power = 1
    return combine(step.name, *inputs, function=lambda *x: apply(step.equation, x)[0], power=power)


def choose(choices: np.ndarray, make: Callable[[int, np.ndarray], Expression]) -> Expression:
    """`make(choice, is_chosen)` for each entry's own choice."""
    first, *others = np.unique(choices).tolist()
    result = make(first, choices == first)
    for choice in others:
        is_chosen = choices == choice
        result = combine("select_n", Constant(compact(is_chosen)), result, make(choice, is_chosen))
    return result


class Reader:
    """Entries are asked for by a matrix of flat places, which is laid out as tiles are."""

    def __init__(self, ownership: Ownership, effects: dict[Node, np.ndarray]) -> None:
        self._ownership, self._effects = ownership, effects
        self._read: dict[tuple[Node, tuple[int, ...], bytes], Expression] = {}
        self._effect = functools.cache(Effect)

    def read(self, node: Node, places: np.ndarray) -> Expression:
        places = compact(places.astype(np.int32))
        if (key := (node, places.shape, places.tobytes())) not in self._read:
            self._read[key] = self._build(node, places)
        return self._read[key]

    def _build(self, node: Node, places: np.ndarray) -> Expression:
        ownership, step = self._ownership, node.step
        if not node.parameters:
            return Constant(compact(ownership.known[node].ravel()[places]))
        if node in self._effects:
            return choose(self._effects[node][places], lambda number, _: self._effect(number))
        is_shared = (ownership.of(node)[places] == NO_GROUP).all()
        if step and step.moved and node in ownership.known:
            origins = ownership.known[node].ravel()[places]
            ends = np.cumsum([x.size for x in step.moved])
            sources = np.searchsorted(ends, origins, "right")

            def read_source(source: int, is_chosen: np.ndarray) -> Expression:
                if step.name == "select_n":  # so that its branches share their work
                    return self.read(step.moved[source], places)
                own = np.where(is_chosen, origins, origins[is_chosen][0])
                return self.read(step.moved[source], own - ends[source] + step.moved[source].size)

            if not (is_shared and np.ptp(sources)):
                return choose(sources, read_source)
        if is_shared or step is None:
            return Shared(node, places)
        if not step.is_entrywise:
            return self._read_combination(step, places)
        return repeat_step(step, *(self.read(x, _spread(x, node, places)) for x in step.inputs))

    def _read_combination(self, step: Step, places: np.ndarray) -> Expression:
        """A reduction or a product, spelled out."""
        combined = [x[places] for x in list_combined(step)]
        name = _COMBINATIONS.get(step.name.removeprefix("reduce_"), "add")
        is_used, parts = np.ones(combined[0].shape, bool), list[Expression]()
        if name == "add" and sum(x in self._ownership.owners for x in step.inputs) == 1:
            is_used = self._ownership.among_combined(step, combined) != NO_GROUP
            is_zero = [
                self._ownership.known[x].ravel()[y] == 0
                for x, y in zip(step.inputs, combined, strict=True)
                if not x.parameters
            ]
            if not np.any([is_used, *is_zero], axis=0).all():
                parts.append(Shared(step.outputs[0], places, is_remainder=True))
        order = np.argsort(~is_used, axis=-1, kind="stable")
        is_used, *combined = (np.take_along_axis(x, order, -1) for x in (is_used, *combined))
        for column in range(is_used.sum(axis=-1).max()):
            pairs = zip(step.inputs, combined, strict=True)
            factors = [self.read(node, entries[..., column]) for node, entries in pairs]
            part = functools.reduce(functools.partial(combine, "mul"), factors)
            zero = Constant(np.zeros((), step.outputs[0].dtype))
            parts.append(combine("select_n", Constant(compact(is_used[..., column])), zero, part))
        return functools.reduce(functools.partial(combine, name), parts)


def _spread(source: Node, result: Node, places: np.ndarray) -> np.ndarray:
    if source.shape == result.shape:
        return places
    own = np.arange(source.size).reshape(source.shape)
    return np.broadcast_to(own, result.shape).ravel()[places]


def list_in_order(results: Sequence[Expression]) -> list[Expression]:
    """All that they are made of, each after its inputs."""
    order: dict[Expression, None] = {}

    def visit(expression: Expression) -> None:
        if expression not in order:
            for part in getattr(expression, "inputs", ()):
                visit(part)
            order[expression] = None

    for result in results:
        visit(result)
    return list(order)


def evaluate(
    results: Sequence[Expression], effects: jax.Array, shared: dict[Shared, jax.Array]
) -> list[jax.Array]:
    """Each of the `effects` is laid out as the places were."""
    values: dict[Expression, Any] = {}
    for part in list_in_order(results):
        if isinstance(part, Effect):
            values[part] = effects[part.number]
        elif isinstance(part, Operation):
            inputs = [values[x] for x in part.inputs]
            must_spread = part.name in _WITHOUT_BROADCASTING
            values[part] = part.function(*jnp.broadcast_arrays(*inputs) if must_spread else inputs)
        else:
            values[part] = shared[part] if isinstance(part, Shared) else part.values
    return [values[x] for x in results]
