"""log(1 + x) as log1p(x), and its kin: the same functions, with no loss where x is tiny.

A negative binomial near its Poisson limit multiplies such a logarithm by a shape of 1e12.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.scipy import special

from jaxrs.runtime.internals import Atom, ClosedJaxpr, Equation, Literal, type_of
from jaxrs.runtime.jaxprs import Replacement, apply, name_special_function, replace_equations

_RESHAPING = ("broadcast_in_dim", "convert_element_type", "copy", "reshape", "squeeze")


def rewrite_in_stable_forms(closed: ClosedJaxpr) -> ClosedJaxpr:
    with jax.enable_x64():
        return replace_equations(closed, _stabler)


def _is_one(atom: Atom) -> bool:
    return isinstance(atom, Literal) and np.array_equal(atom.val, 1)


def _name(equation: Equation) -> str:
    if equation is None or [type_of(x).dtype for x in equation.outvars] != [np.float64]:
        return ""
    if equation.primitive.name == "custom_jvp_call":
        return "xlogy" * (name_special_function(equation) == "xlogy")
    return equation.primitive.name


def _excess(atom: Atom, source: Callable[[Any], Any]) -> Replacement | None:
    """x, if `atom` is 1 + x."""
    equation = source(atom)
    if (name := _name(equation)) in _RESHAPING and (inner := _excess(equation.invars[0], source)):
        return Replacement(lambda x: apply(equation, [inner.function(x)])[0], inner.inputs)
    if name in ("add", "sub") and _is_one(equation.invars[0]):
        return Replacement(lax.neg if name == "sub" else lambda x: x, equation.invars[1:])
    if name == "add" and _is_one(equation.invars[1]):
        return Replacement(lambda x: x, equation.invars[:1])
    return None


def _stabler(equation: Equation, source: Callable[[Any], Any]) -> Replacement | None:
    if equation.primitive.name not in ("log", "sub", "custom_jvp_call"):
        return None
    name, inputs = _name(equation), equation.invars
    if name == "log" and (excess := _excess(inputs[0], source)):
        return Replacement(lambda x: lax.log1p(excess.function(x)), excess.inputs)
    if name == "xlogy" and (second := _excess(inputs[1], source)):
        return Replacement(
            lambda weight, x: special.xlog1py(weight, second.function(x)),
            [inputs[0], *second.inputs],
        )
    for one, other, sign in ((1, 0, lambda x: x), (0, 1, lax.neg)) if name == "sub" else ():
        if _is_one(inputs[one]) and _name(power := source(inputs[other])) == "exp":
            return Replacement(lambda x, sign=sign: sign(lax.expm1(x)), power.invars)
    return None
