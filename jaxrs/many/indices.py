"""Finding the data sets with an index out of range, which a compiled program would clamp."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental import checkify

from jaxrs.evaluation.batched import padded
from jaxrs.evaluation.cost import measure
from jaxrs.model.computation import Traced
from jaxrs.model.layout import Layout
from jaxrs.runtime.compilation import Program, Use
from jaxrs.runtime.internals import Jaxpr, Var, type_of
from jaxrs.runtime.jaxprs import unfold
from jaxrs.runtime.primitives import INDEXING
from jaxrs.runtime.sizes import power_of_two


def _may_index_by(jaxpr: Jaxpr, inputs: list[Var]) -> bool:
    reached = set(inputs)
    for equation in jaxpr.eqns:
        if any(isinstance(x, Var) and x in reached for x in equation.invars):
            reached.update(equation.outvars)
            if any(part.primitive.name.startswith((*INDEXING,)) for part, _ in unfold(equation)):
                return True
    return False


def find_out_of_range(
    traced: Traced, layout: Layout, entries: Callable[[np.ndarray], Any], owners: np.ndarray
) -> list[int]:
    """Among `owners`, whose `entries` are the first operands of the trace."""
    (computation, operands), count = traced.parted(), len(layout.names)
    if not _may_index_by(
        computation.jaxpr, computation.jaxpr.invars[count : count + traced.varying]
    ):
        return []

    def errors(varying: list[jax.Array], shared: Any) -> Any:
        params = layout.constrain(jax.numpy.zeros(layout.dimension))[0]
        pairs = zip(layout.names, computation.jaxpr.invars, strict=False)
        values = [params[name].astype(type_of(var).dtype) for name, var in pairs]
        each = jax.vmap(lambda own: computation(values, (*own, *shared)))
        return checkify.checkify(each, checkify.index_checks)(varying)[0]

    program = Program(errors, Use.BRIEF)
    size = power_of_two(2**20 / measure(computation.jaxpr, count + traced.varying).widest, 1, 64)

    def among(batch: np.ndarray) -> list[int]:
        if program(entries(padded(batch, size)), operands[traced.varying :]).get() is None:
            return []
        if len(batch) == 1:
            return batch.tolist()
        return [index for half in np.array_split(batch, 2) for index in among(half)]

    return [index for i in range(0, len(owners), size) for index in among(owners[i : i + size])]
