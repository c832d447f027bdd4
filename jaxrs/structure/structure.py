"""What can be read of one density. Each reading is made when it is first asked for."""

import functools
from collections.abc import Collection

import numpy as np

from jaxrs.errors import UnreadableError
from jaxrs.model.density import Density
from jaxrs.rewrites.rows import count_rows
from jaxrs.runtime import primitives
from jaxrs.structure.degrees import find_degrees
from jaxrs.structure.factors import Factor, find_factor
from jaxrs.structure.fixed import Fixed
from jaxrs.structure.graph import Graph, Tensor
from jaxrs.structure.reader import Reader

_FEWEST_EFFECTS = 3  # in a parameter, for a scale to make a funnel of it


class Structure:
    def __init__(self, density: Density) -> None:
        self.density, self.layout = density, density.layout
        self.rows = count_rows(density.operands.arrays)

    @functools.cached_property
    def graph(self) -> Graph:
        definition = self.density.definition
        if definition.has_loops_or_callbacks:
            raise UnreadableError("it has a solver, a `while_loop` or a callback")
        if self.layout.discrete().any():
            raise UnreadableError("it has integer parameters")
        return Graph(definition.computation, self.density.operands.arrays, self.layout)

    @functools.cached_property
    def fixed(self) -> Fixed:
        return Fixed(self.graph, self.density.program_cache)

    def read(self, variables: Collection[Tensor], outputs: list[Tensor]) -> Reader:
        """Of some outputs of the graph, with those tensors as x."""
        return Reader(self.graph, self.fixed, variables, outputs)

    @property
    def has_indexed_effects(self) -> bool:
        """Whether each row picks some parameter by an index."""
        picked = (step.outputs[0] for step in self.graph.steps if step.name == "gather")
        return any(x.parameters and x.size >= self.rows for x in picked)

    @functools.cached_property
    def normal_parameters(self) -> frozenset[int]:
        """The places of as many as are jointly normal given the others, the longest first. They
        are those that the log-density is quadratic in."""
        graph, layout, chosen = self.graph, self.layout, frozenset[int]()
        limited = set(layout.owners()[layout.logarithmic() | layout.bounded()].tolist())
        outputs = graph.likelihood, graph.prior, graph.log_jacobian
        for place in sorted(range(len(layout.names)), key=lambda x: -graph.coordinates[x].size):
            if place not in limited:
                degrees = find_degrees(graph, [graph.coordinates[x] for x in chosen | {place}])
                if max(degrees.get(x, 0) for x in outputs) == 2:
                    chosen |= {place}
        return chosen

    @functools.cached_property
    def factor(self) -> Factor:
        return find_factor(self.graph, self.layout, self.read)

    def find_scaled(self, integrated: Collection[int] = ()) -> tuple[set[int], set[int]]:
        """The places of the effects that have a learned scale, and those of the scales. Parameters
        that are `integrated` out do not count."""
        supports, scaled, scales = self.layout.supports, set[int](), set[int]()
        effects = {x for x in self.find_real() if supports[x].dimension >= _FEWEST_EFFECTS}
        for step in (x for x in self.graph.steps if x.name in primitives.SCALING):
            sides = [x.parameters for x in step.inputs]
            for side, other in (sides, sides[::-1]):
                is_scaled = side & effects and other and not other & effects
                if is_scaled and (side | other).isdisjoint(integrated):
                    scaled, scales = scaled | (side & effects), scales | other
        return scaled, scales

    def find_locations(self, integrated: Collection[int] = ()) -> np.ndarray:
        """Which coordinates are unconstrained and are not scales, if any effects have a scale."""
        _, scales = self.find_scaled(integrated)
        return np.isin(self.layout.owners(), list(self.find_real() - scales)) & bool(scales)

    def find_real(self) -> set[int]:
        layout = self.layout
        limited = layout.owners()[layout.logarithmic() | layout.bounded()].tolist()
        return set(range(len(layout.names))) - set(limited)
