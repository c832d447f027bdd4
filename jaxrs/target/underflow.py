"""Evaluating a function as if float64 stopped at its limits, and did not go on to 0 or infinity.

log(exp(−800)) is −inf only because of those limits. If such a value turns finite here, the boundary
that it makes in the density is not one that the user built.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxrs.model.layout import Params
from jaxrs.runtime.internals import Equation
from jaxrs.runtime.jaxprs import apply, apply_within, interpret

_SMALLEST, _LARGEST = 2 * np.finfo(float).tiny, np.finfo(float).max
_FAR_REACHING = frozenset(
    "add cosh cumprod cumsum div dot_general erfc exp exp2 expm1 igamma igammac integer_pow "
    "logistic mul pow reduce_prod reduce_sum regularized_incomplete_beta sinh square".split()
)
_SUMS = ("add", "cumsum", "reduce_sum")  # their zeros are exact


def _saturating(equation: Equation, inputs: list[ArrayLike]) -> list[jax.Array]:
    outputs, name = apply_within(equation, inputs, _saturating), equation.primitive.name
    if name not in _FAR_REACHING or outputs[0].dtype != np.float64:
        return outputs
    # On moderate numbers of the same signs, only a true zero or infinity is left.
    moderate = [
        jnp.where(jnp.isfinite(x), jnp.sign(x) / 2, x) if np.result_type(x).kind == "f" else x
        for x in inputs
    ]
    (result,), (truth,) = outputs, apply(equation, moderate)
    if name not in _SUMS:
        result = jnp.where(result == 0, jnp.sign(truth) * _SMALLEST, result)
    return [jnp.where(jnp.isfinite(truth), jnp.clip(result, -_LARGEST, _LARGEST), result)]


def without_underflow(function: Callable[[Any], jax.Array], at: Params) -> jax.Array:
    return interpret(jax.make_jaxpr(function)(at), jax.tree.leaves(at), _saturating)[0]
