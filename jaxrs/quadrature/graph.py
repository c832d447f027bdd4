"""A log-density as a flat graph of array operations, which can be followed entry by entry."""

import functools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrs.model.density import Density
from jaxrs.runtime.compilation import Program, Use
from jaxrs.runtime.internals import Equation, called_jaxpr, type_of
from jaxrs.runtime.jaxprs import apply, equations, interpret, is_entrywise, name_special_function
from jaxrs.symbolic.expressions import UnreadableError

# Operations that only move entries, and the inputs that those come from. The others are indices.
_MOVES: dict[str, slice] = (
    dict.fromkeys("broadcast_in_dim dynamic_slice gather reshape rev slice".split(), slice(1))
    | dict.fromkeys("split squeeze tile transpose unstack".split(), slice(1))
    | dict.fromkeys("concatenate pad stack".split(), slice(None))
    | {"dynamic_update_slice": slice(2), "scatter": slice(0, 3, 2), "select_n": slice(1, None)}
)
_KEPT_WHOLE = (
    "betaln",
    "log_ndtr",
    "ndtr",
)  # their own derivatives are far shorter than their code's
_MAY_LACK_DERIVATIVES = ("igamma", "igammac", "nextafter", "regularized_incomplete_beta", "zeta")


@dataclass(frozen=True, eq=False)
class Node:
    shape: tuple[int, ...]
    dtype: Any
    parameters: frozenset[int] = frozenset()  # the places of those that it depends on
    step: "Step | None" = field(default=None, repr=False)
    given: Any = field(default=None, repr=False)  # if it is data

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))


@dataclass(frozen=True, eq=False)
class Step:
    equation: Equation
    inputs: list[Node]
    outputs: list[Node]

    @functools.cached_property
    def name(self) -> str:
        return name_special_function(self.equation) or self.equation.primitive.name

    @property
    def is_entrywise(self) -> bool:
        return self.name in _KEPT_WHOLE or is_entrywise(self.equation)

    @property
    def has_second_derivatives(self) -> bool:
        """In those of its inputs that depend on parameters."""
        varying = [x for x in self.inputs if x.parameters and x.dtype.kind == "f"]
        is_usual = self.is_entrywise and self.name not in _MAY_LACK_DERIVATIVES
        if not varying or is_usual or self.is_linear:
            return True

        def total(values: list[jax.Array]) -> jax.Array:
            given = dict(zip(varying, values, strict=True))
            inputs = [given[x] if x in given else jnp.ones(x.shape, x.dtype) for x in self.inputs]
            results = apply(self.equation, inputs)
            return sum((x.sum() for x in results if x.dtype.kind == "f"), jnp.zeros(()))

        try:
            with jax.enable_x64():
                jax.eval_shape(lambda x: jax.jvp(jax.grad(total), (x,), (x,)), _stand_ins(varying))
        except (NotImplementedError, ValueError):  # JAX's ways to say that it has no rule
            return False
        return True

    @functools.cached_property
    def moved(self) -> list[Node]:
        """The inputs whose entries it moves, if it does only that and the data say where to."""
        places = range(len(self.inputs))[_MOVES.get(self.name, slice(0))]
        is_fixed = not any(x.parameters for i, x in enumerate(self.inputs) if i not in places)
        return [self.inputs[place] for place in places] if is_fixed else []

    @property
    def is_linear(self) -> bool:
        """In those of its inputs that depend on parameters."""
        varying = [bool(x.parameters) for x in self.inputs]
        is_scaling = self.name in ("mul", "dot_general") and not all(varying)
        return bool(self.moved) or is_scaling or self.name in ("add", "sub", "neg", "reduce_sum")


def _solve_by_inverse(params: dict[str, Any], matrix: jax.Array, right: jax.Array) -> jax.Array:
    identity = jnp.broadcast_to(jnp.eye(matrix.shape[-1]), matrix.shape)
    inverse = lax.linalg.triangular_solve(matrix, identity, **params)
    return inverse @ right if params["left_side"] else right @ inverse


def _sum_by_product(params: dict[str, Any], array: jax.Array) -> jax.Array:
    ones = np.tri(array.shape[params["axis"]], dtype=array.dtype)
    summed = jnp.tensordot(array, ones if params["reverse"] else ones.T, (params["axis"], 0))
    return jnp.moveaxis(summed, -1, params["axis"])


