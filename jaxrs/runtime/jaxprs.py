"""Walking a jaxpr with a rule of one's own for each equation."""

import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.scipy import special
from jax.typing import ArrayLike

from jaxrs.runtime.arrays import freeze
from jaxrs.runtime.internals import (
    Atom,
    ClosedJaxpr,
    Equation,
    Jaxpr,
    Literal,
    Var,
    build_jaxpr,
    called_jaxpr,
    eval_jaxpr,
    find_used_inputs,
    inner_jaxprs,
    name_in_jax,
    type_of,
    with_constants,
)
from jaxrs.runtime.primitives import ENTRYWISE

Rule = Callable[[Equation, list[Any]], Sequence[Any]]  # an equation and its inputs, to its outputs

# Their code has branches that only serve accuracy, and differs between releases of JAX.
SPECIAL_FUNCTIONS: dict[str, Callable[..., jax.Array]] = {
    "betaln": special.betaln,
    "gamma_real": special.gamma,
    "gammasgn": special.gammasgn,
    "log_ndtr": special.log_ndtr,
    "logaddexp": jax.numpy.logaddexp,
    "ndtr": special.ndtr,
    "xlog1py": special.xlog1py,
    "xlogy": special.xlogy,
}
# Of those that are plain `jit`s: their number of inputs, and steps that a derivative would lack.
_MARKS = {"betaln": (2, {"lgamma", "log"}), "gammasgn": (1, {"floor"})}


def is_entrywise(equation: Equation) -> bool:
    """Whether each entry of its result comes from the same entry of each input, once broadcast."""
    if equation.primitive.name == "bitcast_convert_type":  # another width adds or takes an axis
        return type_of(equation.invars[0]).shape == type_of(equation.outvars[0]).shape
    return equation.primitive.name in ENTRYWISE


def name_special_function(equation: Equation) -> str:
    """Its name in `SPECIAL_FUNCTIONS`, if calling that on its inputs gives its result; or else "".

    A call keeps its name under `vmap`, which pairs other axes than broadcasting would, and a `jit`
    keeps it when it is differentiated.
    """
    if called_jaxpr(equation) is None or (name := name_in_jax(equation)) not in SPECIAL_FUNCTIONS:
        return ""
    steps = [step for step, _ in unfold(equation)]
    if equation.primitive.name != "custom_jvp_call":
        count, marks = _MARKS.get(name, (0, set()))
        is_marked = any(x.primitive.name in marks for x in steps)
        if not (is_marked and len(equation.invars) == count and len(equation.outvars) == 1):
            return ""
    shapes = [type_of(x).shape for x in equation.invars]
    if any(map(_moves_axes, steps)):
        return ""
    return name if np.broadcast_shapes(*shapes) == type_of(equation.outvars[0]).shape else ""


def _moves_axes(equation: Equation) -> bool:
    if equation.primitive.name != "broadcast_in_dim":
        return equation.primitive.name in ("reshape", "squeeze", "transpose")
    places, count = equation.params["broadcast_dimensions"], len(equation.params["shape"])
    return tuple(places) != tuple(range(count - len(places), count))


def equations(jaxpr: Jaxpr, repeats: int = 1) -> Iterator[tuple[Equation, int]]:
    """Every equation, nested ones included, with the number of times that it runs."""
    for equation in jaxpr.eqns:
        yield from unfold(equation, repeats)


def unfold(equation: Equation, repeats: int = 1) -> Iterator[tuple[Equation, int]]:
    yield equation, repeats
    name = equation.primitive.name
    # A while loop's length is unknown; this is a guess.
    repeats *= equation.params["length"] if name == "scan" else 16 if name == "while" else 1
    for inner in inner_jaxprs(equation):
        yield from equations(inner, repeats)


def interpret(jaxpr: Any, arguments: Sequence[Any], rule: Rule) -> list[Any]:
    """Evaluate a jaxpr, open or closed. Constants and literals reach `rule` as they are."""
    constants, jaxpr = getattr(jaxpr, "consts", []), getattr(jaxpr, "jaxpr", jaxpr)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def read(var: Atom) -> Any:
        return var.val if isinstance(var, Literal) else values[var]

    for equation in jaxpr.eqns:
        outputs = rule(equation, [read(var) for var in equation.invars])
        values.update(zip(equation.outvars, outputs, strict=True))
    return [read(var) for var in jaxpr.outvars]


def apply(equation: Equation, inputs: Sequence[ArrayLike]) -> list[jax.Array]:
    """One equation. How to bind one that holds others differs between releases; JAX knows."""
    primitive = equation.primitive
    if not inner_jaxprs(equation):
        result = primitive.bind(*inputs, **equation.params)
        return result if primitive.multiple_results else [result]
    pairs = zip(equation.invars, inputs, strict=True)
    variables = {var: value for var, value in pairs if isinstance(var, Var)}
    alone = build_jaxpr(list(variables), equation.outvars, [equation])
    return eval_jaxpr(alone, [], *variables.values())


def apply_within(equation: Equation, inputs: Sequence[ArrayLike], rule: Rule) -> list[jax.Array]:
    """One equation, with `rule` in force in the bodies of its loops and branches too."""
    if (inner := called_jaxpr(equation)) is not None:
        return interpret(inner, inputs, rule)

    def retraced(item: Any) -> Any:
        if type(item) is tuple:
            return tuple(map(retraced, item))
        if not isinstance(item, ClosedJaxpr):
            return item
        return jax.make_jaxpr(lambda *values: interpret(item, values, rule))(*item.in_avals)

    if equation.primitive.name in ("scan", "while", "cond"):
        equation = equation.replace(params={k: retraced(v) for k, v in equation.params.items()})
    return apply(equation, inputs)


