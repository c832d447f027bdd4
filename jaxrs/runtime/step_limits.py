"""Running code that may loop for ever, raise, or call Python, so that it ends and says how.

Each loop gets a budget of steps. A loop that uses it up, or an error from Equinox, on which diffrax
and optimistix are built, marks the whole evaluation as failed. Derivative rules are dropped on the
way, so this is applied to a gradient after it has been taken.
"""

import functools
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxrs.runtime.arrays import Array
from jaxrs.runtime.callbacks import CALLBACKS, call_back
from jaxrs.runtime.derivatives import differentiate
from jaxrs.runtime.internals import (
    EQUINOX_PRIMITIVES,
    Equation,
    called_jaxpr,
    raises_in_equinox,
    split_scan_inputs,
)
from jaxrs.runtime.jaxprs import apply, interpret, unfold

_LOOPS_AND_CALLBACKS = CALLBACKS | {"while", "linear_solve", *EQUINOX_PRIMITIVES}


def has_loops_or_callbacks(steps: Iterable[tuple[Equation, int]]) -> bool:
    """Of the equations of a jaxpr, nested ones included."""
    return any(equation.primitive.name in _LOOPS_AND_CALLBACKS for equation, _ in steps)


def run_step_limited(
    jaxpr: Any, inputs: Sequence[Array], budget: Any, failed: Any
) -> tuple[list[Any], Any]:
    """The outputs, and whether they are void. Once they are, loops and callbacks are skipped."""
    rule = _StepLimiter(budget, jnp.asarray(failed))
    return interpret(jaxpr, inputs, rule), rule.failed


def sum_step_limited(
    jaxpr: Any, count: int, inputs: Sequence[Any], budget: Any, failed: Any
) -> Any:
    """The sum of a jaxpr's one output, or NaN. Its gradient in the first inputs is limited too."""
    moved = [i for i in range(count) if jnp.issubdtype(inputs[i].dtype, jnp.floating)]

    def total(floats: list[Any], inputs: list[jax.Array]) -> tuple[jax.Array, None]:
        given = [floats[moved.index(i)] if i in moved else x for i, x in enumerate(inputs)]
        return jnp.asarray(interpret(jaxpr, given, apply)[0], float).sum(), None

    def value_of(inputs: list[Any], budget: jax.Array, failed: Any) -> jax.Array:
        (terms,), failed = run_step_limited(jaxpr, inputs, budget, failed)
        return jnp.where(failed, jnp.nan, jnp.asarray(terms, float).sum())

    def gradient_of(*inputs: Any) -> list[Any]:
        function = functools.partial(total, inputs=list(inputs))
        return differentiate(function, [inputs[i] for i in moved])[0]

    wrapped = jax.custom_jvp(value_of)

    @wrapped.defjvp
    def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[jax.Array, jax.Array]:
        (inputs, budget, _), value = primals, value_of(*primals)
        slopes, failed = run_step_limited(
            jax.make_jaxpr(gradient_of)(*inputs), inputs, budget, jnp.isnan(value)
        )
        pairs = zip(slopes, (tangents[0][i] for i in moved), strict=True)
        rises = ((jnp.where(failed, jnp.nan, slope) * step).sum() for slope, step in pairs)
        return value, sum(rises, jnp.zeros(()))

    return wrapped(list(inputs), budget, jnp.asarray(failed))


class _StepLimiter:
    def __init__(self, budget: Any, failed: jax.Array) -> None:
        self.budget, self.failed = budget, failed

    def __call__(self, equation: Equation, inputs: list[Any]) -> Sequence[jax.Array]:
        name = equation.primitive.name
        if not has_loops_or_callbacks(unfold(equation)):
            return apply(equation, inputs)
        if name in EQUINOX_PRIMITIVES:
            return [EQUINOX_PRIMITIVES[name](*inputs)]
        if name in CALLBACKS:
            return call_back(equation, inputs, self.failed)
        if name == "linear_solve":  # Lineax's, whose errors are in its implementation
            solve = functools.partial(equation.primitive.impl, **equation.params)
            return interpret(jax.make_jaxpr(solve)(*inputs), inputs, self)
        if (inner := called_jaxpr(equation)) is not None:
            return interpret(inner, inputs, self)
        rules = {"while": self._while, "scan": self._scan, "cond": self._cond}
        return rules.get(name, apply)(equation, inputs)

    def _while(self, equation: Equation, inputs: Sequence[Any]) -> list[jax.Array]:
        params = equation.params
        first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

        def tested(count: Any, carry: list[jax.Array], failed: Any) -> tuple[Any, ...]:
            given = [*inputs[:first], *carry]
            (goes_on,), failed = run_step_limited(params["cond_jaxpr"], given, self.budget, failed)
            return count, carry, goes_on, failed | (jnp.any(goes_on) & (count >= self.budget))

        def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
            count, carry, goes_on, failed = state
            given = [*inputs[first:second], *carry]
            moved, failed = run_step_limited(params["body_jaxpr"], given, self.budget, failed)
            if goes_on.ndim:  # the user's own vmap, some of whose lanes have finished
                moved = [
                    jnp.where(goes_on.T, x.T, y.T).T for x, y in zip(moved, carry, strict=True)
                ]
            return tested(count + 1, moved, failed)

        start = tested(0, list(map(jnp.asarray, inputs[second:])), self.failed)
        _, carry, _, self.failed = lax.while_loop(lambda x: jnp.any(x[2]) & ~x[3], step, start)
        return carry

    def _scan(self, equation: Equation, inputs: Sequence[Any]) -> list[jax.Array]:
        params, (shared, start, items) = equation.params, split_scan_inputs(equation, inputs)

        def step(state: tuple[Any, Any], item: list[jax.Array]) -> tuple[Any, Any]:
            given = [*shared, *state[0], *item]
            outputs, failed = run_step_limited(params["jaxpr"], given, self.budget, state[1])
            return (outputs[: len(start)], failed), outputs[len(start) :]

        (carry, self.failed), stacked = lax.scan(
            step, (start, self.failed), items, params["length"], params["reverse"]
        )
        return [*carry, *stacked]

    def _cond(self, equation: Equation, inputs: Sequence[Any]) -> list[jax.Array]:
        branches, (index, *given) = equation.params["branches"], inputs
        if len(branches) == 2 and raises_in_equinox(branches[1]):
            self.failed |= index == 1
            return interpret(branches[0], given, self)
        # Under vmap every branch runs, so those not taken must be told to skip their work.
        ways = [
            functools.partial(
                run_step_limited, branch, given, self.budget, self.failed | (index != place)
            )
            for place, branch in enumerate(branches)
        ]
        outputs, self.failed = lax.switch(index, ways)
        return outputs
