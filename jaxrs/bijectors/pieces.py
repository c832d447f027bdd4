"""Piecewise exponential curves above many densities of one variable, and draws from them.

Arrays have a row for each node or piece, and a column for each density.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.rewrites.elementary import log, log1p

_LEAST_RATE, _TAIL_RATE = 1e-100, 0.3
_ENDLESS = 1e100  # infinity would have no derivative
_STEEP = 0.5  # a gap between a chord and the density beyond which a level piece does better


class Pieces(NamedTuple):
    """Each is a line in the log, which falls at `rates` from `tops` at its higher end."""

    edges: Any
    tops: Any
    slopes: Any

    @classmethod
    def through(cls, edges: Any, places: Any, log_densities: Any, slopes: Any) -> "Pieces":
        ends = jnp.where(slopes > 0, edges[1:], edges[:-1])
        return cls(edges, log_densities + slopes * (ends - places), slopes)

    def masses(self) -> tuple[jax.Array, jax.Array]:
        """Of each piece, and of all up to its end."""
        widths, rates = jnp.diff(self.edges, axis=0), jnp.abs(self.slopes)
        falls = rates * widths
        spans = jnp.where(falls < 1e-5, widths * (1 - falls / 2), (1 - jnp.exp(-falls)) / rates)
        masses = jnp.exp(self.tops) * spans
        return masses, jax.lax.scan(lambda x, y: (x + y,) * 2, 0 * masses[0], masses)[1]

    def _piece(self, index: jax.Array) -> tuple[jax.Array, ...]:
        """Its higher end, the direction from there, its rate, and its mass with a top of one."""
        low, high, slope = (_at(x, index) for x in (self.edges[:-1], self.edges[1:], self.slopes))
        rate = jnp.maximum(jnp.abs(slope), _LEAST_RATE)
        span = -jnp.expm1(-rate * (high - low)) / rate
        return jnp.where(slope > 0, high, low), jnp.where(slope > 0, -1.0, 1.0), rate, span

    def drawn(self, uniforms: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """A place for each uniform, the log-density there, and the log of the whole mass."""
        masses, sums = self.masses()
        index = (sums[:-1] <= uniforms * sums[-1]).sum(axis=0)
        mass, (end, direction, rate, span) = _at(masses, index), self._piece(index)
        part = jnp.clip(1 - (_at(sums, index) - uniforms * sums[-1]) / mass, 0, 1 - 2.0**-53)
        fall = -log1p(-part * span * rate)
        return end + direction * fall / rate, log(mass / span / sums[-1]) - fall, log(sums[-1])

    def scored(self, places: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The uniform that gives each place, and the log-density there."""
        masses, sums = self.masses()
        index = self._index(places)
        mass, (end, _, rate, span) = _at(masses, index), self._piece(index)
        fall = rate * jnp.abs(places - end)
        part = -jnp.expm1(-fall) / rate / span
        uniforms = (_at(sums, index) - (1 - part) * mass) / sums[-1]
        return uniforms, self.log_densities(places) - jnp.log(sums[-1])

    def log_densities(self, places: jax.Array) -> jax.Array:
        index = self._index(places)
        end, _, rate, _ = self._piece(index)
        return _at(self.tops, index) - rate * jnp.abs(places - end)

    def _index(self, places: jax.Array) -> jax.Array:
        return (self.edges[1:-1] <= places).sum(axis=0)


def _at(table: jax.Array, index: jax.Array) -> jax.Array:
    return jnp.take_along_axis(table, index[None], axis=0, mode="promise_in_bounds")[0]


def _bulges(nodes: np.ndarray, values: Any, slopes: Any) -> tuple[Any, Any, Any]:
    """The slope of each chord, and how much steeper the density leaves it and rejoins it."""
    chords = jnp.diff(values, axis=0) / np.diff(nodes, axis=0)
    return chords, slopes[:-1] - chords, chords - slopes[1:]


def _with_tails(breaks: Any) -> jax.Array:
    return jnp.pad(breaks, ((1, 1), (0, 0)), constant_values=((-_ENDLESS, _ENDLESS), (0, 0)))


def tangents(nodes: np.ndarray, values: Any, slopes: Any) -> Pieces:
    """These lie above any log-concave density. Their mass is infinite if they miss its mode."""
    _, leaving, rejoining = _bulges(nodes, values, slopes)
    crossing = jnp.where(leaving + rejoining > 0, rejoining / (leaving + rejoining), 0.5)
    edges = _with_tails(nodes[:-1] + np.diff(nodes, axis=0) * jnp.clip(crossing, 0, 1))
    return Pieces.through(edges, nodes, values, slopes)


def build_raised_chords(nodes: np.ndarray, values: Any, slopes: Any, floor: float) -> Pieces:
    """These lie above the cubics through the nodes, and above a slowly falling `floor`."""
    gaps, floors = np.diff(nodes, axis=0), floor - _TAIL_RATE * np.abs(nodes)
    chords, leaving, rejoining = _bulges(nodes, values, slopes)
    # The cubic's own error is less than the difference of the two bulges, where that is small.
    lift = gaps / 4 * (jnp.maximum(leaving, rejoining).clip(0) + jnp.abs(leaving - rejoining) / 4)
    higher = jnp.fmax(values[:-1], values[1:])
    reached = values[:-1] + gaps * slopes[:-1].clip(0), values[1:] - gaps * slopes[1:].clip(max=0)
    level = jnp.fmax(jnp.fmax(higher, jnp.minimum(*reached)) + 0.05, floors[1:])
    is_sloped = (lift < _STEEP) & (higher > floors[1:]) & (jnp.abs(chords) * gaps < 3)
    ends = np.array([0, -1])
    tails = jnp.fmax(values[ends] + 0.05, floors[ends])
    outward = np.array([[1.0], [-1.0]])
    rates = jnp.where(tails > floors[ends], 0.8 * outward * slopes[ends], _TAIL_RATE)
    rates = outward * jnp.clip(rates, 0.05, _TAIL_RATE)
    return Pieces(
        _with_tails(jnp.broadcast_to(nodes, values.shape)),
        jnp.vstack([tails[:1], jnp.where(is_sloped, higher + lift, level), tails[1:]]),
        jnp.vstack([rates[:1], jnp.where(is_sloped, chords, 0.0), rates[1:]]),
    )