class Replacement(NamedTuple):
    """What gives an equation's outputs, from any variables that are known before it."""

    function: Callable[..., Any]
    inputs: Sequence[Any]


def replace_equations(item: Any, rule: Callable[..., Replacement | None]) -> Any:
    """A jaxpr, or any parameter of an equation, with equations replaced at any depth.

    `rule(equation, source)` may ask `source` for the equation that makes a variable. Only
    replacements are traced, and if there is none the result is `item` itself.
    """
    if isinstance(item, Jaxpr):
        makers: dict[Any, Any] = {}

        def source(atom: Atom) -> Equation | None:
            return makers.get(atom) if isinstance(atom, Var) else None

        steps = []
        for equation in item.eqns:
            if (replacement := rule(equation, source)) is not None:
                new = trace_replacement(replacement, equation.outvars)
            else:
                params = {k: replace_equations(x, rule) for k, x in equation.params.items()}
                is_same = all(params[k] is x for k, x in equation.params.items())
                new = [equation if is_same else equation.replace(params=params)]
            makers |= {var: step for step in new for var in step.outvars}
            steps += new
        return with_equations(item, steps)
    if isinstance(item, ClosedJaxpr):
        jaxpr = replace_equations(item.jaxpr, rule)
        return item if jaxpr is item.jaxpr else ClosedJaxpr(jaxpr, item.consts)
    if isinstance(item, tuple) and any(isinstance(part, ClosedJaxpr) for part in item):
        parts = [replace_equations(part, rule) for part in item]
        return item if all(map(operator.is_, parts, item)) else getattr(item, "_make", tuple)(parts)
    return item


def with_equations(item: Any, steps: Sequence[Equation]) -> Any:
    """A jaxpr, open or closed, with those equations; `item` itself if they are its own."""
    jaxpr = getattr(item, "jaxpr", item)
    if len(steps) == len(jaxpr.eqns) and all(map(operator.is_, steps, jaxpr.eqns)):
        return item
    new = jaxpr.replace(eqns=list(steps))
    return new if item is jaxpr else ClosedJaxpr(new, item.consts)


def with_own_constants(item: Any) -> Any:
    """A jaxpr, or any parameter of an equation, that holds no array which its author can change."""
    if type(item) is tuple:
        parts = tuple(map(with_own_constants, item))
        return item if all(map(operator.is_, parts, item)) else parts
    if not isinstance(item, Jaxpr | ClosedJaxpr):
        return item

    def follow(equation: Equation) -> Equation:
        params = {k: with_own_constants(x) for k, x in equation.params.items()}
        is_same = all(params[k] is x for k, x in equation.params.items())
        return equation if is_same else equation.replace(params=params)

    item = with_equations(item, list(map(follow, item.eqns)))
    constants = getattr(item, "consts", [])
    own = [x if isinstance(x, jax.Array) else freeze(np.asarray(x)) for x in constants]
    return with_constants(item, own) if constants else item


def trace_replacement(replacement: Replacement, outvars: Sequence[Var]) -> list[Equation]:
    stand_ins = (
        jax.ShapeDtypeStruct(type_of(x).shape, type_of(x).dtype) for x in replacement.inputs
    )
    traced = jax.make_jaxpr(lambda *inputs: replacement.function(*inputs))(*stand_ins).jaxpr
    assert not traced.constvars
    names = dict(zip(traced.invars, replacement.inputs, strict=True))
    names |= zip(traced.outvars, outvars, strict=True)

    def renamed(atoms: Sequence[Atom]) -> list[Atom]:
        return [names.get(x, x) if isinstance(x, Var) else x for x in atoms]

    return [x.replace(invars=renamed(x.invars), outvars=renamed(x.outvars)) for x in traced.eqns]


def find_needed_equations(
    jaxpr: Jaxpr, results: Sequence[Atom], effects: bool = False
) -> list[Equation]:
    """The equations that some variables depend on, and if asked those that have effects."""
    needed, kept = {var for var in results if isinstance(var, Var)}, []
    for equation in reversed(jaxpr.eqns):
        if needed.intersection(equation.outvars) or (effects and equation.effects):
            kept.append(equation)
            needed.update(var for var in equation.invars if isinstance(var, Var))
    return kept[::-1]


def prune(closed: ClosedJaxpr, outputs: Sequence[int]) -> ClosedJaxpr:
    """The closed jaxpr of some outputs alone, with the same inputs."""
    jaxpr = closed.jaxpr
    results = [jaxpr.outvars[index] for index in outputs]
    smaller = build_jaxpr(
        jaxpr.invars, results, find_needed_equations(jaxpr, results), jaxpr.constvars
    )
    return ClosedJaxpr(smaller, closed.consts)


def find_inputs_of_output(closed: ClosedJaxpr, output: int) -> list[bool]:
    """Which inputs an output depends on."""
    jaxpr = prune(closed, [output]).jaxpr
    whole = build_jaxpr([*jaxpr.constvars, *jaxpr.invars], jaxpr.outvars, jaxpr.eqns)
    return find_used_inputs(whole)[len(jaxpr.constvars) :]
