"""Which parameters are jointly normal given the others: those that the formula is quadratic in."""

import math

import numpy as np

from jaxrs.model.layout import Layout
from jaxrs.quadrature.graph import Graph, Node, Step

SUMS = frozenset("add add_any copy cumsum neg reduce_sum sub".split())
PRODUCTS = frozenset(["mul", "dot_general"])
_KEEP_A_NUMBER = frozenset("broadcast_in_dim convert_element_type reshape".split())

Degrees = dict[Node, float]  # of each array as a polynomial; infinite if it is none


def read_number(node: Node) -> float | None:
    """The value of an array that is one constant throughout."""
    while node.step and node.step.name in _KEEP_A_NUMBER:
        node = node.step.inputs[0]
    return None if node.given is None or node.size != 1 else float(node.given.item())


def read_power(step: Step) -> float | None:
    if step.name == "pow":
        return read_number(step.inputs[1])
    if step.name == "convert_element_type":
        return 1 if step.outputs[0].dtype == np.float64 else None
    return step.equation.params.get("y", 2 if step.name == "square" else None)


def _tests_finiteness(step: Step) -> bool:
    """Libraries check that values are finite, which would hide that a density is normal."""
    if step.name in ("eq", "ne"):
        first, second = step.inputs
        return first is second or read_number(second) in (-math.inf, math.inf)
    return step.name == "is_finite"


def _follow(step: Step, degrees: list[float]) -> float:
    if not any(degrees) or (max(degrees) < math.inf and _tests_finiteness(step)):
        return 0
    if step.moved or step.name in SUMS or (step.name == "select_n" and not degrees[0]):
        return max(degrees)
    if step.name in PRODUCTS or (step.name == "div" and not degrees[1]):
        return sum(degrees)
    return power * degrees[0] if (power := read_power(step)) in (1, 2) else math.inf


def find_degrees(graph: Graph, places: frozenset[int]) -> Degrees:
    """In the parameters at those places. Arrays of degree zero are left out."""
    degrees: Degrees = {graph.inputs[place]: 1 for place in places}
    for step in graph.steps:
        if degree := _follow(step, [degrees.get(x, 0) for x in step.inputs]):
            degrees |= dict.fromkeys(step.outputs, degree)
    return degrees


def choose_normal_parameters(graph: Graph, layout: Layout) -> frozenset[int]:
    """The places of as many as can be had, the longest first."""
    limited = set(layout.owners()[layout.logarithmic() | layout.bounded()].tolist())
    chosen = frozenset[int]()
    for place in sorted(range(len(graph.inputs)), key=lambda x: -graph.inputs[x].size):
        if place not in limited:
            degrees = find_degrees(graph, chosen | {place})
            if max(degrees.get(x, 0) for x in graph.outputs) == 2:
                chosen |= {place}
    return chosen
