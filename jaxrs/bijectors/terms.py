"""The log-density of every group at once, for groups of one coordinate each."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.model.density import Definition, Density
from jaxrs.rewrites.summands import summands
from jaxrs.rewrites.vectorising import vectorise
from jaxrs.runtime.compilation import Program, Use

Probe = Callable[[jax.Array], list[jax.Array]]  # each group's log-density and slope


class _Bundle(NamedTuple):
    """Summands whose entries belong to the groups in one pattern."""

    members: tuple[int, ...]
    axis: int | None  # along which the groups lie in order, if they do


def log_density_of_parts(
    definition: Definition, outer: tuple[int, ...]
) -> Callable[..., jax.Array]:
    """The log-density as a function of the groups, the shared coordinates and the operands."""
    layout = definition.layout
    is_outer = np.isin(np.arange(layout.dimension), outer)
    places = np.where(is_outer, is_outer.cumsum(), (~is_outer).cumsum()) - 1

    def log_density(inner: jax.Array, shared: jax.Array, operands: Any) -> jax.Array:
        def coordinates(part: slice) -> jax.Array:
            """Kept apart where they can be, so that work on the shared ones is done once."""
            mask, own = is_outer[part], places[part]
            if mask.all() or not mask.any():
                first = own.min(initial=places.max())
                return (shared if mask.all() else inner)[first : first + len(own)]
            return jnp.concatenate([inner, shared])[own + len(inner) * mask]

        params, log_jacobian = layout.constrain_parts(coordinates)
        return definition.unchecked(params, operands) + log_jacobian

    return log_density


class Terms:
    """The part that data do not change. The groups that own each summand are an argument."""

    def __init__(
        self, parts: Callable[..., Any], bundles: tuple[_Bundle, ...], exact: bool
    ) -> None:
        self._parts, self._bundles, self._exact = parts, bundles, exact
        self._traced: Any = None

    def _by_group(self, inner: jax.Array, shared: Any, operands: Any, owners: Any) -> jax.Array:
        parts, total = self._parts(inner, shared, operands), jnp.zeros(len(inner))
        for (members, axis), owner in zip(self._bundles, owners, strict=True):
            terms = functools.reduce(jnp.add, (parts[member].astype(float) for member in members))
            if axis is None:
                total += jax.ops.segment_sum(terms.ravel(), owner, len(inner))
            else:
                total += terms.sum(axis=tuple(np.delete(np.arange(terms.ndim), axis)))
        return total

    def probe(self, like: jax.Array, *rest: Any) -> Probe:
        """`rest` are the shared coordinates, the operands and the owners."""

        def with_slopes(inner: jax.Array, *rest: Any) -> Any:
            return jax.jvp(lambda x: self._by_group(x, *rest), (inner,), (jnp.ones_like(inner),))

        if self._traced is None:
            self._traced = jax.make_jaxpr(with_slopes)(like, *rest)
        return vectorise(self._traced, jax.tree.leaves(rest), self._exact)


def find_terms(
    density: Density, outer: tuple[int, ...], base: np.ndarray
) -> tuple[Terms, tuple[np.ndarray, ...]] | None:
    """None unless each entry of each summand depends on one group at most.

    Moving the groups by the bits of their numbers spells out which that is.
    """
    definition, shared, inner = density.definition, base[list(outer)], np.delete(base, outer)
    if (key := ("summands", outer)) not in definition.programs:
        parts = jax.jit(functools.partial(summands, log_density_of_parts(definition, outer)))
        definition.programs[key] = parts, Program(parts, Use.BRIEF)
    parts, program = definition.programs[key]
    numbers, unmoved = np.arange(len(inner)), program(inner, shared, density.operands)
    owners = [np.zeros(part.shape, int) for part in unmoved]
    for bit in range(len(inner).bit_length()):
        ones, zeros = (
            program(inner + 0.37 * (numbers >> bit & 1 == value), shared, density.operands)
            for value in (1, 0)
        )
        for owner, before, one, zero in zip(owners, unmoved, ones, zeros, strict=True):
            if ((one != before) & (zero != before)).any():
                return None
            owner += (one != before) * 2**bit + ((one == before) & (zero == before)) * len(inner)
    patterns: dict[Any, list[int]] = {}
    for member, owner in enumerate(owners):
        if (owner < len(inner)).any():
            patterns.setdefault((owner.shape, owner.tobytes()), []).append(member)
    bundles = tuple(_Bundle(tuple(x), _axis(owners[x[0]], numbers)) for x in patterns.values())
    terms = Terms(parts, bundles, definition.literal)
    arrays = tuple(owners[bundle.members[0]].ravel().astype(np.int32) for bundle in bundles)
    return definition.programs.setdefault((outer, bundles), terms), arrays


def _axis(owner: np.ndarray, numbers: np.ndarray) -> int | None:
    for axis, length in enumerate(owner.shape):
        if length == len(numbers) and (np.moveaxis(owner, axis, -1) == numbers).all():
            return axis
    return None
