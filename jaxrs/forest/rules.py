"""The rules by which a state is integrated out, given its parent. Each gives a message

    g(ξ_parent) = E[F(ξ) | ξ_parent],   where ξ = ρ ξ_parent + w ε and ε is standard normal,

from the values of F at its nodes. Hermite polynomials need the fewest, however small w is. They
diverge if the posterior has a tail far longer than Laplace's approximation has, as under a long run
of zero counts, so even grids follow them. Arrays have the points on their last axis.
"""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import lax

from jaxrs.forest.forest import take
from jaxrs.runtime.arrays import allocate

_IN_A_BLOCK = 8  # nodes of a grid, whose kernels are powers of one exponential
_SMALL = 1024  # states
_FARTHEST = 25.0  # in units of w; a kernel counts as zero beyond it


@dataclass(frozen=True)
class HermiteRule:
    """By Mehler's formula, the kth coefficient of g is ρᵏ times that of F."""

    size: int

    @functools.cached_property
    def nodes(self) -> np.ndarray:
        return scipy.special.roots_hermitenorm(self.size)[0][:, None]

    @functools.cached_property
    def polynomials(self) -> np.ndarray:
        """Orthonormal, at the nodes, with a row for each degree."""
        nodes, rows = self.nodes[:, 0], [np.zeros(self.size), np.ones(self.size)]
        for degree in range(1, self.size):
            rows.append((nodes * rows[-1] - np.sqrt(degree - 1) * rows[-2]) / np.sqrt(degree))
        return np.array(rows[1:])

    @functools.cached_property
    def weights(self) -> np.ndarray:
        return 1 / np.square(self.polynomials).sum(axis=0)[:, None]

    def analyse(self, values: jax.Array) -> jax.Array:
        """The coefficients of the polynomial through some values at the nodes."""
        return (self.polynomials * self.weights.T) @ values

    def synthesise(self, coefficients: jax.Array) -> jax.Array:
        return np.ascontiguousarray(self.polynomials.T) @ coefficients

    def raise_to_degrees(self, correlation: jax.Array) -> jax.Array:
        degrees, powers = np.arange(self.size)[:, None], jnp.ones(())
        for bit in range((self.size - 1).bit_length()):
            powers = powers * jnp.where(degrees >> bit & 1 > 0, correlation, 1)
            correlation = correlation * correlation
        return powers

    def send(self, values: jax.Array, correlation: jax.Array, _: Any) -> tuple[jax.Array, ...]:
        """The mean of F; and as shares of that, what is kept of g, and g at the nodes."""
        coefficients = self.analyse(values)
        kept = coefficients * (1 / coefficients[0]) * self.raise_to_degrees(correlation)
        return coefficients[0], kept, self.synthesise(kept)


