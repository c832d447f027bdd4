"""Running a function on Forms. What depends on no Form is computed as usual and taken as exact."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.errors import EnvelopeError
from jaxrs.intervals import elementary, forms, logic, truncation
from jaxrs.intervals.decompositions import DECOMPOSITIONS
from jaxrs.intervals.forms import Form
from jaxrs.runtime.internals import ClosedJaxpr, Equation, called_jaxpr, split_scan_inputs, type_of
from jaxrs.runtime.jaxprs import apply, interpret
from jaxrs.runtime.primitives import INDEXING, REARRANGING

_POINTWISE: dict[str, Callable[..., Form]] = {
    "neg": forms.negate,
    "abs": forms.absolute,
    "add": forms.add,
    "add_any": forms.add,
    "sub": lambda a, b: forms.add(a, forms.negate(b)),
    "max": forms.maximum,
    "min": lambda a, b: forms.negate(forms.maximum(forms.negate(a), forms.negate(b))),
    "square": lambda a: elementary.integer_power(a, 2),
    "sin": lambda a: elementary.wave(a, jnp.sin, 0.25),
    "cos": lambda a: elementary.wave(a, jnp.cos, 0.0),
    "lt": logic.less,
    "le": logic.at_most,
    "gt": lambda a, b: logic.less(b, a),
    "ge": lambda a, b: logic.at_most(b, a),
    "eq": logic.equal,
    "ne": lambda a, b: logic.opposite(logic.equal(a, b)),
    "is_finite": logic.is_finite,
    "select_n": lambda which, *cases: forms.select(which, list(cases)),
    "stop_gradient": lambda a: a,
    "copy": lambda a: a,
    **{name: functools.partial(elementary.enclose, c) for name, c in elementary.CURVES.items()},
}
_BOOLEAN: dict[str, Callable[..., Form]] = {
    "and": logic.both,
    "or": logic.either,
    "not": logic.opposite,
}
_NEUTRAL = {"add": 0, "sub": 0, "mul": 1, "div": 1}
_STEPS = ("floor", "ceil", "round", "sign")


def enclose(function: Callable[[jax.Array], jax.Array], low: jax.Array, high: jax.Array) -> Form:
    """Limits on `function` over the box between two vectors. Use it under `jit` and `vmap`."""
    return evaluate_on_forms(jax.make_jaxpr(function)(low), forms.box(low, high))


def evaluate_on_forms(jaxpr: ClosedJaxpr, *inputs: Form) -> Form:
    rules = _Rules(len(inputs[0].slopes))
    (result,) = interpret(jaxpr, inputs, rules)
    return rules.lift(result)


def _unsupported(what: str) -> EnvelopeError:
    return EnvelopeError(
        f"Cannot certify: the density applies {what} to a parameter, and there is no interval rule "
        "for that. Write it with other operations, or leave certify out for a searched bound."
    )


def _bound(equation: Equation) -> Callable[..., Any]:
    return functools.partial(equation.primitive.bind, **equation.params)


def _of_type(a: Form, dtype: Any) -> Form:
    """The values of a type that lie in a range; any at all, if it may hold NaN or wrap around."""
    if dtype.kind == "f":
        return a
    if dtype.kind == "b":  # the rules of logic hold only within [0, 1]
        return logic.truth((a.low > 0) & (a.nan == 0), (a.high > 0) | (a.nan != 0), a)
    limit = min(float(np.iinfo(dtype).max), 2.0**53)
    least = max(float(np.iinfo(dtype).min), -limit)
    needs_limits = (a.nan != 0) | (a.low < least) | (a.high > limit)
    low = jnp.where(needs_limits, -np.inf, jnp.ceil(a.low))
    high = jnp.where(needs_limits, np.inf, jnp.floor(a.high))
    return forms.flat(low, high, 0.0, len(a.slopes))


class _Rules:
    def __init__(self, dimension: int) -> None:
        self.dimension = dimension
        self._anything = forms.flat(-np.inf, np.inf, 1.0, dimension)

    def lift(self, value: Any) -> Form:
        return value if isinstance(value, Form) else forms.constant(value, self.dimension)

    def __call__(self, equation: Equation, inputs: list[Any]) -> list[Any]:
        if not any(isinstance(value, Form | truncation.Bits) for value in inputs):
            return apply(equation, inputs)
        name = equation.primitive.name
        if name == "bitcast_convert_type" or any(isinstance(x, truncation.Bits) for x in inputs):
            if (truncated := truncation.step(equation, inputs)) is None:
                raise _unsupported("an operation on the bits of a float")
            return [truncated]
        if (inner := called_jaxpr(equation)) is not None:
            return interpret(inner, inputs, self)
        if name in ("scan", "cond"):
            return self._scan(equation, inputs) if name == "scan" else self._cond(equation, inputs)
        for var in equation.outvars:
            if type_of(var).dtype != np.float64 and type_of(var).dtype.kind not in "biu":
                raise _unsupported(f"{name!r} in {type_of(var).dtype}")
        if name in _NEUTRAL and getattr(equation.invars[1], "val", None) == _NEUTRAL[name]:
            return inputs[:1]  # not widened, or a standardised value would overstep its support
        if name in DECOMPOSITIONS:
            shapes = [
                jax.ShapeDtypeStruct(type_of(v).shape, type_of(v).dtype) for v in equation.invars
            ]
            simpler = functools.partial(DECOMPOSITIONS[name], **equation.params)
            results = interpret(jax.make_jaxpr(simpler)(*shapes), inputs, self)
            if name in ("reduce_prod", "cumprod") and shapes[0].dtype.kind == "f":
                return [forms.in_any_order(_bound(equation), inputs[0], self.lift(results[0]))]
            return results
        if name in REARRANGING:  # so it applies to each part of a Form alike
            parts = [jax.tree.leaves(self.lift(value)) for value in inputs]
            moved = [jax.tree.leaves(_bound(equation)(*same)) for same in zip(*parts, strict=True)]
            return [Form(*leaves[:5], tuple(leaves[5:])) for leaves in zip(*moved, strict=True)]  # type: ignore[call-arg]
        if len(equation.outvars) != 1:
            raise _unsupported(f"the primitive {name!r}")
        result, (output,) = self._single(equation, inputs), equation.outvars
        result = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, type_of(output).shape), result)
        return [_of_type(result, type_of(output).dtype)]

    def _single(self, equation: Equation, inputs: list[Any]) -> Form:
        name, kind = equation.primitive.name, type_of(equation.outvars[0]).dtype.kind
        if name in INDEXING:
            return self._indexed(equation, inputs)
        lifted = [self.lift(value) for value in inputs]
        a = lifted[0]
        if name in _POINTWISE:
            return _POINTWISE[name](*lifted)
        if name in _BOOLEAN and kind == "b":
            return _BOOLEAN[name](*lifted)
        if name in _STEPS:
            return logic.stepped(_bound(equation), a)
        if name == "mul" or (name == "div" and kind == "f"):
            return self._product(inputs[0], inputs[1], divide=name == "div")
        if name == "integer_pow":
            return elementary.integer_power(a, equation.params["y"])
        if name in ("reduce_sum", "cumsum"):
            return forms.summed(_bound(equation), max(math.prod(a.shape), 4), a)
        if name in ("reduce_and", "reduce_or") and kind == "b":
            return logic.truth(_bound(equation)(a.low > 0), _bound(equation)(a.high > 0), a)
        if name == "convert_element_type":
            if kind == "b":
                return logic.opposite(logic.equal(a, self.lift(0.0)))
            return a if kind == "f" else logic.stepped(jnp.trunc, a)
        raise _unsupported(f"the primitive {name!r}")

    def _product(self, a: Any, b: Any, divide: bool) -> Form:
        if divide and isinstance(b, Form):
            b = elementary.reciprocal(b)
        elif divide:
            # One more rounding than the division has, which the widening has room for.
            b = jnp.asarray(b, float)
            flushed = (jnp.abs(b) > 1 / forms.TINY) & jnp.isfinite(b)  # its reciprocal would be
            return forms.where(flushed, self._anything, forms.scale(a, 1 / b))
        if a is b:
            return elementary.integer_power(a, 2)
        if isinstance(a, Form) and isinstance(b, Form):
            return forms.multiply(a, b)
        form, factor = (a, b) if isinstance(a, Form) else (b, a)
        return forms.scale(form, jnp.asarray(factor).astype(float))

    def _indexed(self, equation: Equation, inputs: list[Any]) -> Form:
        places = INDEXING[equation.primitive.name]
        arrays = [self.lift(inputs[place]) for place in places]
        fixed, settled = list(inputs), jnp.array(True)
        for place, index in enumerate(inputs):
            if place not in places and isinstance(index, Form):
                settled &= jnp.all(index.low == index.high)
                fixed[place] = index.low.astype(type_of(equation.invars[place]).dtype)

        def operate(*values: Any, **changes: Any) -> jax.Array:
            arguments = dict(enumerate(fixed)) | dict(zip(places, values, strict=True))
            return _bound(equation)(*arguments.values(), **changes)

        anything = self._anything
        if equation.primitive.name == "scatter-add":
            if type_of(equation.outvars[0]).dtype != np.float64:
                raise _unsupported("'scatter-add' on integers")
            total = forms.summed(operate, math.prod(arrays[1].shape) + 4, *arrays)
            return forms.where(settled, total, anything)
        if equation.primitive.name == "gather":
            # An index out of range gives a filler, which is enclosed by knowing nothing.
            result = jax.tree.map(functools.partial(operate, fill_value=np.nan), *arrays)
            result = forms.where(jnp.isnan(result.nan), anything, result)
        else:
            result = jax.tree.map(operate, *arrays)
        if not any(isinstance(inputs[i], Form) for i in range(len(inputs)) if i not in places):
            return result
        low, high = (
            jnp.concatenate([jnp.ravel(getattr(a, end)) for a in arrays]) for end in ("low", "high")
        )
        hull = forms.flat(
            low.min(), high.max(), sum(a.nan.sum() for a in arrays) > 0, self.dimension
        )
        fills = "FILL" in str(equation.params.get("mode")) and equation.primitive.name == "gather"
        return forms.where(settled, result, anything if fills else hull)

    def _cond(self, equation: Equation, inputs: list[Any]) -> list[Any]:
        branches = equation.params["branches"]
        if platforms := equation.params.get("branches_platforms"):
            # The branches compute one thing in ways that suit each platform; the last is generic.
            return interpret(branches[len(platforms) - 1], inputs[1:], self)
        results = [map(self.lift, interpret(branch, inputs[1:], self)) for branch in branches]
        return [
            forms.select(self.lift(inputs[0]), list(cases)) for cases in zip(*results, strict=True)
        ]

    def _scan(self, equation: Equation, inputs: list[Any]) -> list[Any]:
        params = equation.params
        constants, start, _ = split_scan_inputs(equation, inputs)
        shared, carried = len(constants), len(start)
        dtypes = [type_of(var).dtype for var in equation.outvars[:carried]]
        varying = [isinstance(value, Form) for value in start]

        def step(carry: list[Any], items: list[Any]) -> tuple[list[Any], list[Any]]:
            outputs = interpret(params["jaxpr"], [*inputs[:shared], *carry, *items], self)
            found[:] = [v or isinstance(x, Form) for v, x in zip(varying, outputs, strict=False)]
            return as_carry(outputs, found), outputs[carried:]

        def as_carry(values: list[Any], lifted: list[bool]) -> list[Any]:
            kinds = zip(values, lifted, dtypes, strict=False)
            return [self.lift(x) if lift else jnp.asarray(x, dtype) for x, lift, dtype in kinds]

        # A counter stays a plain integer; whatever a Form flows into becomes a Form from the start.
        items, found = inputs[shared + carried :], list(varying)
        while True:
            first = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), items)
            jax.eval_shape(lambda carry, item: step(carry, item), as_carry(start, varying), first)
            if found == varying:
                break
            varying = list(found)
        carry, stacked = jax.lax.scan(
            step, as_carry(start, varying), items, params["length"], params["reverse"]
        )
        return [*carry, *stacked]
