"""All the terms of a factor's groups, as a function of the sources.

log f(θ, u) = s(θ) + Σⱼ hⱼ(uⱼ; w(θ))
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxrs.quadrature.adaptive import Adaptive, cut_into_panels, integrate_panels
from jaxrs.quadrature.blocks import TermBlock
from jaxrs.quadrature.conditional import Conditional
from jaxrs.quadrature.loops import IN_CACHE
from jaxrs.quadrature.newton import GroupModes
from jaxrs.quadrature.rules import Integral, Rule, integrate, integrate_with_means, pull_back
from jaxrs.quadrature.tables import Tables
from jaxrs.runtime.arrays import Alike, namespace_of
from jaxrs.runtime.host import map_on_all_cores

_MOST_IN_A_PIECE = 512  # points
_WORK_OF_A_GROUP = 12  # at a node, beside that of its rows


@dataclass(frozen=True, eq=False)
class GroupTerms:
    blocks: tuple[TermBlock, ...]
    shape: tuple[int, int]  # of the effects
    is_normal: bool  # whether every h is quadratic
    tables: Tables | None = None  # if the first block stands for many rows

    @functools.cached_property
    def work(self) -> int:
        """Of one node."""
        of_rows = (x.segments.rows * (x.get_code(None).value.length + 2) for x in self.blocks)
        return sum(of_rows) + _WORK_OF_A_GROUP * self.shape[1]

    @property
    def width(self) -> int:
        return max(self.shape[1], *(x.segments.rows for x in self.blocks))

    def map_points(self, function: Callable[[slice], Any], count: int) -> Any:
        """Over pieces of so many points, which are the second last axis of the results. The pieces
        do not depend on the number of cores."""
        size = int(np.clip(2 * IN_CACHE // self.width, 1, _MOST_IN_A_PIECE))
        pieces = -(-count // size)
        pieces += pieces % 2 * (count * self.width >= IN_CACHE // 2)  # for a second core
        size = -(-count // pieces)
        results = map_on_all_cores(function, [slice(x, x + size) for x in range(0, count, size)])
        if len(results) == 1:
            return results[0]
        return jax.tree.map(lambda *parts: np.concatenate(parts, axis=-2), *results)

    @property
    def sizes(self) -> np.ndarray:
        """The rows of each group."""
        return np.sum([x.segments.sizes for x in self.blocks], axis=0)

    def extend(self, sources: Alike) -> Alike:
        return self.tables.extend(sources) if self.tables else sources

    def given(self, sources: Alike, choices: Any = None, for_slopes: bool = False) -> Conditional:
        return Conditional.of(self.blocks, self.extend(sources), choices, for_slopes)

    def add_constants(self, given: Conditional, sources: Alike) -> Alike:
        """A column of all that no effect moves."""
        total = given.constants.sum(axis=1, keepdims=True)
        return total + self.tables.correct(sources)[:, None] if self.tables else total

    def integrate(
        self,
        given: Conditional,
        sources: Alike,
        modes: GroupModes,
        rule: Rule | Adaptive,
        with_means: bool = False,
    ) -> Integral:
        if isinstance(rule, Adaptive):
            panels = cut_into_panels(given, modes, rule, self.find_roots(sources, modes))
            return integrate_panels(given, modes, panels, with_means)
        if with_means:
            return integrate_with_means(given, modes, rule)
        if not self.is_normal:
            return integrate(given, modes, rule)
        ones = namespace_of(modes.height).ones_like(modes.height)
        return Integral(np.sqrt(2 * np.pi) ** self.shape[0] * ones, ones)

    def pull_back(self, given: Conditional, sources: np.ndarray, integral: Integral) -> np.ndarray:
        """The slopes of the sum of the log-integrals and the constants, by the sources."""
        if not self.tables:
            return pull_back(given, integral.means, sources.shape[1])
        slopes = pull_back(given, integral.means, self.extend(sources[:1]).shape[1])
        return self.tables.pull_back(sources, slopes)

    def _run(self, block: TermBlock, routine: Any, sources: np.ndarray, effects: np.ndarray) -> Any:
        leaves = block.evaluate_leaves(self.extend(sources))
        own = zip(block.get_code(None).effects, block.segments.spread(effects), strict=True)
        results = block.run(routine(block.get_code(block.choose(leaves))), leaves | dict(own))
        return [np.broadcast_to(x, (len(sources), block.segments.rows)) for x in results]

    def measure_rounding(self, sources: np.ndarray, effects: np.ndarray) -> Alike:
        """A limit on that of the sum of the terms, at each point."""
        each = (self._run(x, lambda code: code.rounding, sources, effects) for x in self.blocks)
        return np.finfo(float).eps / 2 * sum(np.sqrt((x**2).sum(axis=1)) for (x,) in each)

    def find_roots(self, sources: np.ndarray, modes: GroupModes) -> tuple[np.ndarray, ...]:
        """For each residual: its pair, the nearest z at which its tangent is 0, and its slope."""
        count, groups = self.shape
        found = [(np.empty(0, int), np.empty((count, 0)), np.empty(0))]
        for block in (x for x in self.blocks if x.residuals):
            results = self._run(block, lambda _, own=block.residuals: own, sources, modes.mode)
            pairs = (np.arange(len(sources))[:, None] * groups + block.segments.owners).ravel()
            root = block.segments.spread(modes.root)
            for value, *gradient in np.reshape(results, (-1, 1 + count, *root.shape[2:])):
                slopes = (root * np.array(gradient)[:, None]).sum(axis=0).reshape(count, -1)
                squares = (slopes**2).sum(axis=0)
                found.append((pairs, -slopes * value.ravel() / squares, np.sqrt(squares)))
        return tuple(np.concatenate(x, axis=-1) for x in zip(*found, strict=True))
