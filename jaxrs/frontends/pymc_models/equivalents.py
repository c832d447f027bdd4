"""Graphs that are evaluated in place of others, since they have fixed shapes or take less work."""

from typing import TYPE_CHECKING, Any

from jaxrs.frontends.pymc_models.operations import kind

if TYPE_CHECKING:
    from pytensor.graph import Apply, Variable


def equivalent(node: "Apply") -> "Variable | None":
    """Of the node's one output; None if there is no better."""
    rule = {"Switch": _choice_within, "Sum": _masked_sum, "AdvancedIncSubtensor": _masked_update}
    return rule[kind(node)](node) if kind(node) in rule else None


def _choice_within(node: "Apply") -> Any:
    """f(switch(c, a, b)) for switch(c, f(a), f(b)), which is half the work."""
    if not all(x.owner for x in node.inputs[1:]):
        return None
    first, second = (x.owner for x in node.inputs[1:])
    if not kind(first) == kind(second) in ("Neg", "Softplus", "Log"):
        return None
    return first.op(node.op(node.inputs[0], first.inputs[0], second.inputs[0]))


def _leading_mask(node: Any, indices: list[Any]) -> "Variable | None":
    """The index of `x[mask]`, with axes added on the right so that it broadcasts to `x`."""
    import pytensor.tensor as pt

    if len(indices) != 1 or getattr(indices[0], "dtype", "") != "bool":
        return None
    if len(getattr(node.op, "idx_list", indices)) != 1:
        return None
    return pt.shape_padright(indices[0], node.inputs[0].ndim - indices[0].ndim)


def _masked_sum(node: Any) -> "Variable | None":
    import pytensor.tensor as pt

    picking = node.inputs[0].owner
    if node.outputs[0].ndim or not picking or kind(picking) != "AdvancedSubtensor":
        return None
    mask = _leading_mask(picking, picking.inputs[1:])
    return None if mask is None else pt.where(mask, picking.inputs[0], 0).sum()


def _masked_update(node: Any) -> "Variable | None":
    import pytensor.tensor as pt

    x, y, *indices = node.inputs
    if not all(y.broadcastable) or (mask := _leading_mask(node, indices)) is None:
        return None
    new = y.squeeze() if node.op.set_instead_of_inc else x + y.squeeze()
    return pt.where(mask, new.astype(x.dtype), x)
