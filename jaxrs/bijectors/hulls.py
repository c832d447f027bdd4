"""Groups of one coordinate, each drawn under a hull of its own density given the shared ones.

A group's coordinate in this bijector is a uniform. As each hull lies above its group, the density
in the bijector is highest where every group touches its hull. `TOP` stands for such a place.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jaxrs.bijectors.bijector import column_by_column
from jaxrs.bijectors.group_modes import find_group_modes
from jaxrs.bijectors.groups import Grouping, Slots, is_resolved
from jaxrs.bijectors.pieces import Pieces, build_raised_chords, tangents
from jaxrs.bijectors.terms import Probe, Terms, find_terms
from jaxrs.errors import EnvelopeError
from jaxrs.model.density import Density
from jaxrs.runtime.arrays import Array

TOP = -1.0
_LINEAR_PART, _REACH = 2.0, 5.0  # of the sinh scale for groups that are not log-concave
_DEAD = 30.0  # below the mode
_PROBES, _BISECTIONS, _EDGE = 192, 32, 25.0


class Guess(NamedTuple):
    """Where the search for the groups' modes begins."""

    centre: Array  # of the shared coordinates
    reach: Array  # how far from there `drift` may be followed
    modes: Any
    drift: Array  # (groups, shared coordinates)
    widths: Any


