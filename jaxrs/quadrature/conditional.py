"""The groups' log-densities hⱼ(uⱼ), given the shared parameters at some points.

Arrays end with the axes (point, group), and those of effects begin with one for the effect. A
*pair* is one group at one point. The code runs on arrays of NumPy or of JAX.
"""

import functools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxrs.quadrature.blocks import TermBlock, TermCode, list_pairs
from jaxrs.quadrature.segments import Segments
from jaxrs.runtime.arrays import Alike, namespace_of
from jaxrs.structure.fixed import Places
from jaxrs.symbolic.routines import Routine
from jaxrs.symbolic.tape import Value


class GivenRows(NamedTuple):
    """A block, with all that the effects do not move worked out."""

    block: TermBlock
    code: TermCode
    segments: Segments
    fixed: dict[Value, Alike]
    origins: Places | None = None  # of its rows among the points' rows, if it has only some pairs

    def run(self, routine: Routine, effects: Alike) -> list[Alike]:
        own = dict(zip(self.code.effects, self.segments.spread(effects), strict=True))
        return routine(self.fixed | own, namespace_of(effects))

    def select(self, points: Places, groups: Places) -> "GivenRows":
        segments, rows = self.segments.take(groups)
        points = segments.spread(points)
        both = points * self.segments.rows + rows

        def take(x: Any) -> Any:
            if x.ndim > 2:
                return take_pairs(x, both)
            by_row, by_point = x.shape[-1] > 1, x.ndim > 1 and len(x) > 1
            return x.take(both if by_row and by_point else points if by_point else rows * by_row)

        fixed = {name: x if x.size == 1 else take(x) for name, x in self.fixed.items()}
        origins = both if self.origins is None else self.origins[both]
        return GivenRows(self.block, self.code, segments, fixed, origins)


def _add(terms: Sequence[Any]) -> Any:
    return functools.reduce(operator.add, terms) if terms else 0.0


class Conditional(NamedTuple):
    rows: list[GivenRows]
    constants: Alike  # they are left out of every hⱼ below
    linear: Alike

    @classmethod
    def of(
        cls,
        blocks: Sequence[TermBlock],
        sources: Alike,
        choices: Sequence[tuple[Any, ...]] | None = None,
        for_slopes: bool = False,
    ) -> "Conditional":
        """Under JAX, each block's `choices` must be given."""
        leaves = [x.evaluate_leaves(sources) for x in blocks]
        choices = choices or list(map(TermBlock.choose, blocks, leaves))
        parts = [
            _hoist(block, block.get_code(made), block.segments, own, None, for_slopes)
            for block, made, own in zip(blocks, choices, leaves, strict=True)
        ]
        return cls._join(parts, namespace_of(sources).zeros((len(sources), 1)))

    @classmethod
    def of_pairs(
        cls, blocks: Sequence[TermBlock], sources: np.ndarray, points: Places, groups: Places
    ) -> "Conditional":
        """As the groups of one point. No other rows are read."""
        parts = []
        for block in blocks:
            segments, rows = block.segments.take(groups)
            if segments.rows:
                at, named = segments.spread(points), block.leaves.items()
                own: Any = {name: x.evaluate_each(sources, at, rows) for name, x in named}
                parts.append(
                    _hoist(block, block.get_code(block.choose(own, rows)), segments, own, rows)
                )
        return cls._join(parts, np.zeros((1, 1)))

    @classmethod
    def _join(cls, parts: list[tuple[GivenRows, list[Any]]], zeros: Alike) -> "Conditional":
        rows, sums = zip(*parts, strict=True)
        zeros = zeros + np.zeros(len(rows[0].segments.sizes))
        totals = [
            _add(
                [
                    zeros,
                    *(
                        x.segments.add_up(y)
                        for x, y in zip(rows, each, strict=False)
                        if not _is_zero(y)
                    ),
                ]
            )
            for each in zip(*sums, strict=True)
        ]
        return cls(list(rows), totals[0], namespace_of(zeros).asarray(totals[1:]))

    @property
    def width(self) -> int:
        """The entries in its longest array."""
        return len(self.constants) * max(
            self.constants.shape[1], *(x.segments.rows for x in self.rows)
        )

    def add_up(self, effects: Alike, curved: Sequence[Alike]) -> Alike:
        """Each hⱼ, from the curved parts of its rows."""
        sums = [
            x.segments.add_up(y) for x, y in zip(self.rows, curved, strict=False) if not _is_zero(y)
        ]
        return _add([*map(operator.mul, self.linear, effects), *sums])

    def evaluate(self, effects: Alike) -> Alike:
        """The effects may have further axes after their first."""
        return self.add_up(effects, [x.run(x.code.value, effects)[0] for x in self.rows])

    def expand(self, effects: Alike) -> tuple[Alike, Alike, Alike]:
        """Each hⱼ, its gradient and its Hessian."""
        count, xp = len(effects), namespace_of(effects)
        curved, *others = zip(*(x.run(x.code.expansion, effects) for x in self.rows), strict=True)
        sums = [
            _add(
                [
                    x.segments.add_up(y)
                    for x, y in zip(self.rows, each, strict=False)
                    if not _is_zero(y)
                ]
            )
            for each in others
        ]
        gradient = xp.asarray([x + y for x, y in zip(self.linear, sums, strict=False)])
        second = dict(zip(list_pairs(count), sums[count:], strict=True))
        entries = [second[min(i, j), max(i, j)] for i in range(count) for j in range(count)]
        hessian = xp.asarray([_fill(x, gradient[0]) for x in entries])
        return self.add_up(effects, curved), gradient, hessian.reshape(count, *gradient.shape)

    def select(self, pairs: Places) -> "Conditional":
        """Some pairs, by their places in a flattened array, as the groups of one point."""
        points, groups = np.divmod(pairs, self.constants.shape[1])
        rows = [x.select(points, groups) for x in self.rows]
        return Conditional(rows, take_pairs(self.constants, pairs), take_pairs(self.linear, pairs))


def take_pairs(array: Alike, pairs: Places) -> Alike:
    return array.reshape(*array.shape[:-2], 1, -1).take(pairs, axis=-1)


def _fill(x: Any, like: Alike) -> Alike:
    return x if np.shape(x) == like.shape else x + namespace_of(like).zeros(like.shape)


def _is_zero(x: object) -> bool:
    return isinstance(x, float) and x == 0


def _hoist(
    block: TermBlock,
    code: TermCode,
    segments: Segments,
    leaves: dict[Value, Alike],
    rows: Places | None,
    for_slopes: bool = False,
) -> tuple[GivenRows, list[Any]]:
    """With each row's constant and its linear terms."""
    names, hoist = code.slopes[1:] if for_slopes else (code.fixed, code.hoist)
    results, count = block.run(hoist, leaves, rows), 1 + len(code.effects)
    fixed = dict(zip(names, results[count:], strict=True))
    return GivenRows(block, code, segments, fixed), results[:count]
