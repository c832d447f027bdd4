"""All that jaxrs takes from JAX, Equinox and optax beyond their stable interfaces.

No other module imports these. Each has a test in test_internals.py, which fails if it moves.
"""

import dataclasses
import functools
import os
import site
import sysconfig
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray, Tracer, eval_jaxpr
from jax.experimental.scheduling_groups import xla_metadata_call
from jax.extend.core import ClosedJaxpr, DebugInfo, Jaxpr, Literal, Var, jaxprs_in_params
from jax.extend.core import JaxprEqn as Equation

__all__ = ["ClosedJaxpr", "Equation", "Jaxpr", "Literal", "Tracer", "Var", "eval_jaxpr"]

Atom = Var | Literal
Item = TypeVar("Item")

_PACKAGE = os.path.dirname(os.path.dirname(__file__))
_DEBUG_INFO = DebugInfo("equations", "jaxrs", None, None)
_CALLS = frozenset(
    "jit pjit closed_call core_call remat remat2 checkpoint custom_jvp_call custom_vjp_call".split()
)
# Equinox has the points of a batch share their counters and their errors. Here each has its own.
EQUINOX_PRIMITIVES: dict[str, Callable[[jax.Array], jax.Array]] = {
    "unvmap_any": jnp.any,
    "unvmap_all": jnp.all,
    "unvmap_max": jnp.max,
    "nonbatchable": lambda x: x,
    "nontraceable": lambda x: x,
}


def type_of(atom: Atom) -> ShapedArray:
    return cast(ShapedArray, atom.aval)


def build_jaxpr(
    inputs: Sequence[Var],
    outputs: Sequence[Atom],
    steps: Sequence[Equation],
    constants: Sequence[Var] = (),
) -> Jaxpr:
    effects = set().union(*(equation.effects for equation in steps))
    return Jaxpr(list(constants), list(inputs), list(outputs), list(steps), effects, _DEBUG_INFO)


def as_one_kernel(function: Callable[..., Item]) -> Callable[..., Item]:
    """XLA's CPU backend then compiles its loops whole, as it does tiny ones by itself. Otherwise it
    launches each operation of each step, which takes twice as long as the work in a short one."""
    return xla_metadata_call(function, xla_cpu_small_call="true", inlineable="false")


def with_constants(closed: ClosedJaxpr, constants: Sequence[object]) -> ClosedJaxpr:
    return closed.replace(consts=list(constants))


@functools.cache
def convert_arrays_by_precision() -> None:
    """From now on, JAX keeps a NumPy array's converted copy apart for each precision.

    It keeps one copy for each array, for as long as any trace holds it. So after a trace in
    float64, the user's own call in float32 would be handed our copy and fail, and likewise the
    other way round. Each precision alone behaves as before.
    """
    from jax._src import dtypes, literals
    from jax._src.lib import weakref_lru_cache

    def convert(array: np.ndarray) -> object:
        return literals.TypedNdArray(np.asarray(array, dtypes.canonicalize_dtype(array.dtype)))

    caches = {x64: weakref_lru_cache.weak_key_weak_value_cache(convert) for x64 in (False, True)}
    dtypes.canonicalize_value_handlers[np.ndarray] = lambda x: caches[jax.enable_x64.value](x)


def inner_jaxprs(equation: Equation) -> list[Jaxpr]:
    return list(jaxprs_in_params(equation.params))


def called_jaxpr(equation: Equation) -> Jaxpr | ClosedJaxpr | None:
    """The jaxpr that an equation merely calls, custom derivatives aside."""
    if equation.primitive.name not in _CALLS:
        return None
    return equation.params.get("jaxpr") or equation.params["call_jaxpr"]


def name_in_jax(equation: Equation) -> str:
    """The name of the function that an equation calls, if it is one of JAX's own; or else ""."""
    inner = called_jaxpr(equation) or equation.params["call_jaxpr"]
    info = (inner.jaxpr if isinstance(inner, ClosedJaxpr) else inner).debug_info
    is_in_jax = os.path.dirname(jax.__file__) + os.sep in (info.func_src_info or "")
    return info.func_name.lstrip("_") if is_in_jax else ""


