"""Tracing a function in float64, so that it still means what it means in the user's own call.

Arithmetic only gains from more precision. Two things would change by more than rounding.

- A decision about float32 data. The float32 nearest to 0.1 is above the float64 nearest to it, so
  `y <= 0.1` would turn false. Such a decision is made on operands that are rounded to float32.
- A draw from a fixed key, which has other bits in float64. If the user's JAX is in float32, the
  draw is taken from a second trace, made in float32.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrs.errors import ModelError
from jaxrs.runtime.arrays import Array
from jaxrs.runtime.internals import (
    Atom,
    ClosedJaxpr,
    Equation,
    Jaxpr,
    Var,
    called_jaxpr,
    convert_arrays_by_precision,
    split_scan_inputs,
    type_of,
)
from jaxrs.runtime.jaxprs import (
    Replacement,
    apply,
    trace_replacement,
    unfold,
    with_equations,
    with_own_constants,
)

# A value's precision in the user's own call, in bits. As in JAX's promotion, the greatest prevails.
_WEAK, _DOUBLE = 0, 64
_STEP_FUNCTIONS = ("ceil", "floor", "rem", "round", "sign")
_DRAWS = ("random_bits", "random_gamma")


def is_narrow(array: Any) -> bool:
    return getattr(array, "dtype", None) in (np.dtype(np.float32), np.dtype(np.float16))


def widen(array: Array) -> Any:
    """Under a trace: in float64, with its former precision left in the jaxpr."""
    if not is_narrow(array):
        return array
    wide = jnp.asarray(array).astype(float)
    # JAX converts a lone number at once, which would leave no sign of it.
    return wide if wide.ndim else _round(wide, 8 * array.dtype.itemsize)


def _round(x: jax.Array, bits: int) -> jax.Array:
    kind = np.finfo(f"float{bits}")
    return lax.reduce_precision(x, kind.nexp, kind.nmant)


def trace_in_float64(
    function: Callable[..., Any], arguments: Sequence[Any], users_x64: bool | None
) -> tuple[ClosedJaxpr, Any]:
    """The jaxpr, which shares no memory with the user's arrays, and the shapes of its results.

    Arguments that are only shapes stand for parameters or keys, and the rest are data. `users_x64`
    is None for a translation, which has no meaning in float32.
    """

    def trace(x64: bool) -> tuple[ClosedJaxpr, Any]:
        with jax.enable_x64(x64):
            # A fresh wrapper, or JAX would answer from a trace made before a global changed.
            return jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*arguments)

    convert_arrays_by_precision()
    closed, shapes = trace(True)
    if users_x64 is None:
        return with_own_constants(closed), shapes
    rewrite = _Rewrite(users_x64)
    inputs = [
        _DOUBLE if isinstance(x, jax.ShapeDtypeStruct) else rewrite.measure_data(var)
        for x, var in zip(jax.tree.leaves(arguments), closed.jaxpr.invars, strict=True)
    ]
    with jax.enable_x64():
        closed = rewrite.follow(closed, inputs, functools.cache(lambda: trace(False)[0].jaxpr))[0]
    return with_own_constants(closed), shapes


def _is_float(atom: Atom) -> bool:
    return getattr(type_of(atom).dtype, "kind", "") == "f"


def _is_key(atom: Atom) -> bool:
    dtype = type_of(atom).dtype
    return jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) or dtype == np.uint32


def _draws(equation: Equation) -> bool:
    return any(x.primitive.name in _DRAWS for x, _ in unfold(equation))


def _draws_64_bits(equation: Equation) -> bool:
    draws = (x for x, _ in unfold(equation) if x.primitive.name in _DRAWS)
    return any(type_of(x.outvars[0]).dtype.itemsize == 8 for x in draws)


def _decides(equation: Equation) -> bool:
    """Whether a last bit of its inputs can change its result altogether."""
    is_discrete = not any(map(_is_float, equation.outvars))
    is_step = is_discrete or equation.primitive.name in _STEP_FUNCTIONS
    return is_step and any(type_of(x).dtype == np.float64 for x in equation.invars)


def _apply_rounded(equation: Equation, bits: int, *inputs: jax.Array) -> list[jax.Array]:
    return apply(equation, [_round(x, bits) if x.dtype == np.float64 else x for x in inputs])


def _apply_in_float32(ours: Equation, theirs: Equation, *inputs: jax.Array) -> list[jax.Array]:
    def convert(values: Sequence[jax.Array], atoms: Sequence[Atom]) -> list[jax.Array]:
        if [x.shape for x in values] != [type_of(x).shape for x in atoms]:
            raise _report_other_draws()
        pairs = zip(values, (type_of(x).dtype for x in atoms), strict=True)
        return [x if x.dtype == dtype else x.astype(dtype) for x, dtype in pairs]

    return convert(apply(theirs, convert(inputs, theirs.invars)), ours.outvars)


def _report_other_draws() -> ModelError:
    return ModelError(
        "The model draws random numbers from a fixed key, and in float64 that key would give other "
        "numbers than it gives you. Draw them outside the model, and pass them in as data."
    )


def _find_same_draw(ours: Jaxpr, equation: Equation, theirs: Callable[[], Jaxpr]) -> Equation:
    """In the other trace, which has other conversions but the same draws in the same order."""
    own, others = (list(filter(_draws, x.eqns)) for x in (ours, theirs()))
    if [x.primitive for x in own] != [x.primitive for x in others]:
        raise _report_other_draws()
    return next(other for x, other in zip(own, others, strict=True) if x is equation)


class _Rewrite:
    """Each `in_float32` gives the like of the jaxpr or the equation, from the second trace."""

    def __init__(self, users_x64: bool) -> None:
        self._users_x64 = users_x64

    def measure_data(self, atom: Atom) -> int:
        if is_narrow(like := type_of(atom)):
            return 8 * like.dtype.itemsize
        return _DOUBLE if self._users_x64 and _is_float(atom) and like.shape else _WEAK

    def follow(
        self, item: Any, inputs: Sequence[int], in_float32: Callable[[], Jaxpr]
    ) -> tuple[Any, list[int]]:
        """A jaxpr, open or closed, rewritten for inputs of those precisions; and its outputs'."""
        jaxpr, steps = getattr(item, "jaxpr", item), []
        known: dict[Var, int] = dict(zip(jaxpr.invars, inputs, strict=True))

        def measure(atom: Atom) -> int:
            is_known = isinstance(atom, Var) and atom in known and not is_narrow(type_of(atom))
            return known[atom] if is_known else self.measure_data(atom)  # type: ignore[index]

        for equation in jaxpr.eqns:
            same = functools.partial(_find_same_draw, jaxpr, equation, in_float32)
            new, outputs = self._follow_one(equation, list(map(measure, equation.invars)), same)
            steps += new
            pairs = zip(equation.outvars, outputs, strict=True)
            known |= {var: bits for var, bits in pairs if _is_float(var) or _is_key(var)}
        return with_equations(item, steps), list(map(measure, jaxpr.outvars))

    def _follow_one(
        self, equation: Equation, inputs: list[int], in_float32: Callable[[], Equation]
    ) -> tuple[list[Equation], list[int]]:
        name, bits = equation.primitive.name, max(inputs, default=_WEAK)
        keys = [x for x, atom in zip(inputs, equation.invars, strict=True) if _is_key(atom)]
        is_other_draw = not self._users_x64 and _DOUBLE not in keys and _draws_64_bits(equation)
        if is_other_draw and bits < _DOUBLE:
            function, bits = functools.partial(_apply_in_float32, equation, in_float32()), 32
        elif called_jaxpr(equation) is not None or name in ("cond", "scan", "while"):
            return self._follow_within(equation, inputs, in_float32)
        elif is_other_draw:
            raise _report_other_draws()
        elif _WEAK < bits < _DOUBLE and _decides(equation):
            function = functools.partial(_apply_rounded, equation, bits)
        else:
            if name == "reduce_precision":
                bits = 1 + equation.params["exponent_bits"] + equation.params["mantissa_bits"]
            return [equation], [bits] * len(equation.outvars)
        steps = trace_replacement(Replacement(function, equation.invars), equation.outvars)
        return steps, [bits] * len(equation.outvars)

    def _follow_within(
        self, equation: Equation, inputs: list[int], in_float32: Callable[[], Equation]
    ) -> tuple[list[Equation], list[int]]:
        name, params = equation.primitive.name, equation.params

        def follow(key: str, inputs: Sequence[int], branch: int | None = None) -> Any:
            def pick(equation: Equation) -> Any:
                return equation.params[key] if branch is None else equation.params[key][branch]

            return self.follow(pick(equation), inputs, lambda: pick(in_float32()).jaxpr)

        def follow_loop(key: str, shared: list[int], carry: list[int], along: list[int]) -> Any:
            while True:
                body, outputs = follow(key, shared + carry + along)
                if carry == (carry := list(map(max, carry, outputs))):
                    return body, carry + outputs[len(carry) :]

        if name == "cond":
            places = range(len(params["branches"]))
            branches, each = zip(*(follow("branches", inputs[1:], x) for x in places), strict=True)
            new, outputs = {"branches": branches}, list(map(max, zip(*each, strict=True)))
        elif name == "while":
            first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
            body, outputs = follow_loop("body_jaxpr", inputs[first:second], inputs[second:], [])
            test = follow("cond_jaxpr", inputs[:first] + outputs)[0]
            new = {"body_jaxpr": body, "cond_jaxpr": test}
        elif name == "scan":
            body, outputs = follow_loop("jaxpr", *split_scan_inputs(equation, inputs))
            new = {"jaxpr": body}
        else:
            body, outputs = follow(key := "jaxpr" if "jaxpr" in params else "call_jaxpr", inputs)
            new = {key: body}
        is_same = all(
            x is params[k] or (type(x) is tuple and x == params[k]) for k, x in new.items()
        )
        return [equation if is_same else equation.replace(params=params | new)], outputs
