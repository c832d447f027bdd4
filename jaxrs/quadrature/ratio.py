"""A proposal for the shared parameters, decided by ever finer rules and completed with the groups.

The whole proposal is q(θ) p(u | θ, y), so its ratio is that of the marginal density to q.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.envelope.mixture_ratio import MixtureRatio
from jaxrs.envelope.ratio import Block, Bracketed, Completed, Kernel, judge_whole_blocks
from jaxrs.errors import EnvelopeError
from jaxrs.model.layout import Params
from jaxrs.quadrature.accuracy import ROUNDING, Accuracy, estimate_errors
from jaxrs.quadrature.rules import build_gauss_hermite, list_trapezoids
from jaxrs.quadrature.target import IntegratedTarget
from jaxrs.runtime.devices import Devices
from jaxrs.runtime.streams import Stream

_UNDECIDED = 1e-5  # the widest bracket whose middle may decide, once there is no finer rule


class Integrals:
    """Of some proposals, each by the finest rule that it has needed so far."""

    def __init__(self, target: IntegratedTarget, accuracy: Accuracy, points: np.ndarray) -> None:
        self._target, self._accuracy, self.given = target, accuracy, target.condition(points)
        self._rules = accuracy.list_rules(len(target.start))[: 1 if self.given.is_normal else None]
        self._integrals, self._tops = map(np.array, self.given.integrate(self._rules[0][0]))
        self.errors, self._levels = np.zeros(len(points)), np.zeros(len(points), int)
        self._earlier, self.values = self._integrals.copy(), self.given.add_up(self._integrals)
        self._refine(slice(None))
        self._is_unusual = self.errors > accuracy.usual_error + accuracy.allowances[0]

    def _refine(self, places: Any) -> bool:
        """By the next rule. The places must have had the same ones. False if there is none."""
        if (level := self._levels[places][0] + 1) == len(self._rules):
            return False
        (rule, allowance), given = self._rules[level], self.given.take(places)
        (integrals, tops), self._earlier[places] = given.integrate(rule), self._integrals[places]
        self.errors[places] = estimate_errors(integrals, self._earlier[places]) + allowance
        self._integrals[places], self._levels[places] = integrals, level
        self._tops[places], self.values[places] = np.maximum(self._tops[places], tops), given.add_up(integrals)
        return True

    def settle(self, places: np.ndarray, thresholds: np.ndarray) -> None:
        """Refine once at least, and until each value is known to lie on one side of its threshold."""
        while len(places) and self._refine(places):
            values, errors = self.values[places], self.errors[places]
            is_open = (np.abs(values - thresholds) <= errors) & (errors > ROUNDING)
            places, thresholds = places[is_open], thresholds[is_open]
        if len(places := places[self.errors[places] > _UNDECIDED]):
            raise self._report(places[0], int(np.abs(self._integrals - self._earlier)[places[0]].argmax()))

    def _report(self, place: int, group: int) -> EnvelopeError:
        layout, given = self._target.plain.layout, self.given.take([place])
        return EnvelopeError(
            f"Quadrature cannot resolve the group of "
            f"{layout.coordinate_names()[self._target.factor.inner[0, group]]} at "
            f"{layout.describe(given.join(*given.nearby)[1][0])}. There it has several modes, a step or a "
            "hard limit. Smooth those, name the shared parameters in fit_envelope's draw_first so "
            "that the groups are drawn under hulls, or use NUTS."
        )

    def draw_groups(self, places: np.ndarray, stream: Stream) -> tuple[np.ndarray, ...]:
        """The model's log-density, whole rows, and whether some group was above its bound."""
        given, tops = self.given.take(places), self._tops[places]
        if (is_unusual := self._is_unusual[places]).any():
            dense = list_trapezoids(len(self._target.start))[0]
            tops[is_unusual] = np.maximum(tops[is_unusual], given.take(is_unusual).integrate(dense)[1])
        effects, log_densities, shares = given.draw(tops * np.exp(self._accuracy.margin), stream.generator())
        if len(stuck := np.argwhere(~(shares > 0))):
            raise self._report(places[stuck[0, 0]], stuck[0, 1])
        return *given.join(effects, log_densities), (shares > 1).any(axis=1)


