"""A log-density parted at its linear predictors: the values that are affine in the groups.

What follows them can be expanded once, about the predictors' usual values, and that expansion stays
good however the shared parameters move. For a normal prior it is exact.
"""

import enum
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxrs.runtime.internals import Equation, called_jaxpr
from jaxrs.runtime.jaxprs import apply, interpret
from jaxrs.runtime.primitives import LINEAR, REARRANGING, SCALING

_MOVING = REARRANGING | {"convert_element_type", "copy", "dynamic_slice", "gather"}


class _Form(enum.Enum):
    AFFINE = enum.auto()
    EXPONENTIAL = enum.auto()  # of something affine, as a rate is
    OTHER = enum.auto()


class _Formed(NamedTuple):
    value: Any
    form: _Form


def _form_of(name: str, inputs: list[Any]) -> _Form:
    forms = {i: x.form for i, x in enumerate(inputs) if isinstance(x, _Formed)}
    kinds, is_scaled = set(forms.values()), len(forms) == 1 and min(forms) in SCALING.get(name, ())
    if kinds == {_Form.AFFINE} and (name in LINEAR | _MOVING or is_scaled):
        return _Form.AFFINE
    if kinds == {_Form.AFFINE} and name == "exp":
        return _Form.EXPONENTIAL
    if kinds == {_Form.EXPONENTIAL} and (name in _MOVING or name in ("mul", "div")):
        return _Form.EXPONENTIAL
    return _Form.OTHER


def split_at_predictors(
    closed: Any, groups: Any, others: Sequence[Any], instead: Sequence[Any] | None = None
) -> tuple[Any, list[Any]]:
    """The result of a jaxpr whose first input is the groups, and its predictors.

    Given `instead`, the result is that for those predictors.
    """
    predictors: list[Any] = []
    passed: dict[int, tuple[Any, Any]] = {}

    def past_the_cut(item: Any) -> Any:
        if not isinstance(item, _Formed):
            return item
        if item.form is _Form.OTHER or not jnp.issubdtype(item.value.dtype, jnp.floating):
            return item.value
        if id(item) not in passed:
            value, is_log = item.value, item.form is _Form.EXPONENTIAL
            predictors.append(jnp.log(jnp.where(value == 0, 1, abs(value))) if is_log else value)
            if instead is not None:
                given = instead[len(predictors) - 1]
                value = jnp.sign(value) * jnp.exp(given) if is_log else given
            passed[id(item)] = item, value
        return passed[id(item)][1]

    def rule(equation: Equation, inputs: list[Any]) -> Sequence[Any]:
        name = equation.primitive.name
        if not any(isinstance(item, _Formed) for item in inputs):
            return apply(equation, inputs)
        if name in ("jit", "pjit"):
            return interpret(called_jaxpr(equation), inputs, rule)
        if (form := _form_of(name, inputs)) is _Form.OTHER:
            values = list(map(past_the_cut, inputs))
        else:
            values = [item.value if isinstance(item, _Formed) else item for item in inputs]
        return [_Formed(value, form) for value in apply(equation, values)]

    (result,) = interpret(closed, [_Formed(groups, _Form.AFFINE), *others], rule)
    return past_the_cut(result), predictors
