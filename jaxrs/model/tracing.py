"""Running a user's function on abstract values, to turn slips into errors that name the cause."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np

from jaxrs.errors import JaxrsError, ModelError
from jaxrs.model.layout import Layout
from jaxrs.model.precision import trace_in_float64
from jaxrs.runtime.internals import ClosedJaxpr

# Calls may run side by side, and users' code, like NumPyro's, need not be safe on threads.
TRACING = threading.RLock()
ARRAY_LIKE = (jax.Array, np.ndarray, np.generic, int, float)


def abstract_params(layout: Layout) -> list[jax.ShapeDtypeStruct]:
    """A list, since JAX would sort a dict. `layout.named` names its entries."""
    return [
        jax.ShapeDtypeStruct(support.shape, np.int64 if support.discrete else np.float64)
        for support in layout.supports
    ]


def abstract_key() -> Any:
    return jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))


@contextmanager
def blaming(name: str, layout: Layout | None = None) -> Iterator[None]:
    """Report whatever goes wrong as a fault of the function called `name`."""
    try:
        yield
    except JaxrsError:
        raise
    except Exception as error:
        raise ModelError(f"{name} {_cause(error, layout)}") from error


def trace(
    name: str, function: Callable[..., Any], layout: Layout, *arguments: Any, users_x64: bool = True
) -> tuple[ClosedJaxpr, Any]:
    """The jaxpr of `function`, and the shapes and dtypes that it returns."""
    with TRACING, blaming(name, layout):
        return trace_in_float64(function, arguments, users_x64)


def result_shape(name: str, result: Any) -> tuple[int, ...]:
    """The shape of what a log-density returned, which must be one array of real numbers."""
    if not isinstance(result, (jax.ShapeDtypeStruct, *ARRAY_LIKE)):
        found = "None (is a return missing?)" if result is None else f"a {type(result).__name__}"
        raise ModelError(f"{name} must return a JAX array of log-densities; it returned {found}.")
    if (dtype := np.result_type(getattr(result, "dtype", result))).kind in "bc":
        raise ModelError(
            f"{name} must return real log-densities; it returned {dtype}. "
            "For a constraint, write jnp.where(condition, 0.0, -jnp.inf)."
        )
    return getattr(result, "shape", ())


def _cause(error: Exception, layout: Layout | None) -> str:
    if isinstance(error, jax.errors.TracerBoolConversionError):
        return (
            "uses a Python `if`, `and`, `or`, `min` or `max` on a traced value. "
            "Write jnp.where(condition, a, b) instead, or wrap it in jaxrs.numpy_function."
        )
    if isinstance(error, jax.errors.NonConcreteBooleanIndexError):
        return "indexes with a boolean mask, which JAX cannot trace. Write jnp.where(mask, x, 0.0)."
    if isinstance(error, jax.errors.JAXTypeError):
        return (
            "passed a traced value to NumPy, SciPy, math or plain Python when jaxrs traced it. Use "
            "jax.numpy and jax.scipy on parameters and data, and index with JAX arrays; "
            "or wrap the function in jaxrs.numpy_function."
        )
    if isinstance(error, IndexError) and "out of bounds" in str(error):
        return (
            f"reads past the end of the data: {error}. JAX would quietly use the last entry. "
            "Indices count from 0."
        )
    if isinstance(error, KeyError) and layout is not None:
        return (
            f"asked for {error}, which is neither a parameter nor in the data. "
            f"The parameters are {list(layout.names)}."
        )
    return f"raised {type(error).__name__} when jaxrs traced it: {error}"
