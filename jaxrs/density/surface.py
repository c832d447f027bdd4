"""A function on unconstrained coordinates, bound to its data and ready for the host to query."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.compilation import Program
from jaxrs.density.batched import Batched, Evaluation
from jaxrs.density.precision import PrecisionCheck
from jaxrs.model.layout import Layout, Params
from jaxrs.model.model import Model


@dataclass(frozen=True)
class Surface:
    batched: Batched
    operands: Any
    layout: Layout
    precision: PrecisionCheck | None = None

    def require_precise(self, points: np.ndarray) -> None:
        if self.precision is not None:
            self.precision.require(self.evaluate(points).row, self.operands)

    def evaluate(self, points: np.ndarray) -> Evaluation:
        return self.batched.evaluate(points, self.operands)

    def values(self, points: np.ndarray) -> np.ndarray:
        return self.evaluate(points).value

    def gradients(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Values and gradients, by differences where autodiff gives NaN at a finite value.

        A `jnp.where` with an undefined branch does that over whole regions.
        """
        gradients, evaluation = self.batched.evaluate_with_gradients(points, self.operands)
        lanes, axes = np.nonzero(np.isnan(gradients) & np.isfinite(evaluation.value)[:, None])
        if len(lanes):
            steps = 1e-6 * np.maximum(np.abs(points[lanes, axes]), 1e-3)
            offsets = steps[:, None] * np.eye(points.shape[1])[axes]
            moved = self.values(np.concatenate([points[lanes] + offsets, points[lanes] - offsets]))
            with np.errstate(all="ignore"):
                gradients[lanes, axes] = np.subtract(*np.split(moved, 2)) / (2 * steps)
        return evaluation.value, np.where(np.isfinite(gradients), gradients, 0.0)

    def trace_point(self, params: Params) -> jax.Array:
        """The point at which the parameters have these values, as a JAX function."""
        return self.layout.unconstrain(params)

    def locate(self, rows: np.ndarray) -> np.ndarray:
        return Program(jax.vmap(lambda row: self.trace_point(self.layout.from_rows(row))))(rows)

    def describe(self, point: np.ndarray) -> str:
        return self.layout.describe(self.evaluate(point[None]).row[0])


def posterior_surface(model: Model) -> Surface:
    """The model's log-density on unconstrained coordinates, Jacobian included."""
    definition, operands = model._definition, model._operands
    layout = definition.layout

    def log_density(point: jax.Array, operands: Any) -> Evaluation:
        params, log_jacobian = layout.constrain(point)
        lp = definition.log_density(params, operands)
        # +inf is a fault to be examined, like NaN, and not a peak to climb to.
        value = jnp.where(lp == jnp.inf, jnp.nan, lp + log_jacobian)
        return Evaluation(value, lp, layout.to_row(params))

    key = ("posterior", operands.signature)
    if key not in definition.programs:
        batched = Batched(log_density, layout.dimension, operands)
        check = None if definition.guarded else PrecisionCheck(definition, batched.cost.runs_alone)
        definition.programs[key] = batched, check
    batched, check = definition.programs[key]
    return Surface(batched, operands, layout, check)
