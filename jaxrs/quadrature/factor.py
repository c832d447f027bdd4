"""A grouping factor, made ready to be integrated out."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.quadrature.terms import GroupTerms, Parted, TermData
from jaxrs.runtime import primitives
from jaxrs.runtime.jaxprs import apply
from jaxrs.structure.fixed import Places
from jaxrs.structure.graph import Step
from jaxrs.structure.structure import Structure

_MAY_LACK_DERIVATIVES = ("igamma", "igammac", "nextafter", "regularized_incomplete_beta", "zeta")


class PartedFactor(NamedTuple):
    inner: Places  # the coordinate of each effect of each group
    terms: GroupTerms
    data: TermData
    # Among the shared coordinates: those to straighten, if another factor's effects are there.
    locations: Places
    row_owners: Places


def part_factor(structure: Structure) -> PartedFactor:
    factor, graph = structure.factor, structure.graph
    for step in graph.find_needed([graph.likelihood, graph.prior, graph.log_jacobian]):
        if not _has_second_derivatives(step):
            raise step.refuse("JAX cannot differentiate {} twice")
    rows = factor.find_row_owners(structure.rows)
    terms, data = Parted(structure).trace()
    return PartedFactor(factor.inner, terms, data, find_locations(structure), rows)


def _has_second_derivatives(step: Step) -> bool:
    """In those of its inputs that depend on parameters."""
    varying = [x for x in step.inputs if x.parameters and x.dtype == float]
    is_usual = step.is_entrywise or step.name in (*primitives.LINEAR, "dot_general", "scan")
    if not varying or (is_usual and step.name not in _MAY_LACK_DERIVATIVES):
        return True

    def total(values: list[jax.Array]) -> jax.Array:
        given = dict(zip(varying, values, strict=True))
        inputs = [given[x] if x in given else jnp.ones(x.shape, x.dtype) for x in step.inputs]
        results = apply(step.equation, inputs)
        return sum((x.sum() for x in results if x.dtype == float), jnp.zeros(()))

    try:
        with jax.enable_x64():
            jax.eval_shape(
                lambda x: jax.jvp(jax.grad(total), (x,), (x,)), [x.stand_in for x in varying]
            )
    except (NotImplementedError, ValueError):  # JAX's ways to say that it has no rule
        return False
    return True


def find_locations(structure: Structure) -> Places:
    """Among the shared coordinates."""
    factor = structure.factor
    return np.flatnonzero(np.delete(structure.find_locations(factor.places), factor.inner.ravel()))
