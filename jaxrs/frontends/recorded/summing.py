"""Discrete sites that are independent given the rest: summed out, and drawn afterwards.

Their entries fall into *units*, such that no term of the density depends on two. Every unit is put
in its k-th state at once, so one pass over the model for each k gives all that is needed.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jaxrs.frontends.recorded.dependence import propagate_marks
from jaxrs.frontends.recorded.limits import ENDS, FixedValues
from jaxrs.frontends.recorded.logarithms import run_with_quiet_logarithms
from jaxrs.frontends.recorded.sites import Recording
from jaxrs.model.computation import Traced
from jaxrs.model.layout import Layout, Params
from jaxrs.model.program_cache import ProgramCache
from jaxrs.runtime.compilation import Program, Use

MOST_STATES = 1024  # of one unit


class CoupledError(Exception):
    """Too many entries depend on each other, through the site that this names."""


def _own_ranges(layout: Layout, fixed: FixedValues) -> tuple[np.ndarray, np.ndarray]:
    """The lowest value of each entry, and its number of values."""

    def end(name: str, support: Any, what: str) -> np.ndarray:
        limit = fixed.values.get((what, name), getattr(support, what))
        return np.broadcast_to(limit, support.shape).ravel()[support.moved_entries()].astype(int)

    lows, highs = (np.hstack([end(k, s, what) for k, s, _ in layout.by_point()]) for what in ENDS)
    return lows, np.maximum(highs - lows + 1, 1)


class Summing:
    """The sites of `layout` are summed out of the terms of the sites in `touched`."""

    def __init__(
        self, recording: Recording, fixed: FixedValues, layout: Layout, touched: list[str]
    ):
        self.layout, self.touched, program_cache = layout, touched, fixed.program_cache
        self._log_probs = recording.function([("log_prob", name) for name in touched])
        lows, counts = _own_ranges(layout, fixed)
        self._units, self._owners = self._parted(self._tracker(recording, program_cache), counts)
        self._sizes, strides = np.ones(self._units.max() + 1, int), np.empty_like(counts)
        for entry, unit in enumerate(self._units):
            strides[entry] = self._sizes[unit]
            self._sizes[unit] *= counts[entry]
        self._states = lows + np.arange(self._sizes.max())[:, None] // strides % counts

    def _terms(self, entries: jax.Array, params: Params, *arrays: Any) -> list[jax.Array]:
        return self._log_probs({**params, **self.layout.constrain(entries)[0]}, *arrays)

    def _tracker(
        self, recording: Recording, program_cache: ProgramCache
    ) -> Callable[..., list[np.ndarray]]:
        """From marks on the entries, to the highest that reaches each term."""
        marks, others = np.zeros(self.layout.dimension), recording.stand_ins
        closed = jax.make_jaxpr(self._terms)(marks, others, *recording.arrays)
        tracked = jax.make_jaxpr(lambda marks: propagate_marks(closed, marks))(marks)
        computation, operands = Traced(tracked).parted(scalars_too=True)
        program = program_cache.get(computation, lambda: Program(computation, Use.BRIEF))
        return lambda marks: [x.astype(int).ravel() for x in program([marks * 1.0], operands)]

    def _parted(self, reached: Callable[..., Any], counts: np.ndarray) -> tuple[Any, list[Any]]:
        """The unit of each entry, and of each term; −1 for a term that has none."""
        units = np.arange(len(counts))
        while True:
            total = units.max() + 1
            lasts = [x - 1 for x in reached(units + 1)]
            firsts = [np.where(x > 0, total - x, -1) for x in reached(total - units)]
            first, last = np.concatenate(firsts), np.concatenate(lasts)
            if not (joins := first != last).any():
                return units, lasts
            links = np.ones(joins.sum()), (first[joins], last[joins])
            graph = scipy.sparse.coo_array(links, (total, total))
            units = scipy.sparse.csgraph.connected_components(graph, directed=False)[1][units]
            if np.bincount(units, np.log(counts)).max() > np.log(MOST_STATES + 0.5):
                shares = [np.sum(a != b) for a, b in zip(firsts, lasts, strict=True)]
                raise CoupledError(self.touched[np.argmax(shares)])

    def _by_unit(self, terms: jax.Array, owners: np.ndarray) -> jax.Array:
        """`terms` has a row for each state."""
        count = len(self._sizes)
        # A sum along an axis fuses with its terms, and a scatter does not.
        if np.array_equal(owners, np.repeat(np.arange(count), len(owners) // count)):
            return terms.reshape(len(terms), count, -1).sum(axis=2)
        return jax.ops.segment_sum(terms.T, owners, count).T

    def scores(self, params: Params, *arrays: Any) -> tuple[jax.Array, jax.Array]:
        """The log-density of each unit in each state, and the total of the terms with no unit."""

        def in_state(entries: jax.Array) -> list[jax.Array]:
            return run_with_quiet_logarithms(self._terms, entries, params, *arrays)

        own = others = jnp.zeros((len(self._states), len(self._sizes)))
        rest, found = jnp.zeros(()), jax.vmap(in_state)(self._states * 1.0)
        for name, terms, owners in zip(self.touched, found, self._owners, strict=True):
            terms = terms.reshape(len(terms), -1)
            if (owners < 0).any():
                rest += terms[0, owners < 0].sum()
            if name in self.layout.names:
                own += self._by_unit(terms, owners)
            else:
                others += self._by_unit(terms, owners)
        # In a state that its own prior rules out, a unit's other terms need not be defined.
        is_possible = (own != -np.inf) & (np.arange(len(own))[:, None] < self._sizes)
        return jnp.where(is_possible, own + others, -np.inf), rest

    def total(self, params: Params, *arrays: Any) -> jax.Array:
        scores, rest = self.scores(params, *arrays)
        return jax.nn.logsumexp(scores, axis=0).sum() + rest

    def draw(
        self, key: jax.Array, params: Params, *arrays: Any
    ) -> tuple[dict[str, Any], jax.Array]:
        """The sites given the rest, and the log of that draw's probability."""
        log_chances = jax.nn.log_softmax(self.scores(params, *arrays)[0], axis=0)
        states = jax.random.categorical(key, log_chances, axis=0)
        entries = jnp.asarray(self._states)[states[self._units], np.arange(len(self._units))]
        log_chance = jnp.take_along_axis(log_chances, states[None], axis=0).sum()
        return self.layout.constrain(entries * 1.0)[0], log_chance