@dataclass(frozen=True)
class GridRule:
    """The trapezoidal rule, which converges geometrically once its spacing is under w."""

    size: int
    reach: float

    @property
    def spacing(self) -> float:
        return 2 * self.reach / self.size

    @property
    def nodes(self) -> np.ndarray:
        return self.spacing * (np.arange(self.size) - self.size // 2)[:, None]

    def smooth(self, values: jax.Array, centres: jax.Array, width: jax.Array) -> jax.Array:
        """The mean of F under a normal about each of the centres."""
        step, offsets = (
            self.spacing / width,
            np.arange(_IN_A_BLOCK)[:, None] - (_IN_A_BLOCK - 1) / 2,
        )
        blocks = values.reshape(-1, _IN_A_BLOCK, len(width)) * jnp.exp(-((offsets * step) ** 2) / 2)

        def add(total: jax.Array, block: Any) -> tuple[jax.Array, None]:
            distances = jnp.clip((centres - block[0]) * (1 / width), -_FARTHEST, _FARTHEST)
            ratios, series = jnp.exp(distances * step), block[1][-1]
            for place in range(_IN_A_BLOCK - 1)[::-1]:
                series = series * ratios + block[1][place]
            share = series * jnp.exp(distances * (offsets[0] * step - distances / 2))
            return total + jnp.where(abs(distances) < _FARTHEST, share, 0), None

        middles = self.nodes.reshape(-1, _IN_A_BLOCK).mean(axis=1)
        total, _ = lax.scan(add, jnp.zeros(centres.shape), (middles, blocks))
        return total * step / np.sqrt(2 * np.pi)

    def send(self, values: jax.Array, correlation: jax.Array, width: Any) -> tuple[jax.Array, ...]:
        mean = (self.spacing * np.exp(-(self.nodes**2) / 2) / np.sqrt(2 * np.pi) * values).sum(
            axis=0
        )
        return mean, (kept := values / mean), self.smooth(kept, correlation * self.nodes, width)


Rule = HermiteRule | GridRule
HERMITE = tuple(map(HermiteRule, (9, 15, 25, 41, 67)))
GRIDS = tuple(map(GridRule, (128, 256, 512, 1024, 2048), (9, 13, 17, 21, 24)))
RULES: tuple[Rule, ...] = (*HERMITE, *GRIDS)  # all have a node at zero, in the middle


class SeriesMessages(NamedTuple):
    """Every state's message by one Hermite rule. Its error is the change from the rule before, with
    every term of that counted as positive, so that it is nowhere small by chance."""

    coarse: Any  # the coefficients
    fine: Any
    counts: Any  # of their degrees; there may be room for more

    @classmethod
    def of(cls, coarse: np.ndarray, fine: np.ndarray) -> "SeriesMessages":
        """A small forest's have room for any rule's, so that all the rules share one program."""
        counts, both = np.array([coarse.shape[1], fine.shape[1]], np.int32), [coarse, fine]
        for place, own in enumerate(both if len(fine) <= _SMALL else []):
            both[place] = allocate((len(own), HERMITE[-1].size, own.shape[2]))
            both[place][:, : own.shape[1]] = own
        return cls(both[0], both[1], counts)

    def measure_doubts(self) -> np.ndarray:
        """For each point, about the chance that a path is left open."""
        shared, count = self.counts
        coarse = (self.coarse[:, x] if x < shared else 0 for x in range(count))
        return np.sum([abs(self.fine[:, x] - y).sum(axis=0) for x, y in enumerate(coarse)], axis=0)

    def evaluate(self, node: jax.Array, at: jax.Array) -> tuple[jax.Array, jax.Array]:
        """With its error."""
        degrees, zero = np.arange(self.fine.shape[1]), np.int32(0)
        factors = 1 / np.sqrt(degrees + 1), np.sqrt(degrees / (degrees + 1))

        def step(degree: jax.Array, sums: Any) -> Any:
            (total, error, this, last), (rise, fall) = sums, (take(x, degree) for x in factors)
            place, shape = (node, degree, zero), (1, 1, at.shape[1])
            coarse, fine = (lax.dynamic_slice(x, place, shape)[0] for x in self[:2])
            change = fine - jnp.where(degree < self.counts[0], coarse, 0)
            following = rise * at * this - fall * last
            return total + fine * this, error + abs(change * this), following, this

        zeros = jnp.zeros(at.shape)
        return lax.fori_loop(zero, self.counts[1], step, (zeros, zeros, zeros + 1, zeros))[:2]


class GridMessages(NamedTuple):
    """Likewise by two grids, whose difference is the error."""

    coarse: Any
    fine: Any
    correlation: Any
    width: Any

    def evaluate(self, node: jax.Array, at: jax.Array) -> tuple[jax.Array, jax.Array]:
        *values, correlation, width = (take(x, node) for x in self)
        rules = {rule.size: rule for rule in GRIDS}
        coarse, fine = (rules[len(x)].smooth(x, correlation * at, width) for x in values)
        return fine, abs(fine - coarse)


Messages = SeriesMessages | GridMessages
