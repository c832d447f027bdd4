"""Drawing the states from the roots down, each by rejection given its parent.

A state's noise ε has the log-density −ε²/2 + log F(ξ). Its own rows are evaluated exactly, and its
children's messages within a bracket. A path stops at a decision that this leaves open, and goes on
from that very decision under finer rules. The envelope is a pair of chords, extended (Gilks 1992),
and every proposal is checked against it.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrs.forest.forest import Forest
from jaxrs.forest.messages import measure_remainder
from jaxrs.forest.normal import Normal
from jaxrs.forest.rows import Rows, evaluate
from jaxrs.forest.rules import Messages
from jaxrs.rewrites.elementary import log
from jaxrs.runtime.streams import draw_uniforms

NONE = -1  # for a node
_TRIES, _MOST_ROUNDS, _MOST_MOVES = 4, 256, 32
_SIDES = np.array([[-1.0], [1.0]])  # also the first places of the chords, as suits a normal
_CHORD = 0.02  # half its length, as a share of the distance between the two
_LEAST_DROP, _MOST_DROP = 0.25, 3.0  # from the envelope's top to a chord, which is best at one
_MARGIN = 0.02  # on the envelope
_DOUBT, _MOST_ERROR = 4.0, 0.1  # so many times a chord's relative error is added to that

# At some values of the noise: its log-density but for the children, their product, the error of
# that, and ℓ.
Density = Callable[[jax.Array], tuple[jax.Array, ...]]


class Proposal(NamedTuple):
    noise: Any
    envelope: Any  # its logarithm there
    uniform: Any


class Paths(NamedTuple):
    standard: Any  # the states
    heights: Any  # their ℓ
    stop: Any  # for each point: the node that is to be drawn next, if any is
    pending: Proposal  # the one that is open there; its envelope is infinite if none is
    exceeded: Any  # a node that was above its envelope, if any was

    @classmethod
    def begin(cls, size: int, is_wanted: np.ndarray) -> "Paths":
        zeros = np.zeros((size, len(is_wanted)))
        stop, none = (np.where(is_wanted, x, NONE).astype(np.int32) for x in (size - 1, NONE))
        return cls(zeros, zeros, stop, Proposal(zeros[0], zeros[0] + np.inf, zeros[0] + 1), none)


class _Envelope(NamedTuple):
    apex: Any
    top: Any  # NaN if the messages are too vague for one
    slopes: Any  # on the left and on the right


def _build_envelope(density: Density, is_wanted: jax.Array) -> _Envelope:
    """Each chord moves to the mean of its side of the envelope, until they are near enough."""

    def attempt(state: Any) -> Any:
        turn, places, _, _ = state
        span = places[1] - places[0]
        ends = jnp.concatenate([places - _CHORD * span, places + _CHORD * span])
        own, product, error, _ = density(ends)
        values, error = own + log(product), (error / product).max(axis=0)
        heights = (values[:2] + values[2:]) / 2
        slopes = (values[2:] - values[:2]) / (2 * _CHORD * span)
        apex = places[0] + (heights[1] - heights[0] - slopes[1] * span) / (slopes[0] - slopes[1])
        drops, falls_outwards = slopes * (apex - places), slopes * _SIDES < 0
        is_bounded = falls_outwards.all(axis=0) & jnp.isfinite(apex)
        is_good = is_bounded & ((drops > _LEAST_DROP) & (drops < _MOST_DROP)).all(axis=0)
        moves = jnp.where(falls_outwards, 0, _SIDES * span)
        moves = jnp.where(is_bounded, jnp.clip(apex - 1 / slopes - places, -span, span), moves)
        moves = jnp.where(jnp.isfinite(slopes), moves, -_SIDES * span / 4)
        top = heights[0] + drops[0] + _MARGIN + _DOUBT * error
        envelope = _Envelope(apex, jnp.where(is_good & (error < _MOST_ERROR), top, np.nan), slopes)
        places = jnp.where(is_good, places, places + moves)
        return turn + 1, places, (is_wanted & ~is_good).any(), envelope

    zeros = jnp.zeros(is_wanted.shape)
    first = 0, _SIDES + zeros, is_wanted.any(), _Envelope(zeros, zeros, _SIDES + zeros)
    return lax.while_loop(lambda x: x[2] & (x[0] < _MOST_MOVES), attempt, first)[3]


def _propose(envelope: _Envelope, uniforms: jax.Array) -> Proposal:
    (apex, top, (rise, fall)), (places, uniforms) = envelope, jnp.split(uniforms, 2)
    is_left = places < (left := fall / (fall - rise))
    drops = -log(jnp.where(is_left, (left - places) / left, (1 - places) / (1 - left)))
    return Proposal(apex - drops / jnp.where(is_left, rise, fall), top - drops, uniforms)


def _draw_noise(
    density: Density, propose: Callable[[jax.Array], Proposal], is_wanted: jax.Array
) -> tuple[Proposal, jax.Array, jax.Array, jax.Array]:
    """The first proposal that is not rejected, and ℓ there. Whether it is accepted, and whether it
    is above its envelope. One whose envelope is NaN is neither rejected nor accepted."""
    turns = np.arange(_TRIES)[:, None]

    def attempt(state: Any) -> Any:
        turn, is_going, last = state
        own, product, error, heights = density((tried := propose(turn)).noise)
        scales = jnp.exp(own - tried.envelope)
        floors, ceilings = scales * (product - error), scales * (product + error)
        is_rejected = (tried.uniform >= ceilings) | (scales == 0)
        is_accepted = (tried.uniform < floors) & ((scales * product <= 1) | (floors > 1))
        first = jnp.where(is_rejected, _TRIES, turns).min(axis=0)
        each = jnp.stack([*tried, heights, is_accepted, floors > 1])
        chosen = jnp.where(turns == first, each, 0).sum(axis=1)
        has_ended = is_going & (first < _TRIES)
        return turn + 1, is_going & ~has_ended, jnp.where(has_ended, chosen, last)

    none = np.array([[0], [np.inf], [1], [0], [0], [0]]) + jnp.zeros(is_wanted.shape)
    *proposal, height, is_accepted, is_above = lax.while_loop(
        lambda x: x[1].any() & (x[0] < _MOST_ROUNDS), attempt, (jnp.int32(0), is_wanted, none)
    )[2]
    return Proposal(*proposal), height, is_accepted > 0, is_above > 0


def draw_paths(
    forest: Forest,
    blocks: Sequence[Rows],
    normal: Normal,
    messages: Messages,
    paths: Paths,
    words: jax.Array,
) -> Paths:
    """On from where each has stopped. The `words` must be new ones each time."""
    points = len(paths.stop)

    def visit(node: jax.Array, parent: jax.Array, entry: Any, progress: Any) -> Any:
        (own, standard, height), (stop, pending, exceeded) = entry, progress

        def density(noise: jax.Array) -> tuple[jax.Array, ...]:
            at = own.correlation * parent + own.width * noise

            def multiply(child: jax.Array, so_far: Any) -> Any:
                (product, error), (value, more) = so_far, messages.evaluate(child, at)
                return product * value, error * (abs(value) + more) + abs(product) * more

            terms, zeros = evaluate(blocks, node, own.mean + own.spread * at), jnp.zeros(at.shape)
            products = forest.loop_over_children(node, multiply, (zeros + 1, zeros))
            return measure_remainder(own, at, terms) - noise**2 / 2, *products, terms

        def propose(turn: jax.Array) -> Proposal:
            count = 2 * _TRIES * points
            fresh = _propose(
                envelope, draw_uniforms(words, node, turn * count, count).reshape(-1, points)
            )
            is_pending = (
                (turn == 0) & (np.arange(_TRIES)[:, None] == 0) & (pending.envelope < np.inf)
            )
            return Proposal(*(jnp.where(is_pending, *x) for x in zip(pending, fresh, strict=True)))

        envelope = _build_envelope(density, is_wanted := stop == node)
        last, new_height, is_accepted, is_above = _draw_noise(density, propose, is_wanted)
        last = last._replace(envelope=jnp.where(is_accepted, np.inf, last.envelope))
        pending = Proposal(*(jnp.where(is_wanted, *x) for x in zip(last, pending, strict=True)))
        standard = jnp.where(
            is_accepted, own.correlation * parent + own.width * last.noise, standard
        )
        progress = stop - is_accepted, pending, jnp.where(is_above, node, exceeded)
        return standard, (standard, jnp.where(is_accepted, new_height, height)), progress

    entries = normal._replace(log_mass=None), paths.standard, paths.heights
    drawn, progress = forest.carry_down(visit, jnp.zeros(points), entries, paths[2:])
    return Paths(*drawn, *progress)
