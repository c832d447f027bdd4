"""A log-density as one flat graph of operations on arrays, with no calls and no scans in it."""

import functools
import math
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxrs.errors import UnreadableError
from jaxrs.model.computation import Arrays, Computation, fingerprint
from jaxrs.model.layout import Layout
from jaxrs.runtime import primitives
from jaxrs.runtime.arrays import Array
from jaxrs.runtime.internals import (
    ClosedJaxpr,
    Equation,
    Jaxpr,
    called_jaxpr,
    eval_jaxpr,
    find_users_line,
    name_in_jax,
    prune_within,
    split_scan_inputs,
    type_of,
)
from jaxrs.runtime.jaxprs import apply, interpret, is_entrywise, name_special_function

# Entries of one sum or reduction that are spelled out one by one. A longer one must be linear.
MOST_SPELLED_OUT = 16

_Items = list[jax.Array]


@dataclass(frozen=True, eq=False)
class Tensor:
    """An array of the graph. It is a parameter, or is given, or is the result of a step."""

    shape: tuple[int, ...]
    dtype: Any  # NumPy's, or that of a random key
    parameters: frozenset[int] = frozenset()  # the places of those that it depends on
    step: "Step | None" = field(default=None, repr=False)
    given: Array | None = field(default=None, repr=False)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def stand_in(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.shape, self.dtype)

    def unbroadcast(self) -> "Tensor":
        """The smaller array that this one only repeats, or else itself."""
        while self.step and self.step.name in ("broadcast_in_dim", "reshape", "squeeze"):
            self = self.step.inputs[0]
        return self

    @property
    def number(self) -> float | None:
        """Its value, if it is one given number throughout."""
        source = self.unbroadcast()
        if source.step and source.step.name == "convert_element_type":
            return source.step.inputs[0].number
        return None if source.given is None or source.size != 1 else float(source.given.item())


@dataclass(frozen=True, eq=False)
class Step:
    equation: Equation
    inputs: list[Tensor]
    outputs: list[Tensor]
    caller: Equation  # the call to one of JAX's functions that it is a part of, or else itself

    @functools.cached_property
    def name(self) -> str:
        return name_special_function(self.equation) or self.equation.primitive.name

    @property
    def is_entrywise(self) -> bool:
        return self.name != self.equation.primitive.name or is_entrywise(self.equation)

    @functools.cached_property
    def moved(self) -> list[Tensor]:
        """The inputs whose entries it moves, if it does only that and the data say where to."""
        places: Sequence[int] = range(len(self.inputs))
        if self.name == "select_n":
            places = places[1:]
        elif self.name not in primitives.REARRANGING:
            places = () if self.name == "scatter-add" else primitives.INDEXING.get(self.name, ())
        is_fixed = not any(x.parameters for i, x in enumerate(self.inputs) if i not in places)
        return [self.inputs[place] for place in places] if is_fixed else []

    @property
    def signs(self) -> tuple[int, ...]:
        """Of its inputs, if it only adds them up entry by entry."""
        is_widening = self.name == "convert_element_type" and self.outputs[0].dtype == np.float64
        return (1,) if is_widening else primitives.SIGNS.get(self.name, ())

    def refuse(self, what: str) -> UnreadableError:
        """`what` has a `{}` for the name of the operation."""
        line = find_users_line(self.caller)
        return UnreadableError(what.format(f"`{self.name}`") + f", at {line}" * bool(line))


def as_tensor(item: Any, dtype: Any = None) -> Tensor:
    if isinstance(item, Tensor):
        return item
    is_key = isinstance(item, jax.Array) and not isinstance(item.dtype, np.dtype)
    array = item if is_key else np.asarray(item, dtype)
    return Tensor(array.shape, array.dtype, given=array)


