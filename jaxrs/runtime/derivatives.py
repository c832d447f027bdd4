"""Gradients of users' functions, in whichever mode JAX can take them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxrs.errors import ModelError


class NoGradientError(ModelError):
    """The fit then takes differences."""


def differentiate(function: Callable[[Any], tuple[jax.Array, Any]], at: Any) -> tuple[Any, Any]:
    """The gradient of `function`'s first result, and its second result."""
    # A while loop has a derivative in forward mode only.
    for mode in (jax.grad, jax.jacfwd):
        try:
            return mode(function, has_aux=True)(at)
        except NoGradientError:
            raise
        except (ValueError, TypeError, NotImplementedError, RuntimeError) as error:
            failure = error
    raise NoGradientError(
        f"JAX cannot differentiate the log-density: {failure} Use differences, or give the "
        "operation a rule with jax.custom_jvp."
    ) from failure


def with_plain_gradient(function: Callable[[Any], jax.Array]) -> Callable[[Any], jax.Array]:
    """`function`, with its gradient taken in float64 whoever differentiates it, and how."""
    wrapped = jax.custom_jvp(lambda at: function(at))

    @wrapped.defjvp
    def _(primals: tuple[Any], tangents: tuple[Any]) -> tuple[jax.Array, jax.Array]:
        with jax.enable_x64():
            gradient, value = differentiate(lambda at: (function(at),) * 2, primals[0])
            pairs = zip(jax.tree.leaves(gradient), jax.tree.leaves(tangents[0]), strict=True)
            return value, jnp.asarray(sum((slope * step).sum() for slope, step in pairs))

    return wrapped
