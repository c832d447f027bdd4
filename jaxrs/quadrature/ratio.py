"""The proposals of a mixed model, each decided by a bracket and completed with its groups."""

import functools
from dataclasses import dataclass, fields
from typing import cast

import numpy as np

from jaxrs.envelope.ratio import Block, Bracketed, Completed
from jaxrs.marginal.ratio import SharedRatio
from jaxrs.quadrature.accuracy import ROUNDING, Accuracy
from jaxrs.quadrature.compiled import CompiledGroups
from jaxrs.quadrature.integrals import Integrals
from jaxrs.quadrature.rules import Rule
from jaxrs.quadrature.table_errors import TableErrors, confirm_draws
from jaxrs.quadrature.target import IntegratedTarget
from jaxrs.runtime.sizes import power_of_two

_WORK_OF_A_BLOCK = 2**27  # beside which the host's own share is small
_LONGER_IF_COMPILED = 4  # since the same work is then quicker, and the host's share is not
_MOST_IN_A_BLOCK = 2**19  # numbers of one array


@dataclass(frozen=True, eq=False)
class IntegratedRatio(SharedRatio):
    target: IntegratedTarget  # on all the rows
    first: IntegratedTarget  # the density that gives the first bracket
    accuracy: Accuracy
    table_errors: TableErrors | None
    is_compiled: bool

    def __getstate__(self) -> dict[str, object]:
        return {part.name: getattr(self, part.name) for part in fields(self)}

    @functools.cached_property
    def compiled(self) -> CompiledGroups | None:
        if not self.is_compiled:
            return None
        first, rules = self.first, self.accuracy.rules[: self.accuracy.usual + 1]
        assert first.prediction is not None
        usual = first.prepare(first.prediction.centre[None]).sources
        return CompiledGroups(
            first.terms, cast(list[Rule], rules), usual, first.density.program_cache
        )

    @property
    def block_size(self) -> int:
        widest = max(self.target.layout.size, self.target.factor.sources.size)
        length = _LONGER_IF_COMPILED if self.is_compiled else 1
        wanted = max(length * _WORK_OF_A_BLOCK / self.first.work, 128)
        return power_of_two(min(wanted, _MOST_IN_A_BLOCK / widest), 4, length * 1024)

    def enclose(self, rng: np.random.Generator) -> Bracketed:
        return _Proposals(self, rng).enclose()


class _Proposals:
    """One block of them."""

    def __init__(self, ratio: IntegratedRatio, rng: np.random.Generator) -> None:
        self._ratio, self._rng = ratio, rng
        self._points, self._log_q, self._uniforms = ratio.propose(rng)
        self._first = Integrals(ratio.first, ratio.accuracy, self._points, ratio.compiled)
        below = above = np.zeros(len(self._points))
        if ratio.table_errors:
            below, above = ratio.table_errors.widen(self._first.given)
        self._slack = below  # the wider side
        self._below, self._errors = (self._first.errors + x + ROUNDING for x in (below, above))

    def enclose(self) -> Bracketed:
        log_ratios = self._first.values - self._log_q
        limits = self._ratio.limit_chances(log_ratios, self._below, self._errors)
        none = np.empty((0, self._ratio.target.layout.size))
        block = Bracketed(none, self._uniforms, *limits, self.evaluate, complete=self.complete)
        if self._ratio.target.factor.centring is None:
            return block
        return block._replace(second_log_uniforms=-self._rng.standard_exponential(len(log_ratios)))

    def evaluate(self, places: np.ndarray) -> Block:
        ratio, points, log_q = self._ratio, self._points[places], self._log_q[places]
        log_uniforms, first, slack = (
            np.log(self._uniforms[places]),
            self._first,
            self._slack[places],
        )
        thresholds = log_q + log_uniforms + ratio.log_bound
        was_open = np.abs(first.values[places] - thresholds) <= self._below[places]
        first.check(places, thresholds, slack)
        values, errors = first.values[places], first.errors[places] + slack
        given = first.given.take(places)
        lp, rows = ratio.first.join(given, given.modes.mode, given.modes.height)
        # The rows decide what the tables cannot, and whatever is asked in order to check those.
        is_told = (np.abs(values - thresholds) > errors) & (values - log_q < ratio.log_bound)
        if ratio.table_errors and (left := ~(was_open & is_told)).any():
            whole = Integrals(ratio.target, ratio.accuracy, points[left])
            whole.settle(np.arange(left.sum()), thresholds[left])
            values[left], errors[left], modes = whole.values, whole.errors, whole.given.modes
            lp[left], rows[left] = ratio.target.join(whole.given, modes.mode, modes.height)
        self._errors[places] = errors
        return Block(points, rows, lp, values - log_q, log_uniforms)

    def complete(self, places: np.ndarray) -> Completed:
        ratio, given = self._ratio, self._first.given.take(places)
        bounds, error, lp_error = self._first.bound_groups(places), self._errors[places].max(), 0.0
        drawn = self._first.draw(places, bounds, self._rng)
        if errors := ratio.table_errors:
            assert isinstance(bounds, np.ndarray)
            drawn = confirm_draws(given, ratio.target.terms, errors, bounds, drawn, self._rng)
            lp_error = (
                error + np.linalg.norm(errors.limit_groups(given.prepared.sources), axis=1).max()
            )
        for place, group in np.argwhere(~drawn.is_accepted()):
            raise self._first.report(places[place], group)
        (lp, rows), offenders = ratio.target.join(given, *drawn[:2]), None
        if (is_above := drawn.chances.max(axis=1) > 1).any():
            infinities = np.full(len(lp), np.inf)
            offenders = Block(self._points[places], rows, lp, infinities, 0 * lp).take(is_above)
        chances = ratio.target.compute_log_chances(given.prepared.shared, drawn.effects[0])
        return Completed(rows, lp, float(error), offenders, float(lp_error), chances)
