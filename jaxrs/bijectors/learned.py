"""What a bijector adds to the protocol so that it can be trained with the proposal.

Such a bijector maps many points at once, one in each column, in NumPy for the fit and in JAX for
the kernel. Its derivatives are written out, since compiling them would take longer than training
does.
"""

from collections.abc import Callable
from typing import Any, Protocol, Self, cast

import numpy as np

from jaxrs.bijectors.bijector import Bijector, Chain
from jaxrs.rewrites import elementary
from jaxrs.runtime.arrays import Array

Step = list[np.ndarray]  # a change in a bijector's numbers, in units that suit any posterior
# Given the slope of log q in the new coordinates, times a weight for each point, and the weights:
# that slope in the old coordinates, and if asked the slope in the bijector's own numbers.
Pullback = Callable[[np.ndarray, np.ndarray, bool], tuple[np.ndarray, Step]]


class Learned(Bijector, Protocol):
    def dissect(self, columns: Array) -> tuple[Any, Any, Pullback]:
        """`inverse`, and its derivatives."""

    def moved(self, step: Step) -> Self: ...


def log(x: Any) -> Any:
    return np.log(x) if isinstance(x, np.ndarray) else elementary.log(x)


def dissect(chain: Chain, columns: Array) -> tuple[Any, Any, list[Pullback]]:
    total, pullbacks = 0.0, []
    for link in cast(tuple[Learned, ...], chain.links):
        columns, log_jacobian, pullback = link.dissect(columns)
        total = total + log_jacobian
        pullbacks.append(pullback)
    return columns, total, pullbacks


def pull_back(
    pullbacks: list[Pullback], slopes: np.ndarray, weights: np.ndarray, learning: bool
) -> tuple[np.ndarray, list[Step]]:
    steps = []
    for pullback in reversed(pullbacks):
        slopes, step = pullback(slopes, weights, learning)
        steps.append(step)
    return slopes, steps[::-1]
