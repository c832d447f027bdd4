"""A grouping factor, made ready to be integrated out."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.errors import UnreadableError
from jaxrs.marginal.programs import trace_shared
from jaxrs.model.computation import Arrays, Computation
from jaxrs.quadrature.blocks import TermBlock
from jaxrs.quadrature.lowering import RowFormula, list_formulas
from jaxrs.quadrature.sources import Sources
from jaxrs.quadrature.terms import GroupTerms
from jaxrs.runtime import primitives
from jaxrs.runtime.jaxprs import apply
from jaxrs.structure.dummies import Centring
from jaxrs.structure.factors import NO_GROUP
from jaxrs.structure.fixed import Places
from jaxrs.structure.graph import Graph, Step
from jaxrs.structure.structure import Structure

_MAY_LACK_DERIVATIVES = ("igamma", "igammac", "nextafter", "regularized_incomplete_beta", "zeta")


class PartedFactor(NamedTuple):
    inner: Places  # the coordinate of each effect of each group
    terms: GroupTerms
    formulas: list[RowFormula]  # one for each of those terms' blocks
    sources: Sources
    shared: Computation  # from θ, to s and those
    data: Arrays  # its operands
    # Among the shared coordinates: those to straighten, if another factor's effects are there.
    locations: Places
    centring: Centring | None


@np.errstate(all="ignore")
def part_factor(structure: Structure, tangent_at: float | None = None) -> PartedFactor:
    """`tangent_at` is a usual value of the intercept, if the groups are centred dummies."""
    factor, sources = structure.factor.with_tangent(tangent_at), Sources()
    require_second_derivatives(structure.graph)
    formulas = list_formulas(factor, structure.fixed, sources)
    if not formulas:
        raise UnreadableError("no term reads its effects")
    effects, groups = factor.inner.shape
    blocks = tuple(TermBlock.of(x, (effects, groups)) for x in formulas)
    terms = GroupTerms(blocks, (effects, groups), factor.is_normal)
    rest = [(x.term, np.flatnonzero(x.owners == NO_GROUP), x.is_prior) for x in factor.blocks]
    shared, data = trace_shared(
        structure, factor.inner, [x for x in rest if len(x[1])], sources.trace
    )
    return PartedFactor(
        factor.inner,
        terms,
        formulas,
        sources,
        shared,
        data,
        find_locations(structure),
        factor.centring,
    )


def require_second_derivatives(graph: Graph) -> None:
    for step in graph.find_needed([graph.likelihood, graph.prior, graph.log_jacobian]):
        if not _has_second_derivatives(step):
            raise step.refuse("JAX cannot differentiate {} twice")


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
