"""Logarithms whose slope at zero is zero.

A term of −inf that is then discarded, as a branch not taken or an impossible state, would otherwise
turn the whole gradient into NaN.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxrs.runtime.internals import Equation, called_jaxpr, name_in_jax
from jaxrs.runtime.jaxprs import apply, interpret


def log(x: Any) -> jax.Array:
    return jnp.where(x == 0, -np.inf, jnp.log(jnp.where(x == 0, 1.0, x)))


def log1p(x: Any) -> jax.Array:
    return jnp.where(x == -1, -np.inf, jnp.log1p(jnp.where(x == -1, 0.0, x)))


def _rule(equation: Equation, inputs: list[ArrayLike]) -> Sequence[jax.Array]:
    name, inner = equation.primitive.name, called_jaxpr(equation)
    if name in ("log", "log1p"):
        return [(log if name == "log" else log1p)(*inputs)]
    if inner is not None and (not name.startswith("custom_") or "xlog" in name_in_jax(equation)):
        return interpret(inner, inputs, _rule)
    return apply(equation, inputs)


def run_with_quiet_logarithms(
    function: Callable[..., list[Any]], *arguments: Any
) -> list[jax.Array]:
    return interpret(jax.make_jaxpr(function)(*arguments), jax.tree.leaves(arguments), _rule)
