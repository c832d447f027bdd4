"""The passes over a forest, each compiled for one batch of points. They always run on the CPU,
since they take one short step after another."""

import threading
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxrs.forest.draws import Paths, draw_paths
from jaxrs.forest.forest import Forest
from jaxrs.forest.messages import Passed, differentiate, integrate
from jaxrs.forest.normal import Normal, Quadratic, approximate
from jaxrs.forest.rows import Rows
from jaxrs.forest.rules import HermiteRule, Messages, Rule
from jaxrs.model.computation import Traced
from jaxrs.model.program_cache import ProgramCache
from jaxrs.quadrature.blocks import TermCode
from jaxrs.quadrature.conditional import GivenRows
from jaxrs.runtime.compilation import Program, Use
from jaxrs.runtime.deadline import check_deadline
from jaxrs.runtime.host import count_workers
from jaxrs.runtime.internals import as_one_kernel
from jaxrs.symbolic.routines import Routine

BATCH = 16  # points; with fewer, a step's own overhead is most of its time
_MOST_WASTED = 2**18  # numbers that a pass writes for nothing, sooner than be compiled twice


class ForestPrograms:
    def __init__(self, forest: Forest, cache: ProgramCache) -> None:
        self._forest, self._cache = forest, cache
        self._compiled: dict[object, Callable[..., Any]] = {}
        self._lock, self._is_of_chains = threading.Lock(), forest.count_children().max() == 1
        # A batch holds its messages, so no more are at work than there are cores to serve them.
        self.turns = threading.Semaphore(count_workers())

    def _run(
        self,
        function: Callable[..., Any],
        options: tuple[Any, ...],
        get_routines: Callable[[TermCode], list[Routine]],
        blocks: Sequence[GivenRows],
        *arguments: Any,
    ) -> Any:
        """The function takes the forest, the rows, the arguments and the options."""
        check_deadline()
        names = [
            [y for y in x.fixed if any(y in z.inputs for z in get_routines(x.code))] for x in blocks
        ]
        fixed = [
            [np.atleast_2d(x.fixed[z]).T for z in y] for x, y in zip(blocks, names, strict=True)
        ]
        leaves, tree = jax.tree.flatten((fixed, arguments))
        shapes = [(x.code, x.segments, y) for x, y in zip(blocks, names, strict=True)]

        def trace(*leaves: jax.Array) -> Any:
            fixed, arguments = jax.tree.unflatten(tree, leaves)
            each = zip(shapes, fixed, strict=True)
            rows = [Rows(x, y, dict(zip(z, own, strict=True))) for (x, y, z), own in each]
            return function(self._forest, rows, *arguments, *options)

        key = function, options, *(x.code for x in blocks), *(x.shape for x in leaves)
        with jax.default_device(jax.local_devices(backend="cpu")[0]):
            with self._lock:
                if key not in self._compiled:
                    self._compiled[key] = self._compile(trace, leaves)
            return self._compiled[key](leaves)

    def _compile(self, trace: Callable[..., Any], likes: list[Any]) -> Callable[..., Any]:
        """With the data as operands, so that other data compile nothing."""
        with jax.enable_x64():
            closed, results = jax.make_jaxpr(trace, return_shape=True)(*likes)
        (computation, operands), tree = Traced(closed).parted(), jax.tree.structure(results)
        program = self._cache.get(
            (ForestPrograms, computation), lambda: Program(as_one_kernel(computation), Use.BOTH)
        )
        return lambda leaves: jax.tree.unflatten(tree, program(leaves, operands))

    def approximate(self, blocks: Sequence[GivenRows], given: Quadratic, start: Any) -> Normal:
        return self._run(approximate, (), lambda x: [x.expansion], blocks, given, start)

    def integrate(
        self, blocks: Sequence[GivenRows], normal: Normal, rule: Rule, with_messages: bool
    ) -> Passed:
        with_messages |= self._forest.size * rule.size * BATCH <= _MOST_WASTED
        return self._run(_integrate, (rule, with_messages, False), _get_values, blocks, normal)

    def integrate_roughly(self, blocks: Sequence[GivenRows], normal: Normal, rule: Rule) -> Passed:
        if self._is_of_chains:
            return self.integrate(blocks, normal, rule, with_messages=False)
        return self._run(_integrate, (rule, False, True), _get_values, blocks, normal)

    def differentiate(
        self, blocks: Sequence[GivenRows], given: Quadratic, normal: Normal, rule: HermiteRule
    ) -> tuple[Passed, Quadratic, Any]:
        def get_routines(code: TermCode) -> list[Routine]:
            return [code.value, code.slopes[0].varying]

        return self._run(_differentiate, (rule,), get_routines, blocks, given, normal)

    def draw(
        self,
        blocks: Sequence[GivenRows],
        normal: Normal,
        messages: Messages,
        paths: Paths,
        words: np.ndarray,
    ) -> Paths:
        return self._run(draw_paths, (), _get_values, blocks, normal, messages, paths, words)


def _get_values(code: TermCode) -> list[Routine]:
    return [code.value]


def _integrate(
    forest: Forest,
    blocks: list[Rows],
    normal: Normal,
    rule: Rule,
    with_messages: bool,
    is_rough: bool,
) -> Passed:
    passed = integrate(forest, blocks, normal, rule, is_rough)
    return Passed(*passed[:2], passed.messages if with_messages else None, None)


def _differentiate(
    forest: Forest, blocks: list[Rows], given: Quadratic, normal: Normal, rule: HermiteRule
) -> tuple[Passed, Quadratic, Any]:
    passed = integrate(forest, blocks, normal, rule, is_rough=True)
    slopes, means = differentiate(forest, blocks, given, normal, rule, passed.values)
    return Passed(*passed[:2], None, None), slopes, means