class Graph:
    """Of a computation, from the parameters' `values` to its `likelihood` and its `prior`.

    Given a layout, it begins at their unconstrained `coordinates`, and has their `log_jacobian` and
    the `checks` that each is in its support. The `states` of a recurrence are the results of a scan
    or of a running sum. Each has a tensor that equals it, and is made from its earlier entries.
    """

    @jax.enable_x64()
    def __init__(
        self, computation: Computation, operands: Arrays, layout: Layout | None = None
    ) -> None:
        self.steps: list[Step] = []
        self.states: dict[Tensor, Tensor] = {}
        self._known: dict[object, Step] = {}
        kinds = list(map(type_of, computation.jaxpr.invars[: -len(operands)]))
        if layout is None:
            self.values = [Tensor(x.shape, x.dtype, frozenset([i])) for i, x in enumerate(kinds)]
        else:
            self._begin_at_coordinates(layout)
        first, arguments = len(self.steps), [*self.values, *map(as_tensor, operands)]
        self._known.clear()
        self.likelihood, self.prior = self._record(computation.jaxpr, arguments)
        # These have the same places with or without a layout.
        self.tensors = self.values + [x for step in self.steps[first:] for x in step.outputs]

    def _begin_at_coordinates(self, layout: Layout) -> None:
        def constrain(*pieces: jax.Array) -> list[jax.Array]:
            remaining = iter(pieces)
            params, log_jacobian = layout.constrain_parts(lambda _: next(remaining))
            pairs = zip(layout.names, layout.supports, strict=True)
            checks = [support.given(params).contains(params[name]) for name, support in pairs]
            return [log_jacobian, *params.values(), *checks]

        self.coordinates = [
            Tensor((support.dimension,), np.dtype(float), frozenset([place]))
            for place, support in enumerate(layout.supports)
        ]
        self.log_jacobian, *rest = self._trace(constrain, self.coordinates)
        self.values, self.checks = rest[: len(layout.names)], rest[len(layout.names) :]

    def _trace(
        self, function: Callable[..., object], inputs: list[Tensor], caller: Equation | None = None
    ) -> list[Tensor]:
        return self._record(jax.make_jaxpr(function)(*(x.stand_in for x in inputs)), inputs, caller)

    def _record(
        self, jaxpr: ClosedJaxpr | Jaxpr, inputs: list[Tensor], caller: Equation | None = None
    ) -> list[Tensor]:
        rule = functools.partial(self._record_equation, caller)
        return list(map(as_tensor, interpret(jaxpr, inputs, rule)))

    def _record_equation(
        self,
        caller: Equation | None,
        equation: Equation,
        items: list[Tensor | ArrayLike],
        opens_scans: bool = True,
    ) -> list[Tensor]:
        name, params = equation.primitive.name, equation.params
        inputs = [
            as_tensor(x, type_of(y).dtype) for x, y in zip(items, equation.invars, strict=True)
        ]
        if (inner := called_jaxpr(equation)) is not None and not name_special_function(equation):
            return self._record(
                inner, inputs, caller or (equation if name_in_jax(equation) else None)
            )
        if name in ("convert_element_type", "copy"):
            if inputs[0].dtype == type_of(equation.outvars[0]).dtype:
                return inputs
        elif any(x.parameters for x in inputs):
            caller = caller or equation
            if name == "scan" and params["length"] and opens_scans:
                return self._record_scan(equation, inputs)
            if name == "triangular_solve" and inputs[1].parameters:
                return self._trace(functools.partial(_solve_by_inverse, params), inputs, caller)
            if name == "cumsum":
                return self._record_running_sum(equation, inputs[0], caller)
            is_scalar = not type_of(equation.outvars[0]).shape
            if name == "dot_general" and is_scalar and len(inputs[0].shape) == 1:
                return self._trace(lambda x, y: (x * y).sum(), inputs, caller)
        return self._add_step(equation, inputs, caller or equation)

    def _add_step(self, equation: Equation, inputs: list[Tensor], caller: Equation) -> list[Tensor]:
        """Work that is repeated is one step, so that its results are seen to be equal."""
        numbers = (
            fingerprint(x.given) if x.size == 1 and x.given is not None else x for x in inputs
        )
        key = equation.primitive, fingerprint([*equation.params.items()]), *numbers
        if key in self._known and not equation.effects:
            return self._known[key].outputs
        parameters = frozenset[int]().union(*(x.parameters for x in inputs))
        self.steps.append(step := Step(equation, inputs, [], caller))
        self._known[key] = step
        for kind in map(type_of, equation.outvars):
            step.outputs.append(Tensor(kind.shape, kind.dtype, parameters, step))
        return step.outputs

    def _record_running_sum(self, equation: Equation, x: Tensor, caller: Equation) -> list[Tensor]:
        axis, is_reversed = equation.params["axis"], equation.params["reverse"]

        def by_a_product(array: jax.Array) -> jax.Array:
            ones = np.tri(array.shape[axis], dtype=array.dtype)
            return jnp.moveaxis(
                jnp.tensordot(array, ones if is_reversed else ones.T, (axis, 0)), -1, axis
            )

        def by_one_step(array: jax.Array, sums: jax.Array) -> jax.Array:
            first = jnp.zeros_like(jnp.take(sums, 0, axis))
            return array + _shift(first, sums, is_reversed, axis)

        if x.shape[axis] <= MOST_SPELLED_OUT:
            return self._trace(by_a_product, [x], caller)
        (sums,) = self._add_step(equation, [x], caller)
        (self.states[sums],) = self._trace(by_one_step, [x, sums], caller)
        return [sums]

    def _record_scan(self, equation: Equation, inputs: list[Tensor]) -> list[Tensor]:
        """All its steps at once, given the carry that each begins with."""
        shared, first, along = split_scan_inputs(equation, inputs)
        body, length, is_reversed = (equation.params[x] for x in ("jaxpr", "length", "reverse"))
        carried = [Tensor((length, *x.shape), x.dtype) for x in first]  # until each is known

        def run_at_once(output: int) -> Tensor:
            closed, used = prune_within(body, [output])
            axes = [None if place < len(shared) else 0 for place in used]
            step = jax.vmap(lambda x: _call(closed, x)[0], (axes,), axis_size=length)
            arrays = [*shared, *carried, *along]
            return self._trace(lambda *x: step(list(x)), [arrays[place] for place in used])[0]

        def list_carries(*arrays: jax.Array) -> list[jax.Array]:
            own_shared, own_first, own_along = split_scan_inputs(equation, arrays)

            def step(carry: _Items, items: _Items) -> tuple[_Items, _Items]:
                return _call(body, [*own_shared, *carry, *items])[: len(carry)], carry

            return lax.scan(step, own_first, own_along, length, is_reversed)[1]

        def run_in_turn(place: int) -> Tensor:
            closed, used = prune_within(in_turn(), [place])
            record = functools.partial(self._record_equation, equation, opens_scans=False)
            return interpret(closed, [inputs[i] for i in used], record)[0]

        def shift(place: int) -> Tensor:
            after[place] = run_at_once(place)
            function = functools.partial(_shift, is_reversed=is_reversed)
            return self._trace(function, [first[place], after[place]], equation)[0]

        in_turn = functools.cache(
            lambda: jax.make_jaxpr(list_carries)(*(x.stand_in for x in inputs))
        )
        after, recurrent = dict[int, Tensor](), list[int]()
        waiting = {
            place: {i - len(shared) for i in prune_within(body, [place])[1]}
            for place in range(len(first))
        }
        while waiting:
            # A carry that reads no unknown one is only a lag. Any other needs the scan itself.
            place = min(
                waiting, key=lambda x: (bool(waiting[x] & set(waiting)), x not in waiting[x])
            )
            is_lag = not waiting[place] & set(waiting)
            carried[place] = shift(place) if is_lag else run_in_turn(place)
            recurrent += [] if is_lag else [place]
            del waiting[place]
        definitions = {carried[place]: shift(place) for place in recurrent}
        self.states |= {x: y for x, y in definitions.items() if x.parameters}

        def take_last(array: jax.Array) -> jax.Array:
            return lax.index_in_dim(array, 0 if is_reversed else -1, keepdims=False)

        lasts = [self._trace(take_last, [after[x]], equation)[0] for x in range(len(first))]
        return lasts + list(map(run_at_once, range(len(first), len(equation.outvars))))

    def find_needed(self, tensors: Iterable[Tensor], up_to: Collection[Tensor] = ()) -> list[Step]:
        """The steps that compute them from `up_to`, and that define any states among those."""
        needed, waiting = set[Step](), list(tensors)
        for tensor in waiting:
            if tensor.step and tensor.step not in needed and tensor not in up_to:
                needed.add(tensor.step)
                waiting += tensor.step.inputs
                waiting += [self.states[x] for x in tensor.step.outputs if x in self.states]
        return [step for step in self.steps if step in needed]

    def evaluate(self, tensors: Sequence[Tensor], values: dict[Tensor, Array]) -> list[Array]:
        """In JAX. It adds to `values`, which must hold the parameters that are needed."""
        needed, waiting = set[Step](), list(tensors)
        for tensor in waiting:
            if tensor not in values and tensor.step and tensor.step not in needed:
                needed.add(tensor.step)
                waiting += tensor.step.inputs
        for step in (x for x in self.steps if x in needed):
            inputs: list[Any] = [values.get(x, x.given) for x in step.inputs]
            values.update(zip(step.outputs, apply(step.equation, inputs), strict=True))
        return [values.get(x, x.given) for x in tensors]  # type: ignore[misc]


def _call(closed: ClosedJaxpr, inputs: Sequence[jax.Array]) -> list[jax.Array]:
    return eval_jaxpr(closed.jaxpr, closed.consts, *inputs)


def _shift(first: jax.Array, after: jax.Array, is_reversed: bool, axis: int = 0) -> jax.Array:
    """What each step begins with, from what each ends with."""
    first = lax.expand_dims(first, [axis])
    if is_reversed:
        return lax.concatenate([lax.slice_in_dim(after, 1, None, axis=axis), first], axis)
    return lax.concatenate([first, lax.slice_in_dim(after, 0, -1, axis=axis)], axis)


def _solve_by_inverse(params: dict[str, Any], matrix: jax.Array, right: jax.Array) -> jax.Array:
    identity = jnp.broadcast_to(jnp.eye(matrix.shape[-1]), matrix.shape)
    inverse = lax.linalg.triangular_solve(matrix, identity, **params)
    return inverse @ right if params["left_side"] else right @ inverse
