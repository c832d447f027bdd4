"""Drawing the states from the roots down, each by rejection given its parent.

A state's noise ε has the log-density −ε²/2 + log F(ξ). Its own rows are evaluated exactly, and its
children's messages by two rules, whose difference brackets each decision. The envelope is a pair of
chords, extended (Gilks 1992), and every proposal is checked against it.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrs.forest.forest import Forest, take
from jaxrs.forest.messages import measure_remainder
from jaxrs.forest.normal import Normal
from jaxrs.forest.rows import Rows, evaluate
from jaxrs.rewrites.elementary import log
from jaxrs.runtime.streams import draw_uniforms

_TRIES, _MOST_ROUNDS, _MOST_MOVES = 4, 256, 32
_FIRST_PLACES = np.array([[-1.0], [1.0]])  # of the chords, which is best for a normal
_CHORD = 0.02  # half its length, as a share of the distance between the two
_LEAST_DROP, _MOST_DROP = 0.25, 3.0  # from the envelope's top to a chord, which is best at one
_MARGIN, _WIDEST_MARGIN = 0.02, 4.0  # on the envelope; the two rules' difference is added to it

# At some values of the noise: its log-density but for the children, their product by two rules, and ℓ.
Density = Callable[[jax.Array, Sequence[jax.Array]], tuple[jax.Array, ...]]


class Paths(NamedTuple):
    """All but the first have one entry for each point."""

    states: Any
    heights: Any  # the sum of ℓ
    undecided: Any  # the widest bracket that a uniform fell in
    excess: Any  # the greatest chance of acceptance, less its error; above one if a bound fails
    culprit: Any  # the node that has the one or the other


class _Envelope(NamedTuple):
    apex: Any
    top: Any
    slopes: Any  # on the left and on the right


def _sum_series(coefficients: jax.Array, at: jax.Array) -> jax.Array:
    """In the orthonormal Hermite polynomials, by Clenshaw's recurrence."""
    degrees = np.arange(len(coefficients))
    factors = np.array([1 / np.sqrt(degrees + 1), np.sqrt((degrees + 1) / (degrees + 2))]).T

    def step(sums: Any, row: Any) -> Any:
        return (row[0] + row[1][0] * at * sums[0] - row[1][1] * sums[1], sums[0]), None

    zeros = jnp.zeros(at.shape)
    return lax.scan(step, (zeros, zeros), (coefficients, factors), reverse=True, unroll=5)[0][0]


def _build_envelope(density: Density, series: Sequence[jax.Array], points: int) -> _Envelope:
    """Each chord moves to the mean of its side of the envelope, until they are near enough."""

    def attempt(state: Any) -> Any:
        turn, places, _, _ = state
        span = places[1] - places[0]
        ends = jnp.concatenate([places - _CHORD * span, places + _CHORD * span])
        own, coarse, fine, _ = density(ends, series)
        values, gaps = own + log(fine), abs(coarse / fine - 1).max(axis=0)
        heights = (values[:2] + values[2:]) / 2
        slopes = (values[2:] - values[:2]) / (2 * _CHORD * span)
        apex = places[0] + (heights[1] - heights[0] - slopes[1] * span) / (slopes[0] - slopes[1])
        drops, falls_outwards = slopes * (apex - places), slopes * _FIRST_PLACES < 0
        is_bounded = falls_outwards.all(axis=0) & jnp.isfinite(apex)
        is_good = is_bounded & ((drops > _LEAST_DROP) & (drops < _MOST_DROP)).all(axis=0)
        moves = jnp.where(falls_outwards, 0, _FIRST_PLACES * span)
        moves = jnp.where(is_bounded, jnp.clip(apex - 1 / slopes - places, -span, span), moves)
        moves = jnp.where(jnp.isfinite(slopes), moves, -_FIRST_PLACES * span / 4)
        margin = _MARGIN + jnp.minimum(4 * gaps, _WIDEST_MARGIN)
        top = jnp.where(is_bounded, heights[0] + drops[0] + margin, np.nan)
        places = jnp.where(is_good, places, places + moves)
        return turn + 1, places, is_good.all(), _Envelope(apex, top, slopes)

    zeros = jnp.zeros(points)
    first = 0, _FIRST_PLACES + zeros, False, _Envelope(zeros, zeros, _FIRST_PLACES + zeros)
    return lax.while_loop(lambda x: ~x[2] & (x[0] < _MOST_MOVES), attempt, first)[3]


