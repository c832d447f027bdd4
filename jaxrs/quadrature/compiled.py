"""The same work on the groups as two programs, for a long call, on the default device.

They serve the usual points. One that makes another of the terms' choices, or whose modes they do
not find, is left to the host.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.model.computation import Traced
from jaxrs.model.program_cache import ProgramCache
from jaxrs.quadrature.draws import Drawn, draw_groups, propose_student
from jaxrs.quadrature.newton import GroupModes, find_group_modes
from jaxrs.quadrature.rules import Rule
from jaxrs.quadrature.terms import GroupTerms
from jaxrs.runtime.compilation import Program, Use, default_platform
from jaxrs.runtime.deadline import check_deadline
from jaxrs.runtime.sizes import power_of_two
from jaxrs.runtime.streams import block_uniforms

_ENTRIES_ON_A_CPU, _ENTRIES = 2**14, 2**23  # of an array in one call
_MOST_POINTS = 1024


class CompiledGroups:
    def __init__(
        self, terms: GroupTerms, rules: Sequence[Rule], usual: np.ndarray, cache: ProgramCache
    ) -> None:
        """`usual` are some sources."""
        self._terms, self._rules, self._cache = terms, rules, cache
        self._choices = [x.choose(x.evaluate_leaves(terms.extend(usual))) for x in terms.blocks]
        entries = _ENTRIES_ON_A_CPU if default_platform() == "cpu" else _ENTRIES
        self._size = power_of_two(entries / terms.width, 1, _MOST_POINTS)
        self._prepare = functools.cache(self._compile)

    def _trace_solution(self, sources: jax.Array, starts: jax.Array) -> Any:
        terms, is_usual = self._terms, jnp.ones((len(sources), 1), bool)
        for block, made in zip(terms.blocks, self._choices, strict=True):
            choices = block.run(block.choices, block.evaluate_leaves(terms.extend(sources)))
            for own, choice in zip(choices, made, strict=True):
                if choice is not None:
                    is_usual &= jnp.atleast_2d(own == choice).all(axis=1, keepdims=True)
        given = terms.given(sources, self._choices)
        modes = find_group_modes(given, starts, terms.is_normal)
        integrals = [terms.integrate(given, sources, modes, rule) for rule in self._rules]
        return modes, jnp.where(is_usual, terms.add_constants(given, sources), np.nan), integrals

    def _trace_draws(self, words: jax.Array, sources: jax.Array, *arrays: jax.Array) -> Drawn:
        def draw_uniforms(turn: Any, shape: tuple[int, ...]) -> jax.Array:
            flat = shape[0], shape[1] * shape[2]
            return block_uniforms(words, jnp.asarray(turn), flat).reshape(shape)

        given, (*modes, bounds) = self._terms.given(sources, self._choices), arrays
        return draw_groups(given, GroupModes(*modes), 1 / bounds, propose_student, draw_uniforms)

    def _compile(self, function: Callable[..., Any], *likes: jax.ShapeDtypeStruct) -> Any:
        """With the data as operands, so that other data compile nothing."""
        with jax.enable_x64():
            closed, results = jax.make_jaxpr(function, return_shape=True)(*likes)
            computation, operands = Traced(closed).parted()
            operands = jax.device_put(operands)
        program = self._cache.get(
            (CompiledGroups, computation), lambda: Program(computation, Use.SAMPLING)
        )
        return lambda *x: jax.tree.unflatten(jax.tree.structure(results), program(x, operands))

    def _map(self, function: Callable[..., Any], lead: Callable[[], Any], *arrays: Any) -> Any:
        """Over the points, which are the second last axis of each array."""
        count, pieces = len(arrays[0]), []
        for start in range(0, count, self._size):
            check_deadline()
            places = np.minimum(np.arange(start, start + self._size), count - 1)
            inputs = *lead(), *(x.take(places, axis=-2) for x in arrays)
            likes = (jax.ShapeDtypeStruct(x.shape, x.dtype) for x in inputs)
            pieces.append(self._prepare(function, *likes)(*inputs))
        return jax.tree.map(lambda *x: np.concatenate(x, axis=-2)[..., :count, :], *pieces)

    def solve(self, sources: np.ndarray, starts: np.ndarray) -> Any:
        """The modes, the constants and the integrals. The constants of an unusual point are NaN."""
        return self._map(self._trace_solution, tuple, sources, starts)

    def draw(
        self, sources: np.ndarray, modes: GroupModes, bounds: np.ndarray, rng: np.random.Generator
    ) -> Drawn:
        def draw_words() -> list[np.ndarray]:
            return [rng.integers(2**32, size=2, dtype=np.uint32)]

        return self._map(self._trace_draws, draw_words, sources, *modes, bounds)
