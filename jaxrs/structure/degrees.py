"""The degree of each tensor as a polynomial in some of the others."""

import math
from collections.abc import Collection

from jaxrs.runtime import primitives
from jaxrs.structure.graph import Graph, Step, Tensor

Degrees = dict[Tensor, float]  # infinite for what is no polynomial; what does not vary is left out


def read_power(step: Step) -> float | None:
    """The fixed power to which it raises its first input, if it does."""
    if step.name == "pow":
        return step.inputs[1].number
    return step.equation.params.get("y", 2 if step.name == "square" else None)


def tests_finiteness(step: Step) -> bool:
    """Libraries check that values are finite, which would hide that a density is normal."""
    if step.name in ("eq", "ne"):
        first, second = step.inputs
        return first is second or second.number in (-math.inf, math.inf)
    return step.name == "is_finite"


def _follow(step: Step, degrees: list[float]) -> float:
    if not any(degrees) or (max(degrees) < math.inf and tests_finiteness(step)):
        return 0
    indices = [x for x, y in zip(degrees, step.inputs, strict=True) if y.dtype != float]
    if step.signs or (step.name in primitives.LINEAR and not any(indices)):
        return max(degrees)
    if step.name in ("mul", "dot_general") or (step.name == "div" and not degrees[1]):
        return sum(degrees)
    return power * degrees[0] if (power := read_power(step)) in (1, 2) else math.inf


def find_degrees(graph: Graph, variables: Collection[Tensor]) -> Degrees:
    """The states of a recurrence have a degree of one if it is linear."""
    of_states = dict.fromkeys(graph.states, 1.0)
    while True:
        degrees: Degrees = dict.fromkeys(variables, 1)
        for step in graph.steps:
            if any(x in degrees for x in step.inputs):
                degree = _follow(step, [degrees.get(x, 0) for x in step.inputs])
                own = (x for x in step.outputs if x not in degrees)
                degrees |= {x: of_states.get(x, degree) for x in own}
        curved = [x for x, y in graph.states.items() if degrees.get(y, 0) > of_states[x]]
        if not curved:
            return degrees
        of_states |= dict.fromkeys(curved, math.inf)