def _draw_noise(
    density: Density, series: Sequence[jax.Array], envelope: _Envelope, draw: Callable[..., Any]
) -> Any:
    """With ℓ there, and what `Paths` records of the decisions."""
    apex, top, (rise, fall) = envelope
    left = fall / (fall - rise)  # the share of the envelope's mass

    def attempt(state: Any) -> Any:
        turn, is_going, noise, height, undecided, excess = state
        places, uniforms = jnp.split(draw(turn), 2)
        is_left = places < left
        shares = jnp.where(is_left, (left - places) / left, (1 - places) / (1 - left))
        drops = -log(shares)
        tried = apex - drops / jnp.where(is_left, rise, fall)
        own, coarse, fine, heights = density(tried, series)
        scales = jnp.exp(own - top + drops)
        chances, errors = scales * fine, scales * abs(fine - coarse)
        is_open = (abs(uniforms - chances) < errors) | (chances > 1)
        for each in range(_TRIES):
            is_taken = is_going & (uniforms[each] < chances[each])
            undecided = jnp.fmax(undecided, jnp.where(is_going & is_open[each], errors[each], 0))
            excess = jnp.fmax(excess, jnp.where(is_going, chances[each] - errors[each], 0))
            noise = jnp.where(is_taken, tried[each], noise)
            height = jnp.where(is_taken, heights[each], height)
            is_going &= ~is_taken
        return turn + 1, is_going, noise, height, undecided, excess

    zeros = jnp.zeros(apex.shape)
    first = jnp.int32(0), jnp.isfinite(top), zeros, zeros, zeros, zeros
    _, is_left, noise, height, undecided, excess = lax.while_loop(
        lambda x: x[1].any() & (x[0] < _MOST_ROUNDS), attempt, first
    )
    return noise, height, jnp.where(is_left | ~jnp.isfinite(top), np.inf, undecided), excess


def draw_paths(
    forest: Forest,
    blocks: Sequence[Rows],
    normal: Normal,
    messages: Sequence[jax.Array],
    words: jax.Array,
) -> Paths:
    """The `messages` are by ever finer rules. The first two shape the envelopes, and the last two
    decide. So with more of them and the same `words`, the same proposals are decided again."""
    points = normal.mean.shape[1]

    def visit(node: jax.Array, parent: jax.Array, own: Normal) -> Any:
        def density(noise: jax.Array, series: Sequence[jax.Array]) -> tuple[jax.Array, ...]:
            standard = own.correlation * parent + own.width * noise
            terms = evaluate(blocks, node, own.mean + own.spread * standard)

            def multiply(child: jax.Array, products: list[jax.Array]) -> list[jax.Array]:
                factors = (_sum_series(take(x, child), standard) for x in series)
                return list(map(jnp.multiply, products, factors))

            products = forest.loop_over_children(node, multiply, [jnp.ones(noise.shape)] * 2)
            return measure_remainder(own, standard, terms) - noise**2 / 2, *products, terms

        def draw(turn: jax.Array) -> jax.Array:
            count = 2 * _TRIES * points
            return draw_uniforms(words, node, turn * count, count).reshape(-1, points)

        envelope = _build_envelope(density, messages[:2], points)
        noise, *results = _draw_noise(density, messages[-2:], envelope, draw)
        standard = own.correlation * parent + own.width * noise
        return standard, (own.mean + own.spread * standard, *results)

    entries = normal._replace(log_mass=None)
    states, heights, undecided, excess = forest.pass_down(visit, jnp.zeros(points), entries)
    culprit = jnp.where(excess > 1, np.inf, undecided).argmax(axis=0)
    return Paths(states, heights.sum(axis=0), undecided.max(axis=0), excess.max(axis=0), culprit)
