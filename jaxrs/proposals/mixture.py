"""Multivariate Student-t's, mixed with one very wide product of Cauchy-like tails.

The defensive component covers targets whose tails are heavy along single axes, which no
multivariate t can do in more than one dimension.

Each t needs a gamma variate. One Marsaglia–Tsang trial gives it with a known probability, above
0.98 for four or more degrees of freedom. When the trial fails the kernel uses the defensive
component instead, and `weights` accounts for that exactly. So there is no loop, and no draw is
wasted.

This is the form that a fit uses. It runs in NumPy, since compiling it would take longer than the
whole fit spends in it. `packed.py` holds the kernel's form.
"""

import functools
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy

from jaxrs.bijectors import learned
from jaxrs.bijectors.bijector import Chain
from jaxrs.optimize.types import Whitening
from jaxrs.runtime.arrays import Array


def times(matrices: Array, columns: Array) -> Any:
    """Apply k full or diagonal matrices to columns of shape (k, d, n)."""
    return matrices @ columns if matrices.ndim == 3 else matrices[:, :, None] * columns


class Dissection(NamedTuple):
    """The density at n points, with the steps to it that its derivatives need."""

    log_prob: Array
    standard: Any  # (k, d, n) the points in each t's own coordinates
    kernels: Any  # (k, n) one plus the squared distance over the degrees
    chances: Array  # (k, n) that each t gave the point
    defensive_standard: Any  # (d, n)
    defensive_chance: Any
    pullbacks: list[learned.Pullback]


