"""Bambi's inverse logit, less its guard against rounding to 0 or 1.

The guard hides the logit from PyTensor, which would otherwise take its logarithm in a stable form.
It also makes a log-likelihood that is concave look rough and then level, from a logit of about 30.
"""

import sys
from typing import Any


def _inputs_of(variable: Any, operation: str) -> list[Any]:
    scalar = getattr(getattr(variable.owner, "op", None), "scalar_op", None)
    return variable.owner.inputs if type(scalar).__name__ == operation else []


def _is_near(variable: Any, edge: int) -> bool:
    from pytensor.tensor.basic import get_underlying_scalar_constant_value

    value = get_underlying_scalar_constant_value(variable, raise_not_constant=False)
    return not hasattr(value, "owner") and abs(float(value) - edge) <= sys.float_info.epsilon


def _unguard(variable: Any, edge: int) -> Any:
    """x, if the variable is x but for being moved by one rounding error where x is at the edge."""
    if variable is None or not (switch := _inputs_of(variable, "Switch")):
        return None
    test, substitute, value = switch
    if not (compared := _inputs_of(test, "EQ")) or compared[0] is not value:
        return None
    return value if _is_near(compared[1], edge) and _is_near(substitute, edge) else None


def remove_guards(outputs: list[Any]) -> list[Any]:
    from pytensor.graph.replace import graph_replace
    from pytensor.graph.traversal import ancestors

    bare = {x: _unguard(_unguard(x, 1), 0) for x in ancestors(outputs)}
    bare = {x: p for x, p in bare.items() if p is not None and _inputs_of(p, "Sigmoid")}
    return list(graph_replace(outputs, bare)) if bare else outputs