def split_scan_inputs(
    equation: Equation, inputs: Sequence[Item]
) -> tuple[list[Item], list[Item], list[Item]]:
    """What every step of a scan shares, the first carry, and the arrays that it runs along."""
    params = equation.params
    if "ft_in" in params:  # JAX 0.11 and later
        shared, carried = (len(group) for group in params["ft_in"].unpack()[:2])
    else:
        shared, carried = params["num_consts"], params["num_carry"]
    end = shared + carried
    return list(inputs[:shared]), list(inputs[shared:end]), list(inputs[end:])


def find_used_inputs(jaxpr: Jaxpr) -> list[bool]:
    """Which inputs its outputs depend on. JAX's own analysis sees into loops."""
    from jax.interpreters.partial_eval import dce_jaxpr

    return dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1]


def prune_within(closed: ClosedJaxpr, outputs: Sequence[int]) -> tuple[ClosedJaxpr, list[int]]:
    """The jaxpr of some outputs alone, even inside its loops; and the inputs that it still has."""
    from jax.interpreters.partial_eval import dce_jaxpr

    jaxpr, count = closed.jaxpr, len(closed.consts)
    whole = build_jaxpr([*jaxpr.constvars, *jaxpr.invars], jaxpr.outvars, jaxpr.eqns)
    pruned, is_used = dce_jaxpr(whole, [i in outputs for i in range(len(jaxpr.outvars))])
    constants = [x for x, y in zip(closed.consts, is_used, strict=False) if y]
    own, inputs = pruned.invars[: len(constants)], pruned.invars[len(constants) :]
    smaller = ClosedJaxpr(build_jaxpr(inputs, pruned.outvars, pruned.eqns, own), constants)
    return smaller, np.flatnonzero(is_used[count:]).tolist()


def find_users_line(equation: Equation) -> str:
    """As "model.py:12", for the innermost call that is in no library; or "" if there is none."""
    libraries = (*site.getsitepackages(), sysconfig.get_path("stdlib"))
    for frame in getattr(equation.source_info.traceback, "frames", ()):
        if frame.file_name.startswith(_PACKAGE + os.sep):
            break  # what lies beyond only called jaxrs
        if not frame.file_name.startswith(libraries):
            return f"{os.path.basename(frame.file_name)}:{frame.line_num}"
    return ""


def is_constant_array(item: object) -> bool:
    """JAX wraps some of NumPy's arrays in a class of its own."""
    return isinstance(item, np.ndarray | jax.Array) or type(item).__name__ == "TypedNdArray"


def unwrap_callback(item: object) -> list[object]:
    """The user's function and the shapes of its arguments, if `item` is JAX's wrapper of those."""
    if dataclasses.is_dataclass(item) and type(item).__name__ == "_FlatCallback":
        return [getattr(item, field.name) for field in dataclasses.fields(item)]
    return []


def callback_function(equation: Equation) -> object:
    """The user's own function, if the equation is a callback."""
    callback = equation.params.get("callback")
    return getattr(callback, "callback_func", callback)


def raises_in_equinox(branch: ClosedJaxpr) -> bool:
    """Whether this is the branch of `equinox.error_if` that raises."""
    functions = map(callback_function, branch.jaxpr.eqns)
    return any(getattr(function, "__module__", "") == "equinox._errors" for function in functions)


class LbfgsMemory(NamedTuple):
    """optax's state of L-BFGS, less its count of steps. The pairs are kept oldest first."""

    position: jax.Array
    gradient: jax.Array
    steps: jax.Array
    changes: jax.Array  # in the gradient
    weights: jax.Array


def update_lbfgs(
    gradient: jax.Array, position: jax.Array, memory: LbfgsMemory
) -> tuple[jax.Array, LbfgsMemory]:
    """The scaled gradient, and the next memory. With its count held, optax always writes the
    newest pair to one place, which is far quicker under `vmap` than a place for each lane."""
    import optax  # slow to import

    size = len(memory.weights)
    state = optax.ScaleByLBFGSState(np.int32(size), *memory)
    direction, (_, *after) = optax.scale_by_lbfgs(size).update(gradient, state, position)
    return direction, LbfgsMemory(*after[:2], *(jnp.roll(x, -1, axis=0) for x in after[2:]))
