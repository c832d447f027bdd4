"""Normal groups that gradients have shown, as the marginal density of the shared coordinates.

The fit and the bound's search work on it, in as few dimensions as there are shared coordinates.
"""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from jaxrs.bijectors.groups import Grouping, Groups
from jaxrs.evaluation.batched import Evaluation
from jaxrs.model.layout import Section
from jaxrs.target.target import Target, transform_target

ROUNDING = 0.1  # the most that float64 can do to the curvature of a normal group that it resolves


@dataclass(frozen=True, kw_only=True)
class MarginalTarget(Target):
    """Its programs are those of `whole`, the posterior under the groups' bijector."""

    whole: Target
    plain: Target
    split: Grouping

    @classmethod
    def over(cls, plain: Target, bijector: Groups, scales: Any = None) -> "MarginalTarget":
        """Its gradients are differences, since a bijector's derivative takes seconds to compile."""
        whole = transform_target(plain, bijector, by_differences=True)
        shared = {part.name: getattr(whole, part.name) for part in fields(Target)}
        return cls(**shared | {"scales": scales}, whole=whole, plain=plain, split=bijector.split)

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, (self.plain, self.bijector.recipe(), self.scales)

    @property
    def bijector(self) -> Groups:
        return self.operands.bijector

    @property
    def axes(self) -> tuple[int, ...]:
        return self.split.outer

    @property
    def layout(self) -> Section:
        return Section(self.whole.layout.names, self.whole.layout.supports, self.axes)

    @property
    def log_volume(self) -> float:
        """Of the groups' coordinates, which are standard normals."""
        count = self.whole.layout.dimension - len(self.axes)
        return count * np.log(2 * np.pi) / 2

    def with_groups(self, points: np.ndarray, groups: Any) -> np.ndarray:
        whole = np.empty((len(points), self.whole.layout.dimension))
        whole[:, np.delete(np.arange(whole.shape[1]), self.axes)] = groups
        whole[:, self.axes] = points
        return whole

    def evaluate(self, points: np.ndarray) -> Evaluation:
        evaluation = self.whole.evaluate(self.with_groups(points, 0.0))
        return evaluation._replace(value=evaluation.value + self.log_volume)

    def straightened(self, point: np.ndarray) -> Target:
        """The whole posterior, smooth and with groups that are near standard normal about there."""
        (usual,) = self.plain.locate(self.evaluate(point[None]).row)
        return transform_target(self.plain, Groups.of(self.plain.density, self.split, usual))

    def locate(self, rows: np.ndarray) -> np.ndarray:
        return self.plain.locate(rows)[:, self.axes]


def _restored(plain: Target, recipe: Any, scales: Any) -> MarginalTarget:
    return MarginalTarget.over(plain, recipe(plain.density), scales)