@dataclass(frozen=True, eq=False)
class Mixture:
    shares: np.ndarray  # (k + 1,) how often each component is tried; the defensive one is last
    locations: np.ndarray  # (k, d)
    scales: np.ndarray  # (k, d, d), or (k, d) if diagonal
    inverses: np.ndarray  # likewise
    log_volumes: np.ndarray  # (k,) the log-determinants of the scales
    degrees: np.ndarray  # (k,)
    defensive_location: np.ndarray  # (d,)
    defensive_scale: np.ndarray  # (d,)
    fixed: int = 0  # training leaves this many of the first t's alone
    # The t's lie in it, the defensive component beneath.
    bijector: Chain = field(default_factory=Chain)

    @classmethod
    def build(
        cls,
        shares: np.ndarray,
        whitenings: list[Whitening],
        degrees: np.ndarray,
        defensive: Whitening,
        diagonal: bool = False,
    ) -> "Mixture":
        spreads = np.stack([whitening.spreads() for whitening in whitenings])
        if diagonal:
            scales, inverses, log_volumes = spreads, 1 / spreads, np.log(spreads).sum(axis=1)
        else:
            scales = np.stack([whitening.basis for whitening in whitenings])
            inverses = np.linalg.inv(scales / spreads[:, :, None]) / spreads[:, None, :]
            log_volumes = np.linalg.slogdet(scales)[1]
        locations = np.stack([whitening.centre for whitening in whitenings])
        shares = shares / shares.sum()
        return cls(
            shares,
            locations,
            scales,
            inverses,
            log_volumes,
            degrees,
            defensive.centre,
            defensive.spreads(),
        )

    def rebuilt(self, whitenings: list[Whitening]) -> "Mixture":
        defensive = Whitening(self.defensive_location, np.diag(self.defensive_scale))
        built = self.build(self.shares, whitenings, self.degrees, defensive, self.diagonal)
        return replace(built, fixed=self.fixed, bijector=self.bijector)

    @property
    def diagonal(self) -> bool:
        return self.scales.ndim == 2

    @property
    def width(self) -> int:
        """How many numbers the density at one point takes to compute."""
        return self.locations.size + len(self.bijector.links) * len(self.defensive_scale) // 2

    def whitenings(self) -> list[Whitening]:
        bases = map(np.diag, self.scales) if self.diagonal else self.scales
        return [Whitening(*pair) for pair in zip(self.locations, bases, strict=True)]

    @functools.cached_property
    def successes(self) -> np.ndarray:
        """The chance that each t's gamma trial succeeds."""
        shape = self.degrees / 2
        offset = shape - 1 / 3
        log_area = offset + scipy.special.gammaln(shape) + (0.5 - shape) * np.log(offset)
        return np.exp(log_area) / np.sqrt(2 * np.pi)

    @functools.cached_property
    def weights(self) -> np.ndarray:
        """How often each t, and last the defensive component, gives the draw."""
        kept = self.shares[:-1] * self.successes
        xp = kept.__array_namespace__()
        return xp.append(kept, self.shares[-1] + (self.shares[:-1] - kept).sum())

    @functools.cached_property
    def log_normalisers(self) -> np.ndarray:
        """The weighted log-density of each component at its own centre."""
        dimension, degrees = len(self.defensive_scale), self.degrees
        xp = self.shares.__array_namespace__()
        maxima = scipy.special.gammaln((degrees + dimension) / 2) - self.log_volumes
        maxima -= scipy.special.gammaln(degrees / 2) + dimension / 2 * np.log(np.pi * degrees)
        return xp.log(self.weights) + xp.append(maxima, -xp.log(2 * self.defensive_scale).sum())

    def dissect(self, columns: Any) -> Dissection:
        """`columns`, of shape (d, n), may be NumPy's or JAX's."""
        xp, degrees = columns.__array_namespace__(), self.degrees[:, None]
        transformed, log_jacobian, pullbacks = learned.dissect(self.bijector, columns)
        standard = times(self.inverses, transformed - self.locations[:, :, None])
        kernels = 1 + xp.einsum("kdn,kdn->kn", standard, standard) / degrees
        terms = self.log_normalisers[:-1, None] - (degrees + len(columns)) / 2 * learned.log(
            kernels
        )
        if pullbacks:  # they overflow only where the defensive component is all that counts
            terms = xp.fmax(terms + log_jacobian, -np.inf)
        defensive_standard = (columns - self.defensive_location[:, None]) / self.defensive_scale[
            :, None
        ]
        defensive = self.log_normalisers[-1] - 2 * learned.log(1 + xp.abs(defensive_standard)).sum(
            axis=0
        )
        top = xp.maximum(terms.max(axis=0), defensive)
        if xp is not np:  # a maximum's derivative tests equality, which rounding can spoil
            top = jax.lax.stop_gradient(top)
        # The floor keeps exp off its slow path, and is far below what a sum can register.
        terms = xp.exp(xp.maximum(terms - top, -300))
        defensive = xp.exp(xp.maximum(defensive - top, -300))
        total = terms.sum(axis=0) + defensive
        return Dissection(
            top + learned.log(total),
            standard,
            kernels,
            terms / total,
            defensive_standard,
            defensive / total,
            pullbacks,
        )

    def log_prob(self, points: Array) -> Any:
        return self.dissect(points.T.copy()).log_prob

    def pulls(self, parts: Dissection) -> tuple[np.ndarray, np.ndarray]:
        """The first times `standard` is −∂ log q / ∂ `standard`. Then the defensive one's."""
        powers = 1 + len(self.defensive_scale) / self.degrees[:, None]
        xp = parts.defensive_standard.__array_namespace__()
        defensive = xp.copysign(2 / (1 + abs(parts.defensive_standard)), parts.defensive_standard)
        return parts.chances * powers / parts.kernels, parts.defensive_chance * defensive

    def slopes(self, parts: Dissection, weights: Any, learning: bool) -> tuple[np.ndarray, Any]:
        """The t's part in the weighted gradient of log q, in the points and in the bijectors."""
        transposed = self.inverses if self.diagonal else self.inverses.swapaxes(1, 2)
        pulled = (self.pulls(parts)[0] * -weights)[:, None] * parts.standard
        slopes = times(transposed, pulled).sum(axis=0)
        shares = weights * (1 - parts.defensive_chance)
        return learned.pull_back(parts.pullbacks, slopes, shares, learning)

    def gradients(self, points: Any) -> tuple[Any, Any]:
        parts = self.dissect(points.T.copy())
        slopes = self.slopes(parts, 1.0, learning=False)[0]
        return parts.log_prob, (slopes - self.pulls(parts)[1] / self.defensive_scale[:, None]).T

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        components = rng.choice(len(self.weights), count, p=self.weights)
        points = np.empty((count, len(self.defensive_scale)))
        for component in np.unique(components):
            places = np.flatnonzero(components == component)
            shape = (len(places), points.shape[1])
            if component == len(self.degrees):
                signed = rng.uniform(-1, 1, shape)
                points[places] = self.defensive_location + self.defensive_scale * signed / (
                    1 - abs(signed)
                )
            else:
                degrees, scale = self.degrees[component], self.scales[component]
                radii = np.sqrt(degrees / rng.chisquare(degrees, (len(places), 1)))
                normals = rng.standard_normal(shape)
                offsets = normals * scale if self.diagonal else normals @ scale.T
                points[places] = self.locations[component] + radii * offsets
        if self.bijector.links:
            transformed = components < len(self.degrees)
            points[transformed] = self.bijector.forward(points[transformed].T.copy())[0].T
        return points
