"""A scalar function, read as the sum of the arrays that it adds up."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxrs.runtime.arrays import Array
from jaxrs.runtime.internals import Equation, Jaxpr, Var, called_jaxpr, type_of
from jaxrs.runtime.jaxprs import apply, interpret

_SUMS = ("reduce_sum", "dot_general")
_PRODUCTS = ("mul", "div", "dot_general")  # linear in one operand at a time
_LINEAR = frozenset(
    "add add_any sub neg reduce_sum reshape squeeze transpose broadcast_in_dim concatenate slice "
    "copy convert_element_type select_n stack".split()
)


def _inlined(equation: Equation, inputs: list[Array]) -> Sequence[jax.Array]:
    if equation.primitive.name in ("jit", "pjit"):
        return interpret(called_jaxpr(equation), inputs, _inlined)
    return apply(equation, inputs)


def _linear_steps(jaxpr: Jaxpr) -> tuple[dict[Any, list[int]], set[Any]]:
    """For each result that is linear in some sum, the operands that it is linear in; and the
    variables that depend on the first input."""
    varying, steps = {jaxpr.invars[0]}, {}
    for equation in jaxpr.eqns:
        name, operands = equation.primitive.name, equation.invars
        places = [i for i, x in enumerate(operands) if isinstance(x, Var) and x in varying]
        if not places:
            continue
        varying.update(equation.outvars)
        places = [i for i in places if jnp.issubdtype(type_of(operands[i]).dtype, jnp.floating)]
        summed = [i for i in places if operands[i] in steps and (name != "div" or i == 0)]
        if name in _PRODUCTS and summed:
            steps[equation.outvars[0]] = summed[:1]
        elif name in _SUMS or (name in _LINEAR and summed):
            steps[equation.outvars[0]] = places[:1] if name in _PRODUCTS else places
    return steps, varying


def summands(function: Callable[..., jax.Array], first: jax.Array, *rest: Any) -> list[jax.Array]:
    """Arrays whose entries add up to `function(first, *rest)`, less what `first` does not move."""
    arguments = jax.tree.leaves((first, rest))
    whole = jax.make_jaxpr(function)(first, *rest)
    closed = jax.make_jaxpr(lambda *flat: interpret(whole, flat, _inlined))(*arguments)
    (steps, varying), met = _linear_steps(closed.jaxpr), []

    def remembered(equation: Equation, inputs: list[Array]) -> list[jax.Array]:
        met.append((equation, inputs))
        return apply(equation, inputs)

    (result,), (last,) = interpret(closed, arguments, remembered), closed.jaxpr.outvars
    weighted = {last: (jnp.ones_like(result), result)} if last in varying else {}
    for equation, inputs in reversed(met):
        if (outcome := equation.outvars[0]) not in steps or outcome not in weighted:
            continue
        weight, places = weighted.pop(outcome)[0], steps[outcome]

        def step(*chosen: Any, equation: Equation = equation, inputs: Any = inputs) -> jax.Array:
            replaced = dict(zip(steps[equation.outvars[0]], chosen, strict=True))
            return apply(equation, [replaced.get(i, x) for i, x in enumerate(inputs)])[0]

        shares = jax.vjp(step, *(inputs[i] for i in places))[1](weight)
        for place, share in zip(places, shares, strict=True):
            operand = equation.invars[place]
            earlier = weighted[operand][0] if operand in weighted else 0
            weighted[operand] = earlier + share, inputs[place]
    # A masked entry may hold anything.
    return [jnp.where(weight == 0, 0, weight * value) for weight, value in weighted.values()]