class _Built(NamedTuple):
    probe: Probe
    modes: Any
    widths: Array  # NaN if there is no hull
    log_densities: Array  # at the modes, which the pieces are measured from
    pieces: Pieces


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Hulls:
    terms: Terms = field(metadata={"static": True})
    split: Grouping = field(metadata={"static": True})
    concave: bool = field(metadata={"static": True})
    operands: Any
    owners: Any
    base: Any  # a point of finite density, at which the owners were found
    guess: Guess

    @classmethod
    def of(
        cls, density: Density, split: Grouping, concave: bool, base: np.ndarray, guess: Guess
    ) -> "Hulls":
        if (found := find_terms(density, split.outer, base)) is None:
            raise EnvelopeError(
                f"The model's {len(base):,} parameters cannot be drawn in groups, since its "
                "log-density is not written as a sum of terms that each hold one group. If there "
                "are groups that are independent given the other parameters, compute their terms "
                "as arrays, and add those up last."
            )
        return cls(found[0], split, concave, density.operands, found[1], base, guess)

    def recipe(self) -> Callable[[Density], "Hulls"]:
        base, guess = jax.tree.map(np.asarray, (self.base, self.guess))
        return functools.partial(
            Hulls.of, split=self.split, concave=self.concave, base=base, guess=guess
        )

    @property
    def nodes(self) -> np.ndarray:
        """A group loses about 1.3 / nodes² of the acceptance. A half in all is quickest."""
        groups = len(self.split.groups)
        if self.concave:
            count = max(math.ceil(math.sqrt(2.6 * groups)), 8) | 1
            return math.sqrt(3) * scipy.special.ndtri((np.arange(count) + 0.5) / count)
        return np.linspace(-_REACH, _REACH, max(math.ceil(8 * math.sqrt(groups)), 128) | 1)

    def _stretched(self, places: Any) -> tuple[Any, Any]:
        """In widths from the mode, with the derivative. It makes a power-law tail exponential."""
        if self.concave:
            return places, 1.0
        return _LINEAR_PART * jnp.sinh(places), _LINEAR_PART * jnp.cosh(places)

    def _on_the_scale(self, built: _Built, place: Any) -> tuple[jax.Array, jax.Array]:
        offset, stretch = self._stretched(place)
        values, slopes = built.probe(built.modes + built.widths * offset)
        values, slopes = values - built.log_densities, slopes * built.widths * stretch
        if self.concave:
            return values, slopes
        return values + jnp.log(stretch / _LINEAR_PART), slopes + offset / stretch

    def _probe(self, shared: jax.Array) -> Probe:
        return self.terms.probe(self.guess.modes, shared, self.operands, self.owners)

    def _group_modes(self, shared: jax.Array, probe: Probe | None = None) -> tuple[Any, Any]:
        guess = self.guess
        moved = jnp.clip(shared - guess.centre, -guess.reach, guess.reach)
        start = guess.modes + (guess.drift * moved).sum(1)
        return find_group_modes(probe or self._probe(shared), start, guess.widths)

    def _built(self, point: jax.Array, for_gradients: bool = False) -> _Built:
        nodes, shared = self.nodes, Slots(self.split).shared(point)
        probe = self._probe(shared)
        if for_gradients:  # their loop has only forward derivatives, so it gets just the few needed
            fixed = jax.lax.stop_gradient(shared)
            slopes, found = jax.jacfwd(lambda at: (self._group_modes(at),) * 2, has_aux=True)(fixed)
            modes, widths = (x + s @ (shared - fixed) for x, s in zip(found, slopes, strict=True))
        else:
            modes, widths = self._group_modes(shared, probe)
        built = _Built(probe, modes, widths, 0.0, None)  # type: ignore[arg-type]
        values, slopes = jax.lax.map(lambda node: self._on_the_scale(built, node), nodes)
        log_densities = values[len(nodes) // 2]
        values, usable = values - log_densities, jnp.isfinite(values) & jnp.isfinite(slopes)
        if self.concave:
            pieces = tangents(nodes[:, None], values, slopes)
            sound = usable.all(axis=0) & (slopes[0] > 0) & (slopes[-1] < 0)
        else:  # far nodes may overflow, but not beside any mass
            values, slopes = jnp.where(usable, values, -np.inf), jnp.where(usable, slopes, 0.0)
            floor = math.log(0.004 / len(modes))
            pieces = build_raised_chords(nodes[:, None], values, slopes, floor)
            is_edge = usable[1:] != usable[:-1]
            sound = ~(is_edge & (jnp.maximum(values[1:], values[:-1]) > -_DEAD)).any(axis=0)
        sound &= is_resolved(widths, jnp.abs(modes)) & (pieces.tops < 600).all(axis=0)
        return _Built(probe, modes, jnp.where(sound, widths, np.nan), log_densities, pieces)

    @column_by_column
    def forward(self, point: jax.Array) -> tuple[jax.Array, jax.Array]:
        built, slots = self._built(point), Slots(self.split)
        uniforms = slots.gather(point)[:, 0]
        places, log_density, log_mass = built.pieces.drawn(uniforms)
        offsets, stretch = self._stretched(jnp.where(uniforms == TOP, 0.0, places))
        log_density = jnp.where(uniforms == TOP, -log_mass, log_density)
        groups = built.modes + jnp.nan_to_num(built.widths) * jnp.nan_to_num(offsets)
        log_jacobians = jnp.log(built.widths * stretch) - log_density
        return slots.scatter(point, groups[:, None]), log_jacobians.sum()

    @column_by_column
    def inverse(self, point: jax.Array) -> tuple[jax.Array, jax.Array]:
        built, slots = self._built(point, for_gradients=True), Slots(self.split)
        places = (slots.gather(point)[:, 0] - built.modes) / built.widths
        places = places if self.concave else jnp.arcsinh(places / _LINEAR_PART)
        uniforms, log_density = built.pieces.scored(places)
        log_jacobians = log_density - jnp.log(built.widths * self._stretched(places)[1])
        return slots.scatter(point, uniforms[:, None]), log_jacobians.sum()

    def excess(
        self, point: jax.Array, shift: jax.Array, logarithmic: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """How far each group rises above its hull, and at what value of its coordinate.

        Each is probed near and far. A further mode may be too narrow for any probe to land on, but
        the slopes around it point to it. So the highest turn on each side is found by bisection.
        """
        built = self._built(point)
        even = 2 * (np.arange(_PROBES) + shift) / _PROBES - 1
        places: Any = 30 * even * jnp.abs(even)
        places = _LINEAR_PART * jnp.sinh(places) if self.concave else places

        def probed(place: jax.Array) -> tuple[jax.Array, jax.Array]:
            values, slopes = self._on_the_scale(built, place)
            above = (
                values
                - built.pieces.log_densities(place + 0 * built.modes)
                - 1e-9 * jnp.abs(values)
            )
            # Far along a log or a logit, the value has rounded onto the edge of its support.
            is_outside = logarithmic & (built.widths * jnp.abs(self._stretched(place)[0]) > _EDGE)
            return jnp.where((above < np.inf) & ~is_outside, above, -np.inf), slopes

        def bisected(ends: Any, _: None) -> tuple[Any, tuple[jax.Array, jax.Array]]:
            middle = (ends[0] + ends[1]) / 2
            above, slopes = jax.lax.map(probed, middle)
            halves = jnp.where(slopes > 0, middle, ends[0]), jnp.where(slopes > 0, ends[1], middle)
            return halves, (above, middle)

        above, slopes = jax.lax.map(probed, places)
        is_turn = (slopes[:-1] > 0) & (slopes[1:] < 0)
        sides = jnp.stack([places[1:] < -1, places[:-1] > 1])[:, :, None]
        turns = jnp.where(is_turn & sides, jnp.maximum(above[:-1], above[1:]), -np.inf).argmax(1)
        _, further = jax.lax.scan(bisected, (places[turns], places[turns + 1]), length=_BISECTIONS)
        above, places = (
            jnp.concatenate([first, *later.swapaxes(0, 1)])
            for first, later in zip(
                (above, places[:, None] + 0 * built.modes), further, strict=True
            )
        )
        worst = jnp.take_along_axis(places, above.argmax(axis=0)[None], axis=0)[0]
        return jnp.maximum(above.max(axis=0), 0), built.modes + built.widths * self._stretched(
            worst
        )[0]
