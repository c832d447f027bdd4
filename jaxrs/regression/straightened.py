"""A surrogate's coefficients measured from their mode given its scales, centred or not.

The likelihood is so near to normal in its coefficients that this leaves them near standard normal.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import jax
import numpy as np

from jaxrs.bijectors.bijector import column_by_column
from jaxrs.bijectors.straightening import Quadratic, Straightening
from jaxrs.evaluation.cost import measure
from jaxrs.model.computation import Arrays, Traced
from jaxrs.model.density import Density
from jaxrs.regression.surrogate import Surrogate


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Straightened:
    straightening: Straightening = field(metadata={"static": True})
    operands: Arrays
    quadratic: Quadratic

    @classmethod
    def of(cls, density: Density, quadratic: Quadratic | None = None) -> "Straightened":
        """By default, about the mode of the likelihood if that is known."""
        whole, layout = density.whole, density.layout
        surrogate: Surrogate = density.surrogate
        assert whole is not None

        def evaluate(point: jax.Array) -> list[jax.Array]:
            params, log_jacobian = layout.constrain(point)
            computation, values, operands = (
                whole.definition.computation,
                [*params.values()],
                whole.operands,
            )
            coefficients = surrogate.coefficients.trace(computation, operands.arrays, values)
            return [whole.definition.terms(params, operands)[0] + log_jacobian, coefficients]

        with jax.enable_x64():
            origin = np.zeros(layout.dimension)
            sources, operands = Traced(jax.make_jaxpr(evaluate)(origin)).parted()
        key, axes = (sources, surrogate.locations), np.array(surrogate.locations)
        straightening = density.program_cache.get(
            key, lambda: Straightening(sources, measure(sources.jaxpr).work, axes)
        )
        if quadratic is None:
            ceiling = surrogate.ceiling
            centre = ceiling.centre if ceiling else straightening.compute_sources(origin, operands)
            quadratic = straightening.build(origin, centre, *surrogate.differentiate(centre))
        return cls(straightening, operands, quadratic)

    def about(self, surrogate: Surrogate, point: np.ndarray) -> "Straightened":
        """With the likelihood expanded at a point of the plain coordinates."""
        centre = self.straightening.compute_sources(point, self.operands)
        quadratic = self.straightening.build(point, centre, *surrogate.differentiate(centre))
        return replace(self, quadratic=quadratic)

    def recipe(self) -> Callable[[Density], "Straightened"]:
        return functools.partial(
            Straightened.of, quadratic=jax.tree.map(np.asarray, self.quadratic)
        )

    @column_by_column
    def forward(self, point: jax.Array) -> tuple[jax.Array, jax.Array]:
        return self.straightening.forward(point, self.operands, self.quadratic)

    @column_by_column
    def inverse(self, point: jax.Array) -> tuple[jax.Array, jax.Array]:
        standard, log_volume = self.straightening.inverse(point, self.operands, self.quadratic)
        return standard, -log_volume
