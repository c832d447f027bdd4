"""The marginal density of the shared parameters, with the groups integrated out by a fixed rule."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.bijectors.groups import Grouping, Groups, is_resolved
from jaxrs.bijectors.straightening import Quadratic
from jaxrs.evaluation.batched import Evaluation
from jaxrs.model.layout import Params, Section
from jaxrs.optimize.types import Whitening
from jaxrs.quadrature.conditional import Conditional
from jaxrs.quadrature.factor import PartedFactor, part_factor
from jaxrs.quadrature.groups import Conditionals
from jaxrs.quadrature.programs import Programs
from jaxrs.quadrature.rules import Rule, build_gauss_hermite
from jaxrs.quadrature.terms import pack
from jaxrs.runtime.host import count_workers, map_on_all_cores
from jaxrs.settings import Settings
from jaxrs.structure.structure import Structure
from jaxrs.target.target import Target, transform_target

OFF_ZERO = 0.0137  # the derivative of a stable softplus is false at a predictor of exactly zero
_WORK_OF_MODES = 8  # in nodes
_WORTH_A_THREAD = 2**21  # in work
_PIECES_FOR_A_CORE, _FEWEST_IN_A_PIECE = 2, 8


@dataclass(frozen=True, kw_only=True)
class IntegratedTarget(Target):
    """Its points are the shared coordinates, straightened if it has a `quadratic`. In its rows the
    groups are near their modes."""

    plain: Target
    factor: PartedFactor
    start: np.ndarray  # for the search of the groups' modes
    nodes: int  # for each effect
    quadratic: Quadratic | None = None

    @classmethod
    def over(cls, plain: Target, factor: PartedFactor, nodes: int) -> "IntegratedTarget":
        shared = {part.name: getattr(plain, part.name) for part in fields(Target)}
        shared |= {"operands": factor.data, "checks_rounding": True}
        start = np.full(factor.inner.shape, OFF_ZERO)
        return cls(**shared, plain=plain, factor=factor, start=start, nodes=nodes)

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, (self.plain, self.start, self.nodes, self.quadratic)

    @functools.cached_property
    def layout(self) -> Section:
        whole = self.plain.layout
        axes = np.delete(np.arange(whole.dimension), self.factor.inner.ravel())
        return Section(whole.names, whole.supports, tuple(axes.tolist()))

    @functools.cached_property
    def programs(self) -> Programs:
        inner, terms, locations = self.factor.inner, self.factor.terms, self.factor.locations
        key = self.layout, terms, inner.tobytes(), locations.tobytes()
        return self.density.program_cache.get(
            key, lambda: Programs(self.plain.layout, terms, inner, locations)
        )

    @property
    def work(self) -> int:
        nodes = 0 if self.factor.terms.is_normal else self.nodes ** len(self.start)
        straightening = self.programs.straightening.work if self.programs.straightening else 0
        return self.programs.work_of_a_node * (nodes + _WORK_OF_MODES) + straightening

    def settings(self, modes: int = 1) -> Settings:
        """Training is cut short, since every evaluation is a quadrature. No search is."""
        settings = super().settings(modes)
        shaped_on = min(settings.shaped_on, max(2 * settings.sample, 32 * self.layout.dimension))
        round_cost = min(settings.round_cost, 5 * settings.sample)
        return replace(
            settings,
            shaped_on=shaped_on,
            round_cost=round_cost,
            well_trained=settings.well_trained_apart,
            patience=settings.patience_apart,
        )

    @property
    def rule(self) -> Rule:
        return build_gauss_hermite(self.nodes)

    def locate(self, rows: np.ndarray) -> np.ndarray:
        shared = self.plain.locate(rows)[:, self.layout.axes]
        if self.quadratic is None:
            return shared
        return self.programs.straighten((shared,), self.operands.sources, self.quadratic)[0]

    def assemble(self, shared: np.ndarray, effects: np.ndarray) -> np.ndarray:
        """Points in all the model's own coordinates."""
        points = np.empty((len(shared), self.plain.layout.dimension))
        points[:, self.layout.axes], points[:, self.factor.inner] = shared, effects
        return points

    def condition(self, points: np.ndarray) -> Conditionals:
        programs, is_normal = self.programs, self.factor.terms.is_normal
        prepared = programs.prepare((points,), self.operands, self.quadratic)
        search = programs.search((prepared.leaves,), self.operands, self.start)
        if self.density.definition.checks_rounding:
            is_lost = np.isnan(self.plain.values(self.assemble(prepared.shared, search.effects)))
            prepared = prepared._replace(rest=np.where(is_lost, np.nan, prepared.rest))
        laplace, nearby = search.conclude(is_normal), (search.effects, search.height)
        return Conditionals(programs, self.operands, is_normal, prepared, laplace, nearby)

    def condition_like(self, given: Conditionals, points: np.ndarray) -> Conditionals:
        """With the modes and widths that a coreset has at the same points."""
        prepared = self.programs.prepare((points,), self.operands, self.quadratic)
        return replace(given, programs=self.programs, data=self.operands, prepared=prepared)

    def map_on_all_cores(self, function: Callable[[slice], Any], length: int, work: int) -> Any:
        """Over slices of some points that take so much work each. The slices are whole chunks, so
        the results do not depend on the number of cores."""
        chunk, block = self.programs.chunk, self.programs.block
        count = int(
            np.clip(length * work // _WORTH_A_THREAD, 1, _PIECES_FOR_A_CORE * count_workers())
        )
        size = min(-(-length // count // chunk) * chunk, max(block, _FEWEST_IN_A_PIECE))
        pieces = [slice(start, start + size) for start in range(0, length, size)]
        results = map_on_all_cores(function, pieces) if count > 1 else list(map(function, pieces))
        return jax.tree.map(lambda *parts: np.concatenate(parts), *results)

    def _evaluate(self, points: np.ndarray, with_rows: bool, with_gradients: bool) -> Any:
        def evaluate(piece: slice) -> tuple[Any, Evaluation]:
            given, gradients = self.condition(points[piece]), None
            integrals = given.integrate(self.rule)[0]
            if with_gradients:
                varying = points[piece], given.differentiate(integrals, self.rule)
                gradients = self.programs.pull_back(varying, self.operands, self.quadratic)
            lp, rows = given.join(*given.nearby) if with_rows else (None, None)
            return gradients, Evaluation(given.add_up(integrals), lp, rows)

        return self.map_on_all_cores(evaluate, len(points), self.work * (1 + 2 * with_gradients))

    def evaluate(self, points: np.ndarray) -> Evaluation:
        return self._evaluate(points, with_rows=True, with_gradients=False)[1]

    def values(self, points: np.ndarray) -> np.ndarray:
        return self._evaluate(points, with_rows=False, with_gradients=False)[1].value

    def evaluate_with_gradients(self, points: np.ndarray) -> tuple[np.ndarray, Evaluation]:
        return self._evaluate(points, with_rows=False, with_gradients=True)

    def trace_marginal(self, params: Params, rule: Rule) -> tuple[jax.Array, jax.Array]:
        """The point, and the log-density there, as a JAX function."""
        terms, data = self.factor.terms, self.operands
        point = self.plain.layout.unconstrain(params)[np.array(self.layout.axes)]
        value, *leaves = terms.shared([point], data.shared)
        if (straightening := self.programs.straightening) and self.quadratic:
            point, log_volume = straightening.inverse(point, data.sources, self.quadratic)
            value += log_volume
        held = Conditional(terms, data, jax.lax.stop_gradient(pack(leaves)))
        laplace = held.search(jnp.asarray(self.start)).conclude(terms.is_normal)
        sums = Conditional(terms, data, pack(leaves)).integrate(laplace, rule, rule.size)[0]
        widths = laplace.root.diagonal().T
        value += (laplace.height + jnp.log(sums * widths.prod(axis=0))).sum()
        is_sound = is_resolved(widths, abs(laplace.mode)).all() & jnp.isfinite(value)
        return point, jnp.where(is_sound, value, -np.inf)

    def prepare_chains(
        self, whitening: Whitening, anchors: np.ndarray
    ) -> tuple[Target, Whitening, np.ndarray]:
        """The whole posterior with groups near standard normal, the whitening of its shared
        coordinates, and the anchors as its points."""
        inner, steps = self.factor.inner, np.vstack([0 * whitening.centre, whitening.basis.T])
        given = self.condition(np.vstack([anchors, whitening.centre + steps]))
        shared, (centre, *moved) = np.split(given.prepared.shared, [len(anchors)])
        (usual,) = self.assemble(shared[:1], given.laplace.mode[:1])
        groups = tuple(map(tuple, np.sort(inner.T).tolist()))
        split = Grouping(self.layout.axes, groups, self.factor.terms.is_normal)
        whole = transform_target(self.plain, Groups.of(self.density, split, usual))
        return whole, Whitening(centre, (moved - centre).T), self.assemble(shared, np.zeros(()))


def _restored(plain: Target, start: np.ndarray, nodes: int, quadratic: Any) -> IntegratedTarget:
    target = IntegratedTarget.over(plain, part_factor(Structure(plain.density)), nodes)
    return replace(target, start=start, quadratic=quadratic)