class Graph:
    """Its inputs are each parameter's unconstrained coordinates, and its two outputs add up to the
    log-density of those."""

    @jax.enable_x64()
    def __init__(self, density: Density) -> None:
        layout, definition = density.layout, density.definition

        def in_parts(pieces: list[jax.Array], operands: Any) -> list[jax.Array]:
            remaining = iter(pieces)
            params, log_jacobian = layout.constrain_parts(lambda _: next(remaining))
            log_prior, log_likelihood = definition.terms(params, operands)
            pairs = zip(layout.names, layout.supports, strict=True)
            checks = [support.given(params).contains(params[name]) for name, support in pairs]
            return [log_prior + log_jacobian, log_likelihood, *checks]

        kinds = [
            type_of(x).dtype for y, _ in equations(definition.formula.jaxpr) for x in y.outvars
        ]
        if not all(
            isinstance(x, np.dtype) for x in [*kinds, *(x.dtype for x in density.operands.arrays)]
        ):
            raise UnreadableError("it works with random keys")
        self.steps: list[Step] = []
        self.inputs = [
            Node((support.dimension,), np.dtype(float), frozenset([place]))
            for place, support in enumerate(layout.supports)
        ]
        closed = jax.make_jaxpr(in_parts)(_stand_ins(self.inputs), density.operands)
        arguments = [*self.inputs, *map(_as_node, density.operands.arrays)]
        results = list(map(_as_node, interpret(closed, arguments, self._record)))
        self.outputs, self.checks = results[:2], results[2:]  # of each parameter's support

    def _record(self, equation: Equation, items: list[Any]) -> Sequence[Any]:
        is_kept = name_special_function(equation) in _KEPT_WHOLE
        if (inner := called_jaxpr(equation)) is not None and not is_kept:
            return interpret(inner, items, self._record)
        pairs, name = zip(items, equation.invars, strict=True), equation.primitive.name
        inputs = [_as_node(item, type_of(atom).dtype) for item, atom in pairs]
        parameters = frozenset[int]().union(*(x.parameters for x in inputs))
        plainer: Any = None
        if name == "triangular_solve" and inputs[1].parameters:
            plainer = functools.partial(_solve_by_inverse, equation.params)
        elif name == "cumsum" and parameters and len(inputs[0].shape) > 1:
            plainer = functools.partial(_sum_by_product, equation.params)
        elif name == "dot_general" and all(len(x.shape) == 1 for x in inputs):
            plainer = None if type_of(equation.outvars[0]).shape else lambda x, y: (x * y).sum()
        if plainer is not None:
            return interpret(jax.make_jaxpr(plainer)(*_stand_ins(inputs)), inputs, self._record)
        self.steps.append(step := Step(equation, inputs, []))
        for kind in map(type_of, equation.outvars):
            step.outputs.append(Node(kind.shape, kind.dtype, parameters, step))
        return step.outputs

    def find_needed(self, nodes: Iterable[Node]) -> list[Step]:
        needed = {node.step for node in nodes}
        for step in reversed(self.steps):
            if step in needed:
                needed.update(x.step for x in step.inputs)
        return [step for step in self.steps if step in needed]

    def evaluate(self, nodes: Sequence[Node], values: dict[Node, Any]) -> list[Any]:
        """In JAX. It adds to `values`, which must hold the inputs that are needed."""
        for step in self.find_needed(x for x in nodes if x not in values):
            if step.outputs[0] not in values:
                inputs = [values.get(x, x.given) for x in step.inputs]
                values.update(zip(step.outputs, apply(step.equation, inputs), strict=True))
        return [values.get(x, x.given) for x in nodes]

    def work_out(self, parameters: frozenset[int]) -> dict[Node, np.ndarray]:
        """All that the data fix in the steps which follow from those parameters.

        For a constant that is its value. For the result of a move it is the origin of each entry,
        counted along the moved inputs end to end. One program gives them all.
        """
        steps = [x for x in self.find_needed(self.outputs) if x.outputs[0].parameters & parameters]
        constants = list({x: 0 for step in steps for x in step.inputs if not x.parameters})
        data = [x for step in self.find_needed(constants) for x in step.inputs if x.step is None]
        data, moves = [x for x in dict.fromkeys(data) if x.shape], [x for x in steps if x.moved]
        known = {x: np.asarray(x.given) for x in constants if x.step is None}
        computed = [x for x in constants if x not in known]

        def compute(arrays: list[jax.Array], given: list[jax.Array]) -> list[jax.Array]:
            values = dict(zip([*data, *indices], [*arrays, *given], strict=True))
            results = self.evaluate(computed, values)
            return results + [x for step in moves for x in _trace_origins(step, values)]

        indices = [x for x in known if x.shape and any(x in y.inputs for y in moves)]
        results = Program(compute, Use.BRIEF)([x.given for x in data], [x.given for x in indices])
        nodes = computed + [x for step in moves for x in step.outputs]
        return known | dict(zip(nodes, results, strict=True))


def _trace_origins(step: Step, values: dict[Node, Any]) -> list[jax.Array]:
    """An entry that comes from nowhere, as when an index is out of range, is negative."""
    inputs, first = [values.get(x, x.given) for x in step.inputs], 0
    for place in range(len(inputs))[_MOVES[step.name]]:
        node = step.inputs[place]
        inputs[place] = jnp.arange(first, first + node.size, dtype=np.int32).reshape(node.shape)
        first += node.size
    params = step.equation.params | ({"fill_value": -1} if step.name == "gather" else {})
    return apply(step.equation.replace(params=params), inputs)


def _stand_ins(nodes: Sequence[Node]) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in nodes]


def _as_node(item: Any, dtype: Any = None) -> Node:
    if isinstance(item, Node):
        return item
    array = np.asarray(item, dtype)
    return Node(array.shape, array.dtype, given=array)