@dataclass(frozen=True, eq=False)
class IntegratedRatio:
    target: IntegratedTarget
    shared: MixtureRatio
    accuracy: Accuracy
    log_bound: float
    normalized = True
    runs_alone = False
    on_host = True

    def __reduce__(self) -> tuple[Any, ...]:
        return IntegratedRatio, (self.target, self.shared, self.accuracy, self.log_bound)

    @property
    def block_size(self) -> int:
        return max(self.target.programs.block, 8)

    def _propose(self, stream: Stream, count: int) -> list[np.ndarray]:
        rng = stream.generator()
        points = self.shared.proposal.draw(rng, count)
        return [points, self.shared.proposal.log_prob(points), np.log1p(-rng.random(count))]

    def bracket(self, key_data: np.ndarray, index: int) -> Bracketed:
        stream = Stream(tuple(key_data.tolist())).child(index)
        return self._enclose(stream, *self._propose(stream, self.block_size))

    def _enclose(
        self, stream: Stream, points: np.ndarray, log_q: np.ndarray, log_uniforms: np.ndarray
    ) -> Bracketed:
        integrals = Integrals(self.target, self.accuracy, points)
        log_chances = integrals.values - log_q - self.log_bound
        errors = np.where(log_chances == -np.inf, 0, integrals.errors + ROUNDING)
        # One that is undefined, or above the bound, must be evaluated so that it is reported.
        floors = np.where(log_chances <= 0, np.exp(log_chances - errors), 0)
        ceilings = np.where(log_chances <= 0, np.exp(log_chances + errors), np.inf)

        def describe(places: np.ndarray) -> Block:
            lp, rows = (given := integrals.given.take(places)).join(*given.nearby)
            log_ratios = (integrals.values - log_q)[places]
            return Block(points[places], rows, lp, log_ratios, log_uniforms[places])

        def evaluate(places: np.ndarray) -> Block:
            integrals.settle(places, (log_q + log_uniforms + self.log_bound)[places])
            return describe(places)

        def complete(places: np.ndarray) -> Completed:
            lp, rows, is_above = integrals.draw_groups(places, stream.child("groups"))
            offenders = None
            if is_above.any():
                infinite = np.full(len(lp), np.inf)
                offenders = describe(places)._replace(rows=rows, lp=lp, log_ratios=infinite).take(is_above)
            return Completed(rows, lp, float(integrals.errors[places].max()), offenders)

        uniforms = np.exp(log_uniforms)
        return Bracketed(np.empty((0, self.target.layout.size)), uniforms, np.nan_to_num(floors), np.nan_to_num(ceilings, nan=np.inf, posinf=np.inf), evaluate, complete=complete)

    def kernel(self, devices: Devices) -> Kernel:
        return judge_whole_blocks(self.bracket)

    def pilot(self, stream: Stream, count: int) -> Block:
        bracketed = self._enclose(stream, *self._propose(stream, count))
        block = bracketed.evaluate(np.arange(count))
        assert bracketed.complete is not None
        if len(places := np.flatnonzero(block.log_ratios > self.log_bound - 30)):
            block = block._replace(rows=block.rows.copy())
            block.rows[places], block.lp[places], *_ = bracketed.complete(places)
        return block

    def trace(self, params: Params) -> jax.Array:
        rule = build_gauss_hermite(self.accuracy.nodes[-1])
        point, log_density = self.target.trace_marginal(params, rule)
        log_ratio = log_density - self.shared.proposal.log_prob(point[None])[0]
        is_possible = self.target.layout.contains(params) & (log_density > -np.inf)
        return jnp.where(is_possible, log_ratio, -np.inf)

    def trace_proposal(self, params: Params) -> jax.Array:
        return self.target.density.log_density(params) - self.trace(params)
