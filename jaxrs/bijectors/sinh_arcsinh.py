"""A monotone flow layer for each coordinate: Jones and Pewsey's (2009) sinh-arcsinh.

It keeps the value and the slope at its centre. With no skew and a power of one it is the identity;
with power = cosh(skew) it follows an exponential over its width, and so undoes a log. Far out it is
a power, so the tails of a Student-t stay polynomial.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxrs.bijectors.learned import Pullback, Step, log
from jaxrs.runtime.arrays import Array

_WIDTH = 3.0  # at first, in posterior scales
_POWERS = (0.4, 4.0)


def _stretched(t: Array, power: Array, shift: Array) -> tuple[Any, Any, Any, Any]:
    """asinh t and √(1 + t²); then the sinh and cosh of power · asinh t + shift."""
    xp = t.__array_namespace__()
    radius = xp.sqrt(1 + t * t)
    sign = xp.copysign(1.0, t)
    angle = sign * log(sign * t + radius)
    half = xp.exp(power * angle + (shift - np.log(2)))
    other = 0.25 / half
    return angle, radius, half - other, half + other


class SinhArcsinh(NamedTuple):
    """Each field is a column, with an entry for each coordinate."""

    centre: Any
    width: Array
    skew: Any
    power: Any

    @classmethod
    def identity(cls, centre: np.ndarray, spreads: np.ndarray) -> "SinhArcsinh":
        zeros = np.zeros((len(centre), 1))
        return cls(centre[:, None], _WIDTH * spreads[:, None], zeros, zeros + 1)

    def _at_centre(self) -> tuple[Array, Array]:
        half = self.skew.__array_namespace__().exp(self.skew) / 2
        return half - 0.25 / half, half + 0.25 / half

    def forward(self, columns: Array) -> tuple[Array, Array]:
        sinh0, cosh0 = self._at_centre()
        sinh = (columns - self.centre) * (self.power * cosh0 / self.width) + sinh0
        _, cosh, t, radius = _stretched(sinh, 1 / self.power, -self.skew / self.power)
        return self.centre + self.width * t, log(cosh0 * radius / cosh).sum(axis=0)

    def inverse(self, columns: Array) -> tuple[Any, Any]:
        return self.dissect(columns)[:2]

    def dissect(self, columns: Any) -> tuple[Array, Array, Pullback]:
        (centre, width, skew, power), (sinh0, cosh0) = self, self._at_centre()
        t = (columns - centre) * (1 / width)
        angle, radius, sinh, cosh = _stretched(t, power, skew)
        offset, slope = (sinh - sinh0) * (width / (power * cosh0)), cosh / (radius * cosh0)

        def pullback(slopes: Any, weights: Array, learning: bool) -> tuple[np.ndarray, Step]:
            by_argument = slopes * cosh * (width / (power * cosh0)) + weights * (sinh / cosh)
            by_t = (by_argument * power - weights * t / radius) / radius
            if not learning:
                return by_t / width, []
            pull, outward = slopes.sum(axis=1, keepdims=True), _dots(slopes, offset)
            by_skew = by_argument.sum(axis=1, keepdims=True) - pull * width / power
            return by_t / width, [
                pull * width - by_t.sum(axis=1, keepdims=True),
                outward - _dots(by_t, t),
                by_skew - sinh0 / cosh0 * (outward + weights.sum()),
                power * _dots(by_argument, angle) - outward,
            ]

        return centre + offset, log(slope).sum(axis=0), pullback

    def moved(self, step: Step) -> "SinhArcsinh":
        return SinhArcsinh(
            self.centre + self.width * step[0],
            self.width * np.exp(step[1]),
            self.skew + 2 * step[2],
            (self.power * np.exp(step[3])).clip(*_POWERS),
        )


def _dots(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("dn,dn->d", a, b)[:, None]
