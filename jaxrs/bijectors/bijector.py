"""What a bijector is, and how bijectors compose."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import jax

from jaxrs.model.density import Density
from jaxrs.runtime.arrays import Array


class Bijector(Protocol):
    """A one-to-one change of coordinates, and a pytree, so that new values compile nothing.

    It maps columns: arrays of shape (coordinates, points), and gives a log-Jacobian for each.
    A bijector may suit a posterior badly, which costs acceptance. Its Jacobian must be right.
    """

    def forward(self, columns: Array) -> tuple[Array, Array]:
        """From its own coordinates to those beneath it, with the log-Jacobian of that map."""

    def inverse(self, columns: Array) -> tuple[Array, Array]:
        """The way back, with the log-Jacobian of the way back."""


class TargetBijector(Bijector, Protocol):
    """One that needs the model, and so lies under the target."""

    def recipe(self) -> Callable[[Density], "TargetBijector"]:
        """What remakes it from a density. That can be pickled."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Chain:
    """Bijectors laid one on another, the lowest first. With none, it changes nothing."""

    links: tuple[Any, ...] = ()

    def forward(self, columns: Array) -> tuple[Array, Array]:
        return _through([link.forward for link in reversed(self.links)], columns)

    def inverse(self, columns: Array) -> tuple[Array, Array]:
        return _through([link.inverse for link in self.links], columns)


def _through(
    maps: list[Callable[[Array], tuple[Array, Array]]], columns: Array
) -> tuple[Array, Array]:
    total: Any = 0.0
    for step in maps:
        columns, log_jacobian = step(columns)
        total = total + log_jacobian
    return columns, total


def column_by_column(method: Callable[..., Any]) -> Callable[..., Any]:
    """For a bijector's method that is written for one point."""

    def mapped(bijector: Bijector, columns: Array) -> tuple[Array, Array]:
        if columns.shape[1] > 1:
            return jax.vmap(lambda point: method(bijector, point), 1, (1, 0))(columns)
        point, log_jacobian = method(bijector, jax.numpy.asarray(columns)[:, 0])
        return point[:, None], log_jacobian[None]

    return mapped
