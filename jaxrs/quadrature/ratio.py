"""A proposal for the shared parameters, decided by ever finer rules and completed with the groups.

The whole proposal is q(θ) p(u | θ, y), so its ratio is that of the marginal density to q.
"""

import functools
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.envelope.mixture_ratio import MixtureRatio, make_proposer
from jaxrs.envelope.ratio import Block, Bracketed, Completed, Kernel, judge_whole_blocks
from jaxrs.errors import EnvelopeError
from jaxrs.model.layout import Params
from jaxrs.proposals.packed import Packed
from jaxrs.quadrature.accuracy import ROUNDING, Accuracy, estimate_errors
from jaxrs.quadrature.rules import build_gauss_hermite, list_trapezoids
from jaxrs.quadrature.target import IntegratedTarget, add_up
from jaxrs.runtime.devices import Devices
from jaxrs.runtime.streams import Stream

_UNDECIDED = 1e-5  # the widest bracket whose middle may decide, once there is no finer rule


class Integrals:
    """Of some proposals, each by the finest rule that it has needed so far."""

    def __init__(self, target: IntegratedTarget, accuracy: Accuracy, points: np.ndarray) -> None:
        self._target, self._accuracy = target, accuracy
        self._rules = accuracy.list_rules(len(target.start))[: 1 if target.factor.terms.is_normal else None]
        self._shared, self.found = target.find_modes(points)
        self._integrals, self._tops = target.integrate(self._shared, self.found.laplace, self._rules[0][0])
        self.errors, self._levels = np.zeros(len(points)), np.zeros(len(points), int)
        self._changes = np.zeros(self._integrals.shape)
        self.refine(np.arange(len(points)))
        self._is_unusual = self.errors > accuracy.usual_error + accuracy.allowances[0]

    @property
    def values(self) -> np.ndarray:
        return add_up(self.found.rest, self._integrals)

    def _take(self, places: np.ndarray) -> tuple[Any, Any]:
        return jax.tree.map(lambda x: x[places], (self._shared, self.found.laplace))

    def refine(self, places: np.ndarray) -> bool:
        """By the next rule. The places must have had the same ones. False if there is none."""
        if (level := self._levels[places[0]] + 1) == len(self._rules):
            return False
        rule, allowance = self._rules[level]
        integrals, tops = self._target.integrate(*self._take(places), rule)
        self.errors[places] = estimate_errors(integrals, self._integrals[places]) + allowance
        self._changes[places] = integrals - self._integrals[places]
        self._integrals[places], self._levels[places] = integrals, level
        self._tops[places] = np.maximum(self._tops[places], tops)
        return True

    def settle(self, places: np.ndarray, thresholds: np.ndarray) -> None:
        """Refine once at least, and until each value is known to lie on one side of its threshold."""
        while len(places) and self.refine(places):
            values, errors = self.values[places], self.errors[places]
            is_open = (np.abs(values - thresholds) <= errors) & (errors > ROUNDING)
            places, thresholds = places[is_open], thresholds[is_open]
        if len(places := places[self.errors[places] > _UNDECIDED]):
            raise self._report(places[0], int(np.abs(self._changes[places[0]]).argmax()))

    def _report(self, place: int, group: int) -> EnvelopeError:
        layout = self._target.plain.layout
        return EnvelopeError(
            f"Quadrature cannot resolve the group of "
            f"{layout.coordinate_names()[self._target.factor.inner[0, group]]} at "
            f"{layout.describe(self.found.row[place])}. There it has several modes, a step or a "
            "hard limit. Smooth those, name the shared parameters in fit_envelope's draw_first so "
            "that the groups are drawn under hulls, or use NUTS."
        )

    def draw_groups(self, places: np.ndarray, stream: Stream) -> tuple[np.ndarray, ...]:
        """Whole rows, their log-densities, and whether some group was above its bound."""
        target, tops = self._target, self._tops[places]
        if (is_unusual := self._is_unusual[places]).any():
            dense = list_trapezoids(len(target.start))[0]
            found = target.integrate(*self._take(places[is_unusual]), dense)[1]
            tops[is_unusual] = np.maximum(tops[is_unusual], found)
        varying = *self._take(places), tops + self._accuracy.margin, places.astype(np.uint32)
        rows, lp, extremes = target.programs.draw(varying, target.operands, stream.key_data())
        if not extremes.all():
            place = extremes[:, 0].argmin()
            raise self._report(places[place], int((tops - self._integrals[places])[place].argmax()))
        return rows, lp, extremes[:, 1] > 1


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
        return max(self.target.programs.block, 16)

    @functools.cached_property
    def _packed(self) -> Packed:
        return Devices.default().copy_to_each(Packed.of(self.shared.proposal))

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
        found, log_chances = integrals.found, integrals.values - log_q - self.log_bound
        errors = np.where(log_chances == -np.inf, 0, integrals.errors + ROUNDING)
        # One that is undefined, or above the bound, must be evaluated so that it is reported.
        floors = np.where(log_chances <= 0, np.exp(log_chances - errors), 0)
        ceilings = np.where(log_chances <= 0, np.exp(log_chances + errors), np.inf)

        def describe(places: np.ndarray) -> Block:
            log_ratios = (integrals.values - log_q)[places]
            return Block(points, found.row, found.lp, log_q, log_uniforms).take(places)._replace(log_ratios=log_ratios)

        def evaluate(places: np.ndarray) -> Block:
            integrals.settle(places, (log_q + log_uniforms + self.log_bound)[places])
            return describe(places)

        def complete(places: np.ndarray) -> Completed:
            rows, lp, is_above = integrals.draw_groups(places, stream.child("groups"))
            offenders = None
            if is_above.any():
                infinite = np.full(len(lp), np.inf)
                offenders = describe(places)._replace(rows=rows, lp=lp, log_ratios=infinite).take(is_above)
            return Completed(rows, lp, float(integrals.errors[places].max()), offenders)

        uniforms = np.exp(log_uniforms)
        return Bracketed(found.row, uniforms, np.nan_to_num(floors), np.nan_to_num(ceilings, nan=np.inf, posinf=np.inf), evaluate, complete=complete)

    def kernel(self, devices: Devices) -> Kernel:
        return judge_whole_blocks(self.bracket)

    def pilot(self, stream: Stream, count: int) -> Block:
        bracketed = self._enclose(stream, *self._propose(stream, count))
        block = bracketed.evaluate(np.arange(count))
        assert bracketed.complete is not None
        if len(places := np.flatnonzero(block.log_ratios > self.log_bound - 30)):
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
