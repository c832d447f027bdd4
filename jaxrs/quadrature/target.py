"""The marginal density of the shared parameters, with the groups integrated out by a fixed rule."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.bijectors.groups import Grouping, Groups
from jaxrs.evaluation.batched import Evaluation
from jaxrs.model.layout import Params, Section
from jaxrs.optimize.types import Whitening
from jaxrs.quadrature.conditional import Conditional, Laplace
from jaxrs.quadrature.factor import Factor, find_factor
from jaxrs.quadrature.programs import AtModes, Programs
from jaxrs.quadrature.rules import Rule, build_gauss_hermite
from jaxrs.quadrature.straightening import Quadratic, Straightening
from jaxrs.runtime.host import count_workers, map_on_all_cores
from jaxrs.target.target import Target, transform_target

OFF_ZERO = 0.0137  # the derivative of a stable softplus is false at a predictor of exactly zero
_WORK_OF_MODES = 8  # in nodes
_WORTH_A_THREAD = 2**21  # in work
_PIECES_FOR_A_CORE = 2


@dataclass(frozen=True, kw_only=True)
class IntegratedTarget(Target):
    """Its points are the shared coordinates, straightened if it has a `quadratic`. In its rows the
    groups are near their modes."""

    plain: Target
    factor: Factor
    start: np.ndarray  # for the search of the groups' modes
    nodes: int  # for each effect
    quadratic: Quadratic | None = None

    @classmethod
    def over(cls, plain: Target, factor: Factor, nodes: int) -> "IntegratedTarget":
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
        terms, inner = self.factor.terms, self.factor.inner
        return self._keep("groups", lambda: Programs(self.plain.layout, terms, inner))

    @functools.cached_property
    def straightening(self) -> Straightening:
        terms, axes = self.factor.terms, self.factor.locations
        return self._keep("straightening", lambda: Straightening(terms, axes, self.programs.block))

    def _keep(self, name: str, make: Callable[[], Any]) -> Any:
        key = name, self.layout, self.factor.terms, self.factor.inner.tobytes()
        return self.density.program_cache.get(key, make)

    @property
    def work(self) -> int:
        nodes = 0 if self.factor.terms.is_normal else self.nodes ** len(self.start)
        straightening = 0 if self.quadratic is None else self.straightening.work
        return self.programs.work_of_a_node * (nodes + _WORK_OF_MODES) + straightening

    @property
    def rule(self) -> Rule:
        return build_gauss_hermite(self.nodes)

    def place(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The model's own shared coordinates, and the log-Jacobian."""
        if self.quadratic is None:
            return points, np.zeros(len(points))
        return self.straightening.forward((points,), self.operands, self.quadratic)

    def unplace(self, shared: np.ndarray) -> np.ndarray:
        if self.quadratic is None:
            return shared
        return self.straightening.inverse((shared,), self.operands, self.quadratic)[0]

    def locate(self, rows: np.ndarray) -> np.ndarray:
        return self.unplace(self.plain.locate(rows)[:, self.layout.axes])

    def find_modes(self, points: np.ndarray) -> tuple[np.ndarray, AtModes]:
        """With the model's own shared coordinates. The rest includes the log-Jacobian."""
        shared, log_jacobians = self.place(points)
        shared = np.where(np.isfinite(log_jacobians)[:, None], shared, 0)
        found = self.programs.find_modes((shared,), self.operands, self.start)
        return shared, found._replace(rest=found.rest + log_jacobians)

    def integrate(
        self, shared: np.ndarray, laplace: Laplace, rule: Rule
    ) -> tuple[np.ndarray, np.ndarray]:
        """As `Conditional.integrate`. Normal groups have a closed form, and need no bound."""
        if not self.factor.terms.is_normal:
            return self.programs.integrate((shared, laplace), self.operands, rule)
        widths = np.sqrt(2 * np.pi) * np.diagonal(laplace.root, axis1=1, axis2=2)
        return laplace.height + np.log(widths.prod(axis=2)), laplace.height

    def _evaluate(self, points: np.ndarray, with_gradients: bool) -> tuple[Any, Evaluation]:
        shared, (laplace, rest, lp, rows) = self.find_modes(points)
        integrals, gradients = self.integrate(shared, laplace, self.rule)[0], None
        if with_gradients:
            varying = shared, laplace, integrals
            gradients = self.programs.differentiate(varying, self.operands, self.rule)
        if with_gradients and self.quadratic is not None:
            gradients = self.straightening.pull_back((points, gradients), self.operands, self.quadratic)
        return gradients, Evaluation(add_up(rest, integrals), lp, rows)

    def _map_on_all_cores(self, function: Callable[..., Any], work: int, *arrays: Any) -> Any:
        """The pieces are whole chunks, so the results do not depend on the number of cores."""
        length, chunk = len(arrays[0]), self.programs.chunk
        count = min(length * work // _WORTH_A_THREAD, _PIECES_FOR_A_CORE * count_workers())
        if count < 2 or length <= chunk:
            return function(*arrays)
        size = -(-length // count // chunk) * chunk
        results = map_on_all_cores(
            lambda start: function(*jax.tree.map(lambda x: x[start : start + size], arrays)),
            range(0, length, size),
        )
        return jax.tree.map(lambda *parts: np.concatenate(parts), *results)

    def integrate_on_all_cores(self, shared: np.ndarray, laplace: Laplace, rule: Rule) -> Any:
        work = self.programs.work_of_a_node * int(rule.count) ** len(self.start)
        return self._map_on_all_cores(functools.partial(self.integrate, rule=rule), work, shared, laplace)

    def evaluate(self, points: np.ndarray) -> Evaluation:
        return self._map_on_all_cores(lambda x: self._evaluate(x, False)[1], self.work, points)

    def evaluate_with_gradients(self, points: np.ndarray) -> tuple[np.ndarray, Evaluation]:
        return self._map_on_all_cores(lambda x: self._evaluate(x, True), 3 * self.work, points)

    def trace_marginal(self, params: Params, rule: Rule) -> tuple[jax.Array, jax.Array]:
        """The point, and the log-density there, as a JAX function."""
        point = shared = self.plain.layout.unconstrain(params)[np.array(self.layout.axes)]
        conditional = Conditional(self.factor.terms, self.operands, shared)
        held = jax.lax.stop_gradient(shared)
        laplace, rest, *_ = self.programs.trace_modes(held, self.operands, jnp.asarray(self.start))
        value = conditional.rest + conditional.integrate(laplace, rule, rule.count)[0].sum()
        if self.quadratic is not None:
            point, log_jacobian = self.straightening.trace_inverse(shared, self.operands, self.quadratic)
            value += log_jacobian
        return point, jnp.where(jnp.isfinite(rest), value, -np.inf)

    def prepare_chains(
        self, whitening: Whitening, anchor: np.ndarray
    ) -> tuple[Target, Whitening, np.ndarray]:
        """The whole posterior with groups near standard normal, its whitening, and a high point."""
        axes, inner = list(self.layout.axes), self.factor.inner
        steps = np.vstack([0 * anchor, whitening.basis.T])
        centre, *moved = self.place(whitening.centre + steps)[0]
        (shared,), found = self.find_modes(anchor[None])
        usual, start, middle = np.zeros((3, self.plain.layout.dimension))
        usual[axes], usual[inner], start[axes], middle[axes] = shared, found.laplace.mode[0], shared, centre
        basis = np.eye(len(usual))
        basis[np.ix_(axes, axes)] = (moved - centre).T
        groups = tuple(map(tuple, np.sort(inner.T).tolist()))
        split = Grouping(self.layout.axes, groups, self.factor.terms.is_normal)
        whole = transform_target(self.plain, Groups.of(self.density, split, usual))
        return whole, Whitening(middle, basis), start


def add_up(rest: np.ndarray, integrals: np.ndarray) -> np.ndarray:
    """Where the shared parameters are impossible, the groups need not be defined."""
    values = np.where(rest == -np.inf, rest, rest + integrals.sum(axis=1))
    return np.where(values == np.inf, np.nan, values)


def _restored(plain: Target, start: np.ndarray, nodes: int, quadratic: Any) -> IntegratedTarget:
    target = IntegratedTarget.over(plain, find_factor(plain.density), nodes)
    return replace(target, start=start, quadratic=quadratic)
