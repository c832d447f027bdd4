"""A function on unconstrained coordinates, bound to its data and ready for the host to query."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.bijectors.bijector import TargetBijector
from jaxrs.evaluation.batched import Batched, Evaluation, map_in_batches
from jaxrs.model.continuation import continue_past_edges
from jaxrs.model.density import Density, Operands
from jaxrs.model.layout import Layout, Params
from jaxrs.model.rounding import is_too_uncertain
from jaxrs.runtime.callbacks import exclusive_if
from jaxrs.runtime.compilation import Program, Use
from jaxrs.settings import SETTINGS, Settings, affordable
from jaxrs.target.reference import ReferenceDensity

_MOST_DIFFERENCED = 2**25  # numbers


class UnderBijector(NamedTuple):
    """The operands of a transformed target."""

    plain: Operands
    bijector: TargetBijector


class _Inverse:
    def __init__(self, layout: Layout, function: Callable[[Params, Any], jax.Array]) -> None:
        self.function = function
        self.of_rows = Program(
            jax.vmap(lambda row, operands: function(layout.from_rows(row), operands), (0, None)),
            Use.BRIEF,
        )


@dataclass(frozen=True)
class Target:
    batched: Batched
    operands: Any
    density: Density
    reference: ReferenceDensity
    inverse: _Inverse | None = None
    checks_rounding: bool = False  # whether NaN may stand for a value that is lost to rounding
    may_go_unsampled: bool = False  # if so, a second program may not pay
    scales: np.ndarray | None = None  # of the coordinates, for differences, once they are known

    def __reduce__(self) -> tuple[Any, ...]:
        recipe = (
            self.operands.bijector.recipe() if isinstance(self.operands, UnderBijector) else None
        )
        return _restored, (self.density, recipe, self.may_go_unsampled, self.scales)

    @property
    def layout(self) -> Layout:
        return self.density.layout

    def among(self, owners: np.ndarray) -> Self:
        """There is only one data set."""
        return self

    @property
    def work(self) -> int:
        """Of one evaluation."""
        return self.batched.cost.work

    @property
    def by_differences(self) -> bool:
        return self.batched.by_differences

    def affordable(self, allowance: float, fewest: int, most: int) -> int:
        return affordable(allowance, self.work, fewest, most)

    def settings(self, modes: int = 1) -> Settings:
        return SETTINGS.suited_to(self.work, self.layout.dimension, modes)

    def measured_by(self, whitening: Any) -> Self:
        """With steps that suit the whitening, if it takes differences."""
        return replace(self, scales=whitening.widths()) if self.by_differences else self

    def vet(self, points: np.ndarray, values: np.ndarray, tolerances: np.ndarray) -> np.ndarray:
        """Its values at those points, but NaN where its own method may be off by so much."""
        return values

    def confine(self, points: np.ndarray, whitening: Any) -> np.ndarray:
        """Far probes, drawn in to where its structure leaves room for a maximum."""
        return points

    def is_lost(self, points: np.ndarray) -> np.ndarray:
        """Whether each value is lost to rounding, unless the density checks that for itself."""
        if self.density.definition.checks_rounding:
            return np.zeros(len(points), bool)
        return is_too_uncertain(*self.reference.evaluate_with_errors(self.evaluate(points).row))

    def safer_if_lost(self, point: np.ndarray) -> Density | None:
        return self.density.with_rounding_check() if self.is_lost(point[None])[0] else None

    def safer_if_disputed(self, rows: np.ndarray, lp: np.ndarray) -> Density | None:
        return self.reference.safer_if_disputed(rows, lp)

    def evaluate(self, points: np.ndarray) -> Evaluation:
        return self.batched.evaluate(points, self.operands, self.may_go_unsampled)

    def evaluate_with_gradients(self, points: np.ndarray) -> tuple[np.ndarray, Evaluation]:
        return self.batched.evaluate_with_gradients(points, self.operands)

    def evaluate_rows(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points at which the parameters have these values, and the model's log-density.

        It is for the few proposals that a bracket leaves open, so it takes few at a time.
        """
        definition, points = self.density.definition, self.locate(rows)
        if "few" not in definition.programs:
            batched = Batched(self.batched.function, definition, self.operands, by_differences=True)
            definition.programs.setdefault("few", batched)
        return points, definition.programs["few"].evaluate(points, self.operands).lp

    def values(self, points: np.ndarray) -> np.ndarray:
        return self.evaluate(points).value

    def gradients(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Values and gradients, by differences where autodiff gives none, or NaN at a finite value.

        A `jnp.where` with an undefined branch does that over whole regions.
        """
        if self.by_differences:
            return self._fill_by_differences(points, np.full(points.shape, np.nan))
        gradients, evaluation = self.evaluate_with_gradients(points)
        if np.isfinite(gradients).all():
            return evaluation.value, gradients
        is_wanted = np.isnan(gradients) & np.isfinite(evaluation.value)[:, None]
        gradients = np.where(np.isfinite(gradients), gradients, 0.0)
        if 0 < is_wanted.sum() * points.shape[1] <= _MOST_DIFFERENCED:
            return self._fill_by_differences(points, np.where(is_wanted, np.nan, gradients))
        return evaluation.value, gradients

    @np.errstate(all="ignore")
    def _fill_by_differences(
        self, points: np.ndarray, gradients: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each NaN becomes the slope over a step ahead; or behind, at a boundary."""
        lanes, axes = np.nonzero(np.isnan(gradients))
        places = points[lanes, axes]
        steps = 1e-7 * np.maximum(np.abs(places), 0.1)
        if self.scales is not None:
            steps = np.maximum(1e-4 * self.scales[axes], 1e-12 * np.abs(places))
        moves = steps[:, None] * (np.arange(points.shape[1]) == axes[:, None])
        values, ahead = np.split(
            self.values(np.vstack([points, points[lanes] + moves])), [len(points)]
        )
        rises = ahead - values[lanes]
        if (beyond := ~np.isfinite(ahead) & np.isfinite(values[lanes])).any():
            rises[beyond] = values[lanes[beyond]] - self.values((points[lanes] - moves)[beyond])
        gradients[lanes, axes] = rises / ((places + steps) - places)
        return values, np.where(np.isfinite(gradients), gradients, 0.0)

    def log_priors(self, rows: np.ndarray) -> np.ndarray:
        definition, operands = self.density.definition, self.density.operands
        program = Program(jax.vmap(definition.log_prior, (0, None)), Use.BRIEF)
        program = definition.programs.setdefault("prior", program)
        with exclusive_if(self.batched.cost.runs_alone):
            return map_in_batches(
                lambda batch: program(batch, operands), rows, self.batched.sizes.block // 8
            )

    def trace_point(self, params: Params) -> jax.Array:
        """The point at which the parameters have these values, as a JAX function."""
        assert self.inverse is not None
        return self.inverse.function(params, self.operands)

    def locate(self, rows: np.ndarray) -> np.ndarray:
        inverse = self.inverse
        assert inverse is not None
        return map_in_batches(lambda batch: inverse.of_rows(batch, self.operands), rows, 32)

    def describe(self, point: np.ndarray) -> str:
        return self.layout.describe(self.evaluate(point[None]).row[0])


def build_posterior_target(density: Density) -> Target:
    """The model's log-density on unconstrained coordinates, Jacobian included."""
    definition, operands = density.definition, density.operands
    layout = definition.layout

    def log_density(point: jax.Array, operands: Operands) -> Evaluation:
        params, log_jacobian = layout.constrain(point)
        function = functools.partial(definition.log_density, operands=operands)
        if definition.continued:
            params, lp = continue_past_edges(function, layout, definition.continued, point)
        else:
            lp = function(params)
        # +inf is a fault to be examined, like NaN, and not a maximum to climb to.
        value = jnp.where(lp == jnp.inf, jnp.nan, lp + log_jacobian)
        return Evaluation(value, lp, layout.to_row(params))

    if "posterior" not in definition.programs:
        definition.programs["posterior"] = (
            Batched(log_density, definition, operands),
            _Inverse(layout, lambda params, _: layout.unconstrain(params)),
        )
    batched, inverse = definition.programs["posterior"]
    return Target(
        batched, operands, density, ReferenceDensity(density), inverse, definition.checks_rounding
    )


def transform_target(
    plain: Target, bijector: TargetBijector, by_differences: bool = False
) -> Target:
    """The posterior in a bijector's coordinates. Those of one structure share their programs."""
    definition, layout, function = plain.density.definition, plain.layout, plain.batched.function
    with jax.enable_x64():
        inputs = UnderBijector(plain.operands, jax.device_put(bijector))

    def log_density(point: jax.Array, inputs: UnderBijector) -> Evaluation:
        beneath, log_jacobian = inputs.bijector.forward(point[:, None])
        evaluation = function(beneath[:, 0], inputs.plain)
        return evaluation._replace(value=evaluation.value + log_jacobian[0])

    def locate(params: Params, inputs: UnderBijector) -> jax.Array:
        return jnp.ravel(inputs.bijector.inverse(layout.unconstrain(params)[:, None])[0])

    structure = jax.tree.flatten(jax.tree.map(np.shape, bijector)), by_differences
    kept, batched, inverse = definition.programs.get("bijector", [None] * 3)
    if kept != structure:  # only the latest is kept
        batched = Batched(log_density, definition, inputs, by_differences)
        inverse = _Inverse(layout, locate)
        definition.programs["bijector"] = structure, batched, inverse
    return replace(plain, batched=batched, operands=inputs, inverse=inverse, checks_rounding=True)


def _restored(density: Density, recipe: Any, may_go_unsampled: bool, scales: Any) -> Target:
    target = build_posterior_target(density)
    if recipe is not None:
        target = transform_target(target, recipe(density))
    return replace(target, may_go_unsampled=may_go_unsampled, scales=scales)
