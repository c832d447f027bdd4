"""Missing observations, which PyMC makes into a free variable named `…_unobserved`.

It splits a simple distribution in two. Any other stays whole, under an operation that gives the
observed and the missing entries as its two outputs.
"""

from typing import TYPE_CHECKING, Any

from jaxrs.frontends.pymc_models.constraints import (
    default_transform,
    list_kinds_within,
    masked_whole,
)

if TYPE_CHECKING:
    import pymc
    from pytensor.graph import Variable


def can_be_drawn_afterwards(model: "pymc.Model", variable: Any) -> bool:
    """It is independent of what was observed, PyMC can draw it, and no transform cuts it short."""
    name = variable.name.removesuffix("_unobserved")
    if name == variable.name or f"{name}_observed" not in model.named_vars:
        return False
    is_whole = model[f"{name}_observed"].owner is variable.owner
    kinds = list_kinds_within(variable, set(model.basic_RVs))
    return (
        (not is_whole or masked_whole(variable) is not None)
        and not any(word in kind for kind in kinds for word in ("Flat", "Custom"))
        and type(model.rvs_to_transforms[variable]) is type(default_transform(variable))
    )


def shape_of(variable: Any) -> "Variable":
    """Of a random variable, by a graph that draws nothing."""
    if (masked := masked_whole(variable)) is None:
        return variable.shape
    return masked[1].sum(dtype="int64")[None]


def drop_missing_values(
    term: "Variable", variable: "Variable", values: dict[Any, Any]
) -> "Variable":
    """The term of an observed variable. PyMC picks it out from the terms of all the entries."""
    import pytensor.tensor as pt
    from pytensor.graph.replace import graph_replace

    if masked_whole(variable) is None:
        return term
    missing = variable.owner.outputs[1]
    filler = pt.full(shape_of(missing), values[variable][0]).astype(missing.dtype)
    return graph_replace(term, {values[missing]: filler}, strict=False)


def collect_parameter_checks(term: Any, value: Any) -> Any:
    """What is left of a term once its value is integrated out: 0, or −inf if a check fails."""
    import pytensor.tensor as pt
    from pymc.logprob.utils import CheckParameterValue
    from pytensor.graph.traversal import ancestors, applys_between

    conditions = [
        condition
        for node in applys_between([], [term])
        if isinstance(node.op, CheckParameterValue) and node.op.can_be_replaced_by_ninf
        for condition in node.inputs[1:]
        if value not in ancestors([condition])
    ]
    check = CheckParameterValue("", can_be_replaced_by_ninf=True)
    return check(pt.zeros(term.shape), *conditions) if conditions else None
