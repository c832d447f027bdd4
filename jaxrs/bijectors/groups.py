"""Coordinates that straighten a funnel.

The *outer* coordinates stay as they are. The others are measured from their conditional mode, in
units of their conditional curvature. Both come from one Newton step, on the density as expanded
about its usual linear predictors. The map is one-to-one with a known Jacobian however poor that is,
so it bears on the acceptance and never on exactness. A group for which it fails is only shifted.

Groups that are conditionally independent have a block-diagonal Hessian. One Hessian-vector product
then gives a column of every block at once, so the cost is linear in the number of groups.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.bijectors.bijector import column_by_column
from jaxrs.bijectors.cholesky import factorise
from jaxrs.model.density import Definition, Density, Operands
from jaxrs.rewrites.predictors import split_at_predictors
from jaxrs.runtime.arrays import Array

_MOST_SLICES = 16
_WIDEST = np.log(1e50)  # a scale beyond this says only that there was no curvature
# Down the neck a group's spread shrinks towards the spacing of floats, where the centred density is
# rounding error. Below this many spacings it counts as undefined, which is an error unless the
# density has died away by then.
_FEWEST_SPACINGS, _FEWEST_IN_A_PIVOT = 1024, 64


class Grouping(NamedTuple):
    outer: tuple[int, ...]
    groups: tuple[tuple[int, ...], ...]  # conditionally independent, given the outer coordinates
    gaussian: bool  # whether one Newton step is exact

    @property
    def inner(self) -> tuple[int, ...]:
        return tuple(sorted(axis for group in self.groups for axis in group))


class _Factor(NamedTuple):
    """For each group, `root @ root.T` is the covariance, and `inverse` undoes `root`."""

    root: jax.Array
    inverse: jax.Array
    log_scales: jax.Array


def factorise_groups(precision: jax.Array) -> _Factor:
    """With the groups on the first axis."""
    root, inverse, pivots = (jnp.moveaxis(x, -1, 0) for x in factorise(precision.T))
    return _Factor(root, inverse, -jnp.log(abs(pivots)) / 2)


def _apply(matrices: jax.Array, vectors: jax.Array) -> jax.Array:
    return (matrices * vectors[:, None, :]).sum(axis=-1)


def _picked(vector: jax.Array, places: np.ndarray) -> jax.Array:
    """`vector[places]`, by slices if a few will do: their derivatives are quicker to compile."""
    runs = np.split(places.T.ravel(), np.flatnonzero(np.diff(places.T.ravel()) != 1) + 1)
    if len(runs) > _MOST_SLICES:
        return vector[places]
    joined = jnp.concatenate([vector[run[0] : run[-1] + 1] for run in runs])
    return joined.reshape(places.T.shape).T


def is_resolved(widths: Array, sizes: Array) -> Array:
    return widths > _FEWEST_SPACINGS * np.finfo(float).eps * sizes


def has_digits_left(pivots: jax.Array, diagonal: jax.Array) -> jax.Array:
    """A pivot can be what is left of far larger numbers."""
    return (pivots > _FEWEST_IN_A_PIVOT * np.finfo(float).eps * diagonal) & (diagonal > 0)


class Slots:
    """Where the groups lie in a point. Gathered, they are rows, padded to one width."""

    def __init__(self, split: Grouping) -> None:
        dimension, width = len(split.outer) + len(split.inner), max(map(len, split.groups))
        self.axes = np.array([group + (0,) * (width - len(group)) for group in split.groups])
        self.filled = np.arange(width) < np.array([[len(group)] for group in split.groups])
        self.outer = np.array(split.outer)
        self.is_inner = np.isin(np.arange(dimension), split.inner)
        self.places = np.zeros(dimension, dtype=int)
        self.places[self.axes.T[self.filled.T]] = np.flatnonzero(self.filled.T)

    def shared(self, point: jax.Array) -> jax.Array:
        return _picked(point, self.outer[:, None])[:, 0]

    def gather(self, point: jax.Array) -> jax.Array:
        return jnp.where(self.filled, _picked(point, self.axes), 0.0)

    def scatter(self, point: jax.Array, groups: jax.Array) -> jax.Array:
        return jnp.where(self.is_inner, _picked(groups.T.ravel(), self.places), point)


def _log_density_of_parts(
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


class _Newton(Slots):
    def __init__(self, definition: Definition, split: Grouping) -> None:
        super().__init__(split)
        self.split, self._log_density = split, _log_density_of_parts(definition, split.outer)
        self.inner, self.gaussian = np.array(split.inner), split.gaussian
        self._traced: Any = None

    def _expansion(self, shared: jax.Array, operands: Any, usual: jax.Array) -> tuple[Any, Any]:
        """The gradient at the usual groups, and the product of the Hessian with a vector."""
        inner, fixed = _picked(usual, self.inner[:, None])[:, 0], jax.tree.leaves(operands)
        if self._traced is None:
            self._traced = jax.make_jaxpr(self._log_density)(inner, shared, operands)

        def predictors(groups: jax.Array, shared: jax.Array = shared) -> list[jax.Array]:
            inner = _picked(groups.T.ravel(), self.places[self.inner, None])[:, 0]
            return split_at_predictors(self._traced, inner, [shared, *fixed])[1]

        def log_density(predictors: list[jax.Array]) -> jax.Array:
            return split_at_predictors(self._traced, inner, [shared, *fixed], predictors)[0]

        groups = self.gather(usual)
        held = predictors(groups, self.shared(usual))
        moved, along = jax.linearize(predictors, groups)
        back = jax.linear_transpose(along, groups)
        slopes, bend = jax.linearize(jax.grad(log_density), held)
        slopes = jax.tree.map(jnp.add, slopes, bend(jax.tree.map(jnp.subtract, moved, held)))
        return back(slopes)[0], lambda step: back(bend(along(step)))[0]

    def laplace(self, point: jax.Array, operands: Any, usual: Any) -> tuple[jax.Array, _Factor]:
        """The conditional mode and curvature, as functions of the outer coordinates alone."""
        first, width = self.gather(usual), self.axes.shape[1]
        gradient, bend = self._expansion(self.shared(point), operands, usual)
        probes = np.broadcast_to(np.eye(width)[:, None], (width, *first.shape))
        padding = ~self.filled[:, :, None] * np.eye(width)
        factor = factorise_groups(precision := padding - jax.vmap(bend, out_axes=2)(probes))
        mode = first + _apply(factor.root, _apply(factor.root.swapaxes(1, 2), gradient))
        sound = (jnp.abs(mode) < np.inf) & (factor.log_scales < _WIDEST)
        sound &= (factor.log_scales > -np.inf) & jnp.isfinite(factor.root).all(axis=2)
        if self.gaussian and width > 1:
            sound &= has_digits_left(jnp.exp(-2 * factor.log_scales), precision.diagonal(0, 1, 2))
        sound = sound.all(axis=1, keepdims=True)
        root, inverse = (jnp.where(sound[..., None], x, np.eye(width)) for x in factor[:2])
        # Normal groups are proposed with no heavy tail that could make up for a failure.
        log_scales = jnp.where(sound, factor.log_scales, np.nan if self.gaussian else 0.0)
        return jnp.where(sound, mode, first), _Factor(root, inverse, log_scales)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Groups:
    newton: _Newton = field(metadata={"static": True})
    operands: Operands
    usual: Any  # a point near the mass

    @classmethod
    def of(cls, density: Density, split: Grouping, usual: np.ndarray) -> "Groups":
        definition = density.definition
        newton = definition.programs.setdefault(split, _Newton(definition, split))
        return cls(newton, density.operands, usual)

    @property
    def split(self) -> Grouping:
        return self.newton.split

    def recipe(self) -> Callable[[Density], "Groups"]:
        return functools.partial(Groups.of, split=self.split, usual=np.asarray(self.usual))

    @column_by_column
    def forward(self, point: jax.Array) -> tuple[jax.Array, jax.Array]:
        newton = self.newton
        mode, factor = newton.laplace(point, self.operands, self.usual)
        groups = mode + _apply(factor.root, newton.gather(point))
        return newton.scatter(point, groups), self._log_volume(mode, factor)

    @column_by_column
    def inverse(self, point: jax.Array) -> tuple[jax.Array, jax.Array]:
        newton = self.newton
        mode, factor = newton.laplace(point, self.operands, self.usual)
        standard = _apply(factor.inverse, newton.gather(point) - mode)
        return newton.scatter(point, standard), -self._log_volume(mode, factor)

    def _log_volume(self, mode: jax.Array, factor: _Factor) -> jax.Array:
        size = jnp.maximum(jnp.abs(mode), jnp.abs(self.newton.gather(self.usual)))
        resolved = is_resolved(jnp.exp(factor.log_scales), size)
        return jnp.where(resolved.all(), factor.log_scales.sum(), jnp.nan)
