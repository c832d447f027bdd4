"""An autoregressive flow layer: each whitened coordinate depends on those before it.

Coordinate j adds one unit, a mixture of coordinates 0 to j. Each later coordinate is shifted by
parabolas in those units, which follows a curved ridge, and stretched by their exponentials, which
follows a cone. Far out the parabolas straighten and the stretches level off, so tails stay heavy.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from jaxrs.bijectors.learned import Pullback, Step
from jaxrs.runtime.arrays import Array

_REACH = 4.0  # in posterior scales
_PACES = (1, 2, 0.5, 0.3)  # at which each field learns


def _features(units: Array) -> tuple[Array, Array, Array]:
    """About (t² − 1) / 2 and t, and the factor by which their slopes have fallen."""
    radius = units.__array_namespace__().sqrt(1 + units * units * _REACH**-2)
    damping = 1 / radius
    return _REACH**2 * radius - (_REACH**2 + 0.5), units * damping, damping


class Autoregressive(NamedTuple):
    mixing: Array  # lower triangular
    offsets: Array  # a column
    shifts: Array  # strictly lower triangular
    stretches: Array  # likewise

    @classmethod
    def identity(cls, dimension: int) -> "Autoregressive":
        zeros = np.zeros((dimension, dimension))
        return cls(np.eye(dimension), zeros[:, :1], zeros, zeros)

    def forward(self, columns: Array) -> tuple[Array, Array]:
        on_host, xp = isinstance(columns, np.ndarray), columns.__array_namespace__()
        mixing, offsets, shifts, stretches = map(xp.asarray, self)

        def put(rows: Array, index: Any, row: Array) -> Array:
            if on_host:
                rows[index] = row
                return rows
            return lax.dynamic_update_index_in_dim(rows, row, index, 0)

        def solve(j: Any, state: tuple[Any, ...]) -> tuple[Any, ...]:
            points, parabolas, lines = state
            points = put(
                points, j, columns[j] * xp.exp(stretches[j] @ lines) + shifts[j] @ parabolas
            )
            parabola, line, _ = _features(mixing[j] @ points + offsets[j])
            return points, put(parabolas, j, parabola), put(lines, j, line)

        state = tuple(xp.zeros_like(columns) for _ in range(3))
        if on_host:
            for j in range(len(columns)):
                state = solve(j, state)
        else:
            state = jax.lax.fori_loop(0, len(columns), solve, state)
        return state[0], stretches.sum(axis=0) @ state[2]

    def inverse(self, columns: Array) -> tuple[Any, Any]:
        return self.dissect(columns)[:2]

    def dissect(self, columns: Array) -> tuple[Array, Array, Pullback]:
        parabolas, lines, damping = _features(self.mixing @ columns + self.offsets)
        shrinks = columns.__array_namespace__().exp(-self.stretches @ lines)
        straightened = (columns - self.shifts @ parabolas) * shrinks

        def pullback(slopes: Array, weights: Array, learning: bool) -> tuple[np.ndarray, Step]:
            direct, outward = slopes * shrinks, slopes * straightened + weights
            by_units = (-self.shifts.T @ direct) * lines
            by_units -= (self.stretches.T @ outward) * (damping * damping * damping)
            step = []
            if learning:
                step = [np.tril(by_units @ columns.T), by_units.sum(axis=1, keepdims=True)]
                step += [np.tril(-direct @ parabolas.T, -1), np.tril(-outward @ lines.T, -1)]
            return direct + self.mixing.T @ by_units, step

        return straightened, -self.stretches.sum(axis=0) @ lines, pullback

    def moved(self, step: Step) -> "Autoregressive":
        return Autoregressive(
            *(x + pace * move for x, pace, move in zip(self, _PACES, step, strict=True))
        )
